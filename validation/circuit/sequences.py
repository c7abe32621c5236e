"""A pandapower network as one circuit for each sequence. In balance that is the positive sequence alone.

The state is the voltage of every node in each sequence, and then the currents of the branches whose taps move. So the
same probes serve at any position of the taps. Every phasor is a weighted sum over the sequences, and
`ThreeSequences` has only to give other weights.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from netsim.conditions import Conditions
from netsim.phases import ALL_PHASES
from netsim.schedule import BACKGROUND, Schedule, site_index
from validation.circuit.admittances import Circuit
from validation.circuit.conversion import UNSUPPLIED
from validation.circuit.grid import Grid
from validation.circuit.laws import PortPower
from validation.circuit.own_power import GENERATION, LOAD, OTHER_DEMAND, PORTS, RATED_PU
from validation.circuit.ports import Supply
from validation.points import Probes


class Sequences:
    """`terminals` and `conductors` are as an engine offers them."""

    count = 1
    positive = 0
    # By the kinds of port and the sequences: the weights of its voltage, and of its current into each sequence.
    port_voltage = port_current = np.ones((1, 1))
    # By phases and sequences.
    to_phases = np.ones((1, 1))
    # By the kinds of port and the terminals of a bus: the share of a lost load that each stands for.
    port_terminals = np.ones((1, 1))

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.node_count = grid.circuit.size
        self.width = self.count * (self.node_count + 2 * len(grid.tapped_branches))
        self._extensions: WeakKeyDictionary[Circuit, sparse.csr_array] = WeakKeyDictionary()
        self._of_ports: dict[bytes, tuple[sparse.csr_array, Supply]] = {}

    def circuits(self, positive: Circuit) -> tuple[Circuit, ...]:
        return (positive,)

    def equations(self, positive: Circuit) -> tuple[sparse.sparray, np.ndarray]:
        """Return the admittances among the nodes of all sequences, and the voltages among those that sources hold."""
        return positive.admittance, positive.slack_nodes

    @cached_property
    def terminals(self) -> pd.DataFrame:
        grid = self.grid
        volts = 1e3 * grid.feeder.net.bus.vn_kv.to_numpy(float) / np.sqrt(3)
        marks = {"supplied": grid.supplied, "at_source": np.isin(grid.node_of_bus, grid.circuit.held_nodes)}
        return pd.DataFrame({"bus": grid.buses, "phase": ALL_PHASES, "base_volts": volts, **marks})

    @cached_property
    def conductors(self) -> pd.DataFrame:
        return self.grid.branches.assign(phase=ALL_PHASES).reset_index(names="branch")

    def terminal_weights(self) -> np.ndarray:
        return np.ones((len(self.terminals), 1))

    def conductor_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of each conductor's current, and those of its voltage on a base between phases."""
        ones = np.ones((len(self.conductors), 1))
        return ones, np.sqrt(3) * ones

    @cached_property
    def probes(self) -> Probes:
        grid = self.grid
        branch = self.conductors.branch.to_numpy(int)
        current_weights, voltage_weights = self.conductor_weights()
        currents, voltages = [], []
        for end, nodes in enumerate((grid.circuit.start[branch], grid.circuit.end[branch])):
            kv = grid.node_kv[nodes, None]
            weights = current_weights / (np.sqrt(3) * kv)
            currents.append(sum(self._currents[k, end][branch] * weights[:, [k]] for k in range(self.count)))
            voltages.append(self.at_nodes(nodes, voltage_weights * kv))
        terminals = self.at_nodes(grid.nodes_of(self.terminals.bus), self.terminal_weights())
        return Probes(terminals, sparse.vstack(currents, format="csr"), sparse.vstack(voltages, format="csr"))

    @cached_property
    def at_sources(self) -> sparse.csr_array:
        """This gives each sequence's voltage at the held nodes, and then its current into the network there."""
        stored = self.grid.circuit
        held = stored.held_nodes
        at_start, at_end = (sparse.csr_array(1.0 * (held[:, None] == nodes)) for nodes in (stored.start, stored.end))
        voltages, currents = [], []
        for k, circuit in enumerate(self.circuits(stored)):
            voltages.append(self.at_nodes(held, np.eye(self.count)[[k] * len(held)]))
            into_branches = at_start @ self._currents[k, 0] + at_end @ self._currents[k, 1]
            currents.append(into_branches + voltages[k] * circuit.node_shunt[held, None])
        return sparse.vstack([*voltages, *currents], format="csr")

    def at_nodes(self, nodes: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
        """Return a row on the state for each node, with these weights on its sequences. One with no supply is NaN."""
        weights = np.where((nodes == UNSUPPLIED)[:, None], np.nan, weights)
        columns = np.maximum(nodes, 0)[:, None] + self.node_count * np.arange(self.count)
        starts = self.count * np.arange(len(nodes) + 1)
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(nodes), self.width))

    def extension(self, positive: Circuit) -> sparse.csr_array:
        """Return the matrix from the nodes' voltages to the whole state, at the taps of this circuit."""
        if positive not in self._extensions:
            tapped = self.grid.tapped_branches
            ends = ([each.start_admittance[tapped], each.end_admittance[tapped]] for each in self.circuits(positive))
            currents = sparse.block_diag([sparse.vstack(both) for both in ends])
            self._extensions[positive] = sparse.vstack([sparse.eye_array(currents.shape[1]), currents], format="csr")
        return self._extensions[positive]

    def state(self, conditions: Conditions, voltage: np.ndarray) -> np.ndarray:
        if not len(self.grid.tapped_branches):
            return voltage
        state = np.empty((len(voltage), self.width), complex)
        for circuit, rows in self.grid.circuits_of(conditions):
            state[rows] = (self.extension(circuit) @ voltage[rows].T).T
        return state

    def of_ports(self, node: np.ndarray, kind: np.ndarray) -> tuple[sparse.csr_array, Supply]:
        """Return the matrix from the state to the voltages of these ports, and how their power counts at sources."""
        if (key := node.tobytes() + kind.tobytes()) not in self._of_ports:
            held = self.grid.circuit.held_nodes
            island = connected_components(abs(self.grid.circuit.admittance), directed=False)[1]
            nodes, group = np.unique(node, return_inverse=True)
            supply = Supply(
                owner=np.tile(np.eye(len(held)), (self.count, 1)),
                beside=1.0 * (node[:, None] == held),
                netted=sparse.csr_array((np.ones(len(node)), (group, np.arange(len(node)))), (len(nodes), len(node))),
                behind=1.0 * (island[nodes, None] == island[held]),
            )
            self._of_ports[key] = self.at_nodes(node, self.port_voltage[kind]), supply
        return self._of_ports[key]

    def unserved_mva(self, conditions: Conditions) -> np.ndarray:
        """Return the size of the feeder's own demand at each terminal with no supply."""
        if self.grid.supplied.all():
            return np.zeros((len(conditions), 0))
        own = self.grid.own
        dead = pd.Index(np.flatnonzero(~self.grid.supplied))
        kinds = len(self.port_terminals)
        lost = np.zeros((len(dead) * kinds, len(conditions)))
        for role in (LOAD, OTHER_DEMAND):
            parts = own.parts[(own.parts.role == role) & own.parts.bus.isin(dead)]
            places = dead.get_indexer(parts.bus) * kinds + parts.port, parts.index
            gather = sparse.csr_array((np.ones(len(parts)), places), (len(lost), len(own.parts)))
            lost += np.abs(gather @ own.by_weights @ own.weights(conditions))
        return lost.T @ sparse.kron(sparse.eye_array(len(dead)), self.port_terminals, format="csr")

    def background(self, times: pd.DatetimeIndex, conditions: Conditions, state: np.ndarray) -> Schedule:
        """Return the loads as drawn, or nominal where there is no voltage, and what else follows a profile."""
        grid = self.grid
        own = grid.own
        role, bus, kind = (own.parts[name].to_numpy() for name in ("role", "bus", "port"))
        listed = self._in_background
        parts = np.flatnonzero((abs(listed).sum(axis=1) > 0) | ((role == LOAD) & (self.count == 1)))
        ports, port = np.unique((bus * len(PORTS) + kind)[parts], return_inverse=True)
        gather, laws = own.gathered(parts, port, len(ports))
        is_left_out = (role == GENERATION) & ~grid.supplied[bus]
        nominal = ((gather * ~is_left_out) @ listed @ own.weights(conditions)).T
        power = nominal[:, : len(ports)]
        bus, kind = np.divmod(ports, len(PORTS))
        if len(laws):
            size = np.abs(self.at_nodes(grid.node_of_bus[bus], self.port_voltage[kind]) @ state.T).T
            power = PortPower(laws, power, nominal[:, len(ports) :]).at(np.where(np.isnan(size), RATED_PU[kind], size))
        buses, phases, power = self.as_sites(grid.buses[bus], kind, power)
        sites = site_index([BACKGROUND] * len(buses), buses, phases)
        # Adding zero turns -0.0 into 0.0, which reads better in a file.
        return Schedule(pd.DataFrame(power.real + 0.0, times, sites), pd.DataFrame(power.imag + 0.0, times, sites))

    def of_own_inverters(
        self, times: pd.Index, conditions: Conditions, shares: sparse.csr_array, added: np.ndarray
    ) -> Schedule:
        """Return what the feeder's own inverters add to the background, and their plants' output in it.

        `shares` is those inverters by the parts of the feeder's own power.
        """
        own = self.grid.own
        parts = np.unique(shares.indices)
        ports, port = np.unique((own.parts.bus * len(PORTS) + own.parts.port).to_numpy()[parts], return_inverse=True)
        gather = sparse.csr_array((np.ones(len(parts)), (port, parts)), (len(ports), len(own.parts)))
        output = (gather @ self._in_background @ own.weights(conditions)).T
        bus, kind = np.divmod(ports, len(PORTS))
        both = np.vstack([(gather @ shares.T @ added.T).T, output])
        buses, phases, both = self.as_sites(self.grid.buses[bus], kind, both)
        sites = site_index([BACKGROUND] * len(buses), buses, phases)
        added, output = np.split(both, 2)
        return Schedule(*(pd.DataFrame(part + 0.0, times, sites) for part in (added.real, added.imag, output.real)))

    def as_sites(self, buses: pd.Index, kind: np.ndarray, power: np.ndarray) -> tuple[pd.Index, list[str], np.ndarray]:
        """Return the buses, phases and power of the sites that stand for these ports in a schedule."""
        return buses, [ALL_PHASES] * len(buses), power

    @cached_property
    def _in_background(self) -> sparse.csr_array:
        """A result's network keeps the steady power of all but the loads, which has the first unscaled shape."""
        own = self.grid.own
        return (own.by_weights * (np.arange(own.by_weights.shape[1]) != own.power.shape[0])).tocsr()

    @cached_property
    def _currents(self) -> dict[tuple[int, int], sparse.csr_array]:
        """For each sequence and end, this gives the current into every branch from the state."""
        tapped = self.grid.tapped_branches
        state = sparse.eye_array(self.width, format="csr")
        to_tapped = sparse.eye_array(len(self.grid.circuit.start), format="csr")[:, tapped]
        is_fixed = sparse.diags_array(1 - to_tapped.sum(axis=1))
        voltages, currents = np.split(np.arange(self.width), [self.count * self.node_count])
        found = {}
        for k, circuit in enumerate(self.circuits(self.grid.circuit)):
            for end, admittance in enumerate((circuit.start_admittance, circuit.end_admittance)):
                from_voltages = is_fixed @ admittance @ state[voltages.reshape(self.count, -1)[k]]
                found[k, end] = (from_voltages + to_tapped @ state[currents.reshape(self.count, 2, -1)[k, end]]).tocsr()
        return found
