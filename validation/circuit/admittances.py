"""The energised network as admittances, per unit on 1 MVA, so that power reads in MW and Mvar."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# This order keeps a feeder's factors nearly as sparse as its admittances, too sparse to gain from dense blocks.
FOR_FEEDERS: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.01,
    "relax": 1,
    "panel_size": 1,
    "options": {"SymmetricMode": True},
}


@dataclass(frozen=True, eq=False)
class Circuit:
    """Pi branches between nodes, each behind an ideal complex `tap` at its start.

    Fused buses share a node. Star points and the open ends of branches are nodes without a bus.
    """

    start: np.ndarray
    end: np.ndarray
    series: np.ndarray
    tap: np.ndarray
    start_shunt: np.ndarray
    end_shunt: np.ndarray
    node_shunt: np.ndarray
    slack_nodes: np.ndarray
    slack_voltage: np.ndarray
    pv_nodes: np.ndarray
    pv_vm_pu: np.ndarray

    @property
    def size(self) -> int:
        return len(self.node_shunt)

    @property
    def branch_parameters(self) -> np.ndarray:
        """All that a tap can change, by branches."""
        return np.array([self.series, self.tap, self.start_shunt, self.end_shunt])

    def with_branches(self, branches: np.ndarray, parameters: np.ndarray) -> "Circuit":
        changed = self.branch_parameters
        changed[:, branches] = parameters
        return replace(self, series=changed[0], tap=changed[1], start_shunt=changed[2], end_shunt=changed[3])

    def repeated(self, copies: int) -> "Circuit":
        """Unconnected copies as one circuit, with the nodes of each after those of the one before."""
        parts = {field.name: np.tile(getattr(self, field.name), (copies, 1)) for field in fields(self)}
        for name in ("start", "end", "slack_nodes", "pv_nodes"):
            parts[name] += self.size * np.arange(copies)[:, None]
        return Circuit(**{name: values.ravel() for name, values in parts.items()})

    @cached_property
    def free_nodes(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.size), self.slack_nodes)

    @cached_property
    def held_nodes(self) -> np.ndarray:
        """The slacks, and then the generators that hold their voltage."""
        return np.r_[self.slack_nodes, self.pv_nodes]

    @cached_property
    def pq_nodes(self) -> np.ndarray:
        return np.setdiff1d(self.free_nodes, self.pv_nodes)

    @cached_property
    def total_shunt(self) -> np.ndarray:
        """All admittance to earth at each node, the branches' own included."""
        total = self.node_shunt.copy()
        np.add.at(total, self.start, self.start_shunt / np.abs(self.tap) ** 2)
        np.add.at(total, self.end, self.end_shunt)
        return total

    @cached_property
    def start_admittance(self) -> sparse.csr_array:
        """Node voltages to the current that enters each branch at its start."""
        own = (self.series + self.start_shunt) / np.abs(self.tap) ** 2
        return self._branch_matrix(own, -self.series / self.tap.conj())

    @cached_property
    def end_admittance(self) -> sparse.csr_array:
        return self._branch_matrix(-self.series / self.tap, self.series + self.end_shunt)

    @cached_property
    def admittance(self) -> sparse.csr_array:
        return (self._series_admittance + sparse.diags_array(self.total_shunt)).tocsr()

    @cached_property
    def no_load_voltage(self) -> np.ndarray:
        """What the slacks, taps and phase shifts alone give each node."""
        voltage = np.zeros(self.size, complex)
        voltage[self.slack_nodes] = self.slack_voltage
        rows = self._series_admittance[self.free_nodes]
        if len(self.free_nodes):
            voltage[self.free_nodes] = splu(rows[:, self.free_nodes].tocsc()).solve(-(rows @ voltage))
        return voltage

    @cached_property
    def mismatch_tolerance_mva(self) -> float:
        """The finest power balance that rounding allows: a very short branch makes it coarser."""
        return max(1e-10, 8 * float(np.finfo(float).eps * abs(self.admittance).sum(axis=1).max()))

    def power_into_network(self, voltage: np.ndarray) -> np.ndarray:
        """Return the power at each node, for voltages that are points by nodes."""
        return voltage * (self.admittance @ voltage.T).T.conj()

    @cached_property
    def _series_admittance(self) -> sparse.csr_array:
        ones = np.ones(len(self.series))
        drop = self._branch_matrix(1 / self.tap, -ones)
        return (drop.conj().T @ self._branch_matrix(self.series / self.tap, -self.series)).tocsr()

    def _branch_matrix(self, at_start: np.ndarray, at_end: np.ndarray) -> sparse.csr_array:
        rows = np.tile(np.arange(len(self.series)), 2)
        entries = (np.r_[at_start, at_end], (rows, np.r_[self.start, self.end]))
        return sparse.csr_array(entries, shape=(len(self.series), self.size))
