"""Every call to an optimiser through cvxpy."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from netsim.errors import ConvergenceError, InfeasibleError, InputError

# Each solver's settings in the order tried. None of the later ones loosens a tolerance.
ATTEMPTS: dict[str, tuple[dict[str, Any], ...]] = {
    "clarabel": (
        {},
        {"max_step_fraction": 0.9, "static_regularization_constant": 1e-10, "max_iter": 400},
        {"max_step_fraction": 0.7, "equilibrate_enable": False, "max_iter": 400},
    ),
    "ecos": ({"max_iters": 400},),
}
MIXED_INTEGER_GAP = 1e-6


@dataclass(frozen=True)
class Optimum:
    cost: float
    cost_unit: float

    def dual(self, constraint: cp.Constraint) -> np.ndarray:
        """In money per unit of the constraint. Of `a == b`, it is the cost of requiring `a == b + 1`, negated."""
        return self.cost_unit * np.asarray(constraint.dual_value)


@dataclass(frozen=True)
class Solver:
    """`name` is the cone solver. Problems with binaries go to HiGHS."""

    name: str = "clarabel"

    def __post_init__(self) -> None:
        if self.name not in ATTEMPTS:
            raise InputError(f"unknown solver {self.name!r}; choose {' or '.join(ATTEMPTS)}")
        if self.name.upper() not in cp.installed_solvers():
            raise InputError(f"the solver {self.name} is not installed; run `pip install {self.name}` or use clarabel")

    def minimise(self, cost: cp.Expression, constraints: Sequence[cp.Constraint], cost_unit: float = 1.0) -> Optimum:
        """Leave the optimum in the variables, or raise. `cost_unit` is the size of a typical term of the cost."""
        problem = cp.Problem(cp.Minimize(cost / cost_unit), list(constraints))
        mixed = problem.is_mixed_integer()
        name, attempts = ("highs", ({"mip_rel_gap": MIXED_INTEGER_GAP},)) if mixed else (self.name, ATTEMPTS[self.name])
        for settings in attempts:
            status = _status_after_solving(problem, name, settings)
            if status == cp.OPTIMAL:
                return Optimum(cost_unit * float(problem.value), cost_unit)
            if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
                raise InfeasibleError("the participants' own limits cannot all be met")
        raise ConvergenceError(f"the solver {name} ended with the status {status}, not optimal; try another --solver")


def _status_after_solving(problem: cp.Problem, name: str, settings: dict[str, Any]) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(solver=name.upper(), warm_start=False, **settings)
        except cp.SolverError:
            return "failed"
    return str(problem.status)
