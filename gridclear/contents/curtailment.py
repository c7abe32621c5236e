"""The table of what each participant's plant could give, and how much of that is curtailed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridclear.contents.contents import Contents
from gridclear.contents.noise import FLOORS


def curtailment_table(
    names: Sequence[str], available_mw: np.ndarray, curtailed_mw: np.ndarray, step_hours: float
) -> pd.DataFrame:
    """The powers are intervals by participants."""
    return pd.DataFrame(
        {
            "participant": names,
            "renewable_mwh": step_hours * available_mw.sum(axis=0),
            "curtailed_mwh": step_hours * curtailed_mw.sum(axis=0),
            "hours_limited": hours_above_zero(curtailed_mw, step_hours),
        }
    )


def hours_above_zero(power_mw: np.ndarray, step_hours: float) -> np.ndarray:
    return np.asarray(step_hours * (power_mw > FLOORS["MW"]).sum(axis=0))


def curtailment_in(result: Contents) -> pd.DataFrame:
    """Return the table for a market that was cleared. It is empty for a dispatch of the feeder's own elements alone."""
    is_of_devices = "devices" in result.tables
    if not (is_of_devices or "users" in result.tables):
        return pd.DataFrame()
    powers = result.tables.stored["devices" if is_of_devices else "users"]
    renewable_mw, curtailed_mw = (powers.wide(name, "participant") for name in ("renewable_mw", "curtailed_mw"))
    # The table of devices has the output that was used, and that of a sharing game all that there was.
    available_mw = renewable_mw + curtailed_mw * is_of_devices
    names = [str(name) for name in renewable_mw]
    step_hours = result.facts["settings"]["step_hours"]
    return curtailment_table(names, available_mw.to_numpy(), curtailed_mw.to_numpy(), step_hours)
