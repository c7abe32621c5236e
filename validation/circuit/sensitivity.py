"""How voltages and flows respond to injections, from the power-flow Jacobian at one operating point."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from validation.circuit.admittances import Circuit


class Linearisation:
    """Responses are arrays of (quantity, P or Q, node). A node that is `UNSUPPLIED` indexes a last column of zeros.

    The magnitude is free at `pq_nodes`, which by default leaves out the generators that hold their voltage.
    """

    def __init__(self, circuit: Circuit, voltage: np.ndarray, pq_nodes: np.ndarray | None = None) -> None:
        self._circuit, self._voltage = circuit, voltage
        self._free, self._pq = circuit.free_nodes, circuit.pq_nodes if pq_nodes is None else pq_nodes
        by_angle = sparse.diags_array(1j * voltage, format="csc")[:, self._free]
        by_magnitude = sparse.diags_array(voltage / np.abs(voltage), format="csc")[:, self._pq]
        self._voltage_change = sparse.hstack([by_angle, by_magnitude], format="csr")
        power = self._power_change(np.arange(circuit.size), circuit.admittance)
        self._factors = splu(sparse.vstack([power[self._free].real, power[self._pq].imag], format="csc"))

    @property
    def determinant_sign(self) -> int:
        """It changes at the nose of the power-voltage curve."""
        swaps = _swaps(self._factors.perm_r) + _swaps(self._factors.perm_c)
        return -1 if (swaps + np.count_nonzero(self._factors.U.diagonal() < 0)) % 2 else 1

    def vm_response(self, nodes: np.ndarray) -> np.ndarray:
        direction = np.exp(-1j * np.angle(self._voltage[nodes]))
        return self._response((self._voltage_change[nodes].toarray() * direction[:, None]).real)

    def flow_response(self, branches: np.ndarray) -> np.ndarray:
        """Of the complex power that enters each branch at its start."""
        change = self._power_change(self._circuit.start[branches], self._circuit.start_admittance[branches]).toarray()
        return self._response(change.real) + 1j * self._response(change.imag)

    def supply_response(self, slack: int) -> np.ndarray:
        """Of the complex power that a slack gives, by P or Q and node."""
        change = self._power_change(np.array([slack]), self._circuit.admittance[[slack]]).toarray()
        response = (self._response(change.real) + 1j * self._response(change.imag))[0]
        response[:, slack] = -1, -1j
        return response

    def _power_change(self, nodes: np.ndarray, admittance: sparse.csr_array) -> sparse.csr_array:
        from_voltage = sparse.diags_array((admittance @ self._voltage).conj()) @ self._voltage_change[nodes]
        from_current = sparse.diags_array(self._voltage[nodes]) @ (admittance @ self._voltage_change).conj()
        return (from_voltage + from_current).tocsr()

    def _response(self, gradient: np.ndarray) -> np.ndarray:
        # One transposed solve gives a quantity's response to every node.
        solved = self._factors.solve(np.ascontiguousarray(gradient.T), trans="T").T
        response = np.zeros((len(gradient), 2, self._circuit.size + 1))
        response[:, 0, self._free] = solved[:, : len(self._free)]
        response[:, 1, self._pq] = solved[:, len(self._free) :]
        return response


def _swaps(permutation: np.ndarray) -> int:
    size = len(permutation)
    graph = sparse.csr_array((np.ones(size), permutation, np.arange(size + 1)), shape=(size, size))
    cycles, _ = connected_components(graph, directed=False)
    return int(size - cycles)
