"""A pandapower network in three phases, reduced to its ports. The state is each node's three sequence voltages."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from netsim.conditions import Conditions
from validation.circuit.admittances import Circuit
from validation.circuit.grid import Grid
from validation.limits.connections import behind
from validation.phases.gauging import Gauging, Probes
from validation.phases.ports import ACROSS, NOMINAL_PU, PORTS, OwnPorts
from validation.phases.sequences import TO_PHASES, TO_SEQUENCES
from validation.phases.zero_sequence import ZeroSequence
from validation.ports.laws import Laws
from validation.ports.model import DEAD_POWER, PortModel
from validation.ports.network import MOST_KEPT, PortNetwork, holding
from validation.ports.supply import Supply


class PandapowerReduction:
    """`sites` is sites by the ports of all buses. `wires` marks the user's branches by a, b, c and the neutral."""

    def __init__(
        self,
        grid: Grid,
        zero: ZeroSequence,
        own: OwnPorts,
        has_neutral: np.ndarray,
        wires: np.ndarray,
        sites: sparse.csr_array,
        gauging: Gauging,
    ) -> None:
        self._grid, self._zero, self._own, self._gauging = grid, zero, own, gauging
        self._has_neutral, self._wires, width = has_neutral, wires, len(PORTS)
        drawing = np.unique(np.concatenate([part.nonzero()[1] for part in (*own.loads, own.other_demand, sites)]))
        self.uncovered = "" if grid.supplied[drawing // width].all() else DEAD_POWER
        used = np.union1d(drawing, own.generation.nonzero()[1])
        used = used[grid.supplied[used // width]]
        ports, port = np.unique(grid.node_of_bus[used // width] * width + used % width, return_inverse=True)
        gather = sparse.csr_array((np.ones(len(used)), (used, port)), shape=(sites.shape[1], len(ports)))
        nodes, kind = np.divmod(ports, width)
        self._shares, self._loads = sites @ gather, own.loads[0] @ gather
        self._others = (own.other_demand + own.generation) @ gather
        varying = sparse.hstack([part @ gather for part in own.loads[1:]], format="csr")
        terms = np.unique(varying.nonzero()[1])
        exponent, port = np.divmod(terms, max(len(ports), 1))
        self._varying = varying[:, terms]
        self._laws = Laws.of_exponents(port, len(ports), NOMINAL_PU[kind[port]], exponent + 1)
        self._across = self._at_nodes(nodes, (TO_PHASES @ ACROSS).T[kind])
        # A phase's power is a third of its voltage times its current, as both are in pu of three-phase bases.
        self._inject = self._at_nodes(nodes, 3 * (ACROSS.T @ TO_SEQUENCES)[kind]).T.tocsr()
        slacks = grid.circuit.slack_nodes
        owner = np.tile(np.eye(len(slacks)), (3, 1))
        self.supply = Supply(owner, 1.0 * (nodes[:, None] == slacks), behind(grid.circuit, slacks)[nodes])
        self._network = lru_cache(MOST_KEPT)(self._reduced)

    def at(self, conditions: Conditions) -> PortModel:
        grid, circuit = self._grid, self._grid.circuit
        network, sources = (
            self._network(grid.set_points.circuit_at(conditions.taps[0])),
            np.zeros(3 * circuit.size, complex),
        )
        sources[circuit.size + circuit.slack_nodes] = grid.set_points.slack_voltage(conditions[:1])[0]
        state, shapes, scale = network.state(sources), self._own.shapes(conditions[:1]), conditions.load_scale[:, None]
        return PortModel(
            network,
            self._gauging.gauges,
            self._shares,
            self._laws,
            network.across @ state,
            network.measured @ state,
            scale * (shapes @ self._loads) + shapes @ self._others,
            scale * (shapes @ self._varying),
        )

    def _reduced(self, positive: Circuit) -> PortNetwork:
        zero, size, slacks = self._zero, positive.size, positive.slack_nodes
        circuits = zero.circuit(positive), positive, replace(positive, tap=positive.tap.conj())
        behind = np.zeros((3, size), complex)
        behind[0, slacks], behind[2, slacks] = zero.source_earthing, zero.source_admittance
        admittance = sparse.block_diag([each.admittance for each in circuits]) + sparse.diags_array(behind.ravel())
        # A source that is all but ideal is held outright, as its admittance would swamp the others' digits.
        stiff = np.flatnonzero(np.abs(behind.ravel()) > 1e15)
        equations = holding(admittance, self._inject, np.r_[size + slacks, stiff])
        return PortNetwork(*equations, self._across, self._gauging.measured(self._probes(circuits)))

    def _probes(self, circuits: tuple[Circuit, ...]) -> Probes:
        grid, (branch, wire) = self._grid, np.nonzero(self._wires)
        branch, of_phases = grid.branches.index.to_numpy()[branch], TO_PHASES.T
        seen = np.where(self._has_neutral[:, None, None], of_phases, (TO_PHASES @ ACROSS[:, 3:]).T / np.sqrt(3))
        currents, voltages = [], []
        for nodes, matrix in ((grid.circuit.start, "start_admittance"), (grid.circuit.end, "end_admittance")):
            kv = grid.node_kv[nodes[branch], None]
            weights = np.vstack([of_phases, -of_phases.sum(axis=0)])[wire] / (np.sqrt(3) * kv)
            parts = zip(weights.T, circuits, strict=True)
            currents.append([sparse.diags_array(weight) @ getattr(each, matrix)[branch] for weight, each in parts])
            voltages.append(self._at_nodes(nodes[branch], np.vstack([of_phases, np.zeros(3)])[wire] * kv / np.sqrt(3)))
        terminals = self._at_nodes(np.maximum(grid.node_of_bus, 0).repeat(3), seen.reshape(-1, 3))
        slacks, size = grid.circuit.slack_nodes, grid.circuit.size
        rows = (slacks + size * np.arange(3)[:, None]).ravel()
        at_sources = sparse.eye_array(3 * size), sparse.block_diag([each.admittance for each in circuits])
        return Probes(
            terminals,
            sparse.block_array(currents, format="csr"),
            sparse.vstack(voltages, format="csr"),
            sparse.vstack([sparse.csr_array(each)[rows] for each in at_sources], format="csr"),
        )

    def _at_nodes(self, nodes: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
        """A row for each of `nodes`, with these weights on its three sequences."""
        size = self._grid.circuit.size
        places = np.arange(len(nodes)).repeat(3), (nodes[:, None] + size * np.arange(3)).ravel()
        return sparse.csr_array((weights.ravel(), places), shape=(len(nodes), 3 * size))
