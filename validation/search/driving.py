"""The points of a box that drive its controls furthest. They need not be corners.

A current is least where a site supplies the load beside it, and behind a reactance a voltage peaks on the way to a
corner. So each reading is climbed, up and down, along its sensitivities. The circuit's ports steer this even where they
leave something out, since the engine decides what the controls then do.
"""

import numpy as np

from validation.circuit.ports import PortModel
from validation.engines.control_rules import ControlReadings
from validation.engines.protocol import ROUGH_STEP, Reduction
from validation.points import Boxes, blocks
from validation.search.plants import PlantMoves

MOST_CLIMBS = 8
# As shares of its range: how far the coordinate with the steepest slope goes. The first reaches a corner.
STRIDES = np.array([1e9, 4, 1, 0.5, 0.25, 0.12, 0.05, 0.02, 0.005])
# A climb that gains less than this share of what its first slopes promised has arrived.
ARRIVED = 1e-3
LEAPS = 2


def driving_points(reduction: Reduction, boxes: Boxes) -> np.ndarray:
    """Return boxes by points by coordinates. Some points may be the same."""
    readings = reduction.control_readings
    if not len(readings):
        return boxes.idle[:, None]
    return np.array([_in_box(reduction.at(boxes.conditions[[at]]), readings, boxes, at) for at in range(len(boxes))])


def _in_box(model: PortModel, readings: ControlReadings, boxes: Boxes, box: int) -> np.ndarray:
    moving = boxes.moving(box)
    width = boxes.width[box, moving]

    def values(shares: np.ndarray) -> np.ndarray:
        every = np.zeros((len(shares), len(boxes.coordinates)))
        every[:, moving] = shares
        return boxes.at(box, every)

    def slopes_at(share: np.ndarray) -> np.ndarray:
        flow = model.solve(values(share[None]), last_step=ROUGH_STEP)[0]
        return np.nan_to_num(readings.sensitivities(flow, moving) * width)

    idle = (boxes.idle[box] - boxes.low[box])[moving] / width
    with np.errstate(all="ignore"):
        slopes = slopes_at(idle)
        promised = np.abs(slopes).sum(axis=1)
        # A tap stays put while others are driven away from it, so each reading also stands against the rest.
        relative = slopes / promised[:, None].clip(min=np.finfo(float).tiny)
        raising = np.vstack([slopes > 0, len(slopes) * relative > relative.sum(axis=0)])

        reading = np.tile(np.arange(len(readings)), 2)
        way = np.repeat([1, -1], len(readings))
        peaks = np.tile(idle, (len(way), 1))
        highest = np.full(len(way), -np.inf)
        uphill = way[:, None] * slopes[reading]
        climbing = np.flatnonzero(promised[reading] > 0)
        # Each flow of a large circuit takes many sparse solves, so there a reading is climbed along one line.
        for climbs_left in reversed(range(MOST_CLIMBS if model.network.is_dense else 1)):
            if not len(climbing):
                break
            steps = uphill[climbing] / np.abs(uphill[climbing]).max(axis=1, keepdims=True)
            tried = (peaks[climbing, None] + STRIDES[:, None] * steps[:, None]).clip(0, 1)
            distinct, which = np.unique(tried.reshape(-1, len(moving)), axis=0, return_inverse=True)
            parts = (values(distinct[part]) for part in blocks(len(distinct), model.network.ports))
            found = np.vstack([readings.at(model.solve(part, last_step=ROUGH_STEP)) for part in parts])
            found = way[climbing, None] * found[which.reshape(len(climbing), -1), reading[climbing, None]]
            found = np.nan_to_num(found, nan=-np.inf)
            gain = found.max(axis=1) - highest[climbing]
            peaks[climbing[gain > 0]] = tried[np.arange(len(climbing)), found.argmax(axis=1)][gain > 0]
            highest[climbing] = np.maximum(highest[climbing], found.max(axis=1))
            climbing = climbing[gain > ARRIVED * promised[reading[climbing]]]
            for at in climbing if climbs_left else ():
                slope = way[at] * slopes_at(peaks[at])[reading[at]]
                uphill[at] = slope * np.where(slope > 0, peaks[at] < 1, peaks[at] > 0)
            climbing = climbing[uphill[climbing].any(axis=1)]
    points = values(np.vstack([raising, ~raising, peaks]))
    if model.inverters and len(model.inverters.sites):
        return np.vstack([points, _at_best_choices(model, readings, boxes, box, values(peaks))])
    return points


def _at_best_choices(
    model: PortModel, readings: ControlReadings, boxes: Boxes, box: int, peaks: np.ndarray
) -> np.ndarray:
    """From each reading's highest point and then its lowest, let the sites with inverters take it further."""
    inverters = model.inverters
    assert inverters
    for _ in range(LEAPS):
        flows = model.solve(peaks, last_step=ROUGH_STEP)
        for at in np.flatnonzero(np.isfinite(flows.voltage).all(axis=1)).tolist():
            is_lowest, reading = divmod(at, len(readings))
            moves = PlantMoves(inverters, inverters.voltage(flows.voltage[at]), boxes, box, peaks[at])
            by_lever = readings.sensitivities(flows[at], moves.levers)[[reading]] * (-1 if is_lowest else 1)
            peaks[at, moves.sites], peaks[at, moves.plants] = np.squeeze(moves.best(by_lever), axis=1)
    return peaks
