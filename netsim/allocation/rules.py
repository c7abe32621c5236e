"""The five ways to share out the room in one direction."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from netsim.allocation.connections import LimitBounds
from netsim.allocation.levels import admitting, largest_level
from netsim.errors import ConvergenceError, InfeasibleError
from netsim.models import Box, Network, Problem, minimise_on
from netsim.models.network import ACCURACY
from netsim.solvers import Solver

# What one stage leaves unused, so that the next does not start on the very edge of the limits.
ELBOW_ROOM = 1e-4
A_LITTLE_MORE = 1.001
# As a share of a typical limit. It keeps the logarithm finite for a site that can be given nothing.
LOGARITHM_OFFSET = 1e-6
# As a share of a typical site's power.
SLIVER_OF_ROOM = 1e-3
NO_OPTIMUM = (
    "The rule's optimum was not found in the little room that the feeder leaves. In at least one direction the limits "
    "are the safe ones from which it started, equal or proportionally fair, so some room may be unused."
)


@dataclass(frozen=True, eq=False)
class Room:
    """The limits of one direction are to be chosen. `ends` makes them into the low and the high end of the box.

    `near_mw` is about the limit that a site will get in each interval, if that is known.
    """

    network: Network
    bounds: LimitBounds
    ends: Callable[[Any], tuple[Any, Any]]
    typical_mw: float
    solver: Solver
    notes: list[str] = field(default_factory=list)
    near_mw: np.ndarray | None = None

    def box(self, limit_mw: np.ndarray) -> Box:
        low, high = self.ends(limit_mw)
        return Box(low, high, np.zeros_like(high))

    def in_proportion(self, weights: np.ndarray) -> np.ndarray:
        most_mw = self.bounds.most_mw(self.network)
        weights = weights / (weights.mean() or 1.0)

        def limits(level: np.ndarray) -> np.ndarray:
            return np.clip(np.outer(level, weights), self.bounds.floor_mw, most_mw)

        top = (most_mw[weights > 0] / weights[weights > 0]).max(initial=0)
        start = None if self.near_mw is None else A_LITTLE_MORE * self.near_mw
        return limits(
            largest_level(self.network, lambda level: self.box(limits(level)), self.typical_mw, top, start=start)
        )

    def maximise(
        self, utility: Callable[[cp.Expression], cp.Expression], start_mw: np.ndarray, least_mw: Any
    ) -> np.ndarray:
        """`start_mw`, a safe choice, gives the scale and the first linearisation."""
        most_mw = np.broadcast_to(self.bounds.most_mw(self.network), self.network.shape)
        least_mw = np.broadcast_to(least_mw, self.network.shape)
        unit_mw = max(float(np.median(start_mw.mean(axis=1))), self.typical_mw / 100)
        share = cp.Variable(self.network.shape)
        low, high = (cp.Constant(0) + end for end in self.ends(unit_mw * share))
        bounded = [share >= least_mw / unit_mw, share <= most_mw / unit_mw]
        start = self.box(start_mw)
        problem = Problem(-cp.sum(utility(share)), bounded, unit_mw, 1 / unit_mw, high, low, start=start)
        # Where the feeder leaves only a sliver, the stage before can end a rounding past a limit, for good.
        network = admitting(self.network, self.box(least_mw), ACCURACY) if self.network.carries_on else self.network
        try:
            minimise_on(network, problem, self.solver)
        except (ConvergenceError, InfeasibleError):
            # A sliver of room can be too thin for the solver, or for a linearisation, although the start lies in it.
            if not self.network.carries_on and start_mw.max(axis=1).min() > SLIVER_OF_ROOM * self.typical_mw:
                raise
            self.notes.append(NO_OPTIMUM)
            return start_mw
        return np.clip(unit_mw * share.value, least_mw, most_mw)


def equal(room: Room) -> np.ndarray:
    return room.in_proportion(np.ones(len(room.network.sites)))


def proportional(room: Room) -> np.ndarray:
    return room.in_proportion(room.bounds.size_mw)


def max_total(room: Room) -> np.ndarray:
    """Losses make room, so there are several local optima. Climbing from the fair shares ends at least as high."""
    return room.maximise(lambda share: share, proportional_fair(room), room.bounds.floor_mw)


def max_min(room: Room) -> np.ndarray:
    """The smallest limit is as large as can be, and what room that leaves is shared by proportional fairness."""
    equal_mw = equal(room)
    return room.maximise(_logarithm, equal_mw, np.maximum((1 - ELBOW_ROOM) * equal_mw, room.bounds.floor_mw))


def proportional_fair(room: Room) -> np.ndarray:
    return room.maximise(_logarithm, equal(room), room.bounds.floor_mw)


def _logarithm(share: cp.Expression) -> cp.Expression:
    return cp.log(share + LOGARITHM_OFFSET)


SHARE_OUT = {
    "equal": equal,
    "proportional": proportional,
    "max-total": max_total,
    "max-min": max_min,
    "proportional-fair": proportional_fair,
}
RULES = tuple(SHARE_OUT)
