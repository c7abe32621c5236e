"""A programme as HiGHS sees it: squares and cones are replaced by tangents, so its optimum is a lower bound."""

import highspy
import numpy as np
from scipy import sparse

from netsim.errors import ConvergenceError
from netsim.mixed_integer.programme import Point, Programme
from netsim.mixed_integer.switched import UNSWITCHED, switches

TANGENTS_OVER_RANGE = 9
# Further first tangents of a square lie this far to each side of the relaxed optimum, as shares of its range.
NEARBY = (0.01, 0.04)
POLYGON_SIDES = 16
SMALLEST_CUT = 1e-9
# On commitment problems, these cost more time than the search that they shorten.
NEVER: dict[str, bool | str] = {
    "parallel": "off",
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
# These find a first good choice, so they are idle once one is within this share of the bound.
FIRST_CHOICE_HEURISTICS, GOOD_CHOICE = ("mip_heuristic_run_feasibility_jump", "mip_heuristic_run_rens"), 0.01
Status = highspy.HighsModelStatus
CUT_SHORT = (Status.kTimeLimit, Status.kSolutionLimit)


class TangentModel:
    """Each square has a variable of its own, held above the square's tangents.

    Many squares, such as those of losses, hardly notice the binaries. If all of them together could move as far as each
    does from `relaxed` to `first`, and cost under `negligible`, they start with one tangent, which presolve removes.
    """

    def __init__(self, programme: Programme, relaxed: Point, first: Point, negligible: float) -> None:
        self._programme, self._squared = programme, np.flatnonzero(programme.curvature)
        self._switch = switches(programme)[self._squared]
        self._relaxed, self._bound = self._when_on(relaxed.values), relaxed.cost
        moved = (programme.curvature * (first.values - relaxed.values) ** 2 / 2)[self._squared]
        self._still = (len(moved) * moved < negligible) & (self._switch == UNSWITCHED) & np.isfinite(first.cost)
        self._highs = highs = highspy.Highs()
        for option, value in {"output_flag": False, **NEVER}.items():
            highs.setOptionValue(option, value)
        size, count = len(programme.linear), len(self._squared)
        least = np.append(np.full(size, -np.inf), np.where(self._still, -np.inf, 0))
        highs.addVars(size + count, least, np.full(size + count, np.inf))
        highs.changeColsCost(size + count, np.arange(size + count), np.append(programme.linear, np.ones(count)))
        highs.changeObjectiveOffset(programme.offset)
        highs.changeColsIntegrality(len(programme.integers), programme.integers, np.ones(len(programme.integers), "u1"))
        limit = programme.limit[: programme.linear_rows]
        lowest = np.where(np.arange(len(limit)) < programme.equalities, limit, -np.inf)
        self._add(programme.rows[: len(limit)], limit, lowest)
        self._spread_tangents(~self._still)
        self._first_cone_tangents()
        self._cut_at(relaxed)
        self._cut_at(first, ~self._still)

    def solve(
        self, gap: float, seconds: float, best: Point | None, nodes: int = highspy.kHighsIInf
    ) -> tuple[np.ndarray | None, float, bool]:
        """The best values found, if any; the lower bound; and whether time or nodes ran out."""
        highs, programme = self._highs, self._programme
        for name, value in (("mip_rel_gap", gap), ("mip_abs_gap", gap), ("time_limit", seconds)):
            highs.setOptionValue(name, float(value))
        highs.setOptionValue("mip_max_nodes", nodes)
        good = best is not None and best.cost - self._bound <= GOOD_CHOICE * max(abs(best.cost), 1)
        for name in FIRST_CHOICE_HEURISTICS:
            highs.setOptionValue(name, not good)
        if best is not None:
            start = np.append(best.values, (programme.curvature * best.values**2 / 2)[self._squared])
            highs.setSolution(len(start), np.arange(len(start)), start)
        highs.run()
        status, info = highs.getModelStatus(), highs.getInfo()
        if self._still.any() and status not in (Status.kOptimal, *CUT_SHORT):
            # A single tangent can leave the cost without a floor.
            self._set_moving()
            return self.solve(gap, seconds, best, nodes)
        if status in (Status.kInfeasible, Status.kUnboundedOrInfeasible):
            return None, np.inf, False
        if status not in (Status.kOptimal, *CUT_SHORT):
            raise ConvergenceError(f"the solver highs ended with the status {status.name}; try --solver scip")
        found = info.primal_solution_status == highspy.kSolutionStatusFeasible
        values = np.array(highs.getSolution().col_value)[: len(programme.linear)] if found else None
        return values, info.mip_dual_bound, status in CUT_SHORT

    def cut_off(self, values: np.ndarray, exact: Point) -> None:
        """Rule out an answer of the model. Its binaries are then valued at their `exact` cost, or ruled out too."""
        self._set_moving()
        self._cut_at(exact)
        self._touch_squares(self._when_on(values))
        self._touch_cones(self._programme.limit - self._programme.rows @ values)

    def _set_moving(self) -> None:
        columns = len(self._programme.linear) + np.flatnonzero(self._still)
        self._highs.changeColsBounds(len(columns), columns, np.zeros(len(columns)), np.full(len(columns), np.inf))
        self._spread_tangents(self._still)
        self._still = np.zeros_like(self._still)

    def _cut_at(self, point: Point, squares: np.ndarray | bool = True) -> None:
        if np.isfinite(point.cost):
            self._touch_squares(self._when_on(point.values), squares)
        self._touch_cones(-point.duals)

    def _spread_tangents(self, squares: np.ndarray) -> None:
        if not squares.any():
            return
        low, high = (bound[self._squared] for bound in implied_bounds(self._programme))
        reach = np.maximum(abs(self._relaxed), 1)
        low, high = np.maximum(low, self._relaxed - reach), np.minimum(high, self._relaxed + reach)
        for share in np.linspace(0, 1, TANGENTS_OVER_RANGE):
            self._touch_squares(low + share * (high - low), squares)
        for share in (*NEARBY, *-np.array(NEARBY)):
            self._touch_squares(self._relaxed + share * (high - low), squares)

    def _first_cone_tangents(self) -> None:
        starts, sizes = self._programme.cone_starts, np.array(self._programme.cone_sizes, int)
        for angle in np.arange(POLYGON_SIDES) * 2 * np.pi / POLYGON_SIDES:
            direction = np.zeros(len(self._programme.limit))
            direction[starts[sizes == 3] + 1], direction[starts[sizes == 3] + 2] = np.cos(angle), np.sin(angle)
            self._touch_cones(direction)
        for axis in range(1, sizes.max(initial=0)):
            for sign in (1, -1):
                direction = np.zeros(len(self._programme.limit))
                direction[starts[(sizes > axis) & (sizes != 3)] + axis] = sign
                self._touch_cones(direction)

    def _when_on(self, values: np.ndarray) -> np.ndarray:
        """The squared variables, each divided by its binary if that is partly on."""
        on = np.where(self._switch == UNSWITCHED, 1, values[self._switch])
        return np.divide(values[self._squared], on, out=np.zeros(len(on)), where=on > SMALLEST_CUT)

    def _touch_squares(self, at: np.ndarray, chosen: np.ndarray | bool = True) -> None:
        """Where a binary switches the square, the tangent's constant is multiplied by it."""
        slope, switched = self._programme.curvature[self._squared] * at, self._switch != UNSWITCHED
        size, constant = len(self._programme.linear), slope * at / 2
        pick = sparse.eye_array(size + len(at), format="csr")
        rows = slope[:, None] * pick[self._squared] - (constant * switched)[:, None] * pick[self._switch] - pick[size:]
        useful = chosen & ((constant > SMALLEST_CUT) | self._still)
        self._add(sparse.csr_array(rows)[useful], (constant * ~switched)[useful])

    def _touch_cones(self, direction: np.ndarray) -> None:
        """Each cone's tangent plane on the side that `direction`, with an entry per row, points to."""
        programme, count = self._programme, len(self._programme.cone_sizes)
        if not count:
            return
        cone, heads = np.repeat(np.arange(count), programme.cone_sizes), programme.cone_starts - programme.linear_rows
        tail = direction[programme.linear_rows :].copy()
        tail[heads] = 0
        length = np.sqrt(np.bincount(cone, tail**2))
        weight = -tail / np.maximum(length, SMALLEST_CUT)[cone]
        weight[heads] = 1
        mix = sparse.csr_array((weight, (cone, programme.linear_rows + np.arange(len(cone)))))[length > SMALLEST_CUT]
        self._add(mix @ programme.rows, mix @ programme.limit)

    def _add(self, rows: sparse.csr_array, most: np.ndarray, least: np.ndarray | None = None) -> None:
        least = np.full(len(most), -np.inf) if least is None else least
        self._highs.addRows(len(most), least, most, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)


def implied_bounds(programme: Programme, passes: int = 4) -> tuple[np.ndarray, np.ndarray]:
    """What the linear rows imply for each variable, given the bounds of the others in the row."""
    equal, linear = slice(programme.equalities), slice(programme.linear_rows)
    rows = sparse.vstack([programme.rows[linear], -programme.rows[equal]], format="coo")
    limit = np.append(programme.limit[linear], -programme.limit[equal])
    low, high = np.full(rows.shape[1], -np.inf), np.full(rows.shape[1], np.inf)
    rising = rows.data > 0
    for _ in range(passes):
        least = rows.data * np.where(rising, low[rows.col], high[rows.col])
        unbounded = np.isinf(least)
        least[unbounded] = 0
        bound = (limit[rows.row] - np.bincount(rows.row, least)[rows.row] + least) / rows.data
        known = np.bincount(rows.row, unbounded)[rows.row] == unbounded
        np.minimum.at(high, rows.col[known & rising], bound[known & rising])
        np.maximum.at(low, rows.col[known & ~rising], bound[known & ~rising])
    return low, high
