"""What the engines of a pandapower network share, whether they solve it in balance or in three phases."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.cores import in_parallel
from netsim.schedule import Schedule
from netsim.tap_changers.control import Voltages
from validation.circuit.admittances import Circuit
from validation.circuit.caveats import Omissions, omissions_of
from validation.circuit.conversion import UNSUPPLIED
from validation.circuit.ports import DEAD_POWER, MOST_NETWORKS_KEPT, Buses, PortModel, PortNetwork, holding
from validation.circuit.quantities import Quantities
from validation.circuit.sequences import Sequences
from validation.circuit.settling import Response, follow_inverters
from validation.circuit.stated_limits import Seen, supply_by_source
from validation.engines.control_rules import Sensors, rules_of_tap_control
from validation.engines.protocol import Controls, Engine, Reduction
from validation.engines.tap_range import TapStates, states_by_rule
from validation.points import Boxes, Coordinates, Points, Solution, blocks

# In steps. Among thousands of unrelated samples, continuous taps are set no finer, which is under 0.0007 pu.
SAMPLING_GRAIN = 0.05
HELD_VOLTAGE = "a generator holds its voltage, which the proof does not cover"
# The inverters have settled when each one's power is that of a voltage this near to its own.
SETTLED_PU = 2e-8
# A curve that moves more than so many times its inverter's size for a pu must settle finer, by up to ten times.
STEEP = 20

Flow = tuple[np.ndarray, tuple[str, ...]]
"""The nodes' voltages in one sequence after another, NaN where they are not trustworthy, and any notes."""
Solver = Callable[[Points, np.ndarray | None], Flow]


def with_inverters(sequences: Sequences, solve: Solver, points: Points, quick: Solver | None = None) -> Flow:
    """Solve until the inverters have settled. A `quick` solver goes first, and only tells `solve` where to start."""
    grid = sequences.grid
    injections = grid.injections(points.coordinates, points.own_generation)
    if not (inverters := injections.inverters) or not len(points):
        return solve(points, None)
    voltage = np.empty((len(points), sequences.count * sequences.node_count), complex)
    across = sequences.of_ports(injections.node, injections.kind)[0][:, : voltage.shape[1]]
    notes: dict[str, None] = {}

    def vm_pu(flow: Flow) -> np.ndarray:
        return inverters.voltage((across @ flow[0].T).T)

    def solve_rows(rows: np.ndarray, added: np.ndarray) -> np.ndarray:
        voltage[rows], said = flow = solve(points[rows], added)
        notes.update(dict.fromkeys(said))
        return vm_pu(flow)

    def at_no_load(added: np.ndarray) -> np.ndarray:
        rows = np.zeros(len(added), int)
        conditions = Conditions(np.zeros(len(rows)), rows, grid.feeder.changers.planned(rows))
        idle = Points(conditions, points.coordinates, np.zeros((len(rows), len(points.coordinates))))
        return vm_pu((quick or solve)(replace(idle, own_generation=points.own_generation), added))

    def response() -> Response:
        if "engine" not in inverters.responses:
            inverters.responses["engine"] = Response.measured(at_no_load, inverters.laws)
        return inverters.responses["engine"]

    start_pu = vm_pu(with_inverters(sequences, quick, points)) if quick else None
    tolerance_pu = SETTLED_PU / np.clip(inverters.laws.volt_var.steepest.max() / STEEP, 1, 10)
    _, has_settled = follow_inverters(solve_rows, injections.plants(points), response, tolerance_pu, start_pu)
    voltage[~has_settled] = np.nan
    return voltage, tuple(notes)


