"""Power flow at the ports alone: `u = w + Z conj(s / u)`."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from netsim.conditions import Conditions
from validation.ports.gauges import Gauges
from validation.ports.laws import Laws
from validation.ports.network import PortNetwork

# This iteration is repelled by the low-voltage solutions, so what it settles on is the feeder's real state.
MOST_ITERATIONS, LAST_STEP = 100, 1e-11
# Each round takes in one more turn of the loads' reaction to the voltage. A slope only has to point the way.
SLOPE_ROUNDS = 4
DEAD_POWER = "there is power at a bus or phase with no supply"


@dataclass(frozen=True, eq=False)
class PortModel:
    """The feeder in one interval and at one position of its taps. Power is in MVA, and positive into the feeder.

    `open_voltage` and `open_phasors` are those with no current at any port. `shares` is sites by ports. The feeder's
    own power is `fixed_mva` by ports and `varying_mva` by the terms of `laws`, with one row or one for each point.
    """

    network: PortNetwork
    gauges: Gauges
    shares: sparse.csr_array
    laws: Laws
    open_voltage: np.ndarray
    open_phasors: np.ndarray
    fixed_mva: np.ndarray
    varying_mva: np.ndarray

    def solve(self, site_mva: np.ndarray, start: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Points by ports: their voltages, and their power there. NaN where the iteration does not settle."""
        constant = self.fixed_mva + (self.shares.T @ site_mva.T).T
        voltage = np.broadcast_to(self.open_voltage if start is None else start, constant.shape)
        with np.errstate(all="ignore"):
            for _ in range(MOST_ITERATIONS):
                before, voltage = voltage, self.next_voltage(voltage, self._power(constant, voltage))
                moving = np.abs(voltage / before - 1).max(axis=1, initial=0.0) > LAST_STEP
                if not moving.any():
                    break
            voltage[moving] = np.nan
            return voltage, self._power(constant, voltage)

    def next_voltage(self, voltage: np.ndarray, power: np.ndarray) -> np.ndarray:
        return self.open_voltage + self.network.rise((power / voltage).conj())

    def phasors(self, voltage: np.ndarray, power: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self.open_phasors + self.network.phasors((power / voltage).conj())

    def read(self, voltage: np.ndarray, power: np.ndarray, gauges: Gauges) -> np.ndarray:
        """At one point. A few gauges are read without finding all phasors."""
        if len(gauges) > len(self.open_phasors) / 8:
            return gauges.read(self.phasors(voltage, power))
        gauges, used = gauges.renumbered()
        return gauges.read(self.open_phasors[used] + self.network.transfer_to(used) @ (power / voltage).conj())

    def weakness(self, voltage: np.ndarray) -> np.ndarray:
        """By sites: about how far a MW moves the voltage there, as a share of it."""
        return self.shares @ np.abs(self.network.impedance.diagonal() / voltage**2)

    def reaction(self, voltage: np.ndarray) -> np.ndarray:
        """At one point: the change of each port's own power for a relative change of its voltage's size."""
        return self.laws.to_ports @ (self.varying_mva[0] * self.laws.slope(np.abs(voltage)))

    def slopes(self, voltage: np.ndarray, power: np.ndarray, phasors: np.ndarray, gauges: Gauges) -> np.ndarray:
        """At one point, gauges by sites: the change of each reading for a MW."""
        network, values = self.network, gauges.read(phasors)
        first, second = (np.where(phasors[at] == 0, np.inf, phasors[at]) for at in (gauges.first, gauges.second))
        direct = network.transfer_to(gauges.first) * (values / first)[:, None]
        if gauges.exponent.any():
            direct += network.transfer_to(gauges.second) * (values * gauges.exponent / second)[:, None]
        half = self.reaction(voltage) / 2
        by_conjugate, by_voltage = (half - power) / voltage**2, half.conj() / np.abs(voltage) ** 2
        weights = direct
        for _ in range(SLOPE_ROUNDS):
            weights = direct + network.through_impedance(weights.conj() * by_conjugate + weights * by_voltage)
        return (self.shares @ (weights / voltage.conj()).real.T).T

    def _power(self, constant: np.ndarray, voltage: np.ndarray) -> np.ndarray:
        if not len(self.laws):
            return constant
        return constant + (self.laws.to_ports @ (self.varying_mva * self.laws.factor(np.abs(voltage))).T).T


class Reduction(Protocol):
    """A feeder with some sites, ready to be reduced to its ports."""

    @property
    def uncovered(self) -> str:
        """What the feeder has that the ports leave out, as a reason for the user. Such a model can only steer."""

    def at(self, conditions: Conditions) -> PortModel:
        """For points that share their taps and their row of the profiles."""
