"""The balanced circuit, reduced to the nodes at which power enters."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from netsim.conditions import Conditions
from validation.circuit.admittances import Circuit
from validation.circuit.branches import RATINGS
from validation.circuit.grid import Points
from validation.limits.table import FULL_LOADING_PERCENT, Limits
from validation.ports.gauges import Gauges
from validation.ports.laws import Laws
from validation.ports.model import DEAD_POWER, PortModel
from validation.ports.network import MOST_KEPT, PortNetwork, holding

HELD_VOLTAGE = "a generator holds its voltage, which the proof does not cover"


class BalancedReduction:
    def __init__(self, limits: Limits, buses: np.ndarray) -> None:
        self._grid = grid = limits.grid
        circuit, own, sites = grid.circuit, grid.own, grid.nodes_of(buses)
        drawing = np.concatenate([part.nonzero()[1] for part in (*own.loads, own.other_demand)])
        self.uncovered = HELD_VOLTAGE if len(circuit.pv_nodes) else ""
        if not grid.supplied[np.r_[drawing, grid.buses.get_indexer(buses)]].all():
            self.uncovered = DEAD_POWER
        varying = sparse.hstack(grid.node_loads[1:], format="csr")
        terms = np.unique(varying.nonzero()[1])
        exponent, node = np.divmod(terms, circuit.size)
        self._nodes, self._varying = np.union1d(grid.injecting_nodes(buses), node), varying[:, terms]
        port = np.searchsorted(self._nodes, node)
        self._laws = Laws.of_exponents(port, len(self._nodes), np.ones(len(terms)), exponent + 1)
        self._shares = sparse.csr_array(1.0 * (sites[:, None] == self._nodes))
        self.gauges, self._used = _gauges(limits).renumbered()
        self._network = lru_cache(MOST_KEPT)(self._reduced)

    def at(self, conditions: Conditions) -> PortModel:
        grid, circuit = self._grid, self._grid.circuit
        network, held = self._network(grid.set_points.circuit_at(conditions.taps[0])), np.zeros(circuit.size, complex)
        held[circuit.slack_nodes] = grid.set_points.slack_voltage(conditions[:1])[0]
        idle = Points(conditions, np.zeros(0, int), np.zeros((len(conditions), 0), complex))
        state, fixed_mva = network.state(held), grid.constant_power(idle)[:, self._nodes]
        opened, varying_mva = (
            (network.across @ state, network.measured @ state),
            grid.load_shapes(conditions) @ self._varying,
        )
        return PortModel(network, self.gauges, self._shares, self._laws, *opened, fixed_mva, varying_mva)

    def _reduced(self, circuit: Circuit) -> PortNetwork:
        nodes = sparse.eye_array(circuit.size, format="csr")
        measured = sparse.vstack([nodes, circuit.start_admittance, circuit.end_admittance], format="csr")
        across = nodes[self._nodes]
        return PortNetwork(*holding(circuit.admittance, across.T, circuit.slack_nodes), across, measured[self._used])


def _gauges(limits: Limits) -> Gauges:
    """On the voltage of each node, and then the current into each branch at its start and at its end."""
    grid, circuit, kind = limits.grid, limits.grid.circuit, limits.table.kind
    voltages, ratings = np.flatnonzero(kind.isin(["overvoltage", "undervoltage"])), np.flatnonzero(kind == "overload")
    nodes = grid.node_of_bus[limits.table.position.to_numpy(int)[voltages]]
    parts: list[tuple[object, ...]] = [(voltages, 1.0, nodes, nodes, 0)]
    branches = grid.branches.index.to_numpy()[limits.rated]
    *per_ka, per_mva = FULL_LOADING_PERCENT / grid.branches[RATINGS].to_numpy(float)[limits.rated].T
    for end, at in enumerate((circuit.start[branches], circuit.end[branches])):
        current = circuit.size + end * len(circuit.start) + branches
        parts.append((ratings, per_ka[end] / (np.sqrt(3) * grid.node_kv[at]), current, current, 0))
        parts.append((ratings, per_mva, current, at, 1))
    return Gauges.of(parts)
