"""What the power flows on an admittance matrix share, and the two that have no losses.

With Y the matrix of the series branches, y the shunts and s the injections, the current that leaves each free node is

    Y V + y V - conj(s / V) = 0

LinDistFlow is one Newton step on this from the unloaded network, with squared voltages, and `dc` is its active part.
In a tree they are those of the radial physics. Sensitivities come from the transposed Jacobian at each point.
"""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.physics.flow import Coordinates, SolvedFlow
from netsim.physics.injections import EVERY, InjectionLaw
from netsim.physics.nodal.admittances import Admittances, Jacobian
from netsim.physics.nodal.feeder import NodalFeeder

MOST_FEEDBACK_STEPS = 100
SENSITIVITY_ACCURACY = 1e-7


class NodalFlow(SolvedFlow):
    phasor: np.ndarray
    """The voltages at which sensitivities are taken. They start as those of the unloaded network."""
    end_powers: np.ndarray
    """The power that flows away from the grid, points by ends."""
    _voltage_pu: np.ndarray
    _supply_mva: np.ndarray

    def __init__(self, nodal: NodalFeeder, law: InjectionLaw, conditions: Conditions, given: Coordinates) -> None:
        super().__init__(nodal, law, conditions, given)
        self.nodal = nodal
        taps = conditions.taps if nodal.tapped else np.zeros((len(conditions), 1))
        distinct, self._setting = np.unique(taps, return_inverse=True, axis=0)
        self._matrices = [nodal.at(each) for each in distinct]
        self._shunt = nodal.node_shunt + self._by_point("branch_shunt")
        self._source_phasor = self._source_pu(nodal.source_pu) * np.exp(1j * nodal.source_angle)
        self.injections = self._injections()
        self.phasor = self._product(self._source_phasor, lambda each: each.unloaded)
        self._solve()

    @property
    def voltage_pu(self) -> np.ndarray:
        return self._voltage_pu

    @property
    def supply_mva(self) -> np.ndarray:
        return self._supply_mva

    def monitored(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.voltage_pu[points, self.limits.node[limits]], self.end_powers[points, self.limits.branch[limits]]

    def response(self, point: int, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a row for a MW at each of `nodes`: the change of every squared voltage, and of every end's power."""
        phasor = self.phasor[point]
        injected = np.equal.outer(nodes, np.arange(len(phasor))) * 1.0
        change = self._jacobian(point).solve(injected / phasor.conj())[0]
        power = self._entering(phasor, change @ self._matrices[self._setting[point]].ends.T)
        power[:, self.nodal.slack_ends] -= injected[:, self.nodal.slacks]
        squared = 2 * (phasor.conj() * change).real
        return (0 * squared, power.real + 0j) if self.is_dc else (squared, power)

    @abstractmethod
    def _solve(self) -> None: ...

    @abstractmethod
    def _jacobian(self, point: int) -> Jacobian: ...

    def _entering_mva(self) -> pd.DataFrame:
        power = (self.nodal.outward * self.end_powers)[:, : self.nodal.branch_count]
        return pd.DataFrame(power, columns=self.nodal.ratings.element.to_numpy())

    def _by_point(self, name: str) -> np.ndarray:
        """Return this attribute of the matrices at each point's taps."""
        return np.array([getattr(each, name) for each in self._matrices], ndmin=2)[self._setting]

    def _product(self, values: np.ndarray, matrix: Callable[[Admittances], np.ndarray]) -> np.ndarray:
        """Multiply each point's row by the matrix at its own taps."""
        parts = [values[self._setting == number] @ matrix(each) for number, each in enumerate(self._matrices)]
        return np.vstack(parts)[np.argsort(np.argsort(self._setting, kind="stable"))]

    def _drawn_mva(self) -> np.ndarray:
        drawn = self._shunt.conj() * self.place_voltage**2 - self.injections.mva(self.place_voltage)
        return drawn.real + 0j if self.is_dc else drawn

    def _entering(self, phasor: np.ndarray, current: np.ndarray) -> np.ndarray:
        return self.nodal.outward * phasor[..., self.nodal.end_node] * current.conj()

    def _end_powers(self, current: np.ndarray) -> np.ndarray:
        """Add to the series currents what the ends' own shunts draw, and at a slack all that its node draws."""
        nodal = self.nodal
        power = self._entering(self.phasor, current)
        if not self.is_dc:
            power += nodal.outward * self._by_point("end_shunt").conj() * self.place_voltage[:, nodal.end_node] ** 2
        power[:, nodal.slack_ends] += self._drawn_mva()[:, nodal.slacks]
        return power.real + 0j if self.is_dc else power

    def _at_places(
        self, points: np.ndarray, limits: np.ndarray, per_pu: np.ndarray, per_power: np.ndarray
    ) -> np.ndarray:
        rows = np.arange(len(limits))
        node = self.limits.node[limits]
        per_phasor = np.zeros((len(rows), self.phasor.shape[1]), complex)
        per_phasor[rows, node] = per_pu * self.phasor[points, node].conj() / self.voltage_pu[points, node]
        per_end = np.zeros((len(rows), self.end_powers.shape[1]), complex)
        per_end[rows, self.limits.branch[limits]] = per_power
        found = self._through_ends(points, per_phasor, per_end)
        return found.real + 0j if self.is_dc else found

    def _through_ends(self, points: np.ndarray, per_phasor: np.ndarray, per_end: np.ndarray) -> np.ndarray:
        """Return the sensitivity of Re(per_phasor . V) plus the dot product of `per_end` and the ends' powers."""
        per_current = per_end * self.nodal.outward * self.phasor[points][:, self.nodal.end_node].conj()
        return self._adjoint(points, per_phasor, per_current)

    def _adjoint(
        self, points: np.ndarray, per_phasor: np.ndarray, per_current: np.ndarray, per_mvar: float = 0.0
    ) -> np.ndarray:
        """Return the sensitivity of Re(per_phasor . V + per_current . the ends' currents) + per_mvar . q."""
        weight = np.full(per_phasor.shape, np.nan, complex)
        for point in np.unique(points[self.solved[points]]):
            rows = points == point
            through_ends = per_current[rows] @ self._matrices[self._setting[point]].ends
            weight[rows] = self._adjoint_at(point, per_phasor[rows] + through_ends, per_mvar)
        weight[:, self.nodal.slacks] = -per_current[:, self.nodal.slack_ends]
        with np.errstate(invalid="ignore"):
            return weight / self.phasor[points].conj()

    def _adjoint_at(self, point: int, per_phasor: np.ndarray, per_mvar: float) -> np.ndarray:
        jacobian = self._jacobian(point)
        weight = jacobian.adjoint(per_phasor, per_mvar)
        phasor = self.phasor[[point]]
        if (feedback := self.injections.feedback(phasor, np.full(len(weight), point))) is None:
            return weight
        accuracy = SENSITIVITY_ACCURACY * abs(weight).max(axis=1, keepdims=True)
        for _ in range(MOST_FEEDBACK_STEPS):
            before = weight
            weight = jacobian.adjoint(per_phasor + feedback.step(weight / phasor.conj()), per_mvar)
            if not (abs(weight - before) > accuracy).any():
                break
        return weight


class NodalLinearFlow(NodalFlow):
    """LinDistFlow, in which everything draws what it would in the unloaded network."""

    def _solve(self) -> None:
        self.place_voltage = np.ones(self.phasor.shape) if self.is_dc else abs(self.phasor)
        self._held = held = self.nodal.held[: 0 if self.is_dc else None]
        # Points with the same taps and sources have the same Jacobian.
        unloaded = np.c_[self._setting, self._source_phasor]
        _, first, self._alike = np.unique(unloaded, return_index=True, return_inverse=True, axis=0)
        nothing = np.zeros(self.phasor.shape[1])
        self._jacobians = [
            Jacobian(self._matrices[self._setting[point]], self.phasor[point], nothing, nothing, held)
            for point in first
        ]
        drawn = self._drawn_mva()
        lacking = self.nodal.held_pu[: len(held)] ** 2 - abs(self.phasor[:, held]) ** 2
        change = np.zeros_like(self.phasor)
        for number, jacobian in enumerate(self._jacobians):
            rows = self._alike == number
            change[rows], mvar = jacobian.solve(-(drawn[rows] / self.phasor[rows]).conj(), lacking[rows])
            drawn[np.ix_(rows, held)] -= 1j * mvar
        squared = abs(self.phasor) ** 2 + 2 * (self.phasor.conj() * change).real
        self._voltage_pu = self.place_voltage if self.is_dc else np.sqrt(np.where(squared > 0, squared, np.nan))
        self._supply_mva = drawn @ self.nodal.in_area
        self.end_powers = self._end_powers(self._product(self.phasor + change, lambda each: each.ends.T))

    def _jacobian(self, point: int) -> Jacobian:
        return self._jacobians[self._alike[point]]

    def supply_sensitivities(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        """A generator that holds its voltage takes over some of the reactive supply."""
        points = np.arange(len(self.phasor))[points]
        through_held = self._adjoint(points, 0 * self.phasor[points], 0 * self.end_powers[points], -part.imag)
        return through_held - (part.real if self.is_dc else part)


class NodalDcFlow(NodalLinearFlow):
    """Only active power flows, and every bus is at its nominal voltage."""

    is_dc = True
