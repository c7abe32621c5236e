"""The table of violations: when, where, how far, and whose."""

from dataclasses import dataclass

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


def violation_table(
    limits: Limits, solved: Solved, rows: np.ndarray, broken: np.ndarray, values: np.ndarray
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The table and its notes, from the point, the row of `limits` and the value of each violation."""
    times, points, participants = solved.times, solved.points, solved.participants
    if len(points) > len(times):
        order = np.lexsort((-values * limits.direction[broken], broken, solved.interval[rows]))
        worst = order[np.diff(np.c_[solved.interval[rows], broken][order], axis=0, prepend=-1).any(axis=1)]
        rows, broken, values = rows[worst], broken[worst], values[worst]
    intervals, own_value, own, blamed = solved.interval[rows], values, np.ones(len(rows), bool), np.zeros(0, object)
    if len(rows):
        blamed = contributors(limits, points, participants, solved.voltage, rows, broken)
        if solved.is_sample or points.power_mva[:, participants != BACKGROUND].any():
            own_value, own = Baseline(limits, times, points[: len(times)], participants).read(intervals, broken)
    kind, element, limit, unit = (
        limits.table[name].to_numpy()[broken] for name in ("kind", "element", "limit", "unit")
    )
    columns = {
        "time": times[intervals],
        "kind": kind,
        "element": element,
        "value": values,
        "limit": limit,
        "excess": np.abs(values - limit),
        "unit": unit,
        "without_schedule": own,
        "contributors": blamed,
        "own_value": own_value,
        "worsened": ~own | limits.worse(broken, values, own_value),
        "before_taps": rows >= len(times),
    }
    unknown = len(pd.unique(intervals[np.isnan(own_value)]))
    note = (
        f"The feeder's own load alone has no power flow solution in {unknown} of the intervals with violations, "
        "so without_schedule is false there although the schedule may not be the cause."
    )
    return pd.DataFrame(columns, copy=False), (note,) if unknown else ()
