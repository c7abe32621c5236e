"""An OpenDSS model as a three-phase engine."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.dropped import dropped_from
from netsim.feeder import Feeder
from netsim.opendss.bases import rated_volts
from netsim.opendss.conductors import conductors_of
from netsim.opendss.context import DISPATCHERS, INVERTER_CONTROLS
from netsim.opendss.outline import script_of
from netsim.opendss.own_elements import OwnElements
from netsim.opendss.own_power import CONTROLLER_OF, Setup
from netsim.opendss.ports import Ports
from netsim.opendss.process import Remote
from netsim.opendss.survey import PLANTS, Device, Survey
from netsim.opendss.wiring import Wiring
from netsim.schedule import Schedule, site_index
from netsim.wording import some
from validation.circuit.caveats import Omissions
from validation.circuit.quantities import Quantities
from validation.engines.foresight import with_foresight
from validation.engines.opendss.injections import ModelInjections, between
from validation.engines.opendss.reduction import OpenDssReduction
from validation.engines.opendss.rules import rules_of
from validation.engines.opendss.session import Flows, Regulation, Session
from validation.engines.protocol import Controls, Engine, Reduction
from validation.engines.tap_range import TapStates, states_by_settling
from validation.points import Boxes, Coordinates, Points, Probes, Solution, blocks

WELL_INSIDE_PU = 0.005


class Sessions:
    """The engines in the child process that solve one model, each built when it is first needed.

    A device that has been imposed cannot be handed back to its engine, so each set of imposed devices has its own.
    A series has one to itself where the model may carry a state from one interval to the next.
    """

    def __init__(self, own: OwnElements) -> None:
        self._own = own
        controls = own.survey.omissions.controls
        self._series_apart = bool(own.clock) or any(
            name.startswith((*INVERTER_CONTROLS, *DISPATCHERS)) for name in controls
        )
        self._for_points: dict[bytes, Remote] = {}
        self._for_series: Remote | None = None
        self._series_goes_on_at: tuple[bytes, int] | None = None

    def of(
        self, conditions: Conditions, generating: bool, in_series: bool, deviating: np.ndarray | bool = False
    ) -> tuple[Remote, Setup]:
        in_series = in_series and self._series_apart
        setup = self._own.setup(conditions, generating, in_series)
        setup = replace(setup, imposed=setup.imposed | deviating)
        key = setup.imposed.tobytes()
        nodes = self._own.survey.nodes
        if not in_series:
            if key not in self._for_points:
                self._for_points[key] = Remote(Session, setup, nodes, False)
            return self._for_points[key], setup
        if self._for_series is None or self._series_goes_on_at != (key, conditions.row[0]):
            self._for_series = Remote(Session, setup, nodes, True)
        self._series_goes_on_at = key, conditions.row[-1] + 1
        return self._for_series, setup

    def regulation(self) -> Regulation:
        """See `Session.regulation`. The session that answers is kept for the first series."""
        first_row = Conditions(np.ones(1), np.zeros(1, int), np.zeros((1, 0)))
        session, setup = self.of(first_row, generating=True, in_series=True)
        self._series_goes_on_at = setup.imposed.tobytes(), 0
        regulation: Regulation = session.call("regulation", self._own.moments(first_row, True, setup.imposed))
        return regulation


class OpenDssEngine(Engine):
    """The state is the volts of each node and of the earth, and then the amperes of transformers whose taps move.

    `terminals` also has the numbers of the two nodes of each, as `node` and `back`, where 0 is the earth.
    """

    name = "OpenDSS"
    in_phases = True
    # OpenDSS stops iterating at steps of 1e-7 pu, and may then be some tens of those from its solution.
    agreement_pu = 5e-6
    has_memory = True

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self._own = OwnElements(feeder)
        survey = self._own.survey
        wiring = self._own.wiring
        self._sessions = Sessions(self._own)
        names, self._stored_taps, tapped, controls, lag = self._sessions.regulation()
        self.control_rules = rules_of(controls, len(names), survey, tapped, script_of(feeder.net), lag)
        self.changers = tuple(names)
        self.notes = (*survey.omissions.notes, *_turning_into_impedances(feeder, survey, wiring))
        buses = dict(zip(feeder.net.bus.engine_name, feeder.net.bus.index, strict=True))
        self._sources = [buses[source.end.bus] for source in survey.of_kind("vsource")]
        self.slack_count = len(self._sources)
        self._ports = Ports(wiring, buses)
        self._injections: WeakKeyDictionary[Coordinates, ModelInjections] = WeakKeyDictionary()
        conductors = conductors_of(survey, wiring, tapped, feeder.net, buses)
        self.conductors = conductors.table

        terminals = pd.DataFrame(wiring.terminals)
        nodes, backs = terminals[["node", "back"]].to_numpy().T
        numbers = np.array([*(number for _, number in survey.nodes), 0])
        labels = terminals.bus.map(buses)
        self.terminals = terminals.assign(
            bus=labels, node=numbers[nodes], back=numbers[backs], at_source=labels.isin(self._sources)
        )
        current_ka = sparse.hstack([conductors.of_volts, conductors.of_tapped], format="csr")
        per_volt = np.where(terminals.supplied, 1 / terminals.base_volts, np.nan)
        terminal_pu = (between(current_ka.shape[1], nodes, backs) * per_volt[:, None]).tocsr()
        self.probes = Probes(terminal_pu, current_ka, between(current_ka.shape[1], conductors.nodes) / 1000)

    def on(self, feeder: Feeder) -> Engine:
        return OpenDssEngine(feeder)

    def starting_from(self, taps: np.ndarray) -> Engine:
        moved = copy.copy(self)
        moved._stored_taps = taps
        # Taps do not tell whether a regulator has reversed.
        moved.control_rules = replace(
            self.control_rules, first_modes=[(0.0, 1.0)] * len(self.control_rules.first_modes)
        )
        return moved

    def source_at(self, bus: Any) -> int | None:
        return self._sources.index(bus) if bus in self._sources else None

    def conditions_at(self, times: pd.DatetimeIndex) -> Conditions:
        return self.feeder.conditions_at(times).tapped(np.tile(self._stored_taps, (len(times), 1)))

    def solve(self, points: Points, controls: Controls) -> Solution:
        injections = self._injections_of(points.coordinates)
        state = np.empty((len(points), self.probes.terminal_pu.shape[1]), complex)
        parts = []
        for block, asked_kva, flows in self._ask("solve", points, controls):
            state[block] = np.hstack([flows.volts, flows.tapped_amps])
            # Sites that share a port each bear all that it falls short, so that none can hide behind another.
            short_kva = (asked_kva - flows.delivered_kva) @ (injections.shares != 0).T
            behind_kva = np.abs(asked_kva).sum(axis=1)
            parts.append((flows.resolved, flows.hunting, flows.taps, flows.supplied_kva, short_kva, behind_kva))
        resolved, hunting, taps, source_kva, short_kva, behind_kva = map(np.concatenate, zip(*parts, strict=True))
        state[~resolved] = source_kva[~resolved] = np.nan
        # With several sources it is not known which power is whose, so none of it widens a limit's tolerance.
        is_alone = [self.slack_count == 1] * self.slack_count
        return Solution(
            resolved=resolved,
            source_mva=source_kva / 1000,
            behind_mva=np.outer(self._own.size_mva + behind_kva / 1000, is_alone),
            delivered_mva=points.power_mva * injections.shares.sum(axis=1) - short_kva / 1000,
            unserved_mva=self._own.unserved_mva(points.conditions),
            hunting=hunting,
            taps=taps,
            state=state,
            probes=self.probes,
        )

    def moved_taps(self, points: Points, controls: Controls) -> tuple[np.ndarray, np.ndarray]:
        answers = (flows for *_, flows in self._ask("moved_taps", points, controls))
        taps, hunting = map(np.concatenate, zip(*((flows.taps, flows.hunting) for flows in answers), strict=True))
        return np.where(hunting[:, None] & (controls == "settle"), points.conditions.taps, taps), hunting

    def tap_states(self, boxes: Boxes, driving: np.ndarray, reduction: Reduction) -> TapStates:
        if not self.changers:
            return TapStates.as_planned(boxes)
        settle = partial(self.moved_taps, controls="settle")
        idle = boxes.points(np.zeros(1, int), boxes.idle[:1])
        if self.control_rules.first_modes:
            # A regulator may still be reversed by the last point of some other box.
            settle(idle)
        sparing = with_foresight(settle, self.control_rules, reduction, idle)
        return states_by_settling(boxes, driving, sparing, self.control_rules.monotone)

    def reduction(self, coordinates: Coordinates, quantities: Quantities, phasors: sparse.csr_array) -> Reduction:
        injections = self._injections_of(coordinates)
        unloaded = Conditions(np.zeros(1), np.zeros(1, int), np.zeros((1, 0)))
        session, setup = self._sessions.of(unloaded, generating=True, in_series=False, deviating=injections.imposed)
        measured = phasors @ self.probes.stacked
        return OpenDssReduction(
            session, setup.imposed, self._own, injections, quantities, measured, self.control_rules.sensors
        )

    def inverter_power(self, times: pd.Index, points: Points, solution: Solution) -> Schedule | None:
        injections = self._injections_of(points.coordinates)
        if not (inverters := injections.inverters):
            return None
        vm_pu = inverters.voltage(solution.read(injections.across(solution.state.shape[1])))
        plants = injections.plants(points)
        return inverters.as_schedule(times, plants, plants.added(vm_pu))

    def forecast_mw(self, conditions: Conditions, coordinates: Coordinates) -> np.ndarray:
        injections = self._injections_of(coordinates)
        drawn_kva = self._own.drawn(conditions.row, self._own.is_load | self._own.is_plant)
        return np.where(injections.is_source, 0.0, drawn_kva[:, injections.device].real / -1000)

    def background(self, times: pd.DatetimeIndex, conditions: Conditions, solution: Solution) -> Schedule:
        """There is none: a result keeps the model's own elements in the model, where their voltage dependence is."""
        return Schedule.at_unity_power_factor(pd.DataFrame(np.zeros((len(times), 0)), times, site_index([], [])))

    def omissions(self, loading_percent: pd.DataFrame, source_mva: np.ndarray, searched: bool) -> Omissions:
        own = self._own
        omissions = own.survey.omissions
        left_out = [*dropped_from(self.feeder.net), *omissions.always, *omissions.in_searches * searched]
        left_out += [*_overruled(own), *_missed_triggers(own)]
        # A profile of its own takes the place of what storage carries.
        planned = [own.changed[at] for at, device in enumerate(own.devices) if device.has_memory]
        if len(loading_percent) > 1 and not (planned and all(planned)):
            left_out += omissions.in_series
        return Omissions(left_out, [])

    def _injections_of(self, coordinates: Coordinates) -> ModelInjections:
        if coordinates not in self._injections:
            self._injections[coordinates] = ModelInjections(self.feeder, self._own, self._ports, coordinates)
        return self._injections[coordinates]

    def _ask(self, question: str, points: Points, controls: Controls) -> Iterator[tuple[slice, np.ndarray, Any]]:
        """Yield one block of points after another, with the kVA asked of each port and the session's answer."""
        injections = self._injections_of(points.coordinates)
        in_series = controls == "follow"
        session, setup = self._sessions.of(points.conditions, points.own_generation, in_series, injections.imposed)
        answer: Flows | None = None
        for block in blocks(len(points), 2 * len(self.terminals)):
            request = injections.request(points[block], setup.imposed, controls)
            if in_series and answer is not None:
                request = replace(request, taps=np.broadcast_to(answer.taps[-1], request.taps.shape))
            answer = session.call(question, request)
            yield block, request.injected_kva, answer