class PandapowerEngine(Engine):
    """A subclass finds the voltages of the `sequences` with the taps held."""

    def __init__(self, sequences: Sequences) -> None:
        self.sequences = sequences
        self.grid = grid = sequences.grid
        self.feeder = grid.feeder
        self.notes = grid.notes
        self.terminals = sequences.terminals
        self.conductors = sequences.conductors
        self.probes = sequences.probes
        self.changers = tuple(self.feeder.changers.names)
        self.has_memory = len(self.feeder.control) > 0
        self.slack_count = len(grid.circuit.slack_nodes)
        self._controlled_nodes = grid.nodes_of(self.feeder.control.bus)
        nodes = self._controlled_nodes
        voltages = np.where(nodes == UNSUPPLIED, -1, sequences.positive * sequences.node_count + nodes)
        self.control_rules = rules_of_tap_control(
            self.feeder.control, self.changers, voltages, sequences.width, self.agreement_pu
        )

    @abstractmethod
    def flow_with(self, points: Points, added: np.ndarray | None) -> Flow:
        """Solve with the inverters adding this constant power."""

    def flow(self, points: Points) -> Flow:
        return with_inverters(self.sequences, self.flow_with, points)

    def inverter_power(self, times: pd.Index, points: Points, solution: Solution) -> Schedule | None:
        injections = self.grid.injections(points.coordinates)
        if not (inverters := injections.inverters):
            return None
        across = self.sequences.of_ports(injections.node, injections.kind)[0]
        plants = injections.plants(points)
        added = plants.added(inverters.voltage(solution.read(across)))
        of_sites = inverters.as_schedule(times, plants, added)
        if not inverters.own:
            return of_sites
        own_mva = np.nan_to_num(added[:, len(inverters.sites) :])
        return of_sites.joined(
            self.sequences.of_own_inverters(times, points.conditions, injections.own_shares, own_mva)
        )

    def starting_from(self, taps: np.ndarray) -> Engine:
        return self.on(self.feeder.starting_from(taps))

    def source_at(self, bus: Any) -> int | None:
        found = np.flatnonzero(self.grid.circuit.held_nodes == self.grid.nodes_of([bus])[0])
        return int(found[0]) if len(found) else None

    def conditions_at(self, times: pd.DatetimeIndex) -> Conditions:
        return self.feeder.conditions_at(times)

    def solve(self, points: Points, controls: Controls) -> Solution:
        if controls == "hold" or not self.has_memory:
            return self._solution(points, np.zeros(len(points), bool), *self.flow(points))
        voltage = np.empty((len(points), self.sequences.count * self.sequences.node_count), complex)
        solved_at = np.full(points.conditions.taps.shape, np.nan)
        notes: dict[str, None] = {}

        def solve_at(rows: np.ndarray, taps: np.ndarray) -> np.ndarray:
            voltage[rows], said = self.flow(points[rows].tapped(taps))
            solved_at[rows] = taps
            notes.update(dict.fromkeys(said))
            return self._at_controllers(voltage[rows])

        # What the controllers have seen at their last taps need not be solved again.
        if self.quick is self:
            taps, hunting = self._move(solve_at, points, controls)
        else:
            taps, hunting = self.quick.moved_taps(points, controls)
        if len(stale := np.flatnonzero((solved_at != taps).any(axis=1) & ~hunting)):
            solve_at(stale, taps[stale])
        voltage[hunting] = np.nan
        return self._solution(points.tapped(taps), hunting, voltage, tuple(notes))

    def moved_taps(self, points: Points, controls: Controls) -> tuple[np.ndarray, np.ndarray]:
        return self._move(self._controlled(points), points, controls)

    def tap_states(self, boxes: Boxes, driving: np.ndarray, reduction: Reduction) -> TapStates:
        return states_by_rule(self.grid, boxes, driving, self._controlled)

    def reduction(self, coordinates: Coordinates, quantities: Quantities, phasors: sparse.csr_array) -> Reduction:
        return PandapowerReduction(self.sequences, self.control_rules.sensors, coordinates, quantities, phasors)

    def forecast_mw(self, conditions: Conditions, coordinates: Coordinates) -> np.ndarray:
        return self.grid.injections(coordinates).forecast_mw(conditions)

    def background(self, times: pd.DatetimeIndex, conditions: Conditions, solution: Solution) -> Schedule:
        return self.sequences.background(times, conditions, solution.state)

    def omissions(self, loading_percent: pd.DataFrame, source_mva: np.ndarray, searched: bool) -> Omissions:
        """A limit that the schedule keeps may be broken at another point that the verdict covers."""
        covers_more = searched or (self.feeder.before_taps and self.has_memory)
        seen = Seen(loading_percent, supply_by_source(self.feeder.net, source_mva, self.source_at))
        return omissions_of(self.feeder, self.in_phases, None if covers_more else seen)

    def _solution(self, points: Points, hunting: np.ndarray, voltage: np.ndarray, notes: tuple[str, ...]) -> Solution:
        sequences = self.sequences
        state = sequences.state(points.conditions, voltage)
        injections = self.grid.injections(points.coordinates, points.own_generation)
        across, supply = sequences.of_ports(injections.node, injections.kind)

        def supplied(block: slice) -> tuple[np.ndarray, np.ndarray]:
            columns = np.ascontiguousarray(state[block].T)
            power = injections.power(points[block], (across @ columns).T)
            return supply.of((sequences.at_sources @ columns).T, power)

        source_mva, behind_mva = zip(*in_parallel(supplied, blocks(len(points), sequences.width)), strict=True)
        return Solution(
            resolved=np.isfinite(voltage[:, 0]),
            source_mva=np.concatenate(source_mva),
            behind_mva=np.concatenate(behind_mva),
            # The balance of power at every node has shown that a site on a live bus delivers.
            delivered_mva=points.power_mva * injections.site_supplied,
            unserved_mva=sequences.unserved_mva(points.conditions),
            hunting=hunting,
            taps=points.conditions.taps,
            state=state,
            probes=sequences.probes,
            notes=notes,
        )

    def _move(self, voltages: Voltages, points: Points, controls: Controls) -> tuple[np.ndarray, np.ndarray]:
        if controls == "follow":
            return self.feeder.control.follow(voltages, points.conditions.taps)[1:]
        return self.feeder.control.settle(voltages, np.arange(len(points)), points.conditions.taps, SAMPLING_GRAIN)

    def _controlled(self, points: Points) -> Voltages:
        def voltages(rows: np.ndarray, taps: np.ndarray) -> np.ndarray:
            parts = blocks(len(rows), self.sequences.width // 10)
            return np.vstack([self._at_controllers(self.flow(points[rows[at]].tapped(taps[at]))[0]) for at in parts])

        return voltages

    def _at_controllers(self, voltage: np.ndarray) -> np.ndarray:
        """Controllers measure the positive sequence."""
        nodes = self._controlled_nodes
        first = self.sequences.positive * self.sequences.node_count
        return np.where(nodes == UNSUPPLIED, np.nan, np.abs(voltage[:, first + nodes]))


class PandapowerReduction(Reduction):
    """The state of its networks is the nodes' voltages alone."""

    def __init__(
        self,
        sequences: Sequences,
        sensors: Sensors,
        coordinates: Coordinates,
        quantities: Quantities,
        phasors: sparse.csr_array,
    ) -> None:
        self._sequences = sequences
        self._grid = sequences.grid
        self._coordinates = coordinates
        self._quantities = quantities
        self._injections = injections = self._grid.injections(coordinates)
        self.uncovered = DEAD_POWER if injections.loses_power else HELD_VOLTAGE * bool(len(self._grid.circuit.pv_nodes))
        self.is_complete = not self.uncovered
        voltages = slice(sequences.count * sequences.node_count)
        across, self.supply = sequences.of_ports(injections.node, injections.kind)
        self._across = across[:, voltages]
        self._inject = sequences.at_nodes(injections.node, sequences.port_current[injections.kind])[:, voltages].T
        self.control_readings = sensors.readings(phasors.shape[0])
        of_state = sparse.vstack(
            [phasors @ sequences.probes.stacked, sensors.of_state, sequences.at_sources], format="csr"
        )
        self._measured = lru_cache(MOST_NETWORKS_KEPT)(lambda circuit: of_state @ sequences.extension(circuit))
        self._network = lru_cache(MOST_NETWORKS_KEPT)(self._reduced)

    def at(self, conditions: Conditions) -> PortModel:
        injections = self._injections
        idle = Points(conditions, self._coordinates, np.zeros((len(conditions), len(self._coordinates))))
        network, source_state = self._network(self._grid.circuit_at(conditions.taps[0]))
        open_state = source_state @ np.abs(self._grid.slack_voltage(idle[:1])[0])
        directions = injections.directions_at(conditions)
        own = injections.nominal(idle), injections.inverters, injections.own_output_mw(conditions)
        return PortModel(network, self._quantities, directions, open_state, source_state, *own)

    def _reduced(self, circuit: Circuit) -> tuple[PortNetwork, np.ndarray]:
        """Return the network, and its state with no current for one pu at each slack."""
        admittance, held = self._sequences.equations(circuit)
        balanced = circuit if self._sequences.count == 1 else None
        of_node = np.tile(np.arange(circuit.size), self._sequences.count)
        buses = Buses(of_node, circuit.slack_nodes, self._sequences.to_phases)
        equations = holding(admittance, self._inject, held)
        network = PortNetwork(*equations, self._across, self._measured(circuit), balanced, buses)
        sources = np.zeros((admittance.shape[0], len(circuit.slack_nodes)), complex)
        angles = np.exp(1j * np.angle(circuit.slack_voltage))
        sources[self._sequences.positive * circuit.size + circuit.slack_nodes] = np.diag(angles)
        return network, network.state(sources)
