"""The table of hosting capacities as people read it."""

import numpy as np
import pandas as pd

from gridclear.contents.figure_labels import number

DIRECTIONS = ("export", "import")


def power_text(mw: float) -> str:
    """A street's capacities read best in kW, and a town's in MW."""
    if np.isinf(mw):
        return "no limit"
    return f"{number(1000 * mw)} kW" if mw < 1 else f"{number(mw)} MW"


def median(mw: pd.Series) -> float:
    """Of two in the middle this is the lower, so that it is some bus's capacity."""
    return float(mw.quantile(0.5, interpolation="lower"))


def bounded(hosting: pd.DataFrame, direction: str) -> pd.Series:
    """Return the capacities by bus, without those of a bus that has no supply.

    A source's bus tells nothing of the feeder, so it counts only where no other bus was searched.
    """
    searched = hosting[hosting[f"{direction}_time"].notna()].set_index("bus")
    return searched.loc[~searched.is_source | searched.is_source.all(), f"{direction}_mw"]
