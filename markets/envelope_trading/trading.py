"""The prosumers' cheapest operation and trades, with the network out of sight.

Trades within a pool of partners cost nothing in total, so the problem has no variable for them: only the pool's net
position meets the tariff. Its dual is the price of the trades, which are matched afterwards. With fees, each site has
its own position and its own dual, and a trade's price lies midway between those of its two ends.

The last two functions rank limits that cost the prosumers the same. Neither is counted in any cost.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from markets.admm import Negotiation
from markets.connected import Connected
from markets.devices import Batteries
from markets.devices.device import Mode
from markets.directions import Directions, notes_on_search, searching
from markets.fees import TradeFees, TradePlan, match_with_fees, worth_their_fees
from markets.participant import SetPoints
from markets.tariff import Tariff
from markets.trades import Partners, Trades, match_trades
from netsim.errors import InfeasibleError
from netsim.models import Box, MarginalCosts
from netsim.solvers import Optimum, Solver

# As a share of a battery's power. To charge and discharge at once by more than this is done on purpose.
BURNING = 1e-2
# As shares of the tariff.
SHORTFALL_RELUCTANCE = 1e-2
EXPORT_TIE_BREAK = 2e-5


@dataclass(frozen=True, eq=False)
class Terms(Connected):
    """The data of an envelope market. `partners` is a symmetric table of who may trade with whom, or None for all.

    With a `rule`, the envelopes come from that rule, and only the trades are left to the market.
    `revenue` is one of `REVENUE_RULES`. With `balanced_regime`, a comparison also clears on a balanced model.
    `may_commit` marks the limits that may be negative, with a row of sites for import and one for export.
    `whole_tariff` is that of the series which this is a part of. It scales the terms that settle ties.
    """

    tariff: Tariff
    loss_per_mwh: np.ndarray
    loss_scenarios: int
    partners: np.ndarray | None
    rule: str | None
    negotiation: Negotiation
    revenue: str
    balanced_regime: bool = False
    may_commit: np.ndarray | None = None
    fees: TradeFees = field(default_factory=TradeFees)
    whole_tariff: Tariff | None = field(default=None, kw_only=True)

    def part(self, rows: slice) -> "Terms":
        """Return the market in some of its intervals, whose devices must not link them to the others."""
        return replace(
            self,
            network=self.network.part(self.network.intervals[rows]),
            participants=self.participants.window(rows),
            tariff=Tariff(self.tariff.buy_per_mwh[rows], self.tariff.sell_per_mwh[rows]),
            loss_per_mwh=self.loss_per_mwh[rows],
            whole_tariff=self.tariff,
        )

    @cached_property
    def fee_per_mwh(self) -> np.ndarray:
        return self.fees.between(self.network)

    def charges(self, partners: Partners) -> bool:
        return bool(self.fees and partners.allowed.any())

    def depends_on_routes(self, partners: Partners) -> bool:
        """Tell whether the sum of the fees depends on who trades with whom."""
        return self.charges(partners) and bool(self.fees.per_mwh_per_distance or partners.needs_relays)

    @property
    def cost_unit_per_mw(self) -> float:
        return (self.whole_tariff or self.tariff).typical_per_mwh * self.step_hours

    @property
    def trading_partners(self) -> Partners:
        return Partners.everyone(len(self.participants)) if self.partners is None else Partners(self.partners)

    @property
    def no_partners(self) -> Partners:
        return Partners.nobody(len(self.participants))

    @property
    def optimised_loss_per_mwh(self) -> np.ndarray:
        """A negative price would reward the operator for issuing limits that nobody uses, only to waste energy."""
        return np.maximum(self.loss_per_mwh, 0)

    @property
    def import_request_mw(self) -> np.ndarray:
        imports = self.connections.imports
        return np.clip(self.participants.most_import_mw, imports.floor_mw, imports.cap_mw)


@dataclass(frozen=True, eq=False)
class Operation:
    """What the prosumers do. `price_per_mwh` is what one more MWh is worth to each site.

    `charging` is the batteries' mode, where they had to be held to one because wasting energy pays.
    """

    set_points: SetPoints
    injection_mw: np.ndarray
    price_per_mwh: np.ndarray
    charging: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def selling(self, tariff: Tariff) -> np.ndarray:
        """Return the sites' directions in the tariff's inverted intervals."""
        return self.injection_mw[tariff.inverted] > 0

    def trades(self, terms: Terms, partners: Partners) -> Trades:
        tariff = terms.tariff
        value = self.price_per_mwh
        if not terms.charges(partners):
            return match_trades(self.injection_mw * ~tariff.inverted[:, None], partners, value)
        midway = (value[:, :, None] + value[:, None, :]) / 2
        if terms.depends_on_routes(partners):
            return match_with_fees(
                self.injection_mw, terms.power_unit_mw, tariff, terms.fee_per_mwh, partners, midway, Solver()
            )
        pays = tariff.spread_per_mwh > terms.fees.per_mwh
        trades = match_trades(self.injection_mw * pays[:, None], partners, value).charged(terms.fee_per_mwh)
        return replace(trades, price_per_mwh=midway[trades.interval, trades.seller, trades.buyer])


@dataclass(frozen=True, eq=False)
class Clearing:
    """`limit_costs` are those of one more MW of export limit and of import limit, over an interval."""

    operation: Operation
    trades: Trades
    limits: Box | None = None
    limit_costs: tuple[MarginalCosts, MarginalCosts] | None = None
    figures: dict[str, Any] = field(default_factory=dict)
    claimed: dict[str, float] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def envelope_payment(self) -> np.ndarray:
        """What each site pays for its limits in each interval."""
        if self.limits is None or self.limit_costs is None:
            return np.zeros(self.operation.injection_mw.shape)
        export, imported = self.limit_costs
        return export.total * self.limits.high_mw - imported.total * self.limits.low_mw

    @property
    def commitment_price(self) -> np.ndarray | None:
        """What each site is paid for a MW of its commitment over each interval, or zero."""
        if self.limits is None or self.limit_costs is None:
            return None
        export, imported = self.limit_costs
        return np.maximum(export.total * (self.limits.high_mw < 0) + imported.total * (self.limits.low_mw > 0), 0)


class PoolProblem:
    """The cost and constraints of all prosumers. `sold_mw` is what each site has already agreed to sell."""

    def __init__(
        self,
        terms: Terms,
        partners: Partners,
        charging: Mode = None,
        sold_mw: np.ndarray | float = 0.0,
        directions: Directions = None,
    ) -> None:
        self._terms = terms
        # With fees, no two sites share a meter.
        self._meters = terms.no_partners if terms.charges(partners) else partners
        self.plan = terms.participants.plan(charging=charging)
        unit = terms.power_unit_mw
        position = (self.plan.p_mw - sold_mw) @ self._meters.members / unit
        sold, fees, balanced = _trades_at_a_fee(terms, partners)
        self._grid = terms.tariff.plan(position - sold, directions, self.plan.p_mw / unit)
        self.cost = terms.step_hours * unit * (self._grid.cost + fees) + self.plan.objective(terms.cost_unit_per_mw)
        self.constraints = [*self.plan.constraints, *self._grid.constraints, *balanced]

    def price_per_mwh(self, optimum: Optimum) -> np.ndarray:
        terms = self._terms
        premium = optimum.dual(self._grid.covered) / (terms.step_hours * terms.power_unit_mw)
        return terms.tariff.between(terms.tariff.sell_per_mwh[:, None] + premium[:, self._meters.pool])


def _trades_at_a_fee(terms: Terms, partners: Partners) -> tuple[Any, Any, list[cp.Constraint]]:
    """Return each site's net sales in typical sites, their fees per hour, and the constraints on them."""
    if not terms.charges(partners):
        return 0, 0, []
    if terms.depends_on_routes(partners):
        sites = terms.participants
        sides = (sites.most_export_mw > 0, sites.most_import_mw > 0)
        if not (possible := worth_their_fees(terms.tariff, terms.fee_per_mwh, partners, *sides)).any():
            return 0, 0, []
        plan = TradePlan(possible)
        return plan.sold - plan.bought, terms.fee_per_mwh[plan.seller, plan.buyer] @ plan.power, []
    # A flat fee needs no variable for each pair.
    sold = cp.Variable(terms.network.shape)
    pays = (terms.tariff.spread_per_mwh > terms.fees.per_mwh)[:, None] * 1.0
    return cp.multiply(pays, sold), terms.fees.per_mwh / 2 * cp.sum(cp.abs(sold)), [sold @ partners.members == 0]


