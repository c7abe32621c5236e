"""An agent's own convex problem, compiled once and solved again in every round."""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from netsim.mixed_integer import Compiled, Programme
from netsim.mixed_integer.warm import WarmProgramme

# Under a light penalty, a small error in the cost is a large one in the offer.
ACCURACY = 1e-10


class LocalProblem:
    """A convex programme, plus `penalty / 2 * |variable - centre|^2` for each of the `shared` variables.

    They must be plain, without attributes such as `nonneg`. Scale the problem so that its numbers are near 1.
    """

    def __init__(
        self, cost: cp.Expression, constraints: Sequence[cp.Constraint], shared: Sequence[cp.Variable]
    ) -> None:
        self._compiled = Compiled(cost + sum(0 * cp.sum(variable) for variable in shared), constraints)
        self._columns = [self._compiled.columns(variable) for variable in shared]
        self._warm = WarmProgramme(ACCURACY)

    def solve(self, centres: Sequence[np.ndarray], penalties: Sequence[np.ndarray | float]) -> list[np.ndarray]:
        values = self._minimise(self._pulled(centres, penalties))
        return [values[columns] for columns in self._columns]

    @property
    def _own(self) -> Programme:
        return self._compiled.programme

    def _pulled(self, centres: Sequence[np.ndarray], penalties: Sequence[np.ndarray | float]) -> Programme:
        own = self._own
        linear, curvature = own.linear.copy(), own.curvature.copy()
        for columns, centre, penalty in zip(self._columns, centres, penalties, strict=True):
            linear[columns] -= penalty * centre
            curvature[columns] += penalty
        return replace(own, linear=linear, curvature=curvature)

    def _minimise(self, pulled: Programme) -> np.ndarray:
        return self._warm.solve(pulled, None)
