"""Which nodes are phases and which neutrals, which are supplied, and between which a customer is connected.

OpenDSS knows none of this: a node is only a number, and its voltage is to earth.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from netsim.opendss.bases import voltage_bases
from netsim.opendss.survey import EARTH, Branch, Survey
from netsim.phases import NEUTRAL, PAIRS, SINGLE_PHASES

# With no load, a neutral has less than this of the highest voltage at its bus.
NEUTRAL_SHARE = 0.3
# The third phase of a delta that is earthed at the middle of one winding has root three times the others' voltage.
HIGH_LEG = (1.6, 1.87)


class Terminal(NamedTuple):
    """A voltage that a customer can see: that of `node` less that of `back`."""

    bus: str
    phase: str
    node: int
    back: int
    base_volts: float
    supplied: bool


@dataclass(frozen=True, eq=False)
class Wiring:
    """`letters` and `live` are by node, with the earth last. The bases are phase to neutral."""

    letters: list[str]
    live: np.ndarray
    base_volts: dict[str, float]
    three_wire: frozenset[str]
    terminals: list[Terminal]
    notes: tuple[str, ...]


def wiring_of(survey: Survey) -> Wiring:
    at_bus: dict[str, list[int]] = defaultdict(list)
    for node in sorted(range(len(survey.nodes)), key=lambda node: survey.nodes[node][1]):
        at_bus[survey.nodes[node][0]].append(node)
    at_bus = {bus: at_bus[bus] for bus, _ in survey.nodes}
    wires = [pair for branch in survey.branches if not branch.has_windings for pair in _conducting(branch)]
    conductor = _groups(len(survey.nodes), wires)
    letters = _letters(survey, at_bus, conductor)
    live = _live(survey, letters, conductor)
    buses = {bus: at for at, bus in enumerate(at_bus)}
    joined = [[buses[end.bus] for end in each.ends] for each in survey.branches if _same_level(each, letters)]
    level = dict(zip(buses, _groups(len(buses), joined).tolist(), strict=True))
    returns = _returns(survey, at_bus, letters, conductor)
    earthed = {level[bus] for bus in _with_neutral(survey, letters, returns)}
    bases, notes = voltage_bases(survey, level, letters)
    three_wire = frozenset(bus for bus in buses if level[bus] not in earthed)
    terminals = []
    for bus, nodes in at_bus.items():
        phases = [node for node in nodes if letters[node] != NEUTRAL]
        for phase, node, back, size in _seen(phases, None if bus in three_wire else returns[bus], letters, survey):
            supplied = live[node] and (letters[back] == NEUTRAL or live[back])
            terminals.append(Terminal(bus, phase, node, back, size * bases[bus], bool(supplied)))
    return Wiring(letters, live, bases, three_wire, terminals, notes)


def _conducting(branch: Branch) -> Iterator[tuple[int, int]]:
    pairs = zip(branch.ends[0].nodes, branch.ends[1].nodes, branch.closed, strict=True)
    return ((start, end) for start, end, closed in pairs if closed and EARTH not in (start, end))


def _groups(count: int, pairs: Iterable[Iterable[int]]) -> np.ndarray:
    starts, ends = np.array([list(pair) for pair in pairs], int).reshape(-1, 2).T
    return connected_components(sparse.coo_array((np.ones(len(starts)), (starts, ends)), (count, count)))[1]


def _same_level(branch: Branch, letters: list[str]) -> bool:
    """A line does not change the voltage level, and nor does a regulator. A jumper between neutrals says nothing."""
    first, second = branch.ends[:2]
    has_phase = any(letters[node] != NEUTRAL for node in first.nodes)
    return has_phase and len(branch.ends) == 2 and (first.kv, first.delta) == (second.kv, second.delta)


def _letters(survey: Survey, at_bus: dict[str, list[int]], conductor: np.ndarray) -> list[str]:
    """A node near earth is a neutral if a load's current returns by it, or if it is past 3 and feeds no load."""
    feeding = {node for load in survey.of_kind("load") for node in load.end.nodes[: load.phases]}
    stars = [device.end.nodes[-1] for device in survey.of_kind("load") if not device.end.delta]
    returning = {conductor[node] for node in stars if node != EARTH}
    letters = [NEUTRAL] * (len(survey.nodes) + 1)
    for nodes in at_bus.values():
        highest, others = survey.idle_volts[nodes].max(), 0
        for node in nodes:
            number, low = survey.nodes[node][1], survey.idle_volts[node] <= NEUTRAL_SHARE * highest
            returns = conductor[node] in returning and (highest > 1 or number > 3)
            if not (low and (returns or (number > 3 and node not in feeding))):
                # Several circuits on one pole are numbered 11, 12, 13, 21 and so on, or else simply in turn.
                regular = 1 <= number % 10 <= 3
                letters[node], others = (
                    SINGLE_PHASES[number % 10 - 1 if regular else others % 3],
                    others + (not regular),
                )
    return letters