def _turning_into_impedances(feeder: Feeder, survey: Survey, wiring: Wiring) -> Iterator[str]:
    """A wrong `kv` is the usual cause, such as 0.4 for a device between a phase and the neutral."""
    buses = feeder.net.bus.set_index("engine_name")
    low = buses.min_vm_pu.to_dict()
    high = buses.max_vm_pu.to_dict()

    def is_soft(device: Device) -> bool:
        bus = device.end.bus
        rated_pu = rated_volts(device.end, device.phases, wiring.letters) / wiring.base_volts[bus]
        least, most = device.steady_pu
        return bool(least * rated_pu > low[bus] + WELL_INSIDE_PU or most * rated_pu < high[bus] - WELL_INSIDE_PU)

    if loads := list(filter(is_soft, survey.of_kind("load"))):
        yield (
            f"{len(loads):,} of the model's loads turn into impedances inside the voltage band, such as "
            f"{_range(loads[0])}. They then draw less at low voltage and more at high, so the real feeder may be worse."
        )
    if plants := list(filter(is_soft, survey.of_kind(*PLANTS))):
        yield (
            f"Inside the voltage band, OpenDSS makes an impedance of {some([plant.name for plant in plants])}, which "
            f"then does not deliver its stated power: {_range(plants[0])}. Check kv, vminpu and vmaxpu."
        )


