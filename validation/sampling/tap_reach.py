"""The tap positions that envelopes must hold at: all that the sites can drive the controllers to from inside them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from netsim.feeder import Feeder
from netsim.tap_changers.control import Voltages
from validation.circuit.boxes import Boxes
from validation.circuit.grid import Grid, Points
from validation.circuit.sensitivity import Linearisation

# Behind a reactance the voltage peaks on the way to a corner, so that way is tried in steps.
PROBE_SHARES = np.linspace(0, 1, 9)[1:]
# Of probing again from the states that the last round reached, for as long as that finds a new outermost one.
MOST_ROUNDS = 4
# Of the points in one round, but for the fewest states that it starts from. Those furthest out stand for the rest.
MOST_SETTLED, FEWEST_STARTS = 100, 2
# Of a site's range, the step that shows what it does to a control: small, but far above the engine's tolerance.
SLOPE_SHARE = 0.02


def at_reachable_taps(
    grid: Grid, boxes: Boxes, controlled: Callable[[Points], Voltages]
) -> tuple[Boxes, np.ndarray, np.ndarray]:
    """Each box with all taps at the lowest voltage that they can give in its interval, and again at the highest.

    Also the interval of each, and for each interval whether a controller can hunt there.
    """
    control, every = grid.feeder.control, np.arange(len(boxes))
    if not len(control):
        return boxes, every, np.zeros(len(boxes), bool)
    probes_mw, planned = _probes(grid, boxes), boxes.conditions.taps
    count = probes_mw.shape[1]
    points = boxes.points(every.repeat(count), probes_mw.reshape(len(boxes) * count, -1))
    least, most, hunting = control.reach(controlled(points), planned, count)
    low, high = control.held(planned, least, most)
    settings = np.vstack([np.c_[every, np.where(raised, high, low)] for raised in _raised(grid, low, high)])
    settings = settings[np.sort(np.unique(settings, axis=0, return_index=True)[1])]
    intervals, taps = settings[:, 0].astype(int), settings[:, 1:]
    return _tapped(boxes, intervals, taps), intervals, hunting


def at_settled_taps(
    boxes: Boxes, exports: np.ndarray, settle: Callable[[Points], tuple[np.ndarray, np.ndarray]]
) -> tuple[Boxes, np.ndarray, np.ndarray]:
    """As `at_reachable_taps`, for controls that only an engine knows. `settle` gives their taps and whether they hunt.

    They are let settle at no injection and at the corners `exports`, from wherever they may stand. A box must hold at
    the outermost states that it leads to, and at those that the interval before it may have left.
    """
    left, hunting, states = boxes.conditions.taps[:1], np.zeros(len(boxes), bool), []
    if not left.size:
        return boxes, np.arange(len(boxes)), hunting
    for interval in range(len(boxes)):
        probes_mw = np.unique(np.vstack([boxes.idle_mw[interval], boxes.at(interval, exports)]), axis=0)
        starts, tried, reached = left, set[bytes](), left[:0]
        most = max(MOST_SETTLED // len(probes_mw), FEWEST_STARTS)
        for _ in range(MOST_ROUNDS):
            starts = starts[np.argsort(-np.abs(starts - starts.mean(axis=0)).sum(axis=1), kind="stable")[:most]]
            tried.update(state.tobytes() for state in starts)
            points = boxes.points(np.full(len(starts) * len(probes_mw), interval), np.tile(probes_mw, (len(starts), 1)))
            taps, hunts = settle(points.tapped(starts.repeat(len(probes_mw), axis=0)))
            hunting[interval] |= hunts.any()
            reached = _outermost(np.vstack([reached, taps[~hunts] if not hunts.all() else starts]))
            starts = reached[[state.tobytes() not in tried for state in reached]]
            if not len(starts):
                break
        states.append(_outermost(np.vstack([left, reached])))
        left = reached
    intervals = np.arange(len(boxes)).repeat([len(each) for each in states])
    return _tapped(boxes, intervals, np.vstack(states)), intervals, hunting


def driving_corners(boxes: Boxes, watched: Callable[[Points], np.ndarray]) -> np.ndarray:
    """Who exports at the corners that take each of the controls' readings highest and lowest.

    These need not be corners at which a phase exports as one: a site between two phases raises both, and one on a
    single phase lowers another.
    """
    steps_mw = np.diag(SLOPE_SHARE * (boxes.high_mw - boxes.low_mw).max(axis=0))
    moving = np.diag(steps_mw) != 0
    p_mw = boxes.idle_mw[0] + np.vstack([np.zeros(len(moving)), steps_mw[moving]])
    readings = watched(boxes.points(np.zeros(len(p_mw), int), p_mw))
    slopes = np.zeros((readings.shape[1], len(moving)))
    slopes[:, moving] = (readings[1:] - readings[0]).T
    slopes /= np.abs(slopes).sum(axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
    # A tap stays where it was left while others are driven away from it, so each reading also stands against the rest.
    raising = np.vstack([slopes > 0, len(slopes) * slopes > slopes.sum(axis=0)])
    return np.vstack([raising, ~raising])


def stepped(feeder: Feeder) -> np.ndarray | bool:
    """For each tap changer, whether it keeps to whole steps."""
    continuous = feeder.control.continuous
    return np.r_[~continuous, np.ones(len(feeder.changers) - len(continuous), bool)] if continuous.any() else True


def _outermost(states: np.ndarray) -> np.ndarray:
    """Those in which each changer is at its highest or lowest, with the others as far that way as they go with it.

    And with the others as far the opposite way: single-phase regulators that stand apart unbalance the feeder.
    """
    states = np.unique(states + 0.0, axis=0)
    total = states.sum(axis=1, keepdims=True)
    others = total / (2 * np.abs(total).max() + 1)
    scores = np.hstack([total, states + others, states - others, 2 * states - total])
    return states[np.unique([scores.argmin(axis=0), scores.argmax(axis=0)])]


def _tapped(boxes: Boxes, intervals: np.ndarray, taps: np.ndarray) -> Boxes:
    return replace(boxes[intervals], conditions=boxes.conditions[intervals].tapped(taps))


def _raised(grid: Grid, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Settings by changers. In a loop a current circulates between taps, so there each also stands against the rest.

    Controllers that watch one node and have the same reach move as one.
    """
    together, control = np.outer([0, 1], np.ones(low.shape[1])) > 0, grid.feeder.control
    if len(grid.circuit.start) <= len(grid.circuit.free_nodes):
        return together
    traits = np.vstack([grid.nodes_of(control.bus), low[:, : len(control)], high[:, : len(control)]])
    group = np.r_[np.unique(traits, axis=1, return_inverse=True)[1], np.full(low.shape[1] - len(control), -1)]
    alone = group == np.arange(group.max() + 1)[:, None]
    return np.vstack([together, alone, ~alone])


def _probes(grid: Grid, boxes: Boxes) -> np.ndarray:
    """Intervals by probes by sites: the ways to both extreme corners, and to those that controlled buses feel most."""
    model = Linearisation(grid.circuit, grid.circuit.no_load_voltage)
    nodes = np.maximum(grid.nodes_of(grid.feeder.control.bus), 0)
    slopes = model.vm_response(nodes, grid.nodes_of(boxes.buses))[:, 0]
    # Controllers in a loop drive each other apart where one's sites export and the other's import.
    raising = np.vstack([slopes > 0, slopes > slopes.mean(axis=0), np.ones(len(boxes.buses), bool)])
    exports = np.unique(np.vstack([raising, ~raising]), axis=0)
    corners = np.where(exports[None], boxes.high_mw[:, None], boxes.low_mw[:, None])
    idle = boxes.idle_mw[:, None]
    return np.hstack([idle, *(idle + share * (corners - idle) for share in PROBE_SHARES)])
