"""The table of violations: when, where, how far, and whose."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from netsim.schedule import BACKGROUND
from validation.circuit.grid import Points
from validation.limits.attribution import contributors
from validation.limits.baseline import Baseline
from validation.limits.table import Limits


@dataclass(frozen=True, eq=False)
class Solved:
    """Points with their voltages. The first are the `times` in order. Any more are intervals before the taps react.

    The points of a sample do not follow from one another, and nor do their taps.
    """

    times: pd.DatetimeIndex
    participants: np.ndarray
    points: Points
    interval: np.ndarray
    voltage: np.ndarray
    is_sample: bool = False


@dataclass(frozen=True, eq=False)
class Breaches:
    """For each violation: its point, the interval of that point, its row of the table of limits, and its value."""

    point: np.ndarray
    interval: np.ndarray
    limit: np.ndarray
    value: np.ndarray

    def __len__(self) -> int:
        return len(self.point)

    def __getitem__(self, rows: np.ndarray) -> "Breaches":
        return Breaches(*(values[rows] for values in vars(self).values()))

    def worst_of_each(self, direction: np.ndarray) -> np.ndarray:
        """The rows to keep: a limit counts once in an interval, whether it is broken before the taps react or after."""
        order = np.lexsort((-self.value * direction[self.limit], self.limit, self.interval))
        return order[np.diff(np.c_[self.interval, self.limit][order], axis=0, prepend=-1).any(axis=1)]


class LimitTable(Protocol):
    """Balanced or by phase."""

    table: pd.DataFrame

    def worse(self, limits: np.ndarray, values: np.ndarray, than: np.ndarray) -> np.ndarray: ...


def violation_table(
    limits: Limits, solved: Solved, rows: np.ndarray, broken: np.ndarray, values: np.ndarray
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The table and its notes, from the point, the row of `limits` and the value of each violation."""
    times, points, participants = solved.times, solved.points, solved.participants
    found, blamed, by_itself = Breaches(rows, solved.interval[rows], broken, values), np.zeros(0, object), None
    if len(points) > len(times):
        found = found[found.worst_of_each(limits.direction)]
    if len(found):
        blamed = contributors(limits, points, participants, solved.voltage, found.point, found.limit)
        if solved.is_sample or points.power_mva[:, participants != BACKGROUND].any():
            by_itself = Baseline(limits, times, points[: len(times)], participants).read(found.interval, found.limit)
    return tabulate(limits, times, found, blamed, by_itself)


def tabulate(
    limits: LimitTable,
    times: pd.DatetimeIndex,
    found: Breaches,
    blamed: np.ndarray,
    by_itself: tuple[np.ndarray, np.ndarray] | None,
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """`by_itself` is the feeder's own value of each limit and whether that breaks it, or None if all are its own."""
    own_value, own = by_itself or (found.value, np.ones(len(found), bool))
    kind, element, limit, unit = (
        limits.table[name].to_numpy()[found.limit] for name in ("kind", "element", "limit", "unit")
    )
    columns = {
        "time": times[found.interval],
        "kind": kind,
        "element": element,
        "value": found.value,
        "limit": limit,
        "excess": np.abs(found.value - limit),
        "unit": unit,
        "without_schedule": own,
        "contributors": blamed,
        "own_value": own_value,
        "worsened": ~own | limits.worse(found.limit, found.value, own_value),
        "before_taps": found.point >= len(times),
    }
    if "phase" in limits.table:
        columns["phase"] = limits.table.phase.to_numpy()[found.limit]
    unknown = len(pd.unique(found.interval[np.isnan(own_value)]))
    note = (
        f"The feeder's own load alone has no power flow solution in {unknown} of the intervals with violations, "
        "so without_schedule is false there although the schedule may not be the cause."
    )
    return pd.DataFrame(columns, copy=False), (note,) if unknown else ()
