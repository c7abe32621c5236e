"""A programme solved over and over with its integers fixed or relaxed, and only its cost changing."""

import numpy as np
import piqp
from scipy import sparse

from netsim.errors import InfeasibleError
from netsim.mixed_integer.programme import Programme, plain_bounds

CANNOT_BE_MET = "a participant's own limits cannot all be met"


class WarmProgramme:
    """PIQP keeps its set-up between solves. Cones, and whatever PIQP cannot solve, go to Clarabel."""

    def __init__(self, accuracy: float = 1e-8) -> None:
        self._accuracy = accuracy
        self._set_up_for: tuple[bytes, bytes | None] | None = None

    def solve(self, programme: Programme, fixed: np.ndarray | None) -> np.ndarray:
        if not programme.cone_sizes:
            key = ((programme.curvature != 0).tobytes(), None if fixed is None else fixed.tobytes())
            if key != self._set_up_for:
                self._set_up_for = None
                self._set_up(programme, fixed)
                self._set_up_for = key
            elif np.array_equal(curvature := programme.curvature[self._curved], self._quadratic.data):
                self._solver.update(c=programme.linear[self._free])
            else:
                self._quadratic.data[:] = curvature
                self._solver.update(P=self._quadratic, c=programme.linear[self._free])
            if self._solver.solve() == piqp.PIQP_SOLVED:
                values = self._values.copy()
                values[self._free] = self._solver.result.x
                return values
        point = programme.solve(fixed)
        if np.isinf(point.cost):
            raise InfeasibleError(CANNOT_BE_MET)
        return point.values

    def _set_up(self, programme: Programme, fixed: np.ndarray | None) -> None:
        self._values, self._free = np.zeros(len(programme.linear)), np.ones(len(programme.linear), bool)
        if fixed is not None:
            self._values[programme.integers], self._free[programme.integers] = fixed, False
        rows, limit = programme.rows[:, self._free], programme.limit - programme.rows @ self._values
        terms, is_equality = np.diff(rows.indptr), np.arange(len(limit)) < programme.equalities
        # PIQP never sees a row with no free variable, such as a limit on a site that has only demand.
        if programme.breaks(terms == 0, limit):
            raise InfeasibleError(CANNOT_BE_MET)
        equal, other = is_equality & (terms > 0), ~is_equality & (terms > 1)
        # Rows on one variable become bounds, which the solver handles much faster.
        lower, upper = plain_bounds(rows[~is_equality], limit[~is_equality])
        self._curved = self._free & (programme.curvature != 0)
        self._quadratic = sparse.diags(programme.curvature[self._free], format="csc")
        self._quadratic.eliminate_zeros()
        self._solver = piqp.SparseSolver()
        settings = self._solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = self._accuracy
        settings.eps_rel = settings.eps_duality_gap_rel = self._accuracy / 10
        self._solver.setup(
            self._quadratic,
            programme.linear[self._free],
            *(sparse.csc_matrix(rows[equal]), limit[equal]),
            *(sparse.csc_matrix(rows[other]), np.full(other.sum(), -np.inf), limit[other]),
            *(lower, upper),
        )
