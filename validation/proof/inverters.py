"""The proof of a box with inverters, on relaxations that hold all that the inverters can do.

A relaxation assumes a range for each inverter's voltage. If its enclosure keeps the voltages within those ranges, then
by Brouwer's theorem every point has a power flow there at which the inverters obey their laws. Narrower ranges give
tighter relaxations, and those narrower ranges again. A line above a curve credits it with holding the voltage down, and
a line below bounds what it absorbs. Each limit is then proved on the relaxation that favours it most.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from validation.circuit.inverters import BARELY_ON
from validation.circuit.ports import PortModel
from validation.proof.box import PROVED, SAMPLED, Bounds, Proof, is_small
from validation.proof.enclosure import Enclosure, enclose
from validation.proof.polygons import NO_POLYGONS
from validation.proof.relaxation import InverterRanges, Relaxation
from validation.proof.steps import prove_with_steps, without_steps

# Every curve is flat beyond these voltages.
ANY_PU = np.array([[0.0], [2.0]])
# The ways in which a floor and a ceiling widen a range.
OUTWARDS = np.array([[-1], [1]])
MARGIN_PU = 0.003
ROUNDING_PU = 1e-8
MOST_WIDENINGS = 7
MOST_NARROWINGS = 5
# The ranges are narrowed for as long as that takes this share off their widths.
WORTH_NARROWING = 0.02
# So many directions stand for all in which a current may point, when a relaxation is chosen for it.
DIRECTIONS = 8
TOO_WIDE = "the proof cannot bound the voltages that the inverters follow"
TOO_LOOSE = "the proof's bounds on what the inverters do are too loose this close to a limit"

Enclosed = tuple[Relaxation, Enclosure]


def prove_with_inverters(model: PortModel, bounds: Bounds, low: np.ndarray, high: np.ndarray) -> Proof:
    """A relaxation refutes nothing. Where one breaks a limit, the `point` is the nearest real one, to be tried."""
    if not model.inverters:
        return prove_with_steps(widest_relaxation(model, low, high), bounds)
    if _credits_curves(model):
        found, steps = enclosed_relaxations(model, low, high)
        if not found:
            return Proof(SAMPLED, steps, TOO_WIDE)
        relaxations = [relaxation for relaxation, _ in found]
        direction = bounds.direction[model.quantities.limit]
        chosen = np.argmin([_linear_worst(*each, direction) for each in found], axis=0)
    else:
        relaxations, steps, chosen = [widest_relaxation(model, low, high)], 0, np.zeros(len(model.quantities), int)
    for number, each in enumerate(relaxations):
        if len(rows := np.flatnonzero(chosen == number)):
            relaxed = replace(each.model, quantities=model.quantities[rows])
            proof = prove_with_steps(replace(each, model=relaxed), bounds)
            steps += proof.steps
            if proof.point is not None:
                return Proof(SAMPLED, steps, TOO_LOOSE, _nearest(model, each, proof.point, low, high))
            if proof.status != PROVED:
                return replace(proof, steps=steps)
    return Proof(PROVED, steps)


def relaxations_of(model: PortModel, low: np.ndarray, high: np.ndarray) -> list[Relaxation]:
    """Return circuits with no inverters or steps, each of which holds all that this one can do. There may be none."""
    if not _credits_curves(model):
        return list(filter(None, [without_steps(widest_relaxation(model, low, high))]))
    return [relaxation for relaxation, _ in enclosed_relaxations(model, low, high)[0]]


def enclosed_relaxations(model: PortModel, low: np.ndarray, high: np.ndarray) -> tuple[list[Enclosed], int]:
    """Return relaxations whose enclosures each hold the same real power flows, and count the enclosures made."""
    inverters = model.inverters
    assert inverters
    corners = np.vstack([inverters.coordinates.extreme_corners, inverters.coordinates.phase_corners])
    flows = model.solve(np.where(corners, high, low))
    seen_pu = np.nan_to_num(inverters.voltage(flows.voltage), nan=1.0)
    exporting = flows[1].plants
    steps = 0

    def enclosed(floor: np.ndarray, ceiling: np.ndarray) -> Iterator[tuple[Enclosed, np.ndarray]]:
        nonlocal steps
        assert exporting
        ranges = InverterRanges(model, low, high, floor, ceiling)
        slopes = ranges.slope_below(), ranges.slope_above(exporting, np.clip(seen_pu.max(axis=0), floor, ceiling))
        for slope in np.unique([0 * floor, *slopes], axis=0):
            steps += 1
            if enclosure := _enclose(relaxation := ranges.relaxed(slope)):
                yield (relaxation, enclosure), np.array(voltage_range(model, relaxation, enclosure))

    # The first range must hold all the voltages that it leads to. It starts from those at some corners.
    ends = np.array([seen_pu.min(axis=0), seen_pu.max(axis=0)])
    for widenings in range(1, MOST_WIDENINGS + 1):
        ends = ends + widenings * MARGIN_PU * OUTWARDS if widenings < MOST_WIDENINGS else ANY_PU + 0 * ends
        if not (tried := list(enclosed(*ends))):
            return [], steps
        first, reached = min(tried, key=lambda each: (OUTWARDS * (each[1] - ends)).max())
        if (OUTWARDS * (reached - ends) <= 0).all():
            break
        ends = OUTWARDS * np.maximum(OUTWARDS * ends, OUTWARDS * reached)
    else:
        return [], steps

    found = [first]
    for _ in range(MOST_NARROWINGS):
        narrower = [each for each in tried if each[0] is first or any(each[0][1].takes_in(wider) for _, wider in found)]
        found = [each for each, _ in narrower] or found
        width = (OUTWARDS * ends).sum()
        ends = OUTWARDS * np.min([OUTWARDS * each for each in (ends, *(reached for _, reached in narrower))], axis=0)
        if (OUTWARDS * ends).sum() >= (1 - WORTH_NARROWING) * width:
            break
        tried = list(enclosed(*ends))
    return found, steps


def voltage_range(model: PortModel, relaxation: Relaxation, enclosure: Enclosure) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest voltage that each of the model's inverters can have."""
    assert model.inverters
    slope = enclosure.coupling @ enclosure.current.slope.conj() + enclosure.source_shift
    error = enclosure.shift_gain @ enclosure.remainder
    up, down = (_rise(relaxation, way * slope.real) for way in (1, -1))
    across = np.maximum(_rise(relaxation, slope.imag), _rise(relaxation, -slope.imag))
    least = 1 - down - error
    most = np.hypot(np.maximum(1 + up, down - 1), across) + error
    used = np.unique(model.inverters.mean.indices)
    if slope.shape[1] and (least[used] > 0).all():
        # The size of a voltage has the derivative of its real part, but for how far the voltage can turn.
        turn = np.arctan2(across + error, least)[used, None]
        slope_error = enclosure.shift_gain[used] @ enclosure.remainder_slope
        slope_error += np.abs(slope[used].imag) * np.sin(turn) + np.abs(slope[used].real) * (1 - np.cos(turn))
        lowest, highest = (
            _from_corner(relaxation, enclosure, used, way, slope[used].real, slope_error) for way in (-1, 1)
        )
        least[used], most[used] = np.fmax(least[used], lowest), np.fmin(most[used], highest)
    size = np.abs(enclosure.centre.voltage)
    return model.inverters.mean @ (size * least), model.inverters.mean @ (size * most)


