"""From a regime to a schedule that batteries can follow, and its prices.

The convex problem comes first. Only then are two choices made, where they matter: whether each grid connection buys or
sells in the inverted intervals, and whether a battery charges or discharges where doing both would pay.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from markets.devices import Batteries
from markets.directions import MOST_ROUNDS, NOT_PROVED, searching, turned
from markets.dispatch.diagnosis import explain
from markets.dispatch.problem import DispatchOptimum, DispatchProblem, Regime
from markets.dispatch.terms import Terms
from markets.market import Method
from netsim.errors import ConvergenceError, InfeasibleError
from netsim.models import Box
from netsim.models.stress import NOTHING_WATCHED, Stress, find_stress

# As a share of a typical site: above the solver's rounding, below anything that matters.
SLIVER = 1e-4
MOST_TURNS = 50

Solved = tuple[DispatchProblem, DispatchOptimum]


@dataclass(frozen=True, eq=False)
class Clearing:
    """`problem` holds the schedule. `relaxed_cost` lets batteries charge and discharge at once, so is never higher.

    It is None where the directions of the grid connections were chosen, since others might cost less.
    """

    problem: DispatchProblem
    optimum: DispatchOptimum
    relaxed_cost: float | None
    notes: tuple[str, ...]


def clear(terms: Terms, regime: Regime, method: Method) -> Clearing:
    inverted = terms.grid.inverted
    buying = np.zeros(terms.grid.buy_per_mwh[inverted].shape, bool) if inverted.any() else None
    problem = DispatchProblem(terms, regime, directions=buying)
    try:
        problem, optimum = solve_truly_priced(problem, method)
    except InfeasibleError as error:
        raise explain(problem, method, error) from None
    notes = []
    if inverted.any():
        problem, optimum = best_directions((problem, optimum), method)
        notes.append(NOT_PROVED)
    relaxed_cost = float(problem.cost.value)
    if (burning := problem.burning()).any():
        problem, optimum = _one_way(problem, optimum, method, burning)
        note = "It would pay a battery to charge and discharge at once, so each was held to one direction per interval."
        # Energy that was wasted to relieve the feeder's own violation was a cost, so there the schedule gets cheaper.
        if (gap := float(problem.cost.value) - relaxed_cost) >= 0:
            note += f" The best choice of directions is at most about {gap:.4g} cheaper."
        notes.append(note)
    # At a step in the offers a range of prices clears, and a solver returns any. A sliver of demand picks the top.
    try:
        again = DispatchProblem(terms, regime, problem.charging, problem.selling)
        priced = again.solve(method, optimum.box, SLIVER * terms.power_unit_mw)
        optimum = replace(optimum, demand_costs=priced.demand_costs)
    except (InfeasibleError, ConvergenceError):
        notes.append("No further demand could be priced. Where a range of prices clears, the solver chose within it.")
    return Clearing(problem, optimum, None if inverted.any() else relaxed_cost, tuple(notes))


def _one_way(relaxed: DispatchProblem, optimum: DispatchOptimum, method: Method, burning: np.ndarray) -> Solved:
    """Hold each battery to the better of two modes: where stored energy rose, and where charging pays."""
    solved = []
    choices = np.array([relaxed.plan.charging(), _best_at_prices(relaxed.terms, optimum, method)])
    for charging in np.unique(choices, axis=0):
        problem = DispatchProblem(relaxed.terms, relaxed.regime, charging, relaxed.selling)
        with suppress(InfeasibleError):
            solved.append(solve_truly_priced(problem, method, optimum.box))
    if not solved:
        raise InfeasibleError(
            f"{relaxed.terms.network.timeline.label(int(burning.argmax()))}: no schedule was found but one that wastes "
            "a surplus by charging and discharging a battery at once; allow more export, or lower p_min_mw"
        )
    return min(solved, key=lambda candidate: float(candidate[0].cost.value))


def _best_at_prices(terms: Terms, optimum: DispatchOptimum, method: Method) -> np.ndarray:
    batteries = terms.participants.in_use(Batteries)
    price = optimum.demand_costs.total[:, terms.network.physics.site_nodes[batteries.site]]
    charging = np.zeros(price.shape, bool)
    # One at a time: branching on unrelated batteries together takes far longer.
    for unit, power_mw in enumerate(batteries.power_mw):
        flags = cp.Variable((len(price), 1), boolean=True)
        plan = batteries[[unit]].plan(len(price), terms.step_hours, flags)
        method.solver.minimise(-price[:, unit] @ plan.p_mw[:, 0], plan.constraints, terms.cost_unit_per_mw * power_mw)
        charging[:, unit] = flags.value[:, 0] > 0.5
    return charging


def solve_truly_priced(problem: DispatchProblem, method: Method, start: Box | None = None) -> Solved:
    """Solve, and turn the directions of `problem` until each connection has the price of the way its power flows."""
    terms = problem.terms
    for _ in range(MOST_TURNS):
        optimum = problem.solve(method, start)
        selling = turned(problem.selling, terms.grid.inverted, -problem.supply.p_mw.value / terms.power_unit_mw)
        if selling is None:
            return problem, optimum
        problem = DispatchProblem(terms, problem.regime, problem.charging, selling)
        start = optimum.box
    raise ConvergenceError(f"the grid connections still turn between buying and selling after {MOST_TURNS} solves")


def best_directions(first: Solved, method: Method) -> Solved:
    """Search on a linear model, solve on the network with what was found, and repeat there until nothing new is found.

    `first` may charge and discharge a battery at once, and then counts only if nothing else is found.
    """
    problem, optimum = first
    terms = problem.terms
    regime = problem.regime
    watched = NOTHING_WATCHED
    found = [first]
    tried = set()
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
    """Return where the batteries charge, if they must be told, and where the connections sell."""
    method.progress("choosing between buying and selling")
    solver = searching(method.solver, terms.grid.inverted)
    for charging in (None, terms.participants.binaries(Batteries)):
        problem = DispatchProblem(terms, regime, charging, terms.open_directions())
        solver.minimise(*problem.linearised(box, stress), terms.cost_unit)
        if not problem.burning().any():
            break
    return None if charging is None else charging.value > 0.5, problem.supply.p_mw.value[terms.grid.inverted] < 0
