"""From a cvxpy model to a `Programme`, and from a solution back into the model's variables."""

from collections.abc import Sequence
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from scipy import sparse

from netsim.mixed_integer.programme import Point, Programme


class _ConeForm(CLARABEL):
    """Has cvxpy lay a problem out for Clarabel although it has integers."""

    MIP_CAPABLE = True
    BOUNDED_VARIABLES = False
    SUPPORTED_CONSTRAINTS = MI_SUPPORTED_CONSTRAINTS = (cp.Zero, cp.NonNeg, cp.SOC)

    def name(self) -> str:
        return "CLARABEL_WITH_INTEGERS"


class Compiled:
    def __init__(self, cost: cp.Expression, constraints: Sequence[cp.Constraint]) -> None:
        self._problem = cp.Problem(cp.Minimize(cost), list(constraints))
        # A cost with cross terms goes into cones instead.
        for options in ({}, {"use_quad_obj": False}):
            data, self._chain, self._inverse = self._problem.get_problem_data(_ConeForm(), solver_opts=options)
            size = len(data["c"])
            quadratic = sparse.csr_array(data.get("P", (size, size)))
            if not sparse.triu(quadratic, 1).count_nonzero():
                break
        layout, dims = data["param_prob"], data["dims"]
        self._starts = layout.var_id_to_col
        binaries, others = (np.ravel(each).astype(int) for each in (layout.x.boolean_idx, layout.x.integer_idx))
        pick, rows = sparse.eye_array(size, format="csr")[binaries], sparse.csr_array(data["A"])
        # The binaries' own bounds go between the equalities and the other inequalities.
        self._own_rows = dims.zero + np.arange(2 * len(binaries))
        rows = sparse.vstack([rows[: dims.zero], -pick, pick, rows[dims.zero :]], format="csr")
        rows.eliminate_zeros()
        self.programme = Programme(
            curvature=quadratic.diagonal(),
            linear=data["c"],
            offset=float(self._inverse[-1]["offset"]),
            rows=rows,
            limit=np.insert(data["b"], dims.zero, np.repeat([0.0, 1.0], len(binaries))),
            equalities=dims.zero,
            inequalities=dims.nonneg + len(self._own_rows),
            cone_sizes=tuple(dims.soc),
            integers=np.concatenate([binaries, others]),
        )

    def columns(self, variable: cp.Variable) -> np.ndarray:
        """In the shape of the variable, which must have no attributes such as `nonneg`."""
        return self._starts[variable.id] + np.arange(variable.size).reshape(variable.shape, order="F")

    def leave(self, point: Point) -> None:
        """Put a solution into the model's variables and constraints."""
        solution = SimpleNamespace(
            status="Solved",
            x=point.values,
            z=np.delete(point.duals, self._own_rows),
            obj_val=self.programme.cost_at(point.values) - self.programme.offset,
            solve_time=0.0,
            iterations=0,
        )
        self._problem.unpack_results(solution, self._chain, self._inverse)
