"""A circuit at one set of taps, as a linear map from the currents that drive it to what its meters read."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from netsim.physics.three_phase.circuit import OPEN, Circuit
from netsim.physics.three_phase.ports import Ports

# Up to this many meters times inputs, a table of all responses is quicker than the sparse factors.
MOST_TABULATED = 2_000_000
MOST_TABULATED_PORTS = 500
LEAST_PHASE_KV = 0.02


class Impedances:
    """A *drive* has the current into each port beside that of its nominal admittance, then each source's pu.

    Drives, voltages and weights have a row for each point. Weights are on complex values: they stand for the real part
    of their product with them.
    """

    def __init__(self, circuit: Circuit, ports: Ports, taps: np.ndarray) -> None:
        self._circuit, self._ports = circuit, ports
        self.pin_currents = sparse.csr_array(circuit.primitive(taps) @ circuit.at_pins)
        unloaded = circuit.at_pins.T @ self.pin_currents + sparse.diags_array(np.where(circuit.area < 0, 1e3 * OPEN, 0))
        matrix = unloaded + ports.across.T @ (ports.nominal[:, None] * ports.across)
        self._free = (
            _together(circuit, unloaded) if circuit.in_balance else sparse.eye_array(circuit.size, format="csr")
        )
        self._factors = splu(sparse.csc_array(self._free.T.conj() @ matrix @ self._free))

    def voltages(self, drive: np.ndarray) -> np.ndarray:
        # A stiff source's current is huge. Solved apart, its rounding does not stir up an iteration.
        count = len(self._ports)
        return self._solved(drive[:, :count] @ self._ports.across) + drive[:, count:] @ self._of_sources

    @cached_property
    def _of_sources(self) -> np.ndarray:
        return self._solved(self._circuit.norton)

    def _solved(self, currents: np.ndarray) -> np.ndarray:
        return np.asarray(self._free @ self._factors.solve(np.asarray(currents @ self._free.conj(), complex).T)).T

    def per_current(self, per_voltage: np.ndarray) -> np.ndarray:
        """Weights on the joints' voltages, as weights on currents into the joints."""
        return (self._free.conj() @ self._factors.solve(np.asarray(per_voltage @ self._free, complex).T, "T")).T

    def per_drive(self, per_voltage: np.ndarray) -> np.ndarray:
        return np.hstack([self.per_current(per_voltage) @ self._ports.across.T, per_voltage @ self._of_sources.T])

    def at_ports(self, drive: np.ndarray) -> np.ndarray:
        if self._among_ports is None:
            return np.asarray(self.voltages(drive) @ self._ports.across.T)
        return drive @ self._among_ports

    def from_ports(self, per_port_voltage: np.ndarray) -> np.ndarray:
        """Weights on the ports' voltages, as weights on their currents."""
        if self._among_ports is None:
            return self.per_drive(per_port_voltage @ self._ports.across)[:, : len(self._ports)]
        return per_port_voltage @ self._among_ports[: len(self._ports)].T

    def network(self, *roles: str) -> sparse.csr_array:
        """The admittance matrix of the elements in these roles."""
        chosen = np.flatnonzero(np.isin(self._circuit.role, roles))
        return sparse.csr_array(self._circuit.at_pins[chosen].T @ self.pin_currents[chosen])

    @cached_property
    def branches(self) -> sparse.csr_array:
        return self.network("branch")

    @cached_property
    def passive(self) -> sparse.csr_array:
        return self.network("branch", "shunt")

    def tabulated(self, meters: sparse.csr_array) -> np.ndarray | None:
        """Meters by inputs, unless that would be large."""
        inputs = len(self._ports) + len(self._circuit.norton)
        if max(meters.shape) * inputs > MOST_TABULATED or inputs > MOST_TABULATED_PORTS:
            return None
        return np.ascontiguousarray(meters @ self.voltages(np.eye(inputs)).T)

    @cached_property
    def _among_ports(self) -> np.ndarray | None:
        return None if (table := self.tabulated(self._ports.across)) is None else np.ascontiguousarray(table.T)


def _together(circuit: Circuit, unloaded: sparse.sparray) -> sparse.csr_array:
    """Joints by buses: each bus's voltages are one number times those that it has with no load."""
    voltage = splu(sparse.csc_array(unloaded)).solve(circuit.norton.sum(axis=0))
    live = np.flatnonzero(abs(voltage) > LEAST_PHASE_KV)
    return sparse.csr_array(
        (voltage[live], (live, np.unique(circuit.bus_of_joint[live], return_inverse=True)[1])),
        (circuit.size, len(set(circuit.bus_of_joint[live]))),
    )


class Metered(Impedances):
    """`meters` are sums over the joints' voltages, followed by the pins' currents."""

    def __init__(self, circuit: Circuit, ports: Ports, taps: np.ndarray, meters: sparse.csr_array) -> None:
        super().__init__(circuit, ports, taps)
        self.meters = sparse.csr_array(meters[:, : circuit.size] + meters[:, circuit.size :] @ self.pin_currents)
        self._table = self.tabulated(self.meters)

    @property
    def cells(self) -> int:
        """About how many numbers it holds."""
        return self._factors.nnz + self.meters.nnz + (0 if self._table is None else self._table.size)

    def read(self, drive: np.ndarray, meters: np.ndarray) -> np.ndarray:
        """Points by these meters."""
        if self._table is None:
            return np.asarray(self.voltages(drive) @ self.meters[meters].T)
        return drive @ self._table[meters].T

    def rows(self, meters: np.ndarray) -> np.ndarray:
        """These meters by inputs."""
        if self._table is not None:
            return self._table[meters]
        distinct, which = np.unique(meters, return_inverse=True)
        return self.per_drive(self.meters[distinct].toarray())[which]
