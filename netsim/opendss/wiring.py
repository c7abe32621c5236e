"""Which nodes are phases and which neutrals, which are supplied, and between which a customer is connected.

OpenDSS knows none of this: a node is only a number, and its voltage is to earth.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from netsim.opendss.bases import voltage_bases
from netsim.opendss.survey import EARTH, PLANTS, Branch, Survey
from netsim.phases import NEUTRAL, PAIRS, SINGLE_PHASES
from netsim.wording import some

# With no load, a neutral has less than this of the highest voltage at its bus.
NEUTRAL_SHARE = 0.3
# The third phase of a delta that is earthed at the middle of one winding has root three times the others' voltage.
HIGH_LEG = (1.6, 1.87)
# The cosine of the angle between the legs of a centre tap is below this.
OPPOSED = -0.95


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
    """`letters` and `live` are by node, with the earth last. The bases are phase to neutral.

    On a bus that is `centre_tapped`, the voltage between phases is twice the base.
    """

    letters: list[str]
    live: np.ndarray
    base_volts: dict[str, float]
    three_wire: frozenset[str]
    terminals: list[Terminal]
    notes: tuple[str, ...]
    centre_tapped: frozenset[str] = frozenset()


def wiring_of(survey: Survey) -> Wiring:
    at_bus: dict[str, list[int]] = defaultdict(list)
    for node in sorted(range(len(survey.nodes)), key=lambda node: survey.nodes[node][1]):
        at_bus[survey.nodes[node][0]].append(node)
    at_bus = {bus: at_bus[bus] for bus, _ in survey.nodes}
    wires = [pair for branch in survey.branches if not branch.has_windings for pair in _conducting(branch)]
    conductor = _groups(len(survey.nodes), wires)
    to_earth = {conductor[node] for node in _tied_to_earth(survey)}
    letters = _letters(survey, at_bus, conductor, to_earth)
    live = _live(survey, letters, conductor)
    buses = {bus: at for at, bus in enumerate(at_bus)}
    joined = [[buses[end.bus] for end in each.ends] for each in survey.branches if _same_level(each, letters)]
    level = dict(zip(buses, _groups(len(buses), joined).tolist(), strict=True))
    returns = _returns(survey, at_bus, letters, conductor, to_earth)
    earthed = {level[bus] for bus in _with_neutral(survey, letters, returns)}
    bases, notes = voltage_bases(survey, level, letters)
    three_wire = frozenset(bus for bus in buses if level[bus] not in earthed)
    terminals = []
    for bus, nodes in at_bus.items():
        phases = [node for node in nodes if letters[node] != NEUTRAL]
        for phase, node, back, size in _seen(phases, None if bus in three_wire else returns[bus], letters, survey):
            supplied = live[node] and (letters[back] == NEUTRAL or live[back])
            terminals.append(Terminal(bus, phase, node, back, size * bases[bus], bool(supplied)))
    split = {level[bus] for bus, nodes in at_bus.items() if _has_opposed_legs(survey, nodes, letters, live)}
    centre_tapped = frozenset(bus for bus in buses if level[bus] in split and bus not in three_wire)
    notes += tuple(_stranded_plants(survey, letters, live))
    return Wiring(letters, live, bases, three_wire, terminals, notes, centre_tapped)


def _conducting(branch: Branch) -> Iterator[tuple[int, int]]:
    pairs = zip(branch.ends[0].nodes, branch.ends[1].nodes, branch.closed, strict=True)
    return ((start, end) for start, end, closed in pairs if closed and EARTH not in (start, end))


def _tied_to_earth(survey: Survey) -> Iterator[int]:
    """Nodes that a wire or an earthing impedance joins to the earth."""
    for branch in survey.branches:
        pairs = () if branch.has_windings else zip(*(end.nodes for end in branch.ends[:2]), branch.closed, strict=True)
        yield from (max(start, end) for start, end, closed in pairs if closed and (start == EARTH) != (end == EARTH))


def _groups(count: int, pairs: Iterable[Iterable[int]]) -> np.ndarray:
    starts, ends = np.array([list(pair) for pair in pairs], int).reshape(-1, 2).T
    return connected_components(sparse.coo_array((np.ones(len(starts)), (starts, ends)), (count, count)))[1]


def _same_level(branch: Branch, letters: list[str]) -> bool:
    """A line does not change the voltage level, and nor does a regulator. A jumper between neutrals says nothing."""
    first, second = branch.ends[:2]
    has_phase = any(letters[node] != NEUTRAL for node in first.nodes)
    return has_phase and len(branch.ends) == 2 and (first.kv, first.delta) == (second.kv, second.delta)


def _letters(survey: Survey, at_bus: dict[str, list[int]], conductor: np.ndarray, to_earth: set[int]) -> list[str]:
    """A node near earth is a neutral if a load's current returns by it, or it feeds none and is earthed or past 3."""
    feeding = {node for load in survey.of_kind("load") for node in load.end.nodes[: load.phases]}
    stars = [device.end.nodes[-1] for device in survey.of_kind("load") if not device.end.delta]
    returning = {conductor[node] for node in stars if node != EARTH}
    letters = [NEUTRAL] * (len(survey.nodes) + 1)
    for nodes in at_bus.values():
        highest, others = survey.idle_volts[nodes].max(), 0
        for node in nodes:
            number, low = survey.nodes[node][1], survey.idle_volts[node] <= NEUTRAL_SHARE * highest
            leads_back = conductor[node] in returning or (conductor[node] in to_earth and node not in feeding)
            returns = leads_back and (highest > 1 or number > 3)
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