def _from_corner(
    relaxation: Relaxation,
    enclosure: Enclosure,
    ports: np.ndarray,
    way: int,
    slope: np.ndarray,
    slope_error: np.ndarray,
) -> np.ndarray:
    """Bound each port's voltage, as a share of the centre's, by the power flow at the corner that its slopes point to.

    By the mean value theorem, another point can go further only where the sign of a derivative is in doubt.
    """
    low, high, polygons = relaxation.low, relaxation.high, relaxation.polygons
    moving = np.flatnonzero(high > low)
    slopes, errors = np.zeros((2, len(ports), len(low)))
    slopes[:, moving], errors[:, moving] = (each * 2 / (high - low)[moving] for each in (way * slope, slope_error))
    corners = np.where(slopes > 0, high, low)
    corners[:, polygons.pairs], ways = polygons.best(slopes)
    doubt = np.maximum(errors - np.abs(slopes), 0) * (high - low)
    doubt[:, polygons.pairs] = 0
    further = errors[:, polygons.pairs][:, :, None] * np.abs(ways) - slopes[:, polygons.pairs][:, :, None] * ways
    doubt = doubt.sum(axis=1) + further.sum(axis=3).max(axis=2).sum(axis=1)
    distinct, which = np.unique(corners, axis=0, return_inverse=True)
    flows = relaxation.model.solve(distinct, enclosure.centre.voltage)
    is_enclosed = np.array([enclosure.holds(flows[at]) for at in range(len(distinct))])
    reached = np.abs(flows.voltage[which, ports] / enclosure.centre.voltage[ports])
    return np.where(is_enclosed[which], reached + way * (doubt + ROUNDING_PU), np.nan)


