"""How voltages and flows respond to injections, from the power-flow Jacobian at one operating point."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from validation.circuit.admittances import Circuit
from validation.circuit.grid import blocks

EVERY = slice(None)


class Linearisation:
    """Responses are arrays of (quantity, P or Q, node), for the nodes `at`. A last, `UNSUPPLIED` node has zeros.

    The magnitude is free at `pq_nodes`, which by default leaves out the generators that hold their voltage.
    """

    def __init__(self, circuit: Circuit, voltage: np.ndarray, pq_nodes: np.ndarray | None = None) -> None:
        self._circuit, self._voltage = circuit, voltage
        self._free, self._pq = circuit.free_nodes, circuit.pq_nodes if pq_nodes is None else pq_nodes
        # The unknowns are the free angles and then the free magnitudes, and so are the equations for P and for Q.
        size = len(self._free) + len(self._pq)
        self._position = np.full((2, circuit.size + 1), -1)
        self._position[0, self._free], self._position[1, self._pq] = np.split(np.arange(size), [len(self._free)])
        self._voltage_change = np.array([1j * voltage, voltage / np.abs(voltage)])
        power = self._power_change(np.arange(circuit.size), circuit.admittance)
        rows, values = self._position[:, power.row], np.array([power.data.real, power.data.imag])
        # Transposed, so that one solve gives a quantity's response to every node.
        places = np.array([power.col, power.col])[rows >= 0], rows[rows >= 0]
        self._transposed = sparse.csc_array((values[rows >= 0], places), shape=(size, size))

    @cached_property
    def _factors(self) -> SuperLU:
        return _factorised(self._transposed)

    @cached_property
    def _forward_factors(self) -> SuperLU:
        """SuperLU is several times slower with the transpose of its matrix."""
        return _factorised(self._transposed.T.tocsc())

    @property
    def determinant_sign(self) -> int:
        """It changes at the nose of the power-voltage curve."""
        swaps = _swaps(self._factors.perm_r) + _swaps(self._factors.perm_c)
        return -1 if (swaps + np.count_nonzero(self._factors.U.diagonal() < 0)) % 2 else 1

    def vm_response(self, nodes: np.ndarray, at: np.ndarray | slice = EVERY) -> np.ndarray:
        return self._response(self.vm_change(nodes).toarray(), at)

    def flow_response(self, branches: np.ndarray, at: np.ndarray | slice = EVERY) -> np.ndarray:
        change = self.flow_change(branches)
        return self._response(change.real.toarray(), at) + 1j * self._response(change.imag.toarray(), at)

    def vm_change(self, nodes: np.ndarray) -> sparse.csr_array:
        """Nodes by unknowns."""
        return self._unknowns(self._position[1, nodes])

    def flow_change(self, branches: np.ndarray) -> sparse.csr_array:
        """Branches by unknowns: of the complex power that enters each at its start."""
        return self._power_change(self._circuit.start[branches], self._circuit.start_admittance[branches]).tocsr()

    def per_mw(self, change: sparse.csr_array, at: np.ndarray) -> np.ndarray:
        """Quantities by nodes, with a solve for each of whichever are fewer."""
        if change.shape[0] >= len(at) or np.iscomplexobj(change):
            injected = (self._unknowns(self._position[0, at[part]]) for part in blocks(len(at), self._circuit.size))
            parts = [change @ self._forward_factors.solve(each.toarray().T) for each in injected]
            return np.hstack([np.zeros((change.shape[0], 0)), *parts])
        parts = [change[rows] for rows in blocks(change.shape[0], self._circuit.size)]
        return np.vstack([self._response(part.toarray(), at)[:, 0] for part in parts])

    def supply_response(self, slack: int) -> np.ndarray:
        """Of the complex power that a slack gives, by P or Q and node."""
        change = self._power_change(np.array([slack]), self._circuit.admittance[[slack]]).toarray()
        response = (self._response(change.real) + 1j * self._response(change.imag))[0]
        response[:, slack] = -1, -1j
        return response

    def _unknowns(self, positions: np.ndarray) -> sparse.csr_array:
        """A row for each position, with a one there unless it is negative."""
        found, shape = positions >= 0, (len(positions), self._transposed.shape[0])
        return sparse.csr_array((np.ones(found.sum()), positions[found], np.r_[0, found.cumsum()]), shape)

    def _power_change(self, nodes: np.ndarray, admittance: sparse.csr_array) -> sparse.coo_array:
        """Rows by unknowns. A row's power is the voltage at its node times the conjugate of its current."""
        each = np.arange(len(nodes))
        rows, columns = np.repeat(each, np.diff(admittance.indptr)), admittance.indices
        from_voltage = (admittance @ self._voltage).conj() * self._voltage_change[:, nodes]
        from_current = self._voltage[nodes[rows]] * (admittance.data * self._voltage_change[:, columns]).conj()
        unknowns = self._position[:, np.r_[nodes, columns]]
        places = np.tile(np.r_[each, rows], (2, 1))[unknowns >= 0], unknowns[unknowns >= 0]
        shape = len(nodes), len(self._free) + len(self._pq)
        return sparse.coo_array((np.hstack([from_voltage, from_current])[unknowns >= 0], places), shape=shape)

    def _response(self, gradient: np.ndarray, at: np.ndarray | slice = EVERY) -> np.ndarray:
        position = self._position[:, at]
        if not gradient.size:
            return np.zeros((len(gradient), *position.shape))
        return np.where(position >= 0, self._factors.solve(gradient.T).T.take(position, axis=1), 0)


def _factorised(matrix: sparse.csc_array) -> SuperLU:
    """A feeder's factors are too sparse to gain from SuperLU's dense blocks."""
    return splu(matrix, relax=1, panel_size=1)


def _swaps(permutation: np.ndarray) -> int:
    size = len(permutation)
    graph = sparse.csr_array((np.ones(size), permutation, np.arange(size + 1)), shape=(size, size))
    cycles, _ = connected_components(graph, directed=False)
    return int(size - cycles)
