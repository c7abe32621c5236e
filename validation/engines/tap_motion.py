"""Where the tap controllers take the taps, by the fast engine's voltages."""

from dataclasses import dataclass

import numpy as np

from netsim.conditions import Conditions
from netsim.tap_changers.control import Voltages
from validation.circuit.conversion import UNSUPPLIED
from validation.circuit.grid import Grid, Points
from validation.engines.fallback import solve_fast

# In steps. Among thousands of unrelated samples, continuous taps are set no finer, which is under 0.0007 pu.
SAMPLING_GRAIN = 0.05


@dataclass(frozen=True, eq=False)
class Motion:
    """The same points before the controllers react and after. Where they are `hunting`, the taps stay."""

    before: Points
    after: Points
    hunting: np.ndarray

    @property
    def moved(self) -> np.ndarray:
        return np.flatnonzero((self.before.conditions.taps != self.after.conditions.taps).any(axis=1))

    def both(self) -> tuple[Points, np.ndarray]:
        """All points after, then those before at which a tap moves, and for each which of the points it is."""
        moved, origin = self.moved, np.r_[np.arange(len(self.after)), self.moved]
        if not len(moved):
            return self.after, origin
        conditions = Conditions.joined([self.after.conditions, self.before.conditions[moved]])
        return Points(conditions, self.after.buses, self.after.power_mva[origin]), origin


def follow_taps(grid: Grid, points: Points) -> Motion:
    """Through consecutive intervals, each of which starts where the last one ended."""
    before, after, hunting = grid.feeder.control.follow(controlled_voltages(grid, points), points.conditions.taps)
    return Motion(points.tapped(before), points.tapped(after), hunting)


def settle_taps(grid: Grid, points: Points) -> Motion:
    """At unrelated points, each from its own taps."""
    control, every = grid.feeder.control, np.arange(len(points))
    after, hunting = control.settle(controlled_voltages(grid, points), every, points.conditions.taps, SAMPLING_GRAIN)
    return Motion(points, points.tapped(after), hunting)


def controlled_voltages(grid: Grid, points: Points) -> Voltages:
    nodes = grid.nodes_of(grid.feeder.control.bus)

    def voltages(rows: np.ndarray, taps: np.ndarray) -> np.ndarray:
        return np.where(nodes == UNSUPPLIED, np.nan, np.abs(solve_fast(grid, points[rows].tapped(taps))[0][:, nodes]))

    return voltages
