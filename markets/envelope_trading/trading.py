"""The prosumers' cheapest operation, with the network out of sight."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from markets.connected import ROUNDING
from markets.directions import Directions, notes_on_search, open_directions, searching
from markets.envelope_trading.prosumers import ProsumerPlan
from markets.envelope_trading.terms import Terms
from markets.trades import Partners
from netsim.errors import InfeasibleError
from netsim.models import Box
from netsim.solvers import Optimum, Solver


@dataclass(frozen=True, eq=False)
class Operation:
    """A solved plan. `price_per_mwh` is what one more MWh is worth to each site's pool.

    `selling` are the sites' directions in the tariff's inverted intervals.
    """

    plan: ProsumerPlan
    injection_mw: np.ndarray
    price_per_mwh: np.ndarray
    burning_pays: bool
    selling: np.ndarray
    notes: tuple[str, ...]


class PoolProblem:
    """Within a pool, trades cost nothing in total, so only its net position meets the tariff.

    `sold_mw` is what each site has already agreed to sell.
    """

    def __init__(
        self,
        terms: Terms,
        partners: Partners,
        charging: np.ndarray | cp.Variable | None = None,
        sold_mw: np.ndarray | float = 0.0,
        directions: Directions = None,
    ) -> None:
        self.plan = terms.prosumers.plan(terms.step_hours, charging)
        position = (self.plan.injection_mw - sold_mw) @ partners.members / terms.power_unit_mw
        grid = terms.tariff.plan(position, directions, self.plan.injection_mw / terms.power_unit_mw)
        self.covered = grid.covered
        self.cost = terms.step_hours * terms.power_unit_mw * grid.cost + self.plan.tie_break(terms.cost_unit_per_mw)
        self.constraints = [*self.plan.constraints, *grid.constraints]


def operate(
    terms: Terms, partners: Partners, solver: Solver, limits: Box | None = None, sold_mw: np.ndarray | float = 0.0
) -> Operation:
    """No battery charges and discharges in one interval."""
    cost_unit, inverted = terms.power_unit_mw * terms.cost_unit_per_mw, terms.tariff.inverted
    solver, reach = searching(solver, inverted), [terms.prosumers.most_import_mw, terms.prosumers.most_export_mw]
    if limits is not None:
        reach = [np.minimum(reach[0], -limits.low_mw), np.minimum(reach[1], limits.high_mw)]
    optima: list[Optimum] = []

    def solved(
        charging: np.ndarray | cp.Variable | None, selling: np.ndarray | None = None
    ) -> tuple[ProsumerPlan, np.ndarray | None]:
        directions = open_directions(inverted, *np.divide(reach, terms.power_unit_mw)) if selling is None else selling
        problem = PoolProblem(terms, partners, charging, sold_mw, directions)
        within = [] if limits is None else _within(terms, problem.plan, limits)
        optimum = solver.minimise(problem.cost, [*problem.constraints, *within], cost_unit)
        optima.append(optimum)
        return problem.plan, None if isinstance(charging, cp.Variable) else optimum.dual(problem.covered)

    try:
        plan, scarcity = solved(None)
    except InfeasibleError:
        if limits is None:
            raise
        raise _breach(terms, limits, solver) from None
    both_ways = np.minimum(plan.battery.charge_mw.value, plan.battery.discharge_mw.value)
    burning_pays = bool((both_ways > 1e-2 * terms.prosumers.batteries.power_mw).any())
    if burning_pays:
        plan, _ = solved(cp.Variable(terms.network.shape, boolean=True))
    if plan.battery.constraints or inverted.any():
        plan, scarcity_now = solved(plan.battery.charging(), plan.injection_mw.value[inverted] > 0)
        scarcity = scarcity_now if burning_pays else scarcity
    premium = np.asarray(scarcity) / (terms.step_hours * terms.power_unit_mw)
    price = terms.tariff.between(terms.tariff.sell_per_mwh[:, None] + premium[:, partners.pool])
    injection_mw = np.asarray(plan.injection_mw.value)
    if limits is not None:
        injection_mw = np.clip(injection_mw, limits.low_mw, limits.high_mw)
    return Operation(plan, injection_mw, price, burning_pays, injection_mw[inverted] > 0, notes_on_search(optima[-2:]))


def _within(
    terms: Terms, plan: ProsumerPlan, limits: Box, breach: cp.Expression | float = ROUNDING
) -> list[cp.Constraint]:
    reach = terms.prosumers.most_import_mw, terms.prosumers.most_export_mw
    return terms.hold_within(plan.injection_mw, limits.low_mw, limits.high_mw, *reach, breach)


def _breach(terms: Terms, limits: Box, solver: Solver) -> InfeasibleError:
    plan, breach = terms.prosumers.plan(terms.step_hours), cp.Variable(terms.network.shape, nonneg=True)
    solver.minimise(cp.sum(breach), [*plan.constraints, *_within(terms, plan, limits, breach)])
    interval, site = np.argwhere(breach.value >= min(1e-4, breach.value.max()))[0]
    return terms.envelope_breach(limits, interval, site, plan.injection_mw.value[interval, site])
