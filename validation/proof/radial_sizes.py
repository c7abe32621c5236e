"""Bounds on the sizes of a radial network's impedances and transfers, in any number of phases, at a linear cost.

The buses are eliminated from the far ends inwards. That leaves each a current J and voltages V, with small matrices:

    J = what its own ports inject + the sum of A J over its children
    V = G J + B times the parent's V

Along a line, G is its impedance, and A and B are nearly the identity. So little is lost by taking each entry's size.
Much may be lost where currents must cancel, as in an unearthed section or a neutral wire. So the bounds get a trial.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from validation.circuit.ports import Buses, PortNetwork
from validation.proof.tree import factorised

MOST_NODES_AT_A_BUS = 8
ROUNDING_UP = 1 + 1e-6
NEGLIGIBLE = 1e-9
# The bounds are held against the exact sizes for so many ports.
PROBES = 16


class Eliminated(NamedTuple):
    """`own`, `up` and `down` are G, A and B, and `diagonal` has each bus's own block of the inverse admittance.

    They take each bus's nodes together, and before those of its parent. `bus` is by that order too. `inwards` turns
    the network's currents into that form, and `outwards` turns such voltages back into the network's.
    """

    inwards: sparse.csr_array
    outwards: sparse.csr_array
    bus: np.ndarray
    own: sparse.csr_array
    up: sparse.csr_array
    down: sparse.csr_array
    diagonal: sparse.csr_array


class Terms(NamedTuple):
    """Some phasors are no larger than these matrices times the sizes of the ports' currents, of J and of V."""

    by_port: sparse.csr_array
    by_current: sparse.csr_array
    by_voltage: sparse.csr_array


class RadialSizes:
    """Its methods are those of `DenseSizes`, and give no less."""

    def __init__(self, network: PortNetwork, eliminated: Eliminated) -> None:
        identity = sparse.eye_array(len(eliminated.bus), format="csr")
        inject, across = eliminated.inwards @ network.inject, network.across @ eliminated.outwards
        self.own_impedance = np.abs((across @ eliminated.diagonal).multiply(inject.T).sum(axis=1))
        self._inject = abs(inject)
        self._inwards = factorised(identity - abs(eliminated.up))
        self._outwards = factorised(identity - abs(eliminated.down))
        self._nodes, self._rises, self._phasors = (
            _terms(rows, inject, eliminated) for rows in (identity, across, network.measured @ eliminated.outwards)
        )

    def rises(self, currents: np.ndarray) -> np.ndarray:
        return self._sizes(currents.T, self._rises).T

    def phasors(self, currents: np.ndarray) -> np.ndarray:
        return self._sizes(currents.T, self._phasors).T

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        on_port, on_current, on_voltage = (each.T @ weights.T for each in self._rises)
        on_voltage = self._outwards.solve(on_voltage, "T")
        on_port += self._nodes.by_port.T @ on_voltage
        on_current += self._nodes.by_current.T @ on_voltage
        return ROUNDING_UP * (on_port + self._inject.T @ self._inwards.solve(on_current, "T")).T

    def _sizes(self, at_ports: np.ndarray, terms: Terms) -> np.ndarray:
        current = self._inwards.solve(self._inject @ at_ports)
        voltage = self._outwards.solve(self._nodes.by_port @ at_ports + self._nodes.by_current @ current)
        return ROUNDING_UP * (terms.by_port @ at_ports + terms.by_current @ current + terms.by_voltage @ voltage)


def radial_sizes(network: PortNetwork, most_looseness: float) -> RadialSizes | None:
    """Return None if the buses are not known or form a loop.

    So too if a trial finds most bounds more than so many times the exact sizes, or any short of them by rounding.
    """
    if not (network.buses and (eliminated := _eliminated(network, network.buses))):
        return None
    sizes = RadialSizes(network, eliminated)
    probes = 1.0 * (np.linspace(0, network.ports - 1, PROBES).round()[:, None] == np.arange(network.ports))
    exact, bound = np.abs(network.rise(probes)).sum(axis=0), sizes.rises(probes.sum(axis=0))
    holds = (exact <= bound + NEGLIGIBLE * exact.max()).all()
    return sizes if holds and np.mean(bound <= most_looseness * exact) >= 0.5 else None


