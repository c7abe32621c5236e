"""A pandapower network as a three-phase engine."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.feeder import Feeder
from netsim.phases import NEUTRAL, PAIRS, SINGLE_PHASES
from netsim.schedule import Schedule
from netsim.tap_changers.control import Voltages
from validation.circuit.admittances import Circuit
from validation.circuit.caveats import SPREAD_EVENLY
from validation.circuit.conversion import UNSUPPLIED
from validation.circuit.grid import Grid, blocks
from validation.circuit.tables import named, numbers
from validation.engines.tap_motion import SAMPLING_GRAIN
from validation.limits.connections import behind
from validation.phases.engine import Controls, PhasePoints, Solution
from validation.phases.gauging import Gauging
from validation.phases.pandapower_reduction import PandapowerReduction
from validation.phases.ports import (
    ACROSS,
    ON_PHASES,
    PORTS,
    as_background,
    injection_at,
    read_own_ports,
    spread_over_ports,
)
from validation.phases.sequences import TO_SEQUENCES, SequenceCircuit
from validation.phases.zero_sequence import TYPICAL, ZeroSequence

# The power that may be unaccounted for at a node, as a share of all that is injected.
MISMATCH_SHARE = 1e-6


class PandapowerEngine:
    """The positive sequence is the balanced replay's own circuit, so the two agree on a balanced feeder."""

    name = "power-grid-model"

    def __init__(self, feeder: Feeder) -> None:
        self.grid = grid = Grid.from_feeder(feeder)
        self.zero = ZeroSequence(grid)
        # A dead bus is given a neutral, so that whatever is put there is lost load and not bad input.
        self.has_neutral = self.zero.earthed[grid.node_of_bus] | ~grid.supplied
        self.own = read_own_ports(feeder, self.has_neutral)
        self.changers = tuple(feeder.changers.names)
        self._circuits: WeakKeyDictionary[Circuit, dict[bytes, SequenceCircuit]] = WeakKeyDictionary()

    @cached_property
    def notes(self) -> tuple[str, ...]:
        typical = (
            f"{named(table, ids)}: no zero-sequence data, so {TYPICAL[table]}. The real feeder may be worse."
            for table, ids in self.zero.lacking.items()
        )
        return (*(note for note in self.grid.notes if SPREAD_EVENLY not in note), *typical)

    @cached_property
    def terminals(self) -> pd.DataFrame:
        grid, wye = self.grid, self.has_neutral
        volts = 1e3 * grid.feeder.net.bus.vn_kv.to_numpy(float) / np.where(wye, np.sqrt(3), 1)
        phases = np.where(wye[:, None], SINGLE_PHASES, PAIRS).astype(object)
        by_bus = {"base_volts": volts.repeat(3), "supplied": grid.supplied.repeat(3)}
        return pd.DataFrame({"bus": grid.buses.repeat(3), "phase": phases.ravel(), **by_bus})

    @cached_property
    def conductors(self) -> pd.DataFrame:
        """A neutral carries all that returns, by earth too. It has the rating of a phase unless it has its own."""
        grid, lines = self.grid, self.grid.feeder.net.line
        branch, wire = np.nonzero(self._wires)
        table = grid.branches.iloc[branch].rename(columns={"start_ka": "from_ka", "end_ka": "to_ka"})
        table = table.assign(phase=np.array([*SINGLE_PHASES, NEUTRAL], object)[wire]).reset_index(drop=True)
        own_ka = numbers(lines, "neutral_max_i_ka") * numbers(lines, "df") * numbers(lines, "parallel")
        own_ka = table.element.map(dict(zip((f"line {line}" for line in lines.index), own_ka, strict=True)))
        neutral = table.phase == NEUTRAL
        for column, nodes in zip(("from_ka", "to_ka"), self._ends, strict=True):
            as_a_phase = np.fmin(table[column], table.rating_mva / (np.sqrt(3) * grid.node_kv[nodes[branch]]))
            table[column] = table[column].mask(neutral, own_ka.astype(float).fillna(as_a_phase))
        return table.assign(rating_mva=table.rating_mva.mask(neutral) / 3)

    def conditions_at(self, times: pd.DatetimeIndex) -> Conditions:
        return self.grid.feeder.conditions_at(times)

    def source_at(self, bus: Any) -> int | None:
        found = np.flatnonzero(self.grid.circuit.slack_nodes == self.grid.nodes_of(np.array([bus]))[0])
        return int(found[0]) if len(found) else None

    def solve(self, points: PhasePoints, controls: Controls) -> Solution:
        control, taps, hunting = self.grid.feeder.control, points.conditions.taps, np.zeros(len(points), bool)
        if len(control) and controls == "follow":
            _, taps, hunting = control.follow(self.controlled(points), taps)
        elif controls == "settle":
            taps, hunting = self.settled(points, grain=0.0)
        points = points.tapped(taps)
        return self._solution(points, hunting, *self._flow(points))

    def settled(self, points: PhasePoints, grain: float = SAMPLING_GRAIN) -> tuple[np.ndarray, np.ndarray]:
        every = np.arange(len(points))
        return self.grid.feeder.control.settle(self.controlled(points), every, points.conditions.taps, grain)

    def controlled(self, points: PhasePoints) -> Voltages:
        """Controllers measure the positive sequence."""
        nodes = self.grid.nodes_of(self.grid.feeder.control.bus)

        def voltages(rows: np.ndarray, taps: np.ndarray) -> np.ndarray:
            parts = blocks(len(rows), self.grid.circuit.size)
            voltage = np.vstack([self._flow(points[rows[at]].tapped(taps[at]))[0][:, nodes] for at in parts])
            return np.where(nodes == UNSUPPLIED, np.nan, np.abs(voltage @ TO_SEQUENCES[:, 1]))

        return voltages

    def reduction(self, buses: np.ndarray, phases: np.ndarray, gauging: Gauging) -> PandapowerReduction:
        sites = self._site_ports(buses, phases)
        return PandapowerReduction(self.grid, self.zero, self.own, self.has_neutral, self._wires, sites, gauging)

    def background(self, times: pd.DatetimeIndex, conditions: Conditions, voltage_pu: np.ndarray) -> Schedule:
        """Loads are as drawn, or at their nominal value where there is no voltage."""
        own, shapes = self.own, self.own.shapes(conditions)
        live = sparse.diags_array(self.grid.supplied.repeat(len(PORTS)) * 1.0)
        profiled = (own.other_demand + own.generation @ live).tocsr()[1:]
        ports = np.unique(np.concatenate([part.nonzero()[1] for part in (*own.loads, profiled)]))
        buses, kind = np.divmod(ports, len(PORTS))
        first, second = (voltage_pu[:, 3 * buses + (kind + step) % 3] for step in (0, 1))
        # With no neutral, the terminals are between the phases already.
        across = np.where((kind >= 3) & self.has_neutral[buses], (first - second) / np.sqrt(3), first)
        size, power = np.nan_to_num(np.abs(across), nan=1.0), shapes[:, 1:] @ profiled[:, ports]
        for exponent, part in enumerate(own.loads):
            power = power + conditions.load_scale[:, None] * (shapes @ part[:, ports]) * size**exponent
        return as_background(times, self.grid.buses[buses], np.array(PORTS, object)[kind], power)

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        rows, circuit = self.grid.branches.index.to_numpy(), self.grid.circuit
        return circuit.start[rows], circuit.end[rows]

    @cached_property
    def _wires(self) -> np.ndarray:
        """The user's branches by a, b, c and the neutral: whether it has that conductor."""
        earthed = self.zero.earthed[self._ends[0]] | self.zero.earthed[self._ends[1]]
        return np.column_stack([np.ones((len(earthed), 3), bool), earthed])

    @cached_property
    def _behind(self) -> np.ndarray:
        return behind(self.grid.circuit, self.grid.circuit.slack_nodes)

    def _site_ports(self, buses: np.ndarray, phases: np.ndarray) -> sparse.csr_array:
        at = self.grid.buses.get_indexer(buses)
        return spread_over_ports(at, self.has_neutral[at], len(self.grid.buses), phases)

    def _port_power(self, points: PhasePoints) -> tuple[np.ndarray, np.ndarray]:
        """The nodes at which power enters, and its parts by exponent of the voltage, points, those nodes and ports."""
        grid, own, width = self.grid, self.own, len(PORTS)
        sites = self._site_ports(points.buses, points.phases)
        ports = np.unique(
            np.concatenate([part.nonzero()[1] for part in (*own.loads, own.other_demand, own.generation, sites)])
        )
        ports = ports[grid.supplied[ports // width]]
        node = grid.node_of_bus[ports // width]
        nodes = np.union1d(node, grid.circuit.slack_nodes)
        places = (ports, np.searchsorted(nodes, node) * width + ports % width)
        gather = sparse.csr_array((np.ones(len(ports)), places), shape=(sites.shape[1], len(nodes) * width))
        shapes = own.shapes(points.conditions)
        power = np.array([points.conditions.load_scale[:, None] * shapes @ (part @ gather) for part in own.loads])
        fixed = own.other_demand + own.generation if points.own_generation else own.other_demand
        power = power.astype(complex)
        power[0] += shapes @ (fixed @ gather) + points.power_mva @ (sites @ gather)
        return nodes, power.reshape(3, len(points), len(nodes), width)

    def _flow(self, points: PhasePoints) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Voltages by node, currents by end and branch, and the power of and behind each source. NaN if unsound."""
        grid, stored = self.grid, self.grid.circuit
        nodes, parts = self._port_power(points)
        held = grid.set_points.slack_voltage(points.conditions)
        voltage = np.full((len(points), stored.size, 3), np.nan, complex)
        current = np.full((len(points), 2, len(stored.series), 3), np.nan, complex)
        supply = np.full((2, len(points), len(stored.slack_nodes)), np.nan, complex)
        for positive, rows in grid.set_points.groups(points.conditions):
            known = self._circuits.setdefault(positive, {})
            if (key := nodes.tobytes()) not in known:
                known[key] = SequenceCircuit(positive, self.zero, nodes)
            with np.errstate(all="ignore"):
                found = known[key].settle(parts[:, rows], held[rows])
                into_nodes, *into_branches = known[key].currents(found)
                wanted = injection_at(parts[:, rows], found[:, nodes])
                surplus = found * into_nodes.conj() / 3
                surplus[:, nodes] -= wanted
            allowed = 100 * stored.mismatch_tolerance_mva + MISMATCH_SHARE * np.abs(wanted).sum(axis=(1, 2))
            sound = np.abs(surplus[:, stored.free_nodes]).max(axis=(1, 2), initial=0) <= allowed
            voltage[rows[sound]], current[rows[sound]] = found[sound], np.stack(into_branches, axis=1)[sound]
            supply[0, rows[sound]] = surplus[sound][:, stored.slack_nodes].sum(axis=2)
            supply[1, rows[sound]] = np.abs(wanted[sound].sum(axis=2)) @ self._behind[nodes]
        return voltage, current, supply

    def _solution(
        self, points: PhasePoints, hunting: np.ndarray, voltage: np.ndarray, current: np.ndarray, supply: np.ndarray
    ) -> Solution:
        grid, ends = self.grid, np.array(self._ends)
        seen = np.where(grid.supplied[:, None], voltage[:, grid.node_of_bus], np.nan)
        seen[:, ~self.has_neutral] = seen[:, ~self.has_neutral] @ ACROSS[:, 3:] / np.sqrt(3)
        current = current[:, :, grid.branches.index.to_numpy()]
        returning = -current.sum(axis=3, keepdims=True)
        current_ka = np.concatenate([current, returning], axis=3) / (np.sqrt(3) * grid.node_kv[ends][..., None])
        power = np.concatenate([voltage[:, ends] * current.conj() / 3, 0 * returning], axis=3)
        return Solution(
            resolved=np.isfinite(supply[0]).all(axis=1) & ~hunting,
            hunting=hunting,
            voltage_pu=seen.reshape(len(points), -1),
            current_ka=current_ka[:, :, self._wires],
            power_mva=power[:, :, self._wires],
            source_mva=supply[0],
            behind_mva=supply[1].real,
            # The balance of power at every node has shown that a site on a live bus delivers.
            delivered_mva=points.power_mva * grid.supplied[grid.buses.get_indexer(points.buses)],
            unserved_mva=self._unserved(points.conditions),
            taps=points.conditions.taps,
        )

    def _unserved(self, conditions: Conditions) -> np.ndarray:
        own, dead = self.own, np.flatnonzero(~self.grid.supplied.repeat(len(PORTS)))
        shapes = own.shapes(conditions)
        loads = conditions.load_scale[:, None] * (shapes @ sum(part[:, dead] for part in own.loads))
        lost = np.abs(loads) + np.abs(shapes @ own.other_demand[:, dead])
        return (lost.reshape(len(conditions), len(dead) // len(PORTS), len(PORTS)) @ ON_PHASES).reshape(len(shapes), -1)
