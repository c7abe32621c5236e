"""A balanced radial circuit as a tree of impedances, with its monitored quantities in terms of power and voltage.

Each node's voltage is divided by what taps and phase shifts alone give it, so no ratio is left in any branch. The tree
is read off the nodal admittances. That merges parallel branches, and leaves line charging, shunts and any current that
circulates between unequal taps as one admittance at each node.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import SuperLU, splu

from validation.circuit.admittances import Circuit
from validation.circuit.ports import PortModel, PortNetwork

# Parallel branches act as one impedance only if they shift the phase alike. This share of a current is rounding.
ASYMMETRY = 1e-9

_TREES: WeakKeyDictionary[PortNetwork, "Tree | None"] = WeakKeyDictionary()


class Phasors(NamedTuple):
    """Each is `by_voltage` times its node's voltage, plus `by_current` times the current from there to the parent.

    One that is anything else has NaN for both.
    """

    node: np.ndarray
    by_voltage: np.ndarray
    by_current: np.ndarray

    def at(self, rows: np.ndarray) -> "Phasors":
        return Phasors(*(values[rows] for values in self))


@dataclass(frozen=True, eq=False)
class Tree:
    """Nodes are numbered level by level from the sources, which are their own parents and have no impedance.

    `original` is each node's number in the circuit, and `ratio` what its voltage was divided by. `port_node` is by
    ports, and `phasors` are those of the network.
    """

    parent: np.ndarray
    impedance: np.ndarray
    shunt: np.ndarray
    original: np.ndarray
    ratio: np.ndarray
    port_node: np.ndarray
    phasors: Phasors

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def levels(self) -> list[slice]:
        """The first has the sources. Within each, the children of one node stand together."""
        starts = [0, int(np.count_nonzero(self.parent == np.arange(len(self))))]
        while starts[-1] < len(self):
            starts.append(starts[1] + int(np.searchsorted(self.parent[starts[1] :], starts[-1])))
        return [slice(*ends) for ends in pairwise(starts)]

    def behind(self, values: np.ndarray) -> np.ndarray:
        """Sum real values over each node and all behind it."""
        return self._sums[0].solve(values)

    def on_path(self, values: np.ndarray) -> np.ndarray:
        """Sum real values over each node and all between it and its source."""
        return self._sums[1].solve(values)

    @cached_property
    def _sums(self) -> tuple[SuperLU, SuperLU]:
        matrix = _less_children(self.parent)
        return factorised(matrix), factorised(matrix.T)


def tree_of(model: PortModel) -> Tree | None:
    """Return None for a circuit in three phases, with a loop, with two sources joined, or with a law that has knees."""
    network = model.network
    if model.own.laws.knees.size:
        return None
    if network not in _TREES:
        _TREES[network] = _tree(network.balanced, network) if network.balanced else None
    return _TREES[network]


def _tree(circuit: Circuit, network: PortNetwork) -> Tree | None:
    size, sources = circuit.size, circuit.slack_nodes
    # One more node joins the sources, so that one walk finds all islands.
    ends = np.r_[circuit.start, sources], np.r_[circuit.end, np.full(len(sources), size)]
    pairs = np.unique(np.sort(ends, axis=0)[:, ends[0] != ends[1]], axis=1)
    graph = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (size + 1, size + 1))
    order, before = breadth_first_order(graph, size, directed=False)
    if len(circuit.pv_nodes) or len(order) <= size or pairs.shape[1] > size:
        return None
    original, nodes = order[1:], np.arange(size)
    number = np.argsort(original)
    is_source = before[original] == size
    parent = number[np.where(is_source, original, before[original])]

    admittance = circuit.admittance[original][:, original]
    ratio = circuit.no_load_voltage[original]
    with np.errstate(all="ignore"):
        ratio = np.where(is_source, ratio / np.abs(ratio), ratio)
        to_parent, from_parent = admittance[nodes, parent], admittance[parent, nodes]
        # A current that circulates between parallel branches turns the voltage a little. That is taken out again.
        skew = to_parent * ratio.conj() * ratio[parent] / (from_parent * ratio * ratio[parent].conj())
        skew[is_source] = 1
        if not (np.abs(np.abs(skew) - 1) <= ASYMMETRY).all():
            return None
    on_path = factorised(_less_children(parent).T).solve
    of_source = on_path(is_source * np.abs(circuit.no_load_voltage[original]))
    ratio = np.where(is_source, ratio, ratio / of_source) * np.exp(0.5j * on_path(np.angle(skew)))
    impedance = np.zeros(size, complex)
    impedance[~is_source] = -1 / (to_parent * ratio.conj() * ratio[parent])[~is_source]
    shunt = ratio.conj() * (admittance @ ratio)
    port_node = number[(network.across @ nodes).real.round().astype(int)]
    measured = sparse.csr_array(network.measured[:, original] @ sparse.diags_array(ratio))
    return Tree(parent, impedance, shunt, original, ratio, port_node, _phasors(measured, parent, impedance))


def _phasors(measured: sparse.csr_array, parent: np.ndarray, impedance: np.ndarray) -> Phasors:
    measured.eliminate_zeros()
    measured.sort_indices()
    count = np.diff(measured.indptr)
    nodes, weights = np.r_[measured.indices, 0], np.r_[measured.data, 0]
    # A parent comes before its child. The parent's voltage is the child's, less the drop between them.
    first, last = measured.indptr[:-1], measured.indptr[1:] - 1
    node = nodes[last]
    of_parent = np.where(count == 2, weights[first], 0)
    is_known = (count < 2) | ((count == 2) & (parent[node] == nodes[first]))
    by_voltage = np.where(count > 0, weights[last], 0) + of_parent
    return Phasors(node, *np.where(is_known, [by_voltage, -of_parent * impedance[node]], np.nan))


def _less_children(parent: np.ndarray) -> sparse.sparray:
    children = np.flatnonzero(parent != np.arange(len(parent)))
    of_children = sparse.csr_array((np.ones(len(children)), (parent[children], children)), (len(parent),) * 2)
    return sparse.eye_array(len(parent)) - of_children


def factorised(triangle: sparse.sparray) -> SuperLU:
    return splu(sparse.csc_array(triangle), "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
