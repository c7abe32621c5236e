"""The states of the taps at which a box is searched: the outermost that its points were seen to drive the controls to.

Where the controllers' rule is known, it gives the range of each tap. Where an engine runs the controls, they are let
settle at telling points, again and again from each new outermost state. `validation.proof.control_states` bounds what
this may miss.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from netsim.tap_changers.control import Voltages
from validation.circuit.grid import Grid
from validation.points import Boxes, Points, equal_rows

# Behind a reactance the voltage peaks on the way to a corner, so that way is tried in steps.
PROBE_SHARES = np.linspace(0, 1, 9)[1:]
# Controls are let settle again from the last round's states, for as long as that finds a new outermost one.
MOST_ROUNDS = 4
# A round has about so many points, but at least so many states to start from. Those furthest out stand for the rest.
MOST_SETTLED = 100
FEWEST_STARTS = 2
# Controls may come to a state only by a certain order of events, so some walks go from point to point.
WALKS, WALK_STEPS = 6, 12


class TapStates(NamedTuple):
    """`boxes` has each interval's box at each state, and `interval` says whose each is. `hunting` is by intervals.

    `seen` has for each interval all the states that an engine has come to, outermost or not.
    """

    boxes: Boxes
    interval: np.ndarray
    hunting: np.ndarray
    seen: Sequence[np.ndarray]

    @classmethod
    def as_planned(cls, boxes: Boxes) -> "TapStates":
        return cls(boxes, np.arange(len(boxes)), np.zeros(len(boxes), bool), [boxes.conditions.taps[:0]] * len(boxes))

    def by_interval(self) -> list[np.ndarray]:
        """Return the positions of each interval's boxes."""
        return list(equal_rows(self.interval[:, None]))

    def of_interval(self, interval: int) -> Boxes:
        return self.boxes[np.flatnonzero(self.interval == interval)]

    def with_further(self, taps: dict[int, np.ndarray]) -> "TapStates":
        """Add a state to each of these intervals."""
        copied = np.r_[np.arange(len(self.interval)), np.searchsorted(self.interval, list(taps))]
        order = np.argsort(self.interval[copied], kind="stable")
        every = np.vstack([self.boxes.conditions.taps, *taps.values()])
        return self._replace(
            boxes=self.boxes[copied[order]].tapped(every[order]), interval=self.interval[copied[order]]
        )