def _eliminated(network: PortNetwork, buses: Buses) -> Eliminated | None:
    entries = sparse.coo_array(network.admittance, copy=True)
    entries.eliminate_zeros()
    bus = buses.of_node
    start, end = bus[entries.row], bus[entries.col]
    count, width = bus.max() + 1, np.bincount(bus).max()
    parent, depth = _hung_from_sources(start, end, count, bus[buses.fed])
    is_within, is_up, is_down = start == end, parent[end] == start, parent[start] == end
    if width > MOST_NODES_AT_A_BUS or not (is_within | is_up | is_down).all():
        return None

    # Each bus gets a block of the same width. A place that it does not use stands apart, with an admittance of one.
    order = np.lexsort((bus, -depth[bus]))
    number = np.argsort(order)
    first = np.full(count, len(bus))
    np.minimum.at(first, bus, number)
    place = number - first[bus]
    nodes = np.full((count, width), -1)
    nodes[bus, place] = number
    within, to_parent, from_parent = blocks = np.zeros((3, count, width, width), complex)
    kind = np.select([is_within, is_up], [0, 1], 2)
    np.add.at(blocks, (kind, np.where(is_up, end, start), place[entries.row], place[entries.col]), entries.data)
    within += np.eye(width) * (nodes < 0)[:, None]

    levels = np.split(np.argsort(depth, kind="stable"), np.cumsum(np.bincount(depth))[:-1])
    own = np.empty_like(within)
    for level in reversed(levels):
        try:
            own[level] = np.linalg.inv(within[level])
        except np.linalg.LinAlgError:
            return None
        np.subtract.at(within, parent[level], to_parent[level] @ own[level] @ from_parent[level])
    up, down, diagonal = -to_parent @ own, -own @ from_parent, own.copy()
    for level in levels[1:]:
        diagonal[level] += down[level] @ diagonal[parent[level]] @ up[level]

    def matrix(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
        values, rows, columns = np.broadcast_arrays(values, rows[:, :, None], columns[:, None])
        used = (rows >= 0) & (columns >= 0) & (values != 0)
        return sparse.csr_array((values[used], (rows[used], columns[used])), entries.shape)

    # Sizes are taken phase by phase, since a current on one phase has a part in every sequence.
    to_phases = np.eye(width) if buses.to_phases is None else buses.to_phases
    back, original = np.linalg.inv(to_phases), np.where(nodes < 0, -1, order[nodes])
    places = (own, nodes, nodes), (up, nodes[parent], nodes), (down, nodes, nodes[parent]), (diagonal, nodes, nodes)
    matrices = (matrix(to_phases @ values @ back, *at) for values, *at in places)
    return Eliminated(matrix(to_phases, nodes, original), matrix(back, original, nodes), bus[order], *matrices)


def _hung_from_sources(
    start: np.ndarray, end: np.ndarray, count: int, fed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each bus's parent and depth. An island's root is its own parent, and is a source if it has any."""
    graph = sparse.csr_array((np.ones(len(start)), (start.astype(np.int32), end.astype(np.int32))), (count, count))
    candidates = np.r_[fed, np.arange(count)]
    roots = candidates[np.unique(connected_components(graph, directed=False)[1][candidates], return_index=True)[1]]
    depth, before, _ = dijkstra(graph, False, roots, return_predecessors=True, unweighted=True, min_only=True)
    return np.where(before < 0, np.arange(count), before), depth.astype(int)


def _terms(of_nodes: sparse.csr_array, inject: sparse.csr_array, eliminated: Eliminated) -> Terms:
    """The voltages at each row's furthest bus are written as G J + B V, and that J as the sum that it is.

    In a branch's current, the voltages of both ends then cancel. So do the currents from a delta winding.
    """
    rows = sparse.csr_array(of_nodes, dtype=complex, copy=True)
    rows.eliminate_zeros()
    rows.sort_indices()
    bus, furthest = eliminated.bus[rows.indices], rows.copy()
    furthest.data *= bus == bus[rows.indptr[:-1].repeat(np.diff(rows.indptr))]
    own = furthest @ eliminated.own
    return Terms(abs(own @ inject), abs(own @ eliminated.up), abs(furthest @ eliminated.down + (rows - furthest)))
