"""Any number of points through a three-phase engine and its limits, a block at a time."""

from collections.abc import Iterator

import numpy as np

from validation.circuit.grid import blocks
from validation.phases.engine import Controls, PhaseEngine, PhasePoints, Solution


def solved_blocks(engine: PhaseEngine, points: PhasePoints, controls: Controls) -> Iterator[tuple[slice, Solution]]:
    """With "follow", each block starts where the taps were left. One that rests at its plan keeps to the plan."""
    planned, left = points.conditions.taps, None
    for block in blocks(len(points), (len(engine.terminals) + len(engine.conductors)) // 2):
        taps = planned[block]
        if left is not None and controls == "follow":
            taps = np.where(left != planned[block.start - 1], left, taps)
        solution = engine.solve(points[block].tapped(taps), controls)
        left = solution.taps[-1]
        yield block, solution


def taps_before(planned: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Where each interval of a series starts. Only a controller takes a tap away from its plan."""
    return np.where((after != planned).any(axis=0), np.vstack([planned[:1], after[:-1]]), planned)


def in_block(points: np.ndarray, block: slice) -> np.ndarray:
    """The positions of those `points` that are in the block."""
    return np.flatnonzero((points >= block.start) & (points < block.stop))
