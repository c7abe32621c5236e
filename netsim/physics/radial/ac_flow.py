"""The exact AC power flow, by backward and forward sweeps."""

from functools import cached_property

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
        constant, linear, square = (np.conj(part, order="F") for part in state.demand)
        impedance, slack_voltage = np.asfortranarray(state.impedance), np.asfortranarray(state.slack_voltage, complex)
        self._constant, self._linear, self._admittance = constant - injection.conj(), linear, square
        self._by_current = linear.any()
        phasor = np.full(injection.shape, slack_voltage, order="F")
        with np.errstate(all="ignore"):
            for _ in range(MOST_SWEEPS):
                current = radial.tree.sum_downstream(self._drawn(phasor))
                phasor, change = radial.tree.sum_from_root(impedance * current), phasor
                change -= np.subtract(slack_voltage, phasor, out=phasor)
                if not _exceeds(change, VOLTAGE_ACCURACY):
                    break
        failed = ~(abs(change).max(axis=1) <= 2 * VOLTAGE_ACCURACY)
        phasor[failed] = current[failed] = np.nan
        self._phasor, self._current = phasor, current
        self.voltage = abs(phasor)
        self.series_power = phasor[:, radial.tree.parent] * current.conj()

    def _drawn(self, phasor: np.ndarray) -> np.ndarray:
        # Dividing by a real number is several times quicker than by a complex one.
        current = self._constant * (1 / (phasor.real**2 + phasor.imag**2))
        current += self._admittance + self._linear / abs(phasor) if self._by_current else self._admittance
        current *= phasor
        return current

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
        tree = self.radial.tree
        impedance, direct, crossed, per_mva = (
            of_points(each, points) for each in (self.state.impedance, *self._responses)
        )
        weight = first = tree.sum_from_root(per_current - impedance * tree.sum_downstream(per_phasor))
        # Each point is scaled to a size of one, so that one accuracy serves all.
        size = np.maximum(abs(first).max(axis=1, keepdims=True), np.finfo(float).tiny)
        first *= 1 / size
        for _ in range(MOST_SWEEPS):
            response = crossed * weight
            np.conj(response, out=response)
            response += direct * weight
            drop = tree.sum_downstream(response)
            drop *= impedance
            weight, last = tree.sum_from_root(drop), weight
            if not _exceeds(np.subtract(first, weight, out=weight) - last, TANGENT_ACCURACY):
                break
        return weight * size * per_mva

    @cached_property
    def _responses(self) -> tuple[np.ndarray, ...]:
        """How the current drawn at a node follows its phasor, its phasor's conjugate, and the power injected."""
        inverse = self._phasor * self.voltage**-2
        direct, crossed = self._admittance, -self._constant * inverse**2
        if self._by_current:
            half = self._linear / (2 * self.voltage)
            direct, crossed = direct + half, crossed - half * self._phasor * inverse
        return direct, crossed, -inverse


def _exceeds(values: np.ndarray, bound: float) -> bool:
    """Whether any real or imaginary part does, either way. That is much quicker to tell than for magnitudes."""
    parts = values.ravel("K").view(float)
    return bool(np.fmax.reduce(parts, initial=0) > bound or np.fmin.reduce(parts, initial=0) < -bound)
