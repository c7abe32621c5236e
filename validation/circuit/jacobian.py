"""The sensitivities of a balanced circuit at one operating point, from the Jacobian of its power flow.

The unknowns x are the free angles and then the magnitudes. The equations say that P and Q into the network equal what
is injected, which may itself follow the voltage. A slack's magnitude is an unknown too, whose equation sets it. With
J dx = b, a quantity that changes by g dx has the sensitivity g J⁻¹ b. That takes one solve for each g or for each b,
whichever are fewer.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from validation.circuit.admittances import FOR_FEEDERS, Circuit
from validation.points import blocks


class Jacobian:
    """`reaction` is the change of each node's injection for a relative change of its voltage's size.

    Generators hold their voltage unless they are `released`.
    """

    def __init__(
        self, circuit: Circuit, voltage: np.ndarray, reaction: np.ndarray | None = None, released: bool = False
    ) -> None:
        self._circuit = circuit
        self._voltage = voltage
        free = circuit.free_nodes
        pq = free if released else circuit.pq_nodes
        self._size = len(free) + len(pq) + len(circuit.slack_nodes)
        # By angle or magnitude and by node, the position of the unknown. The same goes for P or Q and the equation.
        self._unknown = np.full((2, circuit.size), -1)
        self._unknown[0, free] = np.arange(len(free))
        self._unknown[1, np.r_[pq, circuit.slack_nodes]] = np.arange(len(free), self._size)
        self._equation = self._unknown.copy()
        self._equation[1, circuit.slack_nodes] = -1
        self._of_slacks = self._unknown[1, circuit.slack_nodes]
        self._voltage_change = np.array([1j * voltage, voltage / np.abs(voltage)])
        self._reaction = np.zeros(circuit.size) if reaction is None else reaction

    @property
    def determinant_sign(self) -> int:
        """This changes at the nose of the power-voltage curve."""
        swaps = _swaps(self._adjoint.perm_r) + _swaps(self._adjoint.perm_c)
        return -1 if (swaps + np.count_nonzero(self._adjoint.U.diagonal() < 0)) % 2 else 1

    def phasor_change(self, phasors: sparse.csr_array) -> sparse.csr_array:
        """Return the complex gradient of each row, which makes a phasor of the nodes' voltages."""
        rows = np.repeat(np.arange(phasors.shape[0]), np.diff(phasors.indptr))
        change = phasors.data * self._voltage_change[:, phasors.indices]
        return self._by_unknowns(change, rows, phasors.indices, phasors.shape[0]).tocsr()

    def vm_change(self, nodes: np.ndarray) -> sparse.csr_array:
        change = np.outer([0.0, 1.0], np.ones(len(nodes)))
        return self._by_unknowns(change, np.arange(len(nodes)), nodes, len(nodes)).tocsr()

    def power_change(self, nodes: np.ndarray, currents: sparse.csr_array) -> sparse.coo_array:
        """Return the gradient of the voltage at each node times the conjugate of its row of `currents`."""
        each = np.arange(len(nodes))
        rows = np.repeat(each, np.diff(currents.indptr))
        from_voltage = (currents @ self._voltage).conj() * self._voltage_change[:, nodes]
        from_current = self._voltage[nodes[rows]] * (currents.data * self._voltage_change[:, currents.indices]).conj()
        change = np.hstack([from_voltage, from_current])
        return self._by_unknowns(change, np.r_[each, rows], np.r_[nodes, currents.indices], len(nodes))

    def flow_change(self, branches: np.ndarray) -> sparse.csr_array:
        """Return the gradient of the complex power that enters each branch at its start."""
        return self.power_change(self._circuit.start[branches], self._circuit.start_admittance[branches]).tocsr()

    def moves(self, nodes: np.ndarray, power: sparse.sparray, slack_pu: np.ndarray | None = None) -> sparse.csc_array:
        """Return b for each column: some complex power at these nodes, and a rise of the slacks' voltages."""
        power = power.tocoo()
        rows = self._equation[:, nodes[power.row]]
        values = np.array([power.data.real, power.data.imag])[rows >= 0]
        columns = np.array([power.col, power.col])[rows >= 0]
        slack, column = np.nonzero(np.zeros((0, 0)) if slack_pu is None else slack_pu)
        rises = np.zeros(0) if slack_pu is None else slack_pu[slack, column]
        places = np.r_[rows[rows >= 0], self._of_slacks[slack]], np.r_[columns, column]
        return sparse.csc_array((np.r_[values, rises], places), shape=(self._size, power.shape[1]))

    def per_unit(self, gradient: sparse.csr_array, nodes: np.ndarray, unit_mva: complex = 1) -> np.ndarray:
        """Return the sensitivities to this power at each of the nodes."""
        return self.sensitivities(gradient, self.moves(nodes, unit_mva * sparse.eye_array(len(nodes))))

    def sensitivities(self, gradient: sparse.csr_array, moves: sparse.csc_array) -> np.ndarray:
        """Return quantities by moves."""
        found = np.empty((gradient.shape[0], moves.shape[1]), gradient.dtype)
        if gradient.shape[0] >= moves.shape[1] or np.iscomplexobj(gradient):
            for part in blocks(moves.shape[1], self._circuit.size):
                found[:, part] = gradient @ self._forward.solve(moves[:, part].toarray())
        else:
            for part in blocks(gradient.shape[0], self._circuit.size):
                found[part] = (moves.T @ self._adjoint.solve(gradient[part].toarray().T)).T
        return found

    def per_node(self, gradient: sparse.sparray) -> np.ndarray:
        """Return the change of one quantity for a MW at each node, and in a second row for a Mvar."""
        (row,) = gradient.toarray()
        weights = self._adjoint.solve(row.real)
        if np.iscomplexobj(row):
            weights = weights + 1j * self._adjoint.solve(row.imag)
        return np.where(self._equation >= 0, weights[self._equation], 0)

    @cached_property
    def _matrix(self) -> sparse.coo_array:
        nodes = np.arange(self._circuit.size)
        power = self.power_change(nodes, self._circuit.admittance)
        reacting = np.flatnonzero((self._reaction != 0) & (self._unknown[1] >= 0))
        change = np.r_[power.data, -self._reaction[reacting] / np.abs(self._voltage[reacting])]
        rows = self._equation[:, np.r_[power.row, reacting]]
        columns = np.tile(np.r_[power.col, self._unknown[1, reacting]], (2, 1))
        values = np.r_[np.array([change.real, change.imag])[rows >= 0], np.ones(len(self._of_slacks))]
        places = np.r_[rows[rows >= 0], self._of_slacks], np.r_[columns[rows >= 0], self._of_slacks]
        return sparse.coo_array((values, places), shape=(self._size, self._size))

    @cached_property
    def _forward(self) -> SuperLU:
        return _factorised(self._matrix)

    @cached_property
    def _adjoint(self) -> SuperLU:
        """SuperLU is several times slower with the transpose of its matrix, so that has factors of its own."""
        return _factorised(self._matrix.T)

    def _by_unknowns(self, change: np.ndarray, rows: np.ndarray, nodes: np.ndarray, count: int) -> sparse.coo_array:
        """Each entry has its change with the angle of its node, and with the magnitude."""
        columns = self._unknown[:, nodes]
        places = np.array([rows, rows])[columns >= 0], columns[columns >= 0]
        return sparse.coo_array((change[columns >= 0], places), shape=(count, self._size))


def _factorised(matrix: sparse.coo_array) -> SuperLU:
    return splu(matrix.tocsc(), **FOR_FEEDERS)


def _swaps(permutation: np.ndarray) -> int:
    size = len(permutation)
    graph = sparse.csr_array((np.ones(size), permutation, np.arange(size + 1)), shape=(size, size))
    cycles, _ = connected_components(graph, directed=False)
    return int(size - cycles)
