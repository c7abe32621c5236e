"""Whether a feeder is judged in three phases, by which engine, and what stands in the way."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from netsim.element_tables import words
from netsim.errors import Fault, InputError
from netsim.feeder import Feeder
from netsim.opendss.outline import is_opendss, refuse_opendss
from netsim.phases import ASYMMETRIC_TABLES
from validation.circuit.tables import in_service, named, numbers
from validation.phases.engine import PhaseEngine
from validation.phases.opendss.engine import OpenDssEngine
from validation.phases.pandapower_engine import PandapowerEngine
from validation.phases.zero_sequence import NEEDED, clock_of

WHOLE_HOUR_RADIANS = 1e-9
WITHOUT_A_MODEL = {
    "trafo3w": "a three-winding transformer has no three-phase model",
    "gen": "a generator that holds its voltage has no three-phase model; make it an sgen",
    "xward": "an extended ward has no three-phase model",
}


@dataclass(frozen=True, eq=False)
class PhaseChoice:
    """Without an `engine`, the replay is balanced. `obstacles` say why, if it should not be."""

    engine: PhaseEngine | None = None
    obstacles: tuple[Fault, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(f"Not judged in three phases. {fault.place}: {fault.cause}." for fault in self.obstacles)


def _has_asymmetric(net: Any) -> bool:
    return any(len(in_service(net, table)) for table in ASYMMETRIC_TABLES)


def choose_phases(feeder: Feeder, names_phases: bool) -> PhaseChoice:
    """`InputError` if the schedule `names_phases`, or unbalance is limited, and the network cannot be so judged."""
    settings = feeder.phases
    if is_opendss(feeder.net):
        if settings.mode == "balanced":
            refuse_opendss(feeder.net, feeder.name, "a balanced power flow")
        return PhaseChoice(OpenDssEngine(feeder))
    asked = names_phases or settings.mode == "three-phase"
    if settings.mode == "balanced" or not (asked or (settings.mode == "auto" and _has_asymmetric(feeder.net))):
        return PhaseChoice()
    obstacles = list(_unmodelled(feeder))
    if not obstacles:
        engine = PandapowerEngine(feeder)
        if not (obstacles := [*_lacking(engine), *_impossible(engine)]):
            return PhaseChoice(engine)
    faults = tuple(Fault(feeder.name, place, cause) for place, cause in obstacles)
    if asked or settings.max_unbalance_percent is not None:
        raise InputError(faults)
    return PhaseChoice(None, faults)


def _unmodelled(feeder: Feeder) -> Iterator[tuple[str, str]]:
    for table, cause in WITHOUT_A_MODEL.items():
        if len(rows := in_service(feeder.net, table)):
            yield named(table, rows.index), cause


def _lacking(engine: PandapowerEngine) -> Iterator[tuple[str, str]]:
    if not engine.grid.feeder.phases.typical_zero_sequence:
        for table, ids in engine.zero.lacking.items():
            remedy = 'or take typical ratios with --zero-sequence typical (feeder.zero_sequence = "typical")'
            yield named(table, ids), f"three phases need the columns {NEEDED[table]}; give them, {remedy}"


def _impossible(engine: PandapowerEngine) -> Iterator[tuple[str, str]]:
    grid, net = engine.grid, engine.grid.feeder.net
    circuit, branches = grid.circuit, grid.branches.index.to_numpy()
    clock = clock_of(circuit.tap)
    turned = np.abs(np.angle(circuit.tap * np.exp(-1j * np.pi / 6 * clock))) > WHOLE_HOUR_RADIANS
    odd = (engine.zero.circuit(circuit).series != 0) & (clock % 2 == 1)
    for wrong, cause in (
        (turned, "its phase shift is no multiple of 30 degrees, which has no three-phase model"),
        (odd, "a YNyn transformer shifts by a multiple of 60 degrees; correct vector_group or shift_degree"),
    ):
        yield from ((element, cause) for element in grid.branches.element[wrong[branches]])
    for table in ASYMMETRIC_TABLES:
        if len(rows := in_service(net, table)):
            wrong = (words(rows, "type") != "delta") & ~engine.has_neutral[grid.buses.get_indexer(rows.bus)]
            if wrong.any():
                yield (
                    named(table, rows.index[wrong]),
                    "its bus has no neutral; set its type to delta, or earth a winding",
                )
    lines = in_service(net, "line").reindex(columns=["neutral_max_i_ka"])
    if (wrong := lines.neutral_max_i_ka.notna() & ~(numbers(lines, "neutral_max_i_ka") > 0)).any():
        yield named("line", lines.index[wrong]), "neutral_max_i_ka must be above zero, or empty for that of a phase"
