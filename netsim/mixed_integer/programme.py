"""A cone programme with a separable quadratic cost and some whole-number variables."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from netsim.errors import ConvergenceError

# In the order tried. None of the later ones loosens a tolerance.
CLARABEL_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"static_regularization_constant": 1e-7},
    {"max_step_fraction": 0.9, "static_regularization_constant": 1e-10, "max_iter": 400},
    {"max_step_fraction": 0.7, "equilibrate_enable": False, "max_iter": 400},
)
# How far a row of fixed variables alone may be out: the searches' own feasibility tolerance.
ROW_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Point:
    """Where there is no solution, `cost` is infinite and `duals` are the proof."""

    values: np.ndarray
    duals: np.ndarray
    cost: float


@dataclass(frozen=True, eq=False)
class Programme:
    """Minimise `curvature @ x**2 / 2 + linear @ x + offset`, where `limit - rows @ x` is zero in the first
    `equalities` rows, not negative in the next `inequalities`, and then lies in second-order cones of `cone_sizes`."""

    curvature: np.ndarray
    linear: np.ndarray
    offset: float
    rows: sparse.csr_array
    limit: np.ndarray
    equalities: int
    inequalities: int
    cone_sizes: tuple[int, ...]
    integers: np.ndarray

    @property
    def linear_rows(self) -> int:
        return self.equalities + self.inequalities

    @cached_property
    def cone_starts(self) -> np.ndarray:
        return self.linear_rows + np.cumsum([0, *self.cone_sizes])[:-1]

    def cost_at(self, values: np.ndarray) -> float:
        return float(self.curvature @ values**2 / 2 + self.linear @ values + self.offset)

    def breaks(self, settled: np.ndarray, limit: np.ndarray) -> bool:
        """Whether one of the `settled` rows, which have no free variable, is out with this much of its limit left."""
        excess = np.where(np.arange(len(limit)) < self.equalities, abs(limit), -limit)
        return bool((excess[settled] > ROW_TOLERANCE).any())

    def solve(self, fixed: np.ndarray | None = None) -> Point:
        """Exactly, with the integers at `fixed`, or else relaxed."""
        values, free = np.zeros(len(self.linear)), np.ones(len(self.linear), bool)
        if fixed is not None:
            values[self.integers], free[self.integers] = fixed, False
        rows, limit, duals = self.rows[:, free], self.limit - self.rows @ values, np.zeros(len(self.limit))
        kept = (np.diff(rows.indptr) > 0) | (np.arange(len(limit)) >= self.linear_rows)
        if self.breaks(~kept, limit):
            return Point(values, duals, np.inf)
        if not free.any():
            return Point(values, duals, self.cost_at(values))
        cones = [
            clarabel.ZeroConeT(int(kept[: self.equalities].sum())),
            clarabel.NonnegativeConeT(int(kept[self.equalities : self.linear_rows].sum())),
            *map(clarabel.SecondOrderConeT, self.cone_sizes),
        ]
        quadratic = sparse.diags(self.curvature[free], format="csc")
        solution = _clarabel(quadratic, self.linear[free], sparse.csc_matrix(rows[kept]), limit[kept], cones)
        # Held to its bounds, a device that is switched off is at exactly zero.
        inequalities = slice(self.equalities, self.linear_rows)
        values[free] = np.clip(solution.x, *plain_bounds(rows[inequalities], limit[inequalities]))
        duals[kept] = solution.z
        return Point(values, duals, self.cost_at(values) if str(solution.status) == "Solved" else np.inf)


def plain_bounds(rows: sparse.csr_array, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's bounds from those rows of `rows @ x <= limit` that hold it alone."""
    single = np.diff(rows.indptr) == 1
    column, factor = rows[single].indices, rows[single].data
    lower, upper = np.full(rows.shape[1], -np.inf), np.full(rows.shape[1], np.inf)
    np.maximum.at(lower, column[factor < 0], (limit[single] / factor)[factor < 0])
    np.minimum.at(upper, column[factor > 0], (limit[single] / factor)[factor > 0])
    return lower, upper


def _clarabel(*problem: Any) -> Any:
    for attempt in CLARABEL_ATTEMPTS:
        settings = clarabel.DefaultSettings()
        for name, value in {"verbose": False, **attempt}.items():
            setattr(settings, name, value)
        solution = clarabel.DefaultSolver(*problem, settings).solve()
        if str(solution.status) in ("Solved", "PrimalInfeasible", "AlmostPrimalInfeasible"):
            return solution
    raise ConvergenceError(f"the solver clarabel ended with the status {solution.status}, not optimal")
