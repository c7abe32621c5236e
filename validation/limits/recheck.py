"""PyPSA must agree with the fast engine on its worst points."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from netsim.errors import ConvergenceError
from validation.circuit.grid import Points
from validation.engines.pypsa_engine import solve_with_pypsa
from validation.limits.table import Limits

AGREEMENT_PU = 1e-6
AGREEMENT_PERCENT = 0.01
MOST_RECHECKED = 8


def worst_points(summary: pd.DataFrame) -> np.ndarray:
    """The points that set each extreme, and the most severe."""
    solved = summary[summary.resolved]
    chosen = [
        solved.v_min_pu.nsmallest(1),
        solved.v_max_pu.nlargest(1),
        solved.max_loading_percent.dropna().nlargest(1),
        solved.severity.nlargest(MOST_RECHECKED),
    ]
    return np.unique(np.concatenate([points.index.to_numpy(int) for points in chosen]))


def recheck(limits: Limits, points: Points, voltage: np.ndarray, label: Callable[[int], str]) -> None:
    """Raise unless PyPSA finds the same voltages, loadings and power at limited grid connections."""
    if not len(points):
        return
    second = solve_with_pypsa(limits.grid, points)
    voltage_gap = np.abs(second - voltage).max(axis=1)
    ours, theirs = (limits.read(points, solved).past[:, limits.table.unit != "pu"] for solved in (voltage, second))
    loading_gap = 100 * np.abs(ours - theirs).max(axis=1, initial=0.0)
    agreed = (voltage_gap <= AGREEMENT_PU) & (loading_gap <= AGREEMENT_PERCENT)
    if not agreed.all():
        row = int(np.argmin(agreed))
        gap = f"they differ by {voltage_gap[row]:.2g} pu and {loading_gap[row]:.2g} % of a rating"
        cause = "PyPSA finds no solution" if np.isnan(voltage_gap[row]) else gap
        raise ConvergenceError(f"{limits.grid.feeder.name}, {label(row)}: the fast engine and PyPSA disagree: {cause}")
