"""Load growth, which OpenDSS applies to every load, and so to sites too. This runs in the engine's process."""

import math
from typing import Any

from netsim.opendss.context import items_of

# The load models whose reactive power no multiplier touches.
FIXED_REACTIVE = (6, 7)


def fold_growth(engine: Any) -> None:
    """Put the growth up to the script's year into the model's own loads, and go back to year 0, which has none."""
    circuit = engine.ActiveCircuit
    if not (year := circuit.Solution.Year):
        return
    factors = {"": (1 + circuit.Solution.pctGrowth / 100) ** (year - 1)}
    circuit.SetActiveClass("growthshape")
    for name in engine.ActiveClass.AllNames if engine.ActiveClass.Count else ():
        engine.ActiveClass.Name = name
        factors[name.lower()] = _of_shape(circuit.ActiveDSSElement, year)
    for load in circuit.Loads:
        factor, kw, kvar = factors[load.Growth.lower()], load.kW, load.kvar
        load.kW = kw * factor
        load.kvar = kvar if load.Model in FIXED_REACTIVE else kvar * factor
    circuit.Solution.Year = 0


def _of_shape(shape: Any, year: int) -> float:
    """Each rate holds from its own year until that of the next."""
    starts = [min(round(float(each)), year) for each in items_of(shape, "year")]
    spans = zip(items_of(shape, "mult"), starts, [*starts[1:], year], strict=False)
    return math.prod(float(rate) ** (end - start) for rate, start, end in spans)
