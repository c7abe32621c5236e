"""What the power flows on a circuit share."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from netsim.conditions import Conditions
from netsim.physics.interface import EVERY, Flow
from netsim.physics.nodal.admittances import Admittances, Jacobian
from netsim.physics.nodal.circuit import Circuit


class NodalFlow(Flow):
    """`demand[k]` is the power drawn at 1 pu that varies with voltage to the power k, less the injections."""

    phasor: np.ndarray
    """Where tangents are taken."""
    end_powers: np.ndarray
    """Points by ends: away from the grid."""
    with_end_shunts = True

    def __init__(
        self,
        circuit: Circuit,
        matrices_at: Callable[[tuple[float, ...]], Admittances],
        conditions: Conditions,
        injection: np.ndarray,
    ) -> None:
        self.circuit, self.limits, rows = circuit, circuit.limits, conditions.row
        taps, self._setting = np.unique(
            conditions.taps if circuit.tapped else np.zeros((len(rows), 1)), False, True, axis=0
        )
        self._matrices = [matrices_at(tuple(each)) for each in taps]
        self._slack_voltage = circuit.slack_voltage[rows * (len(circuit.slack_voltage) > 1)]
        constant, linear, square = conditions.load_scale[:, None] * circuit.load[:, rows]
        shunt = circuit.node_shunt + self._by_point("branch_shunt")
        self.demand = np.array([constant + circuit.other_demand[rows] - injection, linear, square + shunt.conj()])
        self._solve()

    def excess_of(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return self.limits.excess(limits, *self._readings(points, limits))

    def rated_power(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        voltage_pu, power = self._readings(points, limits)
        return power, self.limits.rating_mva(limits, voltage_pu)

    def excess_tangents(self, points: np.ndarray, limits: np.ndarray, nodes: slice | np.ndarray = EVERY) -> np.ndarray:
        voltage_pu, power = self._readings(points, limits)
        per_pu, per_power = self.limits.slopes(limits, voltage_pu, power)
        rows, node, end = np.arange(len(limits)), self.limits.node[limits], self.limits.branch[limits]
        per_phasor, per_end = (np.zeros((len(rows), each.shape[1]), complex) for each in (self.phasor, self.end_powers))
        per_phasor[rows, node], per_end[rows, end] = per_pu * self.phasor[points, node].conj() / voltage_pu, per_power
        return self._tangents(points, per_phasor, per_end)[:, nodes]

    def response(self, point: int, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row for a MW at each of `nodes`: the change of every squared voltage, and of the power at every end."""
        circuit, phasor = self.circuit, self.phasor[point]
        injected = np.zeros((len(nodes), len(phasor)), complex)
        injected[np.arange(len(nodes)), nodes] = 1
        change = self._jacobian(point).solve(injected / phasor.conj())[0]
        power = self._entering(phasor, change @ self._matrices[self._setting[point]].ends.T)
        power[:, 2 * circuit.branch_count :] -= injected[:, circuit.slacks]
        return 2 * (phasor.conj() * change).real, power

    def _readings(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.voltage_pu[points, self.limits.node[limits]], self.end_powers[points, self.limits.branch[limits]]

    def _by_point(self, name: str) -> np.ndarray:
        return np.array([getattr(each, name) for each in self._matrices], ndmin=2)[self._setting]

    def _product(self, values: np.ndarray, matrix: Callable[[Admittances], np.ndarray]) -> np.ndarray:
        """Each point's row times the matrix at its own taps."""
        parts = [values[self._setting == number] @ matrix(each) for number, each in enumerate(self._matrices)]
        return np.vstack(parts)[np.argsort(np.argsort(self._setting, kind="stable"))]

    def _drawn_mva(self, voltage_pu: np.ndarray, points: np.ndarray | slice = slice(None)) -> np.ndarray:
        constant, linear, square = self.demand[:, points]
        return constant + linear * voltage_pu + square * voltage_pu**2

    def _entering(self, phasor: np.ndarray, current: np.ndarray) -> np.ndarray:
        return self.circuit.outward * phasor[..., self.circuit.end_node] * current.conj()

    def _read_ends(self, current: np.ndarray, voltage_pu: np.ndarray) -> None:
        """Add to the series currents what the ends' own shunts draw, and at a slack all that its node draws."""
        circuit = self.circuit
        shunts = circuit.outward * self._by_point("end_shunt").conj() * voltage_pu[:, circuit.end_node] ** 2
        self.end_powers = self._entering(self.phasor, current) + (shunts if self.with_end_shunts else 0)
        self.end_powers[:, 2 * circuit.branch_count :] += self._drawn_mva(voltage_pu)[:, circuit.slacks]

    def _tangents(self, points: np.ndarray, per_phasor: np.ndarray, per_end: np.ndarray) -> np.ndarray:
        """Of Re(per_phasor . phasor) plus the dot product of `per_end` and the ends' powers."""
        per_current = per_end * self.circuit.outward * self.phasor[points][:, self.circuit.end_node].conj()
        return self._adjoint(points, per_phasor, per_current)

    def _adjoint(
        self, points: np.ndarray, per_phasor: np.ndarray, per_current: np.ndarray, per_mvar: float = 0.0
    ) -> np.ndarray:
        """Of Re(per_phasor . phasor + per_current . current at the ends), and of the generators' Mvar."""
        circuit, weight = self.circuit, np.full(per_phasor.shape, np.nan, complex)
        for point in np.unique(points[self.solved[points]]):
            rows = points == point
            through_ends = per_current[rows] @ self._matrices[self._setting[point]].ends
            weight[rows] = self._jacobian(point).adjoint(per_phasor[rows] + through_ends, per_mvar)
        weight[:, circuit.slacks] = -per_current[:, 2 * circuit.branch_count :]
        with np.errstate(invalid="ignore"):
            return weight / self.phasor[points].conj()

    @abstractmethod
    def _solve(self) -> None: ...

    @abstractmethod
    def _jacobian(self, point: int) -> Jacobian: ...
