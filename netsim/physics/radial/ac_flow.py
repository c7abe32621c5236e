"""The exact AC power flow, by backward and forward sweeps."""

import numpy as np

from netsim.physics.interface import EVERY
from netsim.physics.radial.flow import RadialFlow
from netsim.physics.radial.radial_feeder import of_points

MOST_SWEEPS = 200
VOLTAGE_ACCURACY = 1e-10
TANGENT_ACCURACY = 1e-6


class AcFlow(RadialFlow):
    def _solve(self, injection: np.ndarray) -> None:
        radial, state = self.radial, self.state
        constant, linear, square = (part.conj() for part in state.demand)
        self._constant, self._linear, self._admittance = constant - injection.conj(), linear, square
        self._by_current = linear.any()
        phasor = np.broadcast_to(state.slack_voltage.astype(complex), injection.shape)
        with np.errstate(all="ignore"):
            for _ in range(MOST_SWEEPS):
                current = radial.tree.sum_downstream(self._drawn(phasor))
                phasor, last = state.slack_voltage - radial.tree.sum_from_root(state.impedance * current), phasor
                change = _largest(phasor - last)
                if not (change > VOLTAGE_ACCURACY).any():
                    break
        phasor[~(change <= VOLTAGE_ACCURACY)] = np.nan
        self._phasor, self._current = phasor, current
        self.voltage = abs(phasor)
        self.series_power = phasor[:, radial.tree.parent] * current.conj()

    def _drawn(self, phasor: np.ndarray) -> np.ndarray:
        # Dividing by a real number is several times quicker than by a complex one.
        current = (self._constant * (1 / (phasor.real**2 + phasor.imag**2)) + self._admittance) * phasor
        return current + self._linear * phasor / abs(phasor) if self._by_current else current

    def end_power(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        phasor, current = self._at_end(points, limits)
        return phasor * current.conj()

    def loss_mw(self) -> np.ndarray:
        return (
            abs(self._current) ** 2 * self.state.impedance.real + self.voltage**2 * self.state.branch_shunt.real
        ).sum(axis=1)

    def loss_tangents(self) -> np.ndarray:
        per_phasor = 2 * self.state.branch_shunt.real * self._phasor.conj()
        return self._adjoint(EVERY, per_phasor, 2 * self.state.impedance.real * self._current.conj())

    def loss_curvature(self) -> np.ndarray:
        return np.maximum(self.state.impedance.real, 0) / self.voltage**2

    def supply_tangents(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        roots, per_current = self.radial.tree.roots, np.zeros_like(self._phasor[points])
        per_current[:, roots] = part * of_points(self.state.slack_voltage, points)[..., roots]
        return self._adjoint(points, np.zeros_like(per_current), per_current)

    def _at_end(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = self.limits
        phasor = self._phasor[points, table.node[limits]]
        return phasor, self._current[points, table.branch[limits]] + self.end_shunt(points, limits) * phasor

    def _tangents(
        self, points: np.ndarray, limits: np.ndarray, per_voltage: np.ndarray, per_power: np.ndarray
    ) -> np.ndarray:
        table = self.limits
        phasor, current = self._at_end(points, limits)
        per_current = per_power * phasor.conj()
        per_phasor = (
            per_voltage * phasor.conj() / abs(phasor)
            + (per_power * current).conj()
            + per_current * self.end_shunt(points, limits)
        )
        return self._adjoint(
            points, self._placed(table.node[limits], per_phasor), self._placed(table.branch[limits], per_current)
        )

    def _adjoint(self, points: np.ndarray | slice, per_phasor: np.ndarray, per_current: np.ndarray) -> np.ndarray:
        """Tangents of Re(per_phasor . phasor + per_current . current), by running the sweeps' derivative backwards."""
        tree, impedance, phasor = self.radial.tree, of_points(self.state.impedance, points), self._phasor
        # How the current drawn at a node follows its phasor, and the conjugate of its phasor.
        direct = (self._admittance + self._linear / (2 * self.voltage))[points]
        crossed = (-self._constant / phasor.conj() ** 2 - self._linear * phasor**2 / (2 * self.voltage**3))[points]
        weight = first = tree.sum_from_root(per_current - impedance * tree.sum_downstream(per_phasor))
        accuracy = TANGENT_ACCURACY * _largest(first)
        for _ in range(MOST_SWEEPS):
            response = direct * weight + (crossed * weight).conj()
            weight, last = first - tree.sum_from_root(impedance * tree.sum_downstream(response)), weight
            if not (_largest(weight - last) > accuracy).any():
                break
        return -weight / phasor[points].conj()


def _largest(values: np.ndarray) -> np.ndarray:
    """Each row's largest real or imaginary part, which is much quicker to find than its largest magnitude."""
    return abs(np.ascontiguousarray(values).view(float)).max(axis=1)
