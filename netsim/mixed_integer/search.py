"""The search for the best binaries. Whatever finds them, the answer is an exact solve with them fixed."""

import time
from dataclasses import dataclass, replace

import numpy as np

from netsim.errors import ConvergenceError, InfeasibleError
from netsim.mixed_integer.programme import Point, Programme
from netsim.mixed_integer.switched import tightly_relaxed
from netsim.mixed_integer.tangent_cuts import TangentModel

MOST_CUT_ROUNDS = 50


@dataclass(frozen=True)
class Search:
    """A search ends within `gap` of the best possible cost, as a share of the cost, or after `time_limit_s`.

    To have branched on `most_nodes` counts as running out of time.
    """

    gap: float = 1e-6
    time_limit_s: float = np.inf
    most_nodes: int = 2**31 - 1


@dataclass(frozen=True, eq=False)
class Found:
    """No choice of the binaries costs less than `bound`."""

    point: Point
    bound: float
    timed_out: bool = False

    @property
    def gap(self) -> float:
        """As a share of the cost, or of one unit where the cost is smaller."""
        return max(self.point.cost - self.bound, 0) / max(abs(self.point.cost), 1)


def search_binaries(programme: Programme, search: Search, scip: bool = False, start: np.ndarray | None = None) -> Found:
    """`start` is a choice of the binaries to improve on. It is kept if it proves to be within the gap."""
    # SCIP is the check on the default path, so it relies on none of that path's bounds.
    relaxed = programme.solve() if scip else tightly_relaxed(programme)
    if np.isinf(relaxed.cost):
        raise _infeasible()
    if not len(programme.integers):
        return Found(relaxed, relaxed.cost)
    first = programme.solve(np.round(relaxed.values[programme.integers]) if start is None else start)
    found = Found(first, relaxed.cost)
    if np.isinf(first.cost) or found.gap > search.gap:
        found = _with_scip(programme, search, found) if scip else _with_tangents(programme, search, found, relaxed)
    kept = replace(found, point=first)
    if start is not None and np.isfinite(first.cost) and kept.gap <= search.gap:
        return kept
    if np.isfinite(found.point.cost):
        return found
    if found.timed_out and np.isfinite(search.time_limit_s):
        raise ConvergenceError(
            f"no schedule was found within the time limit of {search.time_limit_s:g} s; raise solver.time_limit_s"
        )
    if np.isinf(found.bound):
        raise _infeasible()
    raise ConvergenceError("no choice of the binaries that was found holds up in an exact solve; try another --solver")


def _with_tangents(programme: Programme, search: Search, found: Found, relaxed: Point) -> Found:
    """Outer approximation: each choice that HiGHS makes is solved exactly, and gives the tangents for the next."""
    deadline = time.monotonic() + search.time_limit_s
    model, tried = TangentModel(programme, relaxed, found.point, search.gap * max(abs(relaxed.cost), 1)), set()
    for _ in range(MOST_CUT_ROUNDS):
        best = found.point if np.isfinite(found.point.cost) else None
        # Half of the gap is left for the tangents' error.
        values, bound, timed_out = model.solve(
            search.gap / 2, max(deadline - time.monotonic(), 0), best, search.most_nodes
        )
        if values is None:
            return Found(found.point, max(found.bound, bound), timed_out)
        choice = np.round(values[programme.integers]) + 0.0
        point = programme.solve(choice)
        found = Found(min(found.point, point, key=lambda each: each.cost), max(found.bound, bound), timed_out)
        if timed_out or (np.isfinite(found.point.cost) and found.gap <= search.gap) or choice.tobytes() in tried:
            break
        tried.add(choice.tobytes())
        model.cut_off(values, point)
    return found


def _with_scip(programme: Programme, search: Search, found: Found) -> Found:
    from netsim.mixed_integer.scip import ExactModel

    values, bound, timed_out = ExactModel(programme).solve(search.gap, search.time_limit_s, search.most_nodes)
    points = [found.point] if values is None else [found.point, programme.solve(np.round(values[programme.integers]))]
    return Found(min(points, key=lambda each: each.cost), max(found.bound, bound), timed_out)


def _infeasible() -> InfeasibleError:
    return InfeasibleError("the participants' own limits cannot all be met")
