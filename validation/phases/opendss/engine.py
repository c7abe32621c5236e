"""An OpenDSS model as a three-phase engine."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.feeder import Feeder
from netsim.opendss.bases import rated_volts
from netsim.opendss.conductors import conductors_of
from netsim.opendss.outline import script_of
from netsim.opendss.own_elements import OwnElements
from netsim.opendss.ports import Ports
from netsim.opendss.process import Remote
from netsim.opendss.survey import Survey
from netsim.opendss.wiring import Wiring, wiring_of
from netsim.schedule import Schedule, site_index
from validation.circuit.grid import blocks
from validation.phases.engine import Controls, PhasePoints, Solution
from validation.phases.gauging import Gauging
from validation.phases.opendss.reduction import OpenDssReduction
from validation.phases.opendss.session import Flows, Request, Session

# Of voltages in one answer from the engine's process: few enough to be worked on while they are in the cache.
CELLS_AT_ONCE = 100_000
WELL_INSIDE_PU = 0.005
WITHOUT_STORAGE_CONTROL = "batchedit storagecontroller..* enabled=no"


class OpenDssEngine:
    """`terminals` also has the numbers of the two nodes of each, as `node` and `back`, where 0 is the earth."""

    name = "OpenDSS"

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, net = feeder, feeder.net
        planned = (feeder.profiles.terms.element == "storage").any()
        self._session = Remote(Session, script_of(net) + [WITHOUT_STORAGE_CONTROL] * bool(planned))
        survey: Survey = self._session.call("survey")
        names, self._stored_taps, tapped = self._session.call("regulation")
        wiring = wiring_of(survey)
        buses = dict(zip(net.bus.engine_name, net.bus.index, strict=True))
        self._survey, self._wiring = survey, wiring
        self._sources = [buses[source.end.bus] for source in survey.of_kind("vsource")]
        self.changers = tuple(names)
        self._own, self._ports = OwnElements(feeder, survey, wiring), Ports(wiring, buses)
        self._conductors = conductors_of(survey, wiring, tapped, net, buses)
        self.conductors = self._conductors.table
        terminals = pd.DataFrame(wiring.terminals)
        self._nodes, self._backs = terminals.node.to_numpy(), terminals.back.to_numpy()
        self._per_volt = np.where(terminals.supplied, 1 / terminals.base_volts, np.nan)
        numbers = np.array([*(number for _, number in survey.nodes), 0])
        self.terminals = terminals.assign(
            bus=terminals.bus.map(buses), node=numbers[self._nodes], back=numbers[self._backs]
        )
        self.notes = (*self._session.call("caveats"), *_caveats(feeder, survey, wiring, bool(planned)))

    def starting_from(self, taps: np.ndarray) -> "OpenDssEngine":
        moved = copy.copy(self)
        moved._stored_taps = taps
        return moved

    def source_at(self, bus: Any) -> int | None:
        return self._sources.index(bus) if bus in self._sources else None

    def conditions_at(self, times: pd.DatetimeIndex) -> Conditions:
        return self._feeder.conditions_at(times).tapped(np.tile(self._stored_taps, (len(times), 1)))

    def background(self, times: pd.DatetimeIndex, conditions: Conditions, voltage_pu: np.ndarray) -> Schedule:
        """None: a result keeps the model's own elements in the model, where their voltage dependence is."""
        return Schedule.at_unity_power_factor(pd.DataFrame(np.zeros((len(times), 0)), times, site_index([], [])))

    def solve(self, points: PhasePoints, controls: Controls) -> Solution:
        count, wires = len(points), len(self.conductors)
        ports, shares = self._ports.of(points.buses, points.phases)
        own = self._own.at(points.conditions, points.own_generation)
        asked_mva = points.power_mva.astype(complex) @ shares
        # With several sources it is not known which power is whose, so none of it widens a limit's tolerance.
        alone = [len(self._sources) == 1] * len(self._sources)
        solution = Solution(
            resolved=np.empty(count, bool),
            hunting=np.empty(count, bool),
            voltage_pu=np.empty((count, len(self._nodes)), complex),
            current_ka=np.empty((count, 2, wires), complex),
            power_mva=np.empty((count, 2, wires), complex),
            source_mva=np.empty((count, len(self._sources)), complex),
            behind_mva=np.outer(self._own.size_mva(own) + np.abs(asked_mva).sum(axis=1), alone),
            delivered_mva=np.empty(points.power_mva.shape, complex),
            unserved_mva=self._own.unserved_mva(own),
            taps=points.conditions.taps.astype(float),
        )
        drawn_mva, step = np.empty_like(asked_mva), max(CELLS_AT_ONCE // len(self._nodes), 1)
        for start in range(0, count, step):
            rows = slice(start, start + step)
            request = Request(own[rows], ports, 1000 * asked_mva[rows], points.conditions.taps[rows], controls)
            if controls == "follow" and start:
                request = replace(request, taps=np.broadcast_to(solution.taps[start - 1], request.taps.shape))
            flows: Flows = self._session.call("solve", request)
            self._fill(solution, rows, flows)
            drawn_mva[rows] = flows.delivered_kva / 1000
        # Sites that share a port each bear all that it falls short, so that none can hide behind another.
        short_mva = (asked_mva - drawn_mva) @ (shares != 0).T
        solution.delivered_mva[:] = points.power_mva * shares.sum(axis=1) - short_mva
        return solution

    def settled(self, points: PhasePoints) -> tuple[np.ndarray, np.ndarray]:
        found = [self._session.call("settled", request) for request in self._requests(points, "settle")]
        taps, hunting = map(np.concatenate, zip(*found, strict=True))
        return np.where(hunting[:, None], points.conditions.taps, taps), hunting

    def watched(self, points: PhasePoints) -> np.ndarray:
        """Points by all that regulators and capacitor controls measure, with the taps held."""
        return np.vstack([self._session.call("watched", request) for request in self._requests(points, "hold")])

    def reduction(self, buses: np.ndarray, phases: np.ndarray, gauging: Gauging) -> OpenDssReduction:
        sites = self._ports.of(buses, phases)
        return OpenDssReduction(self._session, self._survey, self._wiring, self._own, self._conductors, sites, gauging)

    def _requests(self, points: PhasePoints, controls: Controls) -> Iterator[Request]:
        ports, shares = self._ports.of(points.buses, points.phases)
        for rows in blocks(len(points), len(self._nodes)):
            conditions, kva = points.conditions[rows], 1000 * points.power_mva[rows].astype(complex) @ shares
            yield Request(self._own.at(conditions, True), ports, kva, conditions.taps, controls)

    def _fill(self, solution: Solution, rows: slice, flows: Flows) -> None:
        volts, conductors = flows.volts, self._conductors
        volts[~flows.resolved] = np.nan
        solution.resolved[rows], solution.hunting[rows], solution.taps[rows] = flows.resolved, flows.hunting, flows.taps
        solution.source_mva[rows] = np.where(flows.resolved[:, None], flows.supplied_kva / 1000, np.nan)
        seen = volts.take(self._nodes, axis=1)
        seen -= volts.take(self._backs, axis=1)
        np.multiply(seen, self._per_volt, out=solution.voltage_pu[rows])
        current_ka, power_mva = (
            each[rows].reshape(len(volts), -1) for each in (solution.current_ka, solution.power_mva)
        )
        current_ka[:] = (conductors.of_volts @ volts.T).T
        if conductors.of_tapped.nnz:
            current_ka += (conductors.of_tapped @ flows.tapped_amps.T).T
        np.conjugate(current_ka, out=power_mva)
        power_mva *= (volts * 1e-3).take(conductors.nodes, axis=1)


def _caveats(feeder: Feeder, survey: Survey, wiring: Wiring, planned_storage: bool) -> Iterator[str]:
    buses = feeder.net.bus.set_index("engine_name")
    low, high = buses.min_vm_pu.to_dict(), buses.max_vm_pu.to_dict()
    soft = []
    for load in survey.of_kind("load"):
        bus, rated = load.end.bus, rated_volts(load.end, load.phases, wiring.letters)
        least, most = (each * rated / wiring.base_volts[bus] for each in load.steady_pu)
        soft += [load] * (least > low[bus] + WELL_INSIDE_PU or most < high[bus] - WELL_INSIDE_PU)
    if soft:
        yield (
            f"{len(soft):,} of the model's loads turn into impedances inside the voltage band, such as {soft[0].name} "
            f"outside {soft[0].steady_pu[0]:g} to {soft[0].steady_pu[1]:g} pu of its own rating. They then draw less "
            "at low voltage and more at high, so the real feeder may be worse."
        )
    if survey.of_kind("storage"):
        yield (
            "The model's storage follows its profile, and does not react to the schedule."
            if planned_storage
            else "The model's storage acts in every interval as in a snapshot, without running full or empty."
        )
