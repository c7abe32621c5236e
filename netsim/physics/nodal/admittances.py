"""A circuit's matrices at one set of taps, and the derivative of its power flow."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from netsim.physics.nodal.circuit import Circuit


class Admittances:
    """Of the series parts alone: `nodes` times the phasors is the current that leaves each node into its branches, and
    `ends` times them the current that enters each end. Shunts are counted as demand."""

    def __init__(self, circuit: Circuit, branches: np.ndarray) -> None:
        self.circuit, (impedance, at_from, at_to, ratio), count = circuit, branches, circuit.branch_count
        incidence = sparse.eye_array(len(circuit.area), format="csr")[circuit.end_node[: 2 * count]]
        series = (incidence[:count] / ratio[:, None] - incidence[count:]) / impedance[:, None]
        ends = sparse.vstack([series / ratio.conj()[:, None], -series], format="csr")
        self.nodes = sparse.csr_array(incidence.T @ ends)
        self.ends = sparse.vstack([ends, self.nodes[circuit.slacks]], format="csr")
        self.among_free = self.nodes[circuit.free][:, circuit.free].tocoo()
        self.resistance = impedance.real
        self.end_shunt = np.r_[at_from / abs(ratio) ** 2, at_to, np.zeros(len(circuit.slacks))]
        self.branch_shunt = self.end_shunt[: 2 * count] @ incidence

    @cached_property
    def unloaded(self) -> np.ndarray:
        """Slacks by nodes: each slack's share in the phasors, with nothing drawn."""
        circuit = self.circuit
        shares = np.zeros((len(circuit.slacks), len(circuit.area)), complex)
        shares[:, circuit.slacks] = np.eye(len(shares))
        driving = self.nodes[circuit.free][:, circuit.slacks].toarray()
        shares[:, circuit.free] = -splu(self.among_free.tocsc()).solve(driving).T
        return shares


class Jacobian:
    """Of the current that leaves each free node, and of each held node's squared voltage, at one point.

    The unknowns are the free phasors and the Mvar of the generators at the held nodes. The current that a node draws
    follows its phasor by `direct`, and the conjugate of its phasor by `crossed`. Arguments have a row for each solve.
    """

    def __init__(
        self, matrices: Admittances, phasor: np.ndarray, direct: np.ndarray, crossed: np.ndarray, held: np.ndarray
    ) -> None:
        self._free = free = matrices.circuit.free
        series, size, own = matrices.among_free, len(free), np.arange(len(free))
        row, column = np.r_[series.row, own], np.r_[series.col, own]
        plus, minus = (np.r_[series.data, direct[free] + sign * crossed[free]] for sign in (1, -1))
        at, extra, per_mvar = np.searchsorted(free, held), 2 * size + np.arange(len(held)), 1j / phasor[held].conj()
        values, rows, columns = map(
            np.concatenate,
            zip(
                (plus.real, row, column),
                (-minus.imag, row, size + column),
                (plus.imag, size + row, column),
                (minus.real, size + row, size + column),
                (per_mvar.real, at, extra),
                (per_mvar.imag, size + at, extra),
                (2 * phasor[held].real, extra, at),
                (2 * phasor[held].imag, extra, size + at),
                strict=True,
            ),
        )
        matrix = sparse.csc_array((values, (rows, columns)), (2 * size + len(held),) * 2)
        # A feeder's factors are too sparse to gain from SuperLU's dense blocks.
        self._factors = splu(matrix, relax=1, panel_size=1)

    def solve(self, current: np.ndarray, squared: np.ndarray | float = 0.0, trans: str = "N") -> tuple[np.ndarray, ...]:
        """The change of all phasors and of the generators' Mvar that adds this current and squared voltage."""
        size, stacked = len(self._free), np.empty((len(current), self._factors.shape[0]))
        stacked[:, :size], stacked[:, size : 2 * size] = current.real[:, self._free], current.imag[:, self._free]
        stacked[:, 2 * size :] = squared
        solved, phasor = self._factors.solve(stacked.T, trans).T, np.zeros(current.shape, complex)
        phasor[:, self._free] = solved[:, :size] + 1j * solved[:, size : 2 * size]
        return phasor, solved[:, 2 * size :]

    def adjoint(self, per_phasor: np.ndarray, per_mvar: np.ndarray | float = 0.0) -> np.ndarray:
        """The weights w for which Re(per_phasor . phasor) + per_mvar . Mvar changes by Re(w . current)."""
        return self.solve(per_phasor.conj(), per_mvar, "T")[0].conj()
