"""The sweep of a tree whose inverters follow their voltage.

The first sweep lets each inverter stand anywhere on its curve, and shows that power flows exist. Its ranges of voltage
give relaxations with a line above each curve, with one below, and with none. Each plane of a node's outline is taken
from the relaxation that favours it, and the next sweep gives narrower ranges.
"""

from collections.abc import Iterator

import numpy as np

from validation.circuit.ports import PortModel
from validation.proof.inverters import follows_voltage, widest_relaxation
from validation.proof.node_power import NodePower
from validation.proof.outline import DIRECTIONS
from validation.proof.relaxation import InverterRanges
from validation.proof.sweep import Sweep
from validation.proof.tree import Tree

MOST_NARROWINGS = 8
# The ranges are narrowed for as long as that moves an end of one by so much.
WORTH_NARROWING = 2e-5
# Planes that bound reactive power from above matter where voltages are highest. This is the share of the way up v.
MATTERS_AT = np.where(DIRECTIONS.imag > 0, 0.97, 0.5)
BELOW_CEILING_PU = 0.002


def sweeps_of(tree: Tree, model: PortModel, low: np.ndarray, high: np.ndarray) -> Iterator[Sweep]:
    """Yield the sweep of one box, and again each time that it has been narrowed. The bounds of all hold together."""
    yield (sweep := Sweep(tree, [widest_relaxation(model, low, high)]))
    if not (inverters := model.inverters) or not follows_voltage(model) or np.isnan(sweep.v).any():
        return
    exporting = inverters.plants(high[None], model.own_output_mw[:1])[0]
    for _ in range(MOST_NARROWINGS):
        v = sweep.wider_v
        floor, ceiling = inverters.voltage((np.sqrt(v) * np.abs(tree.ratio))[:, tree.port_node])
        ranges = InverterRanges(model, low, high, floor, ceiling)
        slopes = (
            0 * floor,
            ranges.slope_below(),
            ranges.slope_above(exporting, np.maximum(ceiling - BELOW_CEILING_PU, floor)),
        )
        heights = np.array([NodePower(tree, [ranges.relaxed(slope)]).heights(v) for slope in np.unique(slopes, axis=0)])
        best = ((1 - MATTERS_AT) * heights[:, 0] + MATTERS_AT * heights[:, 1]).argmin(axis=0)
        sweep.narrow(np.take_along_axis(heights, best[None, None], axis=0)[0])
        yield sweep
        if not np.abs(sweep.v - v).max() > WORTH_NARROWING:
            return
