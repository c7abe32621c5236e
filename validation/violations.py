"""The table of violations: when, where, how far, and whose."""

import numpy as np
import pandas as pd

from netsim.schedule import BACKGROUND
from validation.attribution import contributors
from validation.cross_check import solve_fast
from validation.grid import Points, blocks
from validation.limits import Limits


def violation_table(
    limits: Limits,
    times: pd.DatetimeIndex,
    points: Points,
    participants: np.ndarray,
    voltage: np.ndarray,
    found: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The table and its notes. `found` holds the point, the row of `limits` and the value of each violation."""
    rows, broken, values = found
    without_schedule, blamed = np.zeros(0, bool), np.zeros(0, object)
    notes: tuple[str, ...] = ()
    if len(rows):
        without_schedule, notes = _broken_without_schedule(limits, points, participants, rows, broken)
        blamed = contributors(limits, points, participants, voltage, rows, broken)
    kind, element, limit, unit = (
        limits.table[name].to_numpy()[broken] for name in ("kind", "element", "limit", "unit")
    )
    columns = {
        "time": times[rows],
        "kind": kind,
        "element": element,
        "value": values,
        "limit": limit,
        "excess": np.abs(values - limit),
        "unit": unit,
        "without_schedule": without_schedule,
        "contributors": blamed,
    }
    return pd.DataFrame(columns, copy=False), notes


def _broken_without_schedule(
    limits: Limits, points: Points, participants: np.ndarray, rows: np.ndarray, broken: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """One more power flow, by the fast engine, for each distinct background among the violating intervals."""
    own = participants == BACKGROUND
    used, rows = np.unique(rows, return_inverse=True)
    baseline = Points(points.load_scale, points.buses[own], points.power_mva[:, own])[used]
    keys = np.ascontiguousarray(np.column_stack([baseline.load_scale, baseline.power_mva]))
    _, first, same_as = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    baseline = baseline[first]
    voltage, _ = solve_fast(limits.grid, baseline)
    parts = blocks(len(baseline), limits.grid.circuit.size)
    also = np.vstack([limits.read(baseline[part], voltage[part], participants[own]).broken for part in parts])
    unknown = np.count_nonzero(np.isnan(voltage[same_as, 0]))
    note = (
        f"The feeder's own load alone has no power flow solution in {unknown} of the intervals with violations, "
        "so without_schedule is false there although the schedule may not be the cause."
    )
    return also[same_as[rows], broken], (note,) if unknown else ()
