"""An unbalanced network at one set of taps, as a linear map from what drives it to its monitored quantities.

A *drive* holds the current into each port beside that of its nominal admittance, and then each source's pu. The node
voltages follow from one sparse factorisation of the admittance matrix. Sensitivities use the transposed maps, which
carry *weights* backwards: a weight w on a complex value x stands for Re(w x). All arrays have a row for each point.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, spilu, splu

from netsim.physics.three_phase.feeder import OPEN, Ports, ThreePhaseFeeder

# Up to this many quantities times inputs, a table of all responses is quicker than the sparse factors.
MOST_TABULATED = 2_000_000
MOST_TABULATED_PORTS = 500
LEAST_PHASE_KV = 0.02

Weighted = list[tuple[np.ndarray, np.ndarray]]
"""Some terms of a sum, each with a quantity and a weight for every row."""


class Impedances:
    def __init__(self, feeder: ThreePhaseFeeder, ports: Ports, taps: np.ndarray) -> None:
        self._feeder = feeder
        self._ports = ports
        self.end_currents = sparse.csr_array(feeder.primitive(taps) @ feeder.at_ends)
        unloaded = feeder.at_ends.T @ self.end_currents + sparse.diags_array(np.where(feeder.area < 0, 1e3 * OPEN, 0))
        matrix = unloaded + ports.across.T @ (ports.nominal[:, None] * ports.across)
        self._free = _together(feeder, unloaded) if feeder.in_balance else sparse.eye_array(feeder.size, format="csr")
        self._matrix = sparse.csc_array(self._free.T.conj() @ matrix @ self._free if feeder.in_balance else matrix)
        self._factors = _factorised(self._matrix)
        self._across = sparse.csr_array(ports.across @ self._free)
        self._into = sparse.csr_array(self._across.T.conj())

    def voltages(self, drive: np.ndarray) -> np.ndarray:
        # A stiff source's current is huge. Solved apart, its rounding does not stir up an iteration.
        return self._driven(self._free, drive) + drive[:, len(self._ports) :] @ self._of_sources

    def at_ports(self, drive: np.ndarray) -> np.ndarray:
        if self._among_ports is None:
            return self._driven(self._across, drive) + drive[:, len(self._ports) :] @ self._ports_of_sources
        return drive @ self._among_ports

    def per_current(self, per_voltage: np.ndarray) -> np.ndarray:
        """Turn weights on the nodes' voltages into weights on currents into the nodes."""
        return (self._free.conj() @ self._transposed.solve(np.asarray(per_voltage @ self._free, complex).T)).T

    def per_port(self, per_voltage: np.ndarray) -> np.ndarray:
        """Turn weights on the nodes' voltages into weights on the ports' currents."""
        return self.per_current(per_voltage) @ self._ports.across.T

    def from_ports(self, per_port_voltage: np.ndarray) -> np.ndarray:
        """Turn weights on the ports' voltages into weights on their currents."""
        if self._among_ports is None:
            into, across = self._backwards
            return np.ascontiguousarray((across @ self._transposed.solve(into @ per_port_voltage.T)).T)
        return per_port_voltage @ self._among_ports[: len(self._ports)].T

    @cached_property
    def usual_kv(self) -> np.ndarray:
        """The nodes' voltages with the sources at their mean, and each port at its nominal admittance."""
        return np.asarray(self._feeder.source_pu.mean(axis=0) @ self._of_sources)

    @cached_property
    def branches(self) -> sparse.csr_array:
        """The admittance matrix of the branches alone."""
        return self._admittances("branch")

    @cached_property
    def branches_and_shunts(self) -> sparse.csr_array:
        return self._admittances("branch", "shunt")

    def _admittances(self, *roles: str) -> sparse.csr_array:
        chosen = np.flatnonzero(np.isin(self._feeder.role, roles))
        return sparse.csr_array(self._feeder.at_ends[chosen].T @ self.end_currents[chosen])

    def _driven(self, rows: sparse.csr_array, drive: np.ndarray) -> np.ndarray:
        """Return these sums over the unknowns, for the ports' part of a drive."""
        currents = np.asarray(self._into @ drive[:, : len(self._ports)].T, complex)
        return np.ascontiguousarray((rows @ self._factors.solve(currents)).T)

    @cached_property
    def _transposed(self) -> SuperLU:
        """Factors of their own are quicker than a transposed solve."""
        return _factorised(sparse.csc_array(self._matrix.T))

    @cached_property
    def _backwards(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        return self._into.conj(), self._across.conj()

    @cached_property
    def _of_sources(self) -> np.ndarray:
        currents = np.asarray(self._feeder.norton @ self._free.conj(), complex)
        return np.asarray(self._free @ self._factors.solve(currents.T)).T

    @cached_property
    def _ports_of_sources(self) -> np.ndarray:
        return np.asarray(self._of_sources @ self._ports.across.T)

    def _tabulated(self, quantities: sparse.csr_array) -> np.ndarray | None:
        """Return these quantities by the entries of a drive, unless that would be large."""
        inputs = len(self._ports) + len(self._feeder.norton)
        if max(quantities.shape) * inputs > MOST_TABULATED or inputs > MOST_TABULATED_PORTS:
            return None
        return np.ascontiguousarray(quantities @ self.voltages(np.eye(inputs)).T)

    @cached_property
    def _among_ports(self) -> np.ndarray | None:
        return None if (table := self._tabulated(self._ports.across)) is None else np.ascontiguousarray(table.T)


class MonitoredImpedances(Impedances):
    """Each monitored quantity is given as a sum over the nodes' voltages, followed by the ends' currents.

    `quantities` has them as sums over the voltages alone.
    """

    def __init__(self, feeder: ThreePhaseFeeder, ports: Ports, taps: np.ndarray, given: sparse.csr_array) -> None:
        super().__init__(feeder, ports, taps)
        self.quantities = sparse.csr_array(given[:, : feeder.size] + given[:, feeder.size :] @ self.end_currents)
        self._table = self._tabulated(self.quantities)

    @property
    def cells(self) -> int:
        """About how many numbers it holds."""
        return 4 * self._factors.nnz + self.quantities.nnz + (0 if self._table is None else self._table.size)

    def state(self, drive: np.ndarray) -> np.ndarray:
        """Return what the quantities are read from: the drive where they are tabulated, or else the voltages."""
        return self.voltages(drive) if self._table is None else drive

    def read(self, state: np.ndarray, quantities: np.ndarray) -> np.ndarray:
        """Return points by these quantities."""
        if self._table is None:
            return np.asarray(self.quantities[quantities] @ state.T).T
        return state @ self._table[quantities].T

    def read_pairs(self, state: np.ndarray, points: np.ndarray, quantities: np.ndarray) -> np.ndarray:
        """Return each quantity at its own row of `state`."""
        if self._table is not None:
            return np.asarray(np.einsum("ij,ij->i", self._table[quantities], state[points]))
        rows = self.quantities[quantities]
        rows.data = rows.data * state[points.repeat(np.diff(rows.indptr)), rows.indices]
        return np.asarray(rows.sum(axis=1))

    def per_port_of(self, weighted: Weighted) -> np.ndarray:
        """Turn weights on quantities into weights on the ports' currents."""
        if self._table is None:
            return np.ascontiguousarray(self.per_port(self.per_voltage_of(weighted)))
        return np.asarray(sum(weight[:, None] * self._table[each, : len(self._ports)] for each, weight in weighted))

    def per_voltage_of(self, weighted: Weighted) -> np.ndarray:
        """Turn weights on quantities into weights on the nodes' voltages."""
        quantities, weights = (np.column_stack(each) for each in zip(*weighted, strict=True))
        ends = np.arange(0, weights.size + 1, len(weighted))
        rows = sparse.csr_array((weights.ravel(), quantities.ravel(), ends), (len(weights), self.quantities.shape[0]))
        return np.asarray((rows @ self.quantities).toarray())


def _factorised(matrix: sparse.csc_array) -> SuperLU:
    """A feeder's matrix has a symmetric pattern and hardly any loops, so in this order its factors stay as sparse.

    With nothing dropped, these are the factors of `splu`, which reserves fifteen times the memory for them.
    """
    options = {"SymmetricMode": True, "ILU_DropRule": 0}
    return spilu(matrix, 0, 2, None, "MMD_AT_PLUS_A", 0.1, relax=1, panel_size=1, options=options)


def _together(feeder: ThreePhaseFeeder, unloaded: sparse.sparray) -> sparse.csr_array:
    """Return nodes by buses, such that each bus's voltages are one number times those that it has with no load."""
    voltage = splu(sparse.csc_array(unloaded)).solve(feeder.norton.sum(axis=0))
    live = np.flatnonzero(abs(voltage) > LEAST_PHASE_KV)
    buses, bus = np.unique(feeder.bus_of_node[live], return_inverse=True)
    return sparse.csr_array((voltage[live], (live, bus)), (feeder.size, len(buses)))
