"""The linear programmes on a system. Each keeps one HiGHS model, so that a solve starts from the one before."""

from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from netsim.errors import ConvergenceError, InfeasibleError, InputError
from netsim.regions.system import System

SOLVER_ACCURACY = 1e-9
EASING_PRICE = 1e4
TOLERANCES = {f"{kind}_feasibility_tolerance": SOLVER_ACCURACY for kind in ("primal", "dual")}
WARM = {"presolve": "off", "solver": "simplex", "simplex_strategy": 1}
# Tried in turn where nearly parallel rows stall a solve. None loosens a tolerance.
FRESH_STARTS: tuple[dict[str, Any], ...] = ({}, {"simplex_strategy": 4}, {"presolve": "on"}, {"solver": "ipm"})
Status = highspy.HighsModelStatus
ENDINGS = (Status.kOptimal, Status.kInfeasible, Status.kUnbounded, Status.kUnboundedOrInfeasible)


class _Programme:
    """A minimisation over outputs, demands and the `extra` columns, which start free and at no cost."""

    def __init__(self, system: System, extra: np.ndarray) -> None:
        self.system, self.count = system, len(system.axes)
        rows, bound, lowest, highest = system.scaled()
        self.first_extra, free = len(lowest), np.full(extra.shape[1], np.inf)
        self.highs = highspy.Highs()
        self._set({"output_flag": False, "small_matrix_value": 1e-12, **TOLERANCES, **WARM})
        self.highs.addVars(len(lowest) + len(free), np.r_[lowest, -free], np.r_[highest, free])
        self._add_rows(np.hstack([rows, extra]), np.full(len(bound), -np.inf), bound)
        self._outputs = np.arange(self.count, dtype=np.int32)

    def _set(self, options: Mapping[str, Any]) -> None:
        for name, value in options.items():
            self.highs.setOptionValue(name, value)

    def _add_rows(self, matrix: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> None:
        rows = sparse.csr_array(matrix)
        self.highs.addRows(len(matrix), lowest, highest, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    def _fix_outputs(self, output_mw: np.ndarray) -> None:
        self.highs.changeColsBounds(self.count, self._outputs, *[output_mw / self.system.unit_mw] * 2)

    def _run(self) -> highspy.HighsModelStatus:
        self.highs.run()
        for options in FRESH_STARTS:
            if self.highs.getModelStatus() == Status.kOptimal:
                break
            self.highs.clearSolver()
            self._set(options)
            self.highs.run()
            self._set(WARM)
        return self.highs.getModelStatus()

    def _solve(self) -> np.ndarray:
        if (status := self._run()) != Status.kOptimal:
            raise _failure(status)
        return np.array(self.highs.getSolution().col_value)

    def causes(self) -> list[str]:
        """The limits that held the last solve back."""
        solution = self.highs.getSolution()
        return self.system.causes(np.array(solution.row_dual[: len(self.system.limits)]), np.array(solution.col_dual))


class Shortfall(_Programme):
    """By how much every row must be eased."""

    def __init__(self, system: System) -> None:
        super().__init__(system, -np.ones((len(system.limits), 1)))
        self.highs.changeColBounds(self.first_extra, 0, np.inf)
        self.highs.changeColCost(self.first_extra, 1)

    def at(self, output_mw: np.ndarray | None) -> float:
        """In MW. With None, on a new programme, at the best output."""
        if output_mw is not None:
            self._fix_outputs(output_mw)
        return float(self._solve()[-1] * self.system.unit_mw)


class Support(_Programme):
    def __init__(self, system: System) -> None:
        super().__init__(system, np.zeros((len(system.limits), 0)))

    def furthest(self, direction: np.ndarray) -> np.ndarray:
        """The output that lies furthest in `direction`. Raises if the region is empty, or has no end that way."""
        self.highs.changeColsCost(self.count, self._outputs, -direction)
        status = self._run()
        if status == Status.kOptimal:
            return np.array(self.highs.getSolution().col_value[: self.count]) * self.system.unit_mw
        if status not in ENDINGS:
            raise _failure(status)
        shortfall = Shortfall(self.system)
        if shortfall.at(None) > 0 or status == Status.kInfeasible:
            raise InfeasibleError(
                "the region is empty: no renewable output at all can be absorbed, because of "
                + "; ".join(shortfall.causes())
            )
        raise InputError(
            f"the region is unbounded: nothing limits the output of {self.system.axis_names[int(direction.argmax())]}. "
            "Set exchange_limit_mw, rate the branches that lead to it, or use a model with voltage limits"
        )


class Ray(_Programme):
    """Walks from `origin_mw`, which is inside, in the coordinates `to_frame @ (output - origin)`."""

    def __init__(self, system: System, origin_mw: np.ndarray, to_frame: np.ndarray) -> None:
        super().__init__(system, np.zeros((len(system.limits), 1)))
        rest = np.zeros((len(to_frame), self.first_extra + 1 - self.count))
        self._add_rows(np.hstack([to_frame * system.unit_mw, rest]), to_frame @ origin_mw, to_frame @ origin_mw)
        self.highs.changeColBounds(self.first_extra, 0, 2)
        self.highs.changeColCost(self.first_extra, -1)

    def towards(self, target: np.ndarray) -> tuple[float, np.ndarray]:
        """The share of the way at which the region ends, and the outward normal there."""
        first = len(self.system.limits)
        for row, step in enumerate(target.tolist(), first):
            self.highs.changeCoeff(row, self.first_extra, -step)
        share = self._solve()[-1]
        return float(share), np.array(self.highs.getSolution().row_dual[first:])


class Roomiest(_Programme):
    """The demands that leave the tightest limit the widest margin."""

    def __init__(self, system: System) -> None:
        margin = system.margin_mw / system.unit_mw
        # An output on the edge may be outside by a rounding error, so exact rows can be eased at a high price.
        super().__init__(system, np.column_stack([margin, -1.0 * (margin == 0)]))
        self.highs.changeColBounds(self.first_extra, -np.inf, 1)
        self.highs.changeColCost(self.first_extra, -margin.min(where=margin > 0, initial=1) / EASING_PRICE**0.5)
        self.highs.changeColBounds(self.first_extra + 1, 0, np.inf)
        self.highs.changeColCost(self.first_extra + 1, EASING_PRICE**0.5)

    def demand_mw(self, output_mw: np.ndarray) -> np.ndarray:
        self._fix_outputs(output_mw)
        demand_mw = self._solve()[self.count : self.first_extra] * self.system.unit_mw
        return np.clip(demand_mw, self.system.demand_min_mw, self.system.demand_max_mw)


def _failure(status: highspy.HighsModelStatus) -> ConvergenceError:
    return ConvergenceError(f"a linear programme of the region ended with the status {status.name[1:]}, not optimal")
