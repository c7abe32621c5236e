"""The conductors of a model's branches, with their ratings, and their currents as sums over its voltages."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.opendss.survey import EARTH, Branch, Survey
from netsim.opendss.wiring import Wiring
from netsim.phases import NEUTRAL


class Side(NamedTuple):
    """A conductor at one end: the branch's currents that it carries, with `sign`, its node, and its limit."""

    currents: tuple[int, ...] = ()
    node: int = EARTH
    ka: float = math.nan
    sign: float = 1.0


class Conductor(NamedTuple):
    to_bus: str
    phase: str
    start: Side
    end: Side


@dataclass(frozen=True, eq=False)
class Conductors:
    """Rows of `of_volts`, `of_tapped` and `nodes` are all from ends and then all to ends.

    Asking the engine for every current would cost as much as the power flow. A branch's admittances give the same
    numbers from the voltages, so only transformers whose taps move are read from it.
    """

    table: pd.DataFrame
    of_volts: sparse.csr_array
    of_tapped: sparse.csr_array
    nodes: np.ndarray


def conductors_of(survey: Survey, wiring: Wiring, tapped: list[str], net: Any, buses: dict[str, str]) -> Conductors:
    """The ratings of lines are those in `net`, where a user's table may have changed them."""
    line_ka = {row.name: (row.max_i_ka, row.neutral_max_i_ka) for row in net.line.itertuples()}
    rating_mva = {row.name: row.rating_mva for table in (net.line, net.trafo) for row in table.itertuples()}
    by_name = {branch.name: branch for branch in survey.branches}
    sizes = [len(by_name[name].admittance) for name in tapped]
    offsets = dict(zip(tapped, np.cumsum([0, *sizes]).tolist(), strict=False))
    supplied = {terminal.bus for terminal in wiring.terminals if terminal.supplied}
    rows, sides = [], list[tuple[Branch, Conductor]]()
    for branch in survey.branches:
        if branch.has_windings:
            found = list(_of_windings(branch, wiring, branch.name in offsets))
        else:
            found = list(_of_line(branch, wiring, *line_ka[branch.name]))
        phases = [each for each in found if each.phase != NEUTRAL]
        at_buses = {end.bus for end in branch.ends}
        neutral_wire = not phases and branch.name.startswith("line.") and len(at_buses & supplied) == 2
        if not (neutral_wire or any(wiring.live[side.node] for each in phases for side in (each.start, each.end))):
            continue
        share = rating_mva[branch.name] / max(len(phases), 1)
        for each in found:
            limits = [each.start.ka, each.end.ka]
            if each.phase == NEUTRAL and not branch.has_windings:
                as_a_phase = share * 1000 / wiring.base_volts[each.to_bus]
                limits = [_first_given(limit, as_a_phase) for limit in limits]
            ends = buses[branch.ends[0].bus], buses[each.to_bus]
            rows.append((branch.name, *ends, each.phase, *limits, math.nan if each.phase == NEUTRAL else share))
            sides.append((branch, each))
    table = pd.DataFrame(rows, columns=["element", "from_bus", "to_bus", "phase", "from_ka", "to_ka", "rating_mva"])
    ordered = [(branch, each.start) for branch, each in sides] + [(branch, each.end) for branch, each in sides]
    return Conductors(
        table.astype({"from_ka": float, "to_ka": float, "rating_mva": float}),
        *_matrices(ordered, offsets, len(survey.nodes) + 1, sum(sizes)),
        np.array([side.node for _, side in ordered], int),
    )


