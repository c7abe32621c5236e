"""Every call to an optimiser through cvxpy."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

import cvxpy as cp
import numpy as np

from netsim.errors import ConvergenceError, InfeasibleError, InputError
from netsim.mixed_integer import Compiled, Found, Programme, Search, search_binaries
from netsim.mixed_integer.programme import CLARABEL_ATTEMPTS

ATTEMPTS: dict[str, tuple[dict[str, Any], ...]] = {"clarabel": CLARABEL_ATTEMPTS, "ecos": ({"max_iters": 400},)}
# Refining each step takes half of Clarabel's time, which tells from so many variables on. Its test of the optimum is
# the same without, so a short try does no harm. Left to choose, it takes a slower factorisation once rows are dense.
MANY_VARIABLES = 10_000
UNREFINED = {"iterative_refinement_enable": False, "max_iter": 80, "direct_solve_method": "qdldl"}
PACKAGES = {"clarabel": "clarabel", "ecos": "ecos", "highs": "highspy", "scip": "pyscipopt"}


@dataclass(frozen=True)
class Optimum:
    """With binaries, `gap` is the most by which a better choice could lower the cost, as a share of it."""

    cost: float
    cost_unit: float
    gap: float = 0.0
    timed_out: bool = False

    def dual(self, constraint: cp.Constraint) -> np.ndarray:
        """In money per unit of the constraint. Of `a == b`, it is the cost of requiring `a == b + 1`, negated.

        With binaries, it is that of the problem with them fixed.
        """
        return self.cost_unit * np.asarray(constraint.dual_value)


@dataclass(frozen=True)
class Solver:
    """Cones go to Clarabel unless `name` is ecos, and binaries to HiGHS unless it is scip."""

    name: str = "clarabel"
    search: Search = field(default_factory=Search)

    def __post_init__(self) -> None:
        if self.name not in PACKAGES:
            raise InputError(f"unknown solver {self.name!r}; choose {' or '.join(PACKAGES)}")
        if find_spec(package := PACKAGES[self.name]) is None:
            raise InputError(f"the solver {self.name} is not installed; run `pip install {package}` or use clarabel")

    def minimise(self, cost: cp.Expression, constraints: Sequence[cp.Constraint], cost_unit: float = 1.0) -> Optimum:
        """Leave the optimum in the variables, or raise. `cost_unit` is the size of a typical term of the cost."""
        problem = cp.Problem(cp.Minimize(cost / cost_unit), list(constraints))
        if problem.is_mixed_integer():
            compiled = Compiled(cost / cost_unit, constraints)
            found = self.find(compiled.programme)
            compiled.leave(found.point)
            return Optimum(cost_unit * found.point.cost, cost_unit, found.gap, found.timed_out)
        name = self.name if self.name in ATTEMPTS else "clarabel"
        large = name == "clarabel" and sum(variable.size for variable in problem.variables()) > MANY_VARIABLES
        for settings in (*[UNREFINED] * large, *ATTEMPTS[name]):
            status = _status_after_solving(problem, name, settings)
            if status == cp.OPTIMAL:
                # A rounding can leave a logarithm's argument just below 0. The solver's own figure is still good.
                value = problem.solution.opt_val if np.isnan(problem.value) else problem.value
                return Optimum(cost_unit * float(value), cost_unit)
            if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) and settings is not UNREFINED:
                raise InfeasibleError("the participants' own limits cannot all be met")
        raise ConvergenceError(f"the solver {name} ended with the status {status}, not optimal; try another --solver")

    def find(self, programme: Programme, start: np.ndarray | None = None) -> Found:
        return search_binaries(programme, self.search, self.name == "scip", start)


def search_figures(optima: Sequence[Optimum]) -> dict[str, Any]:
    """For summary.json, of all the solves behind an outcome."""
    return {
        "mixed_integer_gap": max((optimum.gap for optimum in optima), default=0.0),
        "time_limit_reached": any(optimum.timed_out for optimum in optima),
    }


def search_notes(optima: Sequence[Optimum]) -> tuple[str, ...]:
    gaps = [optimum.gap for optimum in optima if optimum.timed_out]
    if not gaps:
        return ()
    return (
        f"The time limit ended {len(gaps)} of {len(optima)} searches. Each gave the best schedule it had found, which "
        f"meets every limit and costs at most {100 * max(gaps):.3g} % more than the best possible. "
        "Raise solver.time_limit_s to search further.",
    )


def _status_after_solving(problem: cp.Problem, name: str, settings: dict[str, Any]) -> str:
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(solver=name.upper(), warm_start=False, **settings)
        except cp.SolverError:
            return "failed"
    return str(problem.status)
