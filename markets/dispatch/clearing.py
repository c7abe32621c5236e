"""From a regime to a schedule that batteries can follow, and its prices."""

from contextlib import suppress
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from markets.dispatch.diagnosis import explain
from markets.dispatch.problem import DispatchProblem, Optimum, Regime
from markets.dispatch.terms import Terms
from markets.market import Method
from netsim.errors import ConvergenceError, InfeasibleError

# As shares of a battery's power, and of a typical site's: above the solver's rounding, below anything that matters.
BOTH_WAYS = 1e-4
SLIVER = 1e-4


@dataclass(frozen=True, eq=False)
class Clearing:
    """`problem` holds the schedule. `relaxed_cost` lets batteries charge and discharge at once, so is never higher."""

    problem: DispatchProblem
    optimum: Optimum
    relaxed_cost: float
    notes: tuple[str, ...]


def clear(terms: Terms, regime: Regime, method: Method) -> Clearing:
    problem = DispatchProblem(terms, regime)
    try:
        optimum = problem.solve(method)
    except InfeasibleError as error:
        raise explain(problem, method, error) from None
    relaxed_cost, charging, notes = float(problem.cost.value), None, []
    if (burning := _burning(problem)).any():
        problem, optimum, charging = _one_way(problem, optimum, method, burning)
        notes.append(
            "It would pay a battery to charge and discharge at once, so each was held to one direction per interval. "
            f"The best choice of directions is at most about {float(problem.cost.value) - relaxed_cost:.4g} cheaper."
        )
    # At a step in the offers a range of prices clears, and a solver returns any. A sliver of demand picks the top.
    try:
        priced = DispatchProblem(terms, regime, charging).solve(method, optimum.box, SLIVER * terms.power_unit_mw)
        optimum = replace(optimum, demand_costs=priced.demand_costs)
    except (InfeasibleError, ConvergenceError):
        notes.append("No further demand could be priced. Where a range of prices clears, the solver chose within it.")
    return Clearing(problem, optimum, relaxed_cost, tuple(notes))


def _burning(problem: DispatchProblem) -> np.ndarray:
    """For each interval. A lossless battery that does both wastes nothing, and only its net power counts."""
    fleet, battery = problem.terms.fleet, problem.plan.battery
    units = fleet.batteries[fleet.battery_sites]
    both_ways_mw = np.minimum(battery.charge_mw.value, battery.discharge_mw.value)
    return ((both_ways_mw > BOTH_WAYS * units.power_mw) & (units.efficiency < 1)).any(axis=1)


def _one_way(
    relaxed: DispatchProblem, optimum: Optimum, method: Method, burning: np.ndarray
) -> tuple[DispatchProblem, Optimum, np.ndarray]:
    """The better of two choices: where stored energy rose, and where charging pays at the nodal prices."""
    solved = []
    for charging in np.unique(
        [relaxed.plan.battery.charging(), _best_at_prices(relaxed.terms, optimum, method)], axis=0
    ):
        problem = DispatchProblem(relaxed.terms, relaxed.regime, charging)
        with suppress(InfeasibleError):
            solved.append((problem, problem.solve(method, optimum.box), charging))
    if not solved:
        raise InfeasibleError(
            f"{relaxed.terms.network.timeline.label(int(burning.argmax()))}: no schedule was found but one that wastes "
            "a surplus by charging and discharging a battery at once; allow more export, or lower p_min_mw"
        )
    return min(solved, key=lambda candidate: float(candidate[0].cost.value))


def _best_at_prices(terms: Terms, optimum: Optimum, method: Method) -> np.ndarray:
    sites = terms.fleet.battery_sites
    price = optimum.demand_costs.total[:, terms.network.site_nodes[sites]]
    charging = np.zeros(price.shape, bool)
    # One at a time: branching on unrelated batteries together takes far longer.
    for column, site in enumerate(sites):
        battery, flags = terms.fleet.batteries[[site]], cp.Variable((len(price), 1), boolean=True)
        plan = battery.plan(len(price), terms.step_hours, flags)
        cost_unit = terms.cost_unit_per_mw * float(battery.power_mw[0])
        method.solver.minimise(-price[:, column] @ plan.output_mw[:, 0], plan.constraints, cost_unit)
        charging[:, column] = flags.value[:, 0] > 0.5
    return charging
