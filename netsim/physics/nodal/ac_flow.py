"""The exact AC power flow: Newton's method at one point, whose Jacobian then serves all the points that it can."""

import numpy as np
from scipy import sparse

from netsim.physics.interface import EVERY
from netsim.physics.nodal.admittances import Jacobian
from netsim.physics.nodal.flow import NodalFlow

MOST_NEWTON_STEPS, MOST_CHORD_STEPS = 25, 40
VOLTAGE_ACCURACY = 1e-10
# In pu. Far from a solution a whole step can jump to the one of low voltage.
LONGEST_STEP = 0.3


class AcFlow(NodalFlow):
    def _solve(self) -> None:
        circuit = self.circuit
        self.phasor = self._product(self._slack_voltage, lambda each: each.unloaded)
        self._mvar = np.zeros((len(self.phasor), len(circuit.held)))
        with np.errstate(all="ignore"):
            for setting in range(len(self._matrices)):
                left = np.flatnonzero(self._setting == setting)
                while len(left):
                    first, left = left[0], left[1:]
                    if (jacobian := self._newton(first)) is None:
                        self.phasor[first] = np.nan
                    else:
                        left = self._chord(left, first, jacobian)
        self.voltage_pu, self._current = abs(self.phasor), self._product(self.phasor, lambda each: each.ends.T)
        self._read_ends(self._current, self.voltage_pu)
        self.supply_mva = self.end_powers[:, 2 * circuit.branch_count :] @ circuit.in_area[circuit.slacks]

    def _newton(self, point: int) -> Jacobian | None:
        for _ in range(MOST_NEWTON_STEPS):
            try:
                jacobian = self._jacobian(point)
            except RuntimeError:  # singular
                return None
            if self._step(np.array([point]), jacobian)[0] <= VOLTAGE_ACCURACY:
                return jacobian
        return None

    def _chord(self, points: np.ndarray, solved: int, jacobian: Jacobian) -> np.ndarray:
        """From the solved point. Those whose steps stop shrinking are put back as they were, and returned."""
        free, before, active, last = self.circuit.free, self.phasor[points], points, np.full(len(points), np.inf)
        self.phasor[np.ix_(points, free)], self._mvar[points] = self.phasor[solved, free], self._mvar[solved]
        failed = np.zeros(len(self.phasor), bool)
        for _ in range(MOST_CHORD_STEPS):
            if not len(active):
                break
            size = self._step(active, jacobian)
            failed[active] = ~(size <= VOLTAGE_ACCURACY)
            going = (size > VOLTAGE_ACCURACY) & (size < last)
            active, last = active[going], size[going]
        self.phasor[failed], self._mvar[failed] = before[failed[points]], 0
        return np.flatnonzero(failed)

    def _step(self, points: np.ndarray, jacobian: Jacobian) -> np.ndarray:
        """Move points with the same taps, and return the size of each one's whole step."""
        phasor, held = self.phasor[points], self.circuit.held
        drawn = self._drawn_mva(abs(phasor), points)
        drawn[:, held] -= 1j * self._mvar[points]
        current = phasor @ self._matrices[self._setting[points[0]]].nodes.T + (drawn / phasor).conj()
        change, mvar = jacobian.solve(current, abs(phasor[:, held]) ** 2 - self.circuit.held_pu**2)
        size = abs(change).max(axis=1)
        share = np.minimum(LONGEST_STEP / size, 1)[:, None]
        self.phasor[points] -= share * change
        self._mvar[points] -= share * mvar
        return size

    def _jacobian(self, point: int) -> Jacobian:
        phasor, held, (constant, linear, square) = self.phasor[point], self.circuit.held, self.demand[:, point].conj()
        constant[held] += 1j * self._mvar[point]
        direct = square + linear / (2 * abs(phasor))
        crossed = -constant / phasor.conj() ** 2 - linear * phasor**2 / (2 * abs(phasor) ** 3)
        return Jacobian(self._matrices[self._setting[point]], phasor, direct, crossed, held)

    def excess_tangents(self, points: np.ndarray, limits: np.ndarray, nodes: slice | np.ndarray = EVERY) -> np.ndarray:
        """At a point with many voltages to watch, a solve for each node's MW and Mvar takes the place of theirs."""
        nodes, by_voltage = np.arange(len(self.circuit.area))[nodes], self.limits.on_voltage[limits]
        crowded = (np.bincount(points[by_voltage], minlength=len(self.phasor)) > 2 * len(nodes)) & self.solved
        tangents, own = np.empty((len(limits), len(nodes)), complex), ~(by_voltage & crowded[points])
        if own.any():
            tangents[own] = super().excess_tangents(points[own], limits[own], nodes)
        for point in np.flatnonzero(crowded).tolist():
            rows, phasor = np.flatnonzero(~own & (points == point)), self.phasor[point]
            current = np.equal.outer(nodes, np.arange(len(phasor))) / phasor.conj()
            change, at = self._jacobian(point).solve(np.r_[current, -1j * current])[0], self.limits.node[limits[rows]]
            per_pu, _ = self.limits.slopes(limits[rows], *self._readings(points[rows], limits[rows]))
            per_mw, per_mvar = np.split((change[:, at] / phasor[at]).real * abs(phasor[at]) * per_pu, 2)
            tangents[rows] = (per_mw + 1j * per_mvar).T
        return tangents

    def _tangents(self, points: np.ndarray, per_phasor: np.ndarray, per_end: np.ndarray) -> np.ndarray:
        """An end's power also follows its own phasor."""
        circuit = self.circuit
        weight, phasor = per_end * circuit.outward, self.phasor[points][:, circuit.end_node]
        shunt = 2 * (weight * self._by_point("end_shunt")[points]).real * phasor.conj()
        to_nodes = sparse.eye_array(len(circuit.area), format="csr")[circuit.end_node]
        direct = ((weight * self._current[points]).conj() + shunt) @ to_nodes
        return super()._tangents(points, per_phasor + direct, per_end)

    @property
    def _to_ends(self) -> slice:
        """They have no ideal transformer, so their series current is the impedance's."""
        return slice(self.circuit.branch_count, 2 * self.circuit.branch_count)

    def loss_mw(self) -> np.ndarray:
        in_series = abs(self._current[:, self._to_ends]) ** 2 * self._by_point("resistance")
        return in_series.sum(axis=1) + (self.voltage_pu**2 * self._by_point("branch_shunt").real).sum(axis=1)

    def loss_tangents(self) -> np.ndarray:
        per_current = np.zeros_like(self._current)
        per_current[:, self._to_ends] = 2 * self._by_point("resistance") * self._current[:, self._to_ends].conj()
        per_phasor = 2 * self._by_point("branch_shunt").real * self.phasor.conj()
        return self._adjoint(np.arange(len(per_current)), per_phasor, per_current)

    def loss_curvature(self) -> np.ndarray:
        voltage_pu = self.voltage_pu[:, self.circuit.end_node[self._to_ends]]
        return np.maximum(self._by_point("resistance"), 0) / voltage_pu**2

    def supply_tangents(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        per_end = np.zeros_like(self.end_powers[points])
        per_end[:, 2 * self.circuit.branch_count :] = part
        return self._tangents(np.arange(len(self.phasor))[points], np.zeros_like(self.phasor[points]), per_end)
