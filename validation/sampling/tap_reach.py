"""The tap positions that envelopes must hold at: all that the sites can drive the controllers to from inside them."""

from dataclasses import replace

import numpy as np

from validation.circuit.grid import Grid
from validation.circuit.sensitivity import Linearisation
from validation.engines.tap_motion import controlled_voltages
from validation.sampling.box_search import Boxes

# Behind a reactance the voltage peaks on the way to a corner, so that way is tried in steps.
PROBE_SHARES = np.linspace(0, 1, 9)[1:]


def at_reachable_taps(grid: Grid, boxes: Boxes) -> tuple[Boxes, np.ndarray, np.ndarray]:
    """Each box with all taps at the lowest voltage that they can give in its interval, and again at the highest.

    Also the interval of each, and for each interval whether a controller can hunt there.
    """
    control, every = grid.feeder.control, np.arange(len(boxes))
    if not len(control):
        return boxes, every, np.zeros(len(boxes), bool)
    probes_mw, planned = _probes(grid, boxes), boxes.conditions.taps
    count = probes_mw.shape[1]
    points = boxes.points(every.repeat(count), probes_mw.reshape(len(boxes) * count, -1))
    least, most, hunting = control.reach(controlled_voltages(grid, points), planned, count)
    low, high = control.held(planned, least, most)
    settings = np.vstack([np.c_[every, np.where(raised, high, low)] for raised in _raised(grid, low, high)])
    settings = settings[np.sort(np.unique(settings, axis=0, return_index=True)[1])]
    intervals, taps = settings[:, 0].astype(int), settings[:, 1:]
    return replace(boxes[intervals], conditions=boxes.conditions[intervals].tapped(taps)), intervals, hunting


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
    slopes = model.vm_response(nodes)[:, 0, grid.nodes_of(boxes.buses)]
    # Controllers in a loop drive each other apart where one's sites export and the other's import.
    raising = np.vstack([slopes > 0, slopes > slopes.mean(axis=0), np.ones(len(boxes.buses), bool)])
    exports = np.unique(np.vstack([raising, ~raising]), axis=0)
    corners = np.where(exports[None], boxes.high_mw[:, None], boxes.low_mw[:, None])
    return np.hstack([0 * corners[:, :1], *(share * corners for share in PROBE_SHARES)])