def trade_within(terms: Terms, partners: Partners, solver: Solver, limits: Box | None = None) -> Clearing:
    operation = operate(terms, partners, solver, limits)
    return Clearing(operation, operation.trades(terms, partners), limits, notes=operation.notes)


def operate(
    terms: Terms, partners: Partners, solver: Solver, limits: Box | None = None, sold_mw: np.ndarray | float = 0.0
) -> Operation:
    """Find the cheapest operation in which no battery charges and discharges in one interval."""
    sites = terms.participants
    unit = terms.power_unit_mw
    inverted = terms.tariff.inverted
    solver = searching(solver, inverted)
    optima: list[Optimum] = []

    def solve(charging: Mode, selling: np.ndarray | None = None) -> PoolProblem:
        directions = terms.open_meters(inverted, sites, limits) if selling is None else selling
        problem = PoolProblem(terms, partners, charging, sold_mw, directions)
        constraints = [*problem.constraints, *terms.hold_within(problem.plan, limits)]
        optima.append(solver.minimise(problem.cost, constraints, unit * terms.cost_unit_per_mw))
        return problem

    try:
        problem = solve(None)
    except InfeasibleError:
        if limits is None:
            raise
        plan = sites.plan()
        breach = terms.least_breach(plan, limits, solver)
        interval, site = np.argwhere(breach >= min(1e-4, breach.max()))[0]
        raise terms.breach_error(limits, interval, site, plan.p_mw.value[interval, site]) from None
    price = problem.price_per_mwh(optima[-1])
    burning_pays = bool((problem.plan.both_ways() > BURNING).any())
    if burning_pays:
        problem = solve(sites.binaries(Batteries))
    if problem.plan.of(Batteries) or inverted.any():
        problem = solve(problem.plan.charging(), problem.plan.p_mw.value[inverted] > 0)
    if burning_pays:
        price = problem.price_per_mwh(optima[-1])
    charging = problem.plan.charging() if burning_pays else None
    return Operation(
        problem.plan.set_points(), problem.plan.injection_mw(limits), price, charging, notes_on_search(optima[-2:])
    )


def import_shortfall(limit_mw: cp.Expression, request_mw: np.ndarray, unit_mw: float) -> cp.Expression:
    """Return a term in MW that spreads scarce room for import in proportion to the requests."""
    weight = 1 / np.sqrt(2 * unit_mw * np.maximum(request_mw, 1e-3 * unit_mw))
    return SHORTFALL_RELUCTANCE * unit_mw * cp.sum_squares(cp.multiply(weight, request_mw - limit_mw))


def export_distance(limit_mw: cp.Expression, usable_mw: np.ndarray, unit_mw: float) -> cp.Expression:
    """Return a term in MW that draws a limit which costs nothing to what the site could export."""
    return EXPORT_TIE_BREAK * unit_mw * cp.sum_squares((limit_mw - usable_mw) / unit_mw)
