"""The two lossless approximations. In a tree they are those of the radial physics."""

import numpy as np

from netsim.physics.interface import EVERY
from netsim.physics.nodal.admittances import Jacobian
from netsim.physics.nodal.flow import NodalFlow


class LinDistFlow(NodalFlow):
    """One Newton step from the unloaded network, with squared voltages. Everything draws what it would there."""

    def _solve(self) -> None:
        circuit = self.circuit
        self.phasor = self._product(self._slack_voltage, lambda each: each.unloaded)
        self._jacobians: dict[tuple[int, bytes], Jacobian] = {}
        drawing_at, held = self._drawing_at(), self._held
        drawn, change = self._drawn_mva(drawing_at), np.zeros_like(self.phasor)
        lacking = circuit.held_pu[: len(held)] ** 2 - abs(self.phasor[:, held]) ** 2
        _, first, alike = np.unique(np.c_[self._setting, self._slack_voltage], True, True, axis=0)
        for number, point in enumerate(first):
            rows = alike == number
            change[rows], mvar = self._jacobian(point).solve(-(drawn / self.phasor)[rows].conj(), lacking[rows])
            drawn[np.ix_(rows, held)] -= 1j * mvar
        squared = abs(self.phasor) ** 2 + 2 * (self.phasor.conj() * change).real
        self.voltage_pu, self.supply_mva = np.sqrt(np.where(squared > 0, squared, np.nan)), drawn @ circuit.in_area
        self._read_ends(self._product(self.phasor + change, lambda each: each.ends.T), drawing_at)

    def _drawing_at(self) -> np.ndarray:
        return abs(self.phasor)

    @property
    def _held(self) -> np.ndarray:
        return self.circuit.held

    def _jacobian(self, point: int) -> Jacobian:
        setting, nothing = self._setting[point], np.zeros(self.phasor.shape[1])
        if (key := (setting, self._slack_voltage[point].tobytes())) not in self._jacobians:
            self._jacobians[key] = Jacobian(self._matrices[setting], self.phasor[point], nothing, nothing, self._held)
        return self._jacobians[key]

    def loss_mw(self) -> np.ndarray:
        return np.zeros(len(self.phasor))

    def loss_tangents(self) -> np.ndarray:
        return np.zeros_like(self.phasor)

    def loss_curvature(self) -> np.ndarray:
        return np.zeros((len(self.phasor), self.circuit.branch_count))

    def supply_tangents(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        nothing = np.zeros_like(self.phasor[points]), np.zeros_like(self.end_powers[points])
        return self._adjoint(np.arange(len(self.phasor))[points], *nothing, -part.imag) - part


class DcFlow(LinDistFlow):
    """Active power alone, with every bus at its nominal voltage. No voltage limit ever binds."""

    with_end_shunts = False

    def _solve(self) -> None:
        self.demand = self.demand.real + 0j
        super()._solve()
        self.voltage_pu, self.end_powers = self._drawing_at(), self.end_powers.real + 0j

    def _drawing_at(self) -> np.ndarray:
        return np.ones(self.phasor.shape)

    @property
    def _held(self) -> np.ndarray:
        return self.circuit.held[:0]

    def excess_of(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return np.where(self.limits.on_voltage[limits], -1.0, super().excess_of(points, limits))

    def response(self, point: int, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        squared, power = super().response(point, nodes)
        return 0 * squared, power.real + 0j

    def supply_tangents(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        return np.full(self.phasor[points].shape, -part.real + 0j)

    def _tangents(self, points: np.ndarray, per_phasor: np.ndarray, per_end: np.ndarray) -> np.ndarray:
        return super()._tangents(points, 0 * per_phasor, per_end.real).real + 0j