def _returns(
    survey: Survey, at_bus: dict[str, list[int]], letters: list[str], conductor: np.ndarray, to_earth: set[int]
) -> dict[str, int]:
    """The neutral of each bus: its loads', else a wire from a star or the earth, else its loads' earth, else any."""
    shared = np.bincount(conductor) > 1
    rooted = to_earth | {
        conductor[node]
        for branch in survey.branches
        for end in (branch.ends if branch.has_windings else ())
        for node in end.nodes
        if node != EARTH
    }
    neutrals = [node for nodes in at_bus.values() for node in reversed(nodes) if letters[node] == NEUTRAL]
    of_loads = [load.end for load in survey.of_kind("load") if not load.end.delta]
    # A wire that is open still is its customers' neutral, and the earth is not.
    brought = {
        node
        for branch in survey.branches
        if branch.name.startswith("line.") and any(branch.closed) and branch.ends[0].bus != branch.ends[1].bus
        for end in branch.ends
        for node in end.nodes
    }
    returns = dict.fromkeys(at_bus, EARTH)

    def prefer(nodes: Iterable[int]) -> None:
        returns.update((survey.nodes[node][0], node) for node in nodes)

    prefer(node for node in neutrals if node in brought or shared[conductor[node]] or conductor[node] in to_earth)
    returns.update((end.bus, EARTH) for end in of_loads if end.nodes[-1] == EARTH)
    prefer(node for node in neutrals if node in brought and conductor[node] in rooted)
    prefer(end.nodes[-1] for end in of_loads if end.nodes[-1] != EARTH and letters[end.nodes[-1]] == NEUTRAL)
    return returns


def _with_neutral(survey: Survey, letters: list[str], returns: dict[str, int]) -> Iterator[str]:
    """Buses at which a source or a winding gives its voltage level a neutral."""
    yield from (source.end.bus for source in survey.of_kind("vsource"))
    for branch in survey.branches:
        for end in branch.ends if branch.has_windings else ():
            stars = end.nodes[:2] if branch.phases == 1 else () if end.delta else end.nodes[-1:]
            if any(node == EARTH or (letters[node] == NEUTRAL and returns[end.bus] != EARTH) for node in stars):
                yield from (each.bus for each in (branch.ends[:2] if branch.is_autotransformer else (end,)))


def _has_opposed_legs(survey: Survey, nodes: list[int], letters: list[str], live: np.ndarray) -> bool:
    """Two legs of a 120/208 V service are 120° apart, and those of a 120/240 V one 180°."""
    return any(
        math.cos(survey.idle_radians[one] - survey.idle_radians[other]) < OPPOSED
        for one, other in combinations((node for node in nodes if letters[node] != NEUTRAL and live[node]), 2)
        if survey.nodes[one][1] // 10 == survey.nodes[other][1] // 10
    )


def _stranded_plants(survey: Survey, letters: list[str], live: np.ndarray) -> Iterator[str]:
    """A misspelt bus is a new one to OpenDSS. A load there is unserved, but a plant would just be missing."""
    plants = survey.of_kind(*PLANTS, "isource")
    if lost := [each for each in plants if any(letters[node] != NEUTRAL and not live[node] for node in each.end.nodes)]:
        named = some([f"{each.name} at bus {each.end.bus}" for each in lost])
        yield f"No source reaches {named}, on one phase or all, so that power is left out; check the bus."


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
