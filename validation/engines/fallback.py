"""The fast engine, with PyPSA behind it for what it cannot solve."""

import numpy as np

from validation.circuit.grid import Grid, Points
from validation.engines.fast_engine import solve_with_power_grid_model
from validation.engines.pypsa_engine import solve_with_pypsa

# PyPSA takes about a second to give up on a point, so it tries only the lightest failures before taking them all.
FAILURES_PROBED = 2


def solve_fast(grid: Grid, points: Points) -> tuple[np.ndarray, tuple[str, ...]]:
    """Voltages from the fast engine, and from PyPSA where only PyPSA finds them, with a note if so."""
    voltage = solve_with_power_grid_model(grid, points)
    failed = np.flatnonzero(np.isnan(voltage[:, 0]))
    if not len(failed):
        return voltage, ()
    failed = failed[np.argsort(np.abs(grid.constant_power(points[failed])).sum(axis=1), kind="stable")]
    for rows in np.split(failed, [FAILURES_PROBED]):
        voltage[rows] = solve_with_pypsa(grid, points[rows], is_chosen=False)
        if np.isnan(voltage[failed, 0]).all():
            return voltage, ()
    return voltage, ("The fast engine could not solve some points of this network; PyPSA solved them instead.",)