def _live(survey: Survey, letters: list[str], conductor: np.ndarray) -> np.ndarray:
    """Joined to a source by phase conductors and windings. A dead node may still show an induced voltage."""
    links = []
    for branch in survey.branches:
        if branch.has_windings:
            ends = [zip(end.nodes, branch.closed, strict=True) for end in branch.ends]
            nodes = [conductor[node] for end in ends for node, closed in end if closed and letters[node] != NEUTRAL]
            links += [(nodes[0], node) for node in nodes[1:]]
    island = _groups(len(survey.nodes), links)[conductor]
    fed = [island[node] for source in survey.of_kind("vsource") for node in source.end.nodes if node != EARTH]
    return np.append(np.isin(island, fed), False)


def _returns(survey: Survey, at_bus: dict[str, list[int]], letters: list[str], conductor: np.ndarray) -> dict[str, int]:
    """The neutral of each bus: that of its loads, else its first that leads anywhere, else the earth."""
    shared = np.bincount(conductor) > 1
    returns = {
        bus: next((node for node in nodes if letters[node] == NEUTRAL and shared[conductor[node]]), EARTH)
        for bus, nodes in at_bus.items()
    }
    used = [device.end for device in survey.of_kind("load") if not device.end.delta]
    for end in sorted(used, key=lambda end: end.nodes[-1] != EARTH):
        if letters[end.nodes[-1]] == NEUTRAL:
            returns[end.bus] = end.nodes[-1]
    # A star that is earthed through an impedance, with nothing else on it.
    for branch in survey.branches:
        star, other = branch.ends[0].nodes[0], branch.ends[1].nodes[0]
        if not branch.has_windings and star != other == EARTH and letters[star] == NEUTRAL:
            bus = branch.ends[0].bus
            if returns[bus] == EARTH and not any(end.bus == bus for end in used):
                returns[bus] = star
    return returns


def _with_neutral(survey: Survey, letters: list[str], returns: dict[str, int]) -> Iterator[str]:
    """Buses at which a source or a winding gives its voltage level a neutral."""
    yield from (source.end.bus for source in survey.of_kind("vsource"))
    for branch in survey.branches:
        for end in branch.ends if branch.has_windings else ():
            stars = end.nodes[:2] if branch.phases == 1 else () if end.delta else end.nodes[-1:]
            if any(node == EARTH or (letters[node] == NEUTRAL and returns[end.bus] != EARTH) for node in stars):
                yield end.bus


def _seen(
    phases: list[int], neutral: int | None, letters: list[str], survey: Survey
) -> Iterator[tuple[str, int, int, float]]:
    """Phase, both nodes, and the base over that of the bus."""
    volts = survey.idle_volts
    pairs = [
        (letters[node] + letters[back], node, back)
        for node in (phases if neutral is None or len(phases) == 3 else ())
        for back in phases
        if letters[node] + letters[back] in PAIRS and survey.nodes[node][1] // 10 == survey.nodes[back][1] // 10
    ]
    if neutral is None and pairs:
        yield from ((*pair, math.sqrt(3)) for pair in pairs)
        paired = {node for pair in pairs for node in pair[1:]}
        phases = [node for node in phases if node not in paired]
    elif len(pairs) == 3:
        low, middle, high = sorted(phases, key=lambda node: volts[node])
        if volts[middle] < 1.05 * volts[low] and HIGH_LEG[0] * volts[low] < volts[high] < HIGH_LEG[1] * volts[low]:
            yield from ((*pair, 2.0) for pair in pairs if high in pair[1:])
            phases = [node for node in phases if node != high]
    yield from ((letters[node], node, EARTH if neutral is None else neutral, 1.0) for node in phases)
