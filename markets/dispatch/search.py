"""Whether each grid connection buys or sells, where the sale price is above the purchase price."""

from contextlib import suppress

import cvxpy as cp
import numpy as np

from markets.directions import MOST_ROUNDS, searching, turned
from markets.dispatch.problem import DispatchProblem, Optimum, Regime
from markets.dispatch.terms import Terms
from markets.market import Method
from netsim.errors import ConvergenceError, InfeasibleError
from netsim.models import Box
from netsim.models.stress import NOTHING_WATCHED, Stress, find_stress

MOST_TURNS = 50

Solved = tuple[DispatchProblem, Optimum]


def solve_truly_priced(problem: DispatchProblem, method: Method, start: Box | None = None) -> Solved:
    """From the directions of `problem`, until each connection has the price of the way that its power flows."""
    terms = problem.terms
    for _ in range(MOST_TURNS):
        optimum = problem.solve(method, start)
        selling = turned(problem.selling, terms.grid.inverted, -problem.supply.p_mw.value / terms.power_unit_mw)
        if selling is None:
            return problem, optimum
        problem, start = DispatchProblem(terms, problem.regime, problem.charging, selling), optimum.box
    raise ConvergenceError(f"the grid connections still turn between buying and selling after {MOST_TURNS} solves")


def best_directions(first: Solved, method: Method) -> Solved:
    """Search on tangents, solve on the network with what was found, and repeat there until nothing new is found.

    `first` may charge and discharge a battery at once, and then counts only if nothing else is found.
    """
    problem, optimum = first
    terms, regime, watched = problem.terms, problem.regime, NOTHING_WATCHED
    found, tried = [first], set()
    with suppress(InfeasibleError):
        for _ in range(MOST_ROUNDS):
            stress = None if optimum.box is None else find_stress(problem.network, optimum.box, watched)
            watched = watched if stress is None else stress.keys
            charging, selling = _search(terms, regime, method, optimum.box, stress)
            if (choice := (selling.tobytes(), None if charging is None else charging.tobytes())) in tried:
                break
            tried.add(choice)
            problem, optimum = solve_truly_priced(DispatchProblem(terms, regime, charging, selling), method)
            found.append((problem, optimum))
    return min(reversed(found), key=lambda each: (each[0].burning().any(), float(each[0].cost.value)))


def _search(
    terms: Terms, regime: Regime, method: Method, box: Box | None, stress: Stress | None
) -> tuple[np.ndarray | None, np.ndarray]:
    """Where batteries charge, if they must be told, and where connections sell."""
    method.progress("choosing between buying and selling")
    solver, stores = searching(method.solver, terms.grid.inverted), len(terms.fleet.battery_sites)
    for charging in (None, cp.Variable((len(terms.network.timeline), stores), boolean=True)):
        problem = DispatchProblem(terms, regime, charging, terms.open_directions())
        solver.minimise(*problem.on_tangents(box, stress), terms.power_unit_mw * terms.cost_unit_per_mw)
        if not problem.burning().any():
            break
    return None if charging is None else charging.value > 0.5, problem.supply.p_mw.value[terms.grid.inverted] < 0