def follows_voltage(model: PortModel) -> bool:
    return bool(model.inverters and (model.inverters.laws.has_volt_var | model.inverters.laws.has_volt_watt).any())


def _credits_curves(model: PortModel) -> bool:
    """That takes dense enclosures and continuous laws. Without them, an inverter may stand anywhere on its curve."""
    return follows_voltage(model) and is_small(model) and not model.own.laws.has_steps


def widest_relaxation(model: PortModel, low: np.ndarray, high: np.ndarray) -> Relaxation:
    """Return the one that holds at any voltage."""
    if not model.inverters:
        return Relaxation(model, low, high, NO_POLYGONS)
    floor, ceiling = ANY_PU * np.ones(len(model.inverters.laws))
    return InverterRanges(model, low, high, floor, ceiling).relaxed(0 * floor)


def _enclose(relaxation: Relaxation) -> Enclosure | None:
    centre = relaxation.model.solve((relaxation.low + relaxation.high)[None] / 2)[0]
    return enclose(centre, (relaxation.high - relaxation.low) / 2) if np.isfinite(centre.voltage).all() else None


def _rise(relaxation: Relaxation, slope: np.ndarray) -> np.ndarray:
    """Return the most that each of these real planes rises from the centre."""
    if not slope.shape[1]:
        return np.zeros(len(slope))
    return np.abs(slope).sum(axis=1) - relaxation.polygons.in_box(relaxation.low, relaxation.high).slack(slope)


def _linear_worst(relaxation: Relaxation, enclosure: Enclosure, direction: np.ndarray) -> np.ndarray:
    """Estimate how far each quantity goes towards its limit. This only chooses among relaxations."""
    found = enclosure.of(relaxation.model.quantities)
    size = np.abs(found.centre)
    slope = found.slope * np.exp(-1j * np.angle(found.centre))[:, None]
    worst = direction * size + _rise(relaxation, direction[:, None] * slope.real)
    turning = np.flatnonzero((direction > 0) & (np.abs(slope).sum(axis=1) > size / 2))
    for turn in np.exp(2j * np.pi * np.arange(1, DIRECTIONS) / DIRECTIONS):
        along = size[turning] * turn.real + _rise(relaxation, (slope[turning] * turn).real)
        worst[turning] = np.maximum(worst[turning], along)
    return worst


def _nearest(
    model: PortModel, relaxation: Relaxation, point: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Return the real point with the same active power, and the plants as near as can be to its reactive power."""
    inverters = model.inverters
    assert inverters
    sites = len(inverters.sites)
    vm_pu = inverters.voltage(relaxation.model.solve(point[None])[0].voltage)
    wanted_mvar = point[len(low) :][:sites] + (relaxation.slope * (vm_pu - relaxation.middle_pu))[:sites]
    values = np.tile(point[: len(low)], (3, 1))
    shares = np.array([0, BARELY_ON, 1])
    values[:, inverters.plant_coordinates] = shares[:, None]
    q_mvar = inverters.plants(values, model.own_output_mw[:1]).added(vm_pu).imag[:, :sites]
    values[0, inverters.plant_coordinates] = shares[np.abs(q_mvar - wanted_mvar).argmin(axis=0)]
    return np.clip(values[0], low, high)
