"""The proof of one box at one position of the taps, by branch and bound.

Each monitored quantity is a *goal*: it must stay on the safe side of its bound. One enclosure of the box settles most.
For each that stays open, the quantity at its worst point lies in a known arc of the complex plane. Where the derivative
along that arc has a certain sign, the worst point has that coordinate at a known end, so the smaller box on that face
is enclosed next. Where no sign is certain, the box is halved. A pair of coordinates that lies in a polygon loses the
vertices from which the derivative towards the best one is certain to rise.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from validation.circuit.ports import PortFlow, PortModel
from validation.proof.enclosure import Enclosing, enclose
from validation.proof.expansion import Expansion
from validation.proof.polygons import NO_POLYGONS, Polygons
from validation.proof.sparse_enclosure import enclose_sparsely
from validation.proof.transfers import transfers_of

PROVED, SAMPLED, REFUTED = "proved", "sampled", "refuted"
# The budget is counted in enclosures, so that a result does not depend on the machine. A dense one costs the cube
# of the ports. A sparse one costs as much again for every few quantities that it expands.
MOST_STEPS = 200
MOST_WORK = 5e8
MOST_SPARSE_STEPS = 60
QUANTITIES_PER_STEP = 20
# Dense enclosures are tighter, and take up to so many ports. From so many on, sparse ones are quicker.
MOST_PORTS = 300
MANY_PORTS = 120
# A current may point any way. Its circle is cut into so many arcs, within each of which the worst corner is plain.
ARCS = 24
# Goals share a face for as long as it keeps this much of what the worst of them would gain from its own.
SHARED_GAIN = 0.7
TOO_LARGE = "the circuit is too large for the proof, and has a loop or currents that cancel, as in a neutral wire"
OUT_OF_BUDGET = "the proof's budget of work ran out"
TOO_CLOSE = "a point is too close to a limit to tell it from rounding"
NO_FLOW = "the proof finds no power flow at a point"


@dataclass(frozen=True, eq=False)
class Proof:
    """A box that is `SAMPLED` has a `reason`, and one that is `REFUTED` the coordinates of a `point`.

    Where all else is proved, `open_peaks` are the rows of the few upper voltage limits that are not.
    """

    status: str
    steps: int = 0
    reason: str = ""
    point: np.ndarray | None = None
    open_peaks: tuple[int, ...] = ()


class Bounds(NamedTuple):
    """By limits: 1 for a ceiling and -1 for a floor, where a violation begins, and how far short a proof must stay."""

    direction: np.ndarray
    edge: np.ndarray
    allowance: np.ndarray


@dataclass(frozen=True, eq=False)
class Goals:
    """Each is a `quantity` that must stay below `bound`, or above it where `direction` is -1.

    It speaks for the worst point only if the quantity there lies within `spread` radians of `axis`.
    """

    quantity: np.ndarray
    direction: np.ndarray
    bound: np.ndarray
    axis: np.ndarray
    spread: np.ndarray

    def __len__(self) -> int:
        return len(self.quantity)

    def __getitem__(self, rows: np.ndarray) -> "Goals":
        return Goals(*(values[rows] for values in vars(self).values()))


class _Part(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    goals: Goals
    within: Enclosing | None
    polygons: Polygons


class Method(NamedTuple):
    """A way to enclose a box, with the steps that one box may take, and those that expanding a quantity adds."""

    enclose: Callable[[PortFlow, np.ndarray], Enclosing | None]
    budget: int
    steps_per_quantity: float = 0.0


def is_small(model: PortModel) -> bool:
    return model.network.ports <= MOST_PORTS and model.network.is_dense


def methods_for(model: PortModel) -> list[Method]:
    """Return those that can take this circuit, the quickest first. The last is the tightest."""
    ports = model.network.ports
    methods = []
    if not (is_small(model) and (ports < MANY_PORTS or model.is_steep)) and transfers_of(model.network).fit:
        methods.append(Method(enclose_sparsely, MOST_SPARSE_STEPS, 1 / QUANTITIES_PER_STEP))
    if is_small(model):
        methods.append(Method(enclose, int(min(MOST_STEPS, MOST_WORK / max(ports, 1) ** 3))))
    return methods


def breaks_a_limit(model: PortModel, bounds: Bounds, point: np.ndarray) -> bool:
    limit = model.quantities.limit
    readings = model.quantities.read(model.solve(point[None]).phasors[0])
    return bool(((readings - bounds.edge[limit]) * bounds.direction[limit] > 0).any())


def prove_box(
    model: PortModel, bounds: Bounds, low: np.ndarray, high: np.ndarray, polygons: Polygons = NO_POLYGONS
) -> Proof:
    """The model has no inverters and no steps. The box is the smallest around any `polygons`."""
    proof = Proof(SAMPLED, reason=TOO_LARGE)
    for method in methods_for(model):
        found = prove_by(method, model, bounds, low, high, polygons)
        proof = replace(found, steps=proof.steps + found.steps)
        if proof.reason not in (OUT_OF_BUDGET, NO_FLOW):
            break
    return proof


def prove_by(
    method: Method,
    model: PortModel,
    bounds: Bounds,
    low: np.ndarray,
    high: np.ndarray,
    polygons: Polygons = NO_POLYGONS,
) -> Proof:
    quantities = model.quantities
    direction, edge, allowance = (each[quantities.limit] for each in bounds)
    count = len(quantities)
    every = Goals(
        np.arange(count), direction, edge - direction * allowance, np.ones(count, complex), np.full(count, np.pi)
    )
    parts = [_Part(low, high, every, None, polygons)]
    step = 0
    while (step := step + 1) <= method.budget:
        low, high, goals, within, polygons = part = parts.pop()
        centre = model.solve((low + high)[None] / 2, within.centre.voltage if within else None)[0]
        if not np.isfinite(centre.voltage).all() or (within and not within.holds(centre)):
            return Proof(SAMPLED, step, NO_FLOW)
        wanted = quantities[goals.quantity]
        readings = centre.read(wanted) if is_small(model) else wanted.read(centre.phasors)
        if ((readings - edge[goals.quantity]) * goals.direction > 0).any():
            return Proof(REFUTED, step, point=centre.values)
        if ((readings - goals.bound) * goals.direction > 0).any():
            return Proof(SAMPLED, step, TOO_CLOSE)
        if (low == high).all():
            pass
        elif (enclosure := method.enclose(centre, (high - low) / 2)) is None:
            parts += _halves(part, int(((high - low) * voltage_effect(centre)).argmax()))
        elif len(goals := _in_doubt(enclosure, goals, is_first=within is None)):
            step += int(method.steps_per_quantity * len(np.unique(goals.quantity)))
            if step > method.budget:
                break
            opened = _open_goals(enclosure, goals, polygons.in_box(low, high))
            parts += reversed(list(_smaller(part, enclosure, *opened)))
        if not parts:
            return Proof(PROVED, step)
    return Proof(SAMPLED, method.budget, OUT_OF_BUDGET)


def still_open(goals: Goals, found: Expansion, polygons: Polygons = NO_POLYGONS) -> tuple[Goals, Expansion, np.ndarray]:
    """Return the goals that their expansions cannot settle, in narrow arcs, and by what share each may be missed."""
    size = np.abs(found.centre)
    heading = np.exp(1j * np.angle(found.centre))
    turned = found.slope * heading.conj()[:, None]
    along = np.abs(turned.real).sum(axis=1)
    across = np.abs(turned.imag).sum(axis=1)
    least = size - along - found.error
    if len(polygons):
        least += polygons.slack(-turned.real)
    most = np.hypot(size + along, across) + found.error
    excess = np.where(goals.direction > 0, most - goals.bound, goals.bound - least)
    spread = np.where(least > 0, np.arctan2(across + found.error, least), np.pi)
    axis = np.where(spread < goals.spread, heading, goals.axis)
    spread = np.where(spread < goals.spread, spread, goals.spread)

    # Written so that a bound which is no number leaves its goal open.
    arcs = np.where(goals.direction > 0, np.ceil(spread * ARCS / np.pi - 1e-9).clip(1), 1).astype(int) * ~(excess <= 0)
    rows = np.arange(len(goals)).repeat(arcs)
    place = np.arange(len(rows)) - (np.cumsum(arcs) - arcs)[rows]
    narrow = spread[rows] / arcs[rows]
    axis = axis[rows] * np.exp(1j * (narrow * (2 * place + 1) - spread[rows]))
    goals = Goals(goals.quantity[rows], goals.direction[rows], goals.bound[rows], axis, narrow)
    found = found[rows]

    furthest = (found.centre * axis.conj()).real + np.abs((found.slope * axis.conj()[:, None]).real).sum(axis=1)
    if len(polygons):
        furthest -= polygons.slack((found.slope * axis.conj()[:, None]).real)
    in_arc = (furthest + found.error) / np.cos(narrow) - goals.bound
    excess = np.where(goals.direction > 0, np.minimum(excess[rows], in_arc), excess[rows])
    kept = np.flatnonzero(~(excess <= 0))
    return goals[kept], found[kept], np.nan_to_num(excess[kept] / goals.bound[kept], nan=np.inf)


def worst_ends(goals: Goals, found: Expansion) -> np.ndarray:
    """Return goals by coordinates: 1 or -1 where the worst point is sure to be at that end, and 0 where it is not."""
    turned = found.slope * goals.axis.conj()[:, None]
    spread = np.minimum(goals.spread, np.pi / 2)[:, None]
    sure = np.abs(turned.real) * np.cos(spread) - np.abs(turned.imag) * np.sin(spread) > found.slope_error
    return (np.sign(turned.real) * goals.direction[:, None] * sure).astype(np.int8)


def _in_doubt(enclosure: Enclosing, goals: Goals, is_first: bool) -> Goals:
    """Return the goals that need an expansion. Each bound is dearer than the one before."""
    quantities = enclosure.centre.model.quantities
    for screen in (enclosure.roughly, enclosure.narrowly) if is_first else ():
        least, most = screen(quantities[goals.quantity])
        goals = goals[~np.where(goals.direction > 0, most <= goals.bound, least >= goals.bound)]
    return goals


def _open_goals(enclosure: Enclosing, goals: Goals, polygons: Polygons) -> tuple[Goals, Expansion, np.ndarray]:
    quantities = enclosure.centre.model.quantities
    goals, found, excess = still_open(goals, enclosure.of(quantities[goals.quantity]), polygons)
    if not len(powers := np.flatnonzero(quantities.exponent[goals.quantity] == 1)):
        return goals, found, excess
    distinct, first, which = np.unique(goals.quantity[powers], return_index=True, return_inverse=True)
    found[powers] = enclosure.of_powers(quantities[distinct], found[powers[first]])[which]
    return still_open(goals, found, polygons)


def _smaller(part: _Part, enclosure: Enclosing, goals: Goals, found: Expansion, excess: np.ndarray) -> Iterator[_Part]:
    """Yield parts that hold the worst point of every goal, the most doubtful first."""
    moving = np.flatnonzero(part.high > part.low)
    ends, steepest = worst_ends(goals, found), found.steepest
    if len(part.polygons):
        # Further columns mark the vertices that the worst point is sure not to need.
        uphill = (found.slope * (goals.axis.conj() * goals.direction)[:, None]).real
        towards = part.polygons.in_box(part.low, part.high).towards_best(found, uphill)
        ends = np.hstack([ends * ~np.isin(moving, part.polygons.pairs), worst_ends(goals, towards) > 0])
        steepest = np.hstack([steepest, towards.steepest])
    order = np.argsort(-excess, kind="stable")
    pending = order[ends[order].any(axis=1)]
    unsure = order[~ends[order].any(axis=1)]
    while len(pending):
        leader = pending[0]
        gain = steepest[leader] * np.abs(ends[leader])
        agree = ends[pending] == ends[leader]
        order = np.argsort(~agree @ gain, kind="stable")
        common = np.logical_and.accumulate(agree[order])
        count = int(np.count_nonzero(common @ gain >= SHARED_GAIN * gain.sum())) or 1
        face = np.zeros(len(part.low))
        face[moving], dropped = np.split(ends[leader] * common[count - 1], [len(moving)])
        polygons = part.polygons.without(dropped > 0)
        low = np.where(face > 0, part.high, part.low)
        high = np.where(face < 0, part.low, part.high)
        yield _Part(*polygons.bounded(low, high), goals[pending[order[:count]]], enclosure, polygons)
        pending = pending[np.sort(order[count:])]
    if len(unsure):
        rest = _Part(part.low, part.high, goals[unsure], enclosure, part.polygons)
        yield from _halves(rest, moving[found.slope_error[unsure[0]].argmax()])


def _halves(part: _Part, coordinate: int) -> list[_Part]:
    halves = part.polygons.halves(part.low, part.high, coordinate)
    return [_Part(low, high, part.goals, part.within, polygons) for low, high, polygons in halves]


def voltage_effect(flow: PortFlow) -> np.ndarray:
    """Return about how far one unit of each coordinate moves the voltage where it acts, as a share of that."""
    network = flow.model.network
    impedance = network.impedance.diagonal() if network.is_dense else transfers_of(network).sizes.own_impedance
    weakness = np.abs(impedance / flow.voltage**2)
    return weakness @ abs(flow.per_coordinate) + np.abs(flow.model.directions.source).sum(axis=0)
