"""What a market clears for a window, in one form for every mechanism."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from markets.dispatch.clearing import clear
from markets.dispatch.market import Dispatch
from markets.dispatch.problem import BOTH_WAYS, Regime
from markets.envelope_trading import EnvelopeTrading
from markets.envelope_trading.central import Clearing, tight_intervals, trade_within
from markets.envelope_trading.preferences import export_distance
from markets.envelope_trading.trading import Operation, PoolProblem
from markets.market import Method
from markets.own.market import USUAL_RULE, OwnMarket
from markets.rolling.windows import Rollable
from markets.trades import Trades, match_trades
from netsim.errors import ConvergenceError, InfeasibleError
from netsim.models import Box, Problem, minimise_on

# What each column is where a mechanism has none. With no price, a site deals at the tariff.
BLANKS = {
    "p_mw": 0.0,
    "q_mvar": 0.0,
    "battery_mw": 0.0,
    "curtailed_mw": 0.0,
    "generator_mw": 0.0,
    "elastic_mw": 0.0,
    "import_limit_mw": np.inf,
    "export_limit_mw": np.inf,
    "price_per_mwh": np.nan,
    "envelope_payment": 0.0,
}
NO_TRADES = Trades(*np.zeros((3, 0), int), *np.zeros((2, 0)))


@dataclass(frozen=True, eq=False)
class Plan:
    """Each of `columns` is the window's intervals by sites."""

    columns: Mapping[str, np.ndarray]
    trades: Trades

    @classmethod
    def of(cls, limits: Box | None, trades: Trades = NO_TRADES, **given: Any) -> "Plan":
        if limits is not None:
            given |= {"import_limit_mw": -limits.low_mw, "export_limit_mw": limits.high_mw}
        blank = np.zeros(given["p_mw"].shape)
        return cls(
            {name: blank + (each if given.get(name) is None else given[name]) for name, each in BLANKS.items()}, trades
        )

    def __len__(self) -> int:
        return len(self.columns["p_mw"])


def rule_of(market: Rollable) -> str | None:
    """By which its envelopes are issued."""
    if isinstance(market, OwnMarket):
        return (market.rule or USUAL_RULE) if market.mechanism.takes_envelopes else None
    return market.rule


def plan_within(market: Rollable, method: Method, limits: Box | None) -> Plan:
    """With no `limits`, the market sees the network itself."""
    if isinstance(market, OwnMarket):
        decision = market.decide(method, limits)
        powers = {"p_mw": decision.schedule_mw, "battery_mw": decision.battery_mw}
        curtailed_mw = decision.devices(market)["curtailed_mw"]
        return Plan.of(
            limits, decision.trades, **powers, curtailed_mw=curtailed_mw, price_per_mwh=decision.prices_per_mwh
        )
    if isinstance(market, Dispatch):
        return _dispatched(market, method, limits)
    if limits is None:
        return _traded(market, market._under_envelopes(method))
    return _traded(market, trade_within(market, market.trading_partners, method, limits))


def plan_near(market: EnvelopeTrading, method: Method, export_mw: np.ndarray) -> Plan | None:
    """The market's own envelopes, from a start near them, in half the solves. None where it needs its whole search."""
    network, unit, request_mw = market.network, market.power_unit_mw, market.import_request_mw
    exports = market.connections.exports
    floors = Box.of_limits(request_mw, np.broadcast_to(exports.floor_mw, network.shape))
    if network.carries_on or market.tariff.inverted.any() or tight_intervals(network, request_mw, floors).any():
        return None
    pool, export = PoolProblem(market, market.trading_partners), cp.Variable(network.shape)
    injection = pool.plan.injection_mw / unit
    constraints = [*pool.constraints, export >= floors.high_mw / unit, injection <= export]
    constraints += [export <= exports.most_mw(network)[None] / unit] * bool(np.isfinite(exports.cap_mw).any())
    constraints += [injection >= -request_mw / unit] * bool((request_mw < market.prosumers.most_import_mw).any())
    problem = Problem(
        cost=pool.cost
        + market.cost_unit_per_mw * export_distance(unit * export, market.prosumers.most_export_mw, unit),
        constraints=constraints,
        power_unit_mw=unit,
        cost_unit_per_mw=market.cost_unit_per_mw,
        p_mw=unit * export,
        lowest_p_mw=cp.Constant(-request_mw),
        loss_cost_per_mw=market.optimised_loss_per_mwh * market.step_hours,
        loss_scenarios=market.loss_scenarios,
        start=Box.of_limits(request_mw, export_mw),
    )
    with suppress(InfeasibleError, ConvergenceError):
        optimum, battery = minimise_on(network, problem, method.solver), pool.plan.battery
        both_ways_mw = np.minimum(battery.charge_mw.value, battery.discharge_mw.value)
        if (both_ways_mw <= 100 * BOTH_WAYS * market.prosumers.batteries.power_mw).all():
            limits = Box.of_limits(request_mw, np.clip(optimum.box.high_mw, floors.high_mw, exports.cap_mw))
            premium = optimum.optimum.dual(pool.covered)[:, market.trading_partners.pool] / (market.step_hours * unit)
            price = market.tariff.between(market.tariff.sell_per_mwh[:, None] + premium)
            injection_mw = np.clip(pool.plan.injection_mw.value, limits.low_mw, limits.high_mw)
            operation = Operation(pool.plan, injection_mw, price, False, injection_mw[:0] > 0, ())
            trades = match_trades(injection_mw, market.trading_partners, price)
            return _traded(market, Clearing(operation, trades, limits, (optimum.raising_high, optimum.lowering_low)))
    return None


def _traded(market: EnvelopeTrading, clearing: Clearing) -> Plan:
    plan, limits, payment = clearing.operation.plan, clearing.limits, None
    if clearing.limit_costs is not None and limits is not None:
        payment = clearing.limit_costs[0].total * limits.high_mw - clearing.limit_costs[1].total * limits.low_mw
    return Plan.of(
        limits,
        clearing.trades,
        p_mw=clearing.operation.injection_mw,
        battery_mw=plan.battery.output_mw.value,
        curtailed_mw=market.prosumers.renewables.available_mw - plan.renewable.output_mw.value,
        envelope_payment=payment,
    )


def _dispatched(market: Dispatch, method: Method, limits: Box | None) -> Plan:
    network = market.network
    clearing = clear(market, Regime("rolling", hedged=network.uncertainty is not None, limits=limits), method)
    plan, devices = clearing.problem.plan, clearing.problem.plan.device_columns()
    return Plan.of(
        limits,
        p_mw=plan.p_mw.value,
        q_mvar=plan.q_mvar.value,
        battery_mw=devices["discharge_mw"] - devices["charge_mw"],
        price_per_mwh=clearing.optimum.demand_costs.total[:, network.physics.site_nodes] / market.step_hours,
        **{name: devices[name] for name in ("curtailed_mw", "generator_mw", "elastic_mw")},
    )
