"""A programme as SCIP sees it, with its squares and cones exact."""

import numpy as np
from pyscipopt import Model, quicksum, sqrt

from netsim.errors import ConvergenceError
from netsim.mixed_integer.programme import Programme


class ExactModel:
    def __init__(self, programme: Programme) -> None:
        self._scip = scip = Model()
        scip.hideOutput()
        whole = np.isin(np.arange(len(programme.linear)), programme.integers)
        self._variables = variables = [
            scip.addVar(vtype="I" if is_whole else "C", lb=None, obj=cost)
            for is_whole, cost in zip(whole, programme.linear, strict=True)
        ]
        scip.addObjoffset(programme.offset)
        for column in np.flatnonzero(programme.curvature):
            scip.addCons(programme.curvature[column] / 2 * variables[column] ** 2 <= scip.addVar(obj=1))
        rows, slacks = programme.rows, []
        for row, limit in enumerate(programme.limit):
            terms = range(*rows.indptr[row : row + 2])
            slacks.append(float(limit) - quicksum(rows.data[term] * variables[rows.indices[term]] for term in terms))
        for row, slack in enumerate(slacks[: programme.linear_rows]):
            scip.addCons(slack == 0 if row < programme.equalities else slack >= 0)
        for start, size in zip(programme.cone_starts, programme.cone_sizes, strict=True):
            head, *tail = sides = [scip.addVar(lb=None if place else 0) for place in range(size)]
            for side, slack in zip(sides, slacks[start : start + size], strict=True):
                scip.addCons(side == slack)
            # Squared, the tolerance would let a thousandth of a unit through a cone that is shut.
            scip.addCons(sqrt(quicksum(side * side for side in tail)) <= head)

    def solve(self, gap: float, seconds: float, nodes: int) -> tuple[np.ndarray | None, float, bool]:
        """The best values found, if any; the lower bound; and whether time or nodes ran out."""
        scip = self._scip
        scip.setParams({"limits/gap": gap, "limits/absgap": gap, "limits/time": min(seconds, scip.infinity())})
        scip.setParam("limits/nodes", nodes)
        scip.optimize()
        status = scip.getStatus()
        if status in ("infeasible", "inforunbd"):
            return None, np.inf, False
        if status == "userinterrupt":
            raise KeyboardInterrupt
        if status not in ("optimal", "gaplimit", "timelimit", "nodelimit"):
            raise ConvergenceError(f"the solver scip ended with the status {status}; try --solver highs")
        values = np.array([scip.getVal(variable) for variable in self._variables]) if scip.getNSols() else None
        return values, scip.getDualbound(), status in ("timelimit", "nodelimit")
