"""The linear part of a circuit: how its ports' voltages and the phasors that limits bound follow from port currents."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# Up to so many ports, and so many values from ports to phasors, dense matrices are quicker and fit in memory.
MOST_DENSE_PORTS = 600
MOST_DENSE_CELLS = 4_000_000
# Of networks at different taps.
MOST_KEPT = 32


def holding(
    admittance: sparse.sparray, inject: sparse.csr_array, held: np.ndarray
) -> tuple[sparse.sparray, sparse.csr_array]:
    """The same equations, but each of the `held` parts of the state equals its right-hand side, whatever flows."""
    is_held = np.isin(np.arange(admittance.shape[0]), held)
    free = sparse.diags_array(1.0 * ~is_held)
    return free @ admittance + sparse.diags_array(1.0 * is_held), (free @ inject).tocsr()


class PortNetwork:
    """The circuit's state x obeys `admittance @ x = inject @ currents`, on top of its state with no current.

    `across @ x` are the ports' voltages and `measured @ x` the phasors. Arguments and results have a row per point.
    """

    def __init__(
        self,
        admittance: sparse.sparray,
        inject: sparse.csr_array,
        across: sparse.csr_array,
        measured: sparse.csr_array,
    ) -> None:
        self._factors = splu(sparse.csc_array(admittance, dtype=complex))
        self._inject, self.across, self.measured = inject.astype(complex), across, measured
        self.ports = across.shape[0]
        self.is_dense = self.ports <= MOST_DENSE_PORTS and self.ports * measured.shape[0] <= MOST_DENSE_CELLS

    def state(self, sources: np.ndarray) -> np.ndarray:
        """For a right-hand side of the circuit's equations."""
        return self._factors.solve(sources.astype(complex))

    def moved(self, currents: np.ndarray) -> np.ndarray:
        """The change of state, with a column per point."""
        return self._factors.solve(self._inject @ currents.T)

    @cached_property
    def impedance(self) -> np.ndarray:
        return self.across @ self._per_port

    @cached_property
    def transfer(self) -> np.ndarray:
        """Phasors by ports."""
        return self.measured @ self._per_port

    @cached_property
    def transfer_size(self) -> np.ndarray:
        return np.abs(self.transfer)

    def rise(self, currents: np.ndarray) -> np.ndarray:
        return currents @ self.impedance.T if self.is_dense else (self.across @ self.moved(currents)).T

    def phasors(self, currents: np.ndarray) -> np.ndarray:
        return currents @ self.transfer.T if self.is_dense else (self.measured @ self.moved(currents)).T

    def transfer_to(self, phasors: np.ndarray) -> np.ndarray:
        return self.transfer[phasors] if self.is_dense else self._backwards(self.measured[phasors].toarray())

    def through_impedance(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self.impedance if self.is_dense else self._backwards(weights @ self.across)

    def _backwards(self, weights: np.ndarray) -> np.ndarray:
        return self._factors.solve(weights.T.astype(complex), trans="T").T @ self._inject

    @cached_property
    def _per_port(self) -> np.ndarray:
        return np.ascontiguousarray(self._factors.solve(self._inject.toarray()))
