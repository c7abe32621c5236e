"""From a regime to a schedule that batteries can follow, and its prices."""

from contextlib import suppress
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from markets.directions import NOT_PROVED
from markets.dispatch.diagnosis import explain
from markets.dispatch.problem import DispatchProblem, Optimum, Regime
from markets.dispatch.search import Solved, best_directions, solve_truly_priced
from markets.dispatch.terms import Terms
from markets.market import Method
from netsim.errors import ConvergenceError, InfeasibleError

# As a share of a typical site: above the solver's rounding, below anything that matters.
SLIVER = 1e-4


@dataclass(frozen=True, eq=False)
class Clearing:
    """`problem` holds the schedule. `relaxed_cost` lets batteries charge and discharge at once, so is never higher.

    It is None where the directions of the grid connections were chosen, since others might cost less.
    """

    problem: DispatchProblem
    optimum: Optimum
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
        notes.append(
            "It would pay a battery to charge and discharge at once, so each was held to one direction per interval. "
            f"The best choice of directions is at most about {float(problem.cost.value) - relaxed_cost:.4g} cheaper."
        )
    # At a step in the offers a range of prices clears, and a solver returns any. A sliver of demand picks the top.
    try:
        again = DispatchProblem(terms, regime, problem.charging, problem.selling)
        priced = again.solve(method, optimum.box, SLIVER * terms.power_unit_mw)
        optimum = replace(optimum, demand_costs=priced.demand_costs)
    except (InfeasibleError, ConvergenceError):
        notes.append("No further demand could be priced. Where a range of prices clears, the solver chose within it.")
    return Clearing(problem, optimum, None if inverted.any() else relaxed_cost, tuple(notes))


def _one_way(relaxed: DispatchProblem, optimum: Optimum, method: Method, burning: np.ndarray) -> Solved:
    """The better of two choices: where stored energy rose, and where charging pays at the nodal prices."""
    solved = []
    for charging in np.unique(
        [relaxed.plan.battery.charging(), _best_at_prices(relaxed.terms, optimum, method)], axis=0
    ):
        problem = DispatchProblem(relaxed.terms, relaxed.regime, charging, relaxed.selling)
        with suppress(InfeasibleError):
            solved.append(solve_truly_priced(problem, method, optimum.box))
    if not solved:
        raise InfeasibleError(
            f"{relaxed.terms.network.timeline.label(int(burning.argmax()))}: no schedule was found but one that wastes "
            "a surplus by charging and discharging a battery at once; allow more export, or lower p_min_mw"
        )
    return min(solved, key=lambda candidate: float(candidate[0].cost.value))


def _best_at_prices(terms: Terms, optimum: Optimum, method: Method) -> np.ndarray:
    sites = terms.fleet.battery_sites
    price = optimum.demand_costs.total[:, terms.network.physics.site_nodes[sites]]
    charging = np.zeros(price.shape, bool)
    # One at a time: branching on unrelated batteries together takes far longer.
    for column, site in enumerate(sites):
        battery, flags = terms.fleet.batteries[[site]], cp.Variable((len(price), 1), boolean=True)
        plan = battery.plan(len(price), terms.step_hours, flags)
        cost_unit = terms.cost_unit_per_mw * float(battery.power_mw[0])
        method.solver.minimise(-price[:, column] @ plan.output_mw[:, 0], plan.constraints, cost_unit)
        charging[:, column] = flags.value[:, 0] > 0.5
    return charging
