"""What an AC replay finds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.schedule import Schedule
from validation.circuit.grid import Grid


@dataclass(frozen=True, eq=False)
class Verdict:
    """`status` is "safe", "violations", or "unresolved" if any interval has no trustworthy power flow.

    Tables have a row per interval, NaN where it is unresolved, and `figures` cover the resolved ones.
    Branch tables hold the energised branches; `loading_percent` is NaN for one without a rating.
    `unjudged` names the elements that could not be held to their limits. They turn "safe" into "unresolved".
    `taps` has a row for each interval and tap changer that can move.
    """

    status: str
    figures: dict[str, Any]
    voltages: pd.DataFrame = field(repr=False)
    loading_percent: pd.DataFrame = field(repr=False)
    loss_mw: pd.DataFrame = field(repr=False)
    slack_p_mw: pd.Series = field(repr=False)
    violations: pd.DataFrame = field(repr=False)
    unresolved_times: pd.DatetimeIndex = field(repr=False)
    background: Schedule = field(repr=False)
    notes: tuple[str, ...]
    engine: str
    _grid: Grid = field(repr=False)
    _conditions: Conditions = field(repr=False)
    _node_voltage: np.ndarray = field(repr=False)
    unjudged: tuple[str, ...] = ()
    taps: pd.DataFrame | None = field(default=None, repr=False)

    def branch_table(self, intervals: slice = slice(None)) -> pd.DataFrame:
        """A row per interval and branch. Power is positive into the branch. A star point has no bus id."""
        times, branches = self.voltages.index[intervals], self._grid.branches
        at_start, at_end = self._grid.branch_power(self._conditions[intervals], self._node_voltage[intervals])
        repeated = np.tile(np.arange(len(branches)), len(times))
        return pd.DataFrame(
            {
                "time": times.repeat(len(branches)),
                **{label: branches[label].array.take(repeated) for label in ("element", "from_bus", "to_bus")},
                "p_from_mw": at_start.real.ravel(),
                "q_from_mvar": at_start.imag.ravel(),
                "p_to_mw": at_end.real.ravel(),
                "q_to_mvar": at_end.imag.ravel(),
                "loss_mw": self.loss_mw.to_numpy()[intervals].ravel(),
                "loading_percent": self.loading_percent.to_numpy()[intervals].ravel(),
            }
        )


@dataclass(frozen=True, eq=False)
class EnvelopeVerdict:
    """`worst` holds each interval's sampled point nearest to or furthest past a limit; `violations` are its."""

    status: str
    figures: dict[str, Any]
    violations: pd.DataFrame = field(repr=False)
    worst: Schedule = field(repr=False)
    notes: tuple[str, ...]
