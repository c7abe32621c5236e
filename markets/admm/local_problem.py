"""An agent's own convex problem, compiled once and solved again in every round."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import piqp
from scipy import sparse

from netsim.errors import ConvergenceError, InfeasibleError


class LocalProblem:
    """A linear or quadratic programme, plus `penalty / 2 * |variable - centre|^2` for each of the `shared` variables.

    They must be plain vectors, without attributes such as `nonneg`. Scale the problem so that its numbers are near 1.
    """

    def __init__(
        self, cost: cp.Expression, constraints: Sequence[cp.Constraint], shared: Sequence[cp.Variable]
    ) -> None:
        mentioned = sum(0 * cp.sum(variable) for variable in shared)
        data = cp.Problem(cp.Minimize(cost + mentioned), list(constraints)).get_problem_data(cp.PIQP)[0]
        starts = data["param_prob"].var_id_to_col
        self._columns = [starts[variable.id] + np.arange(variable.size) for variable in shared]
        self._quadratic, self._linear = sparse.csc_matrix(data["P"]), data["q"]
        self._equalities = sparse.csc_matrix(data["A"]), data["b"]
        self._inequalities = _with_bounds(sparse.csr_matrix(data["F"]), data["G"])
        self._solver, self._penalties = piqp.SparseSolver(), np.zeros(0)

    def solve(self, centres: Sequence[np.ndarray], penalties: Sequence[float]) -> list[np.ndarray]:
        linear, diagonal = self._linear.copy(), np.zeros(len(self._linear))
        for columns, centre, penalty in zip(self._columns, centres, penalties, strict=True):
            linear[columns] -= penalty * centre
            diagonal[columns] = penalty
        if np.array_equal(penalties, self._penalties):
            self._solver.update(c=linear)
        else:
            self._solver, self._penalties = piqp.SparseSolver(), np.array(penalties)
            quadratic = sparse.csc_matrix(self._quadratic + sparse.diags(diagonal))
            self._solver.setup(quadratic, linear, *self._equalities, *self._inequalities)
        status = self._solver.solve()
        if status == piqp.PIQP_PRIMAL_INFEASIBLE:
            raise InfeasibleError("a participant's own limits cannot all be met")
        if status != piqp.PIQP_SOLVED:
            raise ConvergenceError(f"a participant's own problem ended with the status {status.name}")
        return [self._solver.result.x[columns] for columns in self._columns]


def _with_bounds(rows: sparse.csr_matrix, limit: np.ndarray) -> tuple[object, ...]:
    """Rows on one variable become bounds, which the solver handles much faster."""
    rows.eliminate_zeros()
    single = np.diff(rows.indptr) == 1
    column, factor = rows[single].indices, rows[single].data
    lower, upper = np.full(rows.shape[1], -np.inf), np.full(rows.shape[1], np.inf)
    np.maximum.at(lower, column[factor < 0], (limit[single] / factor)[factor < 0])
    np.minimum.at(upper, column[factor > 0], (limit[single] / factor)[factor > 0])
    return sparse.csc_matrix(rows[~single]), np.full(np.count_nonzero(~single), -np.inf), limit[~single], lower, upper