def _matrices(
    sides: list[tuple[Branch, Side]], offsets: dict[str, int], nodes: int, tapped: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    fixed, read = (list[int](), list[int](), list[complex]()), (list[int](), list[int](), list[complex]())
    for row, (branch, side) in enumerate(sides):
        if branch.name in offsets:
            into, columns = read, [offsets[branch.name] + current for current in side.currents]
            values = [side.sign] * len(columns)
        elif side.currents:
            into, columns = fixed, [node % nodes for end in branch.ends for node in end.nodes]
            first, *others = side.currents
            values = (side.sign * sum((branch.admittance[k] for k in others), branch.admittance[first])).tolist()
        else:
            continue
        for part, added in zip(into, ([row] * len(columns), columns, values), strict=True):
            part.extend(added)  # type: ignore[attr-defined]
    of_volts, of_tapped = (
        sparse.csr_array((np.array(values, complex) / 1000, (rows, columns)), shape=(len(sides), width))
        for (rows, columns, values), width in ((fixed, nodes), (read, tapped))
    )
    return of_volts, of_tapped


def _first_given(*ratings: float) -> float:
    return next((rating for rating in ratings if not math.isnan(rating)), math.nan)


def _of_line(branch: Branch, wiring: Wiring, ka: float, neutral_ka: float) -> Iterator[Conductor]:
    (start, end), count, phases = branch.ends, len(branch.closed), dict[int, float]()
    wire_ka = [amps / 1000 for amps in branch.wire_amps] or [math.nan] * count
    for k, (first, second) in enumerate(zip(start.nodes, end.nodes, strict=True)):
        letter = wiring.letters[first] if wiring.letters[first] != NEUTRAL else wiring.letters[second]
        if letter == NEUTRAL:
            limit = _first_given(neutral_ka, wire_ka[k], ka)
        else:
            limit = phases[k] = _phase_ka(ka, branch.amps / 1000, wire_ka[0], wire_ka[k])
        yield Conductor(end.bus, letter, Side((k,), first, limit), Side((count + k,), second, limit))
    # A neutral that was folded into the phases' impedances still carries what they do not return themselves.
    folded = [each for each in wire_ka[count:] if not math.isnan(each)]
    if len(phases) == count and (count > 1 or folded) and end.bus not in wiring.three_wire:
        limit = _first_given(neutral_ka, max(folded, default=math.nan), np.fmin.reduce(list(phases.values())))
        sides = (Side(tuple(offset + k for k in phases), EARTH, limit, -1.0) for offset in (0, count))
        yield Conductor(end.bus, NEUTRAL, *sides)


def _phase_ka(ka: float, in_model: float, first_wire: float, own_wire: float) -> float:
    """OpenDSS rates a line by its first wire, unless it is given a rating. A user's table overrules both."""
    by_table = not (math.isnan(ka) or math.isclose(ka, in_model, rel_tol=1e-6))
    if by_table or math.isnan(own_wire) or own_wire == first_wire:
        return ka
    return own_wire if in_model == first_wire else float(np.fmin(ka, own_wire))


def _of_windings(branch: Branch, wiring: Wiring, tapped: bool) -> Iterator[Conductor]:
    """The first winding faces the second. A further one has no from end, so that no power counts twice."""
    count = len(branch.closed)
    first, *others = (_winding(branch, at, wiring) for at in range(len(branch.ends)))
    if branch.is_autotransformer:
        # What leaves its second end comes from both windings. The engine's own currents, if tapped, are that sum.
        series = {node: (k,) for k, node in enumerate(branch.ends[0].nodes) if k >= count // 2}
        first = ([side for side in first[0] if side.node not in series], first[1])
        for at, side in enumerate(() if tapped else others[0][0]):
            others[0][0][at] = side._replace(currents=side.currents + series.get(side.node, ()))
    for end, winding in zip(branch.ends[1:], others, strict=True):
        for starts, ends in zip(first, winding, strict=True):
            for start, finish in zip_longest(starts, ends, fillvalue=Side()):
                yield Conductor(end.bus, wiring.letters[(finish if finish.currents else start).node], start, finish)
        first = ([], [])


def _winding(branch: Branch, at: int, wiring: Wiring) -> tuple[list[Side], list[Side]]:
    """Its phases, held to their nameplate current or the model's lower rating, and its neutrals."""
    end, (primary, *halves) = branch.ends[at], branch.ends
    ka = end.kva / end.kv / 1000 / (1 if branch.phases == 1 else branch.phases / math.sqrt(3))
    if at and branch.phases == 1 and len(halves) == 2 and halves[0].bus == halves[1].bus:
        # Models give each half of a centre tap the whole kVA, as the base of its impedances.
        ka = min(ka, primary.kva / (halves[0].kv + halves[1].kv) / 1000)
    ka *= branch.derating
    sides = [Side((at * len(end.nodes) + k,), node, ka) for k, node in enumerate(end.nodes) if node != EARTH]
    neutrals = [side._replace(ka=math.nan) for side in sides if wiring.letters[side.node] == NEUTRAL]
    return [side for side in sides if wiring.letters[side.node] != NEUTRAL], neutrals