def taps_before(planned: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return where each interval of a series starts. Only a controller takes a tap away from its plan."""
    return np.where((after != planned).any(axis=0), np.concatenate([planned[:1], after[:-1]]), planned)


def states_by_rule(
    grid: Grid, boxes: Boxes, driving: np.ndarray, controlled: Callable[[Points], Voltages]
) -> TapStates:
    """Take each box with all taps at the lowest voltage that they can give in its interval, and at the highest."""
    control = grid.feeder.control
    if not len(control):
        return TapStates.as_planned(boxes)
    every = np.arange(len(boxes))
    probes = _ways_to(boxes, driving)
    count = probes.shape[1]
    points = boxes.points(every.repeat(count), probes.reshape(len(boxes) * count, -1))
    least, most, hunting = control.reach(controlled(points), boxes.conditions.taps, count)
    low, high = control.held(boxes.conditions.taps, least, most)
    states = np.vstack([np.c_[every, np.where(raised, high, low)] for raised in _raised(grid, low, high)])
    states = states[np.sort(np.unique(states, axis=0, return_index=True)[1])]
    interval = states[:, 0].astype(int)
    return TapStates(boxes[interval].tapped(states[:, 1:]), interval, hunting, [low[:0]] * len(boxes))


def states_by_settling(
    boxes: Boxes, driving: np.ndarray, settle: Callable[[Points], tuple[np.ndarray, np.ndarray]], monotone: bool
) -> TapStates:
    """Take each box at the outermost states that it leads to, and at those that the interval before may have left.

    `settle` gives the taps at some points, and whether they hunt. Unless the controls are `monotone`, one may go
    furthest just before another switches, so they also act along the ways to both extreme corners.
    """
    left = boxes.conditions.taps[:1]
    hunting = np.zeros(len(boxes), bool)
    states, seen = [], []
    ways = boxes.idle[:, None] if monotone else _ways_to(boxes, driving[:, :0])
    walks = left.repeat(WALKS, axis=0)
    rng = np.random.default_rng(0)
    for interval in range(len(boxes)):
        corners = boxes.at(interval, boxes.coordinates.phase_corners)
        probes = np.unique(np.vstack([ways[interval], corners, driving[interval]]), axis=0)
        most = max(MOST_SETTLED // len(probes), FEWEST_STARTS)
        starts = left
        reached = left[:0]
        found = [left]
        tried: set[bytes] = set()
        for _ in range(MOST_ROUNDS):
            starts = starts[np.argsort(-np.abs(starts - starts.mean(axis=0)).sum(axis=1), kind="stable")[:most]]
            tried.update(state.tobytes() for state in starts)
            points = boxes.points(np.full(len(starts) * len(probes), interval), np.tile(probes, (len(starts), 1)))
            taps, hunts = settle(points.tapped(starts.repeat(len(probes), axis=0)))
            hunting[interval] |= hunts.any()
            found.append(taps[~hunts])
            reached = _outermost(np.vstack([reached, starts if hunts.all() else taps[~hunts]]))
            starts = reached[[state.tobytes() not in tried for state in reached]]
            if not len(starts):
                break
        order_matters = reached.shape[1] > 1 or not monotone
        for _ in range(WALK_STEPS if order_matters and np.ptp(np.vstack(found), axis=0).any() else 0):
            points = boxes.points(np.full(WALKS, interval), probes[rng.integers(len(probes), size=WALKS)])
            taps, hunts = settle(points.tapped(walks))
            walks = np.where(hunts[:, None], walks, taps)
            found.append(walks)
            reached = _outermost(np.vstack([reached, walks]))
        states.append(_outermost(np.vstack([left, reached])))
        seen.append(np.unique(np.vstack(found) + 0.0, axis=0))
        left = reached
    intervals = np.arange(len(boxes)).repeat([len(each) for each in states])
    return TapStates(boxes[intervals].tapped(np.vstack(states)), intervals, hunting, seen)


def _outermost(states: np.ndarray) -> np.ndarray:
    """Keep the states in which some changer is at its highest or lowest, with the others as far that way as they go.

    Also with the others as far the opposite way: single-phase regulators that stand apart unbalance the feeder.
    """
    states = np.unique(states + 0.0, axis=0)
    total = states.sum(axis=1, keepdims=True)
    others = total / (2 * np.abs(total).max() + 1)
    scores = np.hstack([total, states + others, states - others, 2 * states - total])
    return states[np.unique([scores.argmin(axis=0), scores.argmax(axis=0)])]


def _raised(grid: Grid, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return states by changers, true at the high end. In a loop, each tap also stands against the rest.

    That drives a current round the loop. Controllers that watch one node and have the same range move as one.
    """
    together = np.outer([0, 1], np.ones(low.shape[1])) > 0
    if len(grid.circuit.start) <= len(grid.circuit.free_nodes):
        return together
    control = grid.feeder.control
    traits = np.vstack([grid.nodes_of(control.bus), low[:, : len(control)], high[:, : len(control)]])
    group = np.r_[np.unique(traits, axis=1, return_inverse=True)[1], np.full(low.shape[1] - len(control), -1)]
    alone = group == np.arange(group.max() + 1)[:, None]
    return np.vstack([together, alone, ~alone])


def _ways_to(boxes: Boxes, points: np.ndarray) -> np.ndarray:
    """Return boxes by probes by coordinates: the ways from no injection to both extreme corners and these points."""
    extreme = np.where(boxes.coordinates.extreme_corners, boxes.high[:, None], boxes.low[:, None])
    ends = np.unique(np.hstack([extreme, points]), axis=1)
    idle = boxes.idle[:, None]
    return np.hstack([idle, *(idle + share * (ends - idle) for share in PROBE_SHARES)])