def _range(device: Device) -> str:
    least, most = device.steady_pu
    return f"{device.name} outside {least:g} to {most:g} pu of its own rating of {device.end.kv:g} kV"


def _overruled(own: OwnElements) -> Iterator[str]:
    """What the user's profiles, scales and participants take the place of."""
    controls = own.survey.omissions.controls
    changed = {device.kind for device, is_changed in zip(own.devices, own.changed, strict=True) if is_changed}
    idle = tuple(CONTROLLER_OF[kind] for kind in changed & CONTROLLER_OF.keys())
    if dispatchers := [name for name in controls if name.startswith(idle)]:
        yield f"what {some(dispatchers)} would do, since the power of its plants is given"
    taken = compress(own.devices, own.removed)
    if names := list(dict.fromkeys(device.unmodelled for device in taken if device.unmodelled)):
        yield f"what {some(names)} would do at the plants that became participants"
    if own.clock and "load" in changed and own.survey.omissions.has_cvr_curves:
        yield "the cvrcurve of the loads that are scaled"


def _missed_triggers(own: OwnElements) -> Iterator[str]:
    triggers = own.clock.triggers if own.clock else ()
    if missed := list(dict.fromkeys(name for name, second in triggers if second % own.step_seconds)):
        yield f"what {some(missed)} would do between the steps (give a finer Set Stepsize= or schedule)"
