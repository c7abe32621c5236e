"""The cheapest operation of one plant alone, or of any coalition, from one problem that sees all its members."""

from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

from markets.admm import Record
from markets.directions import open_directions
from markets.trades import Trades
from markets.vpp_bargaining.plants import Operation, PlantPlan
from markets.vpp_bargaining.terms import Terms
from markets.vpp_bargaining.trading import TradePlan, match, no_trades
from netsim.errors import InfeasibleError
from netsim.models import Box
from netsim.solvers import Optimum, Solver


@dataclass(frozen=True, eq=False)
class Clearing:
    """An operation per plant. `searches` are the mixed-integer solves behind it."""

    operations: list[Operation]
    searches: list[Optimum]
    trades: Trades = field(default_factory=no_trades)
    record: Record | None = None

    @property
    def injection_mw(self) -> np.ndarray:
        return np.column_stack([operation.injection_mw for operation in self.operations])


class CoalitionProblem:
    """`sold` is what a lone plant sells to partners outside the problem, in units of a typical plant."""

    def __init__(self, terms: Terms, sites: list[int], limits: Box | None, sold: cp.Expression | None = None) -> None:
        self._terms, self._sites, self._limits = terms, sites, limits
        self.plants, unit = terms.plants[sites], terms.power_unit_mw
        self.plan, fees = PlantPlan(self.plants), 0
        if (possible := terms.margin_per_mwh[:, sites][:, :, sites] > 0).any():
            trades = TradePlan(possible)
            sold = trades.sold - trades.bought
            fees = terms.fee_per_mwh[np.ix_(sites, sites)][trades.seller, trades.buyer] @ trades.power
        inverted, plants = terms.tariff.inverted, self.plants
        least_demand_mw = (1 - plants.shiftable_share) * plants.demand_mw
        reach = [plants.most_import_mw, plants.most_generation_mw - least_demand_mw]
        if limits is not None:
            reach = [np.minimum(reach[0], -limits.low_mw[:, sites]), np.minimum(reach[1], limits.high_mw[:, sites])]
        to_grid = self.plan.injection_mw / unit - (0 if sold is None else sold)
        self.grid = terms.tariff.plan(to_grid, open_directions(inverted, *np.divide(reach, unit)))
        self.cost = self.plan.cost + terms.step_hours * unit * (self.grid.cost + fees)
        self.constraints = [*self.plan.constraints, *self.grid.constraints, *self.within_limits()]
        if sold is not None and len(capped := np.flatnonzero(np.isfinite(self.plants.trade_limit_mw))):
            most = self.plants.trade_limit_mw[None, capped] / unit
            self.constraints += [sold[:, capped] <= most, sold[:, capped] >= -most]

    def within_limits(self, breach: cp.Expression | float = 0.0) -> list[cp.Constraint]:
        if self._limits is None:
            return []
        low, high = self._limits.low_mw[:, self._sites], self._limits.high_mw[:, self._sites]
        reach = self.plants.most_import_mw, self.plants.most_generation_mw
        return self._terms.hold_within(self.plan.injection_mw, low, high, *reach, breach)

    def solve(self, solver: Solver) -> Optimum:
        return solver.minimise(self.cost, self.constraints, self._terms.cost_unit)

    def operations(self) -> list[Operation]:
        """Of the solved problem. No injection passes its limit, even in the solver's last digits."""
        operations, limits = self.plan.operations(), self._limits
        if limits is None:
            return operations
        return [
            replace(each, injection_mw=np.clip(each.injection_mw, limits.low_mw[:, site], limits.high_mw[:, site]))
            for each, site in zip(operations, self._sites, strict=True)
        ]


def stand_alone(terms: Terms, limits: Box | None, solver: Solver) -> Clearing:
    operations, searches = [], []
    for site in range(len(terms.plants)):
        problem = CoalitionProblem(terms, [site], limits)
        try:
            searches.append(problem.solve(solver))
        except InfeasibleError:
            if limits is None:
                raise
            raise _breach(terms, site, limits, solver) from None
        operations += problem.operations()
    return Clearing(operations, searches)


def clear_centrally(terms: Terms, limits: Box | None, solver: Solver) -> Clearing:
    problem = CoalitionProblem(terms, list(range(len(terms.plants))), limits)
    optimum = problem.solve(solver)
    clearing = Clearing(problem.operations(), [optimum])
    premium = optimum.dual(problem.grid.covered) / (terms.step_hours * terms.power_unit_mw)
    value = terms.tariff.between(terms.tariff.sell_per_mwh[:, None] + premium)
    # The two values differ by the fee, of which each side pays half.
    price = (value[:, :, None] + value[:, None, :]) / 2
    return replace(clearing, trades=match(terms, clearing.injection_mw, price, solver))


def _breach(terms: Terms, site: int, limits: Box, solver: Solver) -> InfeasibleError:
    problem, breach = (
        CoalitionProblem(terms, [site], limits),
        cp.Variable((len(terms.network.timeline), 1), nonneg=True),
    )
    solver.minimise(cp.sum(breach), [*problem.plan.constraints, *problem.within_limits(breach)])
    interval = int(breach.value.argmax())
    return terms.envelope_breach(limits, interval, site, problem.plan.injection_mw.value[interval, 0])
