"""Envelopes and trades from one problem that sees everything."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from markets.directions import MOST_ROUNDS, NOT_PROVED, turned
from markets.envelope_trading.preferences import export_distance, import_shortfall
from markets.envelope_trading.terms import Terms
from markets.envelope_trading.trading import Operation, PoolProblem, operate
from markets.market import Method
from markets.trades import Partners, Trades, match_trades
from netsim.allocation.allocate import require_safe_floors
from netsim.allocation.levels import box_overshoot
from netsim.errors import InfeasibleError
from netsim.models import Box, MarginalCosts, Network, NetworkOptimum, Problem, minimise_on
from netsim.models.network import ACCURACY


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


def trade_within(terms: Terms, partners: Partners, method: Method, limits: Box | None = None) -> Clearing:
    operation = operate(terms, partners, method.solver, limits)
    return Clearing(operation, _trades(terms, partners, operation), limits, notes=operation.notes)


def _trades(terms: Terms, partners: Partners, operation: Operation) -> Trades:
    return match_trades(operation.injection_mw * ~terms.tariff.inverted[:, None], partners, operation.price_per_mwh)


def tight_intervals(network: Network, request_mw: np.ndarray, floors: Box) -> np.ndarray:
    """Where the feeder cannot grant every request for import at once."""
    overshoot, _ = box_overshoot(network, Box.of_limits(request_mw, floors.high_mw))
    return overshoot > ACCURACY


def clear_centrally(terms: Terms, method: Method) -> Clearing:
    partners = terms.trading_partners
    floors = require_safe_floors(terms.network, terms.connections)
    tight = tight_intervals(terms.network, terms.import_request_mw, floors)
    caps = Box.of_limits(
        terms.import_request_mw, np.broadcast_to(terms.connections.exports.cap_mw, terms.network.shape)
    )
    inverted = terms.tariff.inverted
    selling = operate(terms, partners, method.solver, caps).selling if inverted.any() else None
    try:
        limits, optimum = best_limits(terms, method, floors, tight, None, selling)
    except InfeasibleError:
        # Names the site if its own caps are the cause.
        operate(terms, partners, method.solver, caps)
        raise
    operation = operate(terms, partners, method.solver, limits)
    # Only the problem with the batteries' directions free bounds the cost from below.
    bound = {name: value for name, value in optimum.figures.items() if name == "lower_bound"}
    for number in range(MOST_ROUNDS):
        # A site that turns to buying leaves its room for export to the others.
        taken = turned(selling, inverted, operation.injection_mw / terms.power_unit_mw)
        if taken is None and (number or not operation.burning_pays):
            break
        selling = selling if taken is None else taken
        charging = operation.plan.battery.charging() if operation.burning_pays else None
        limits, optimum = best_limits(terms, method, floors, tight, charging, selling)
        operation = operate(terms, partners, method.solver, limits)
    figures, notes = {**optimum.figures, **bound}, operation.notes
    if selling is not None:
        figures.pop("lower_bound", None)
        notes = (NOT_PROVED,)
    trades, costs = _trades(terms, partners, operation), (optimum.raising_high, optimum.lowering_low)
    return Clearing(operation, trades, limits, costs, figures, dict(optimum.claimed), notes=notes)


def best_limits(
    terms: Terms,
    method: Method,
    floors: Box,
    tight: np.ndarray,
    charging: np.ndarray | None = None,
    selling: np.ndarray | None = None,
) -> tuple[Box, NetworkOptimum]:
    network, unit, request_mw = terms.network, terms.power_unit_mw, terms.import_request_mw
    pool = PoolProblem(terms, terms.trading_partners, charging, directions=selling)
    injection, export = pool.plan.injection_mw / unit, cp.Variable(network.shape)
    cap_mw = terms.connections.exports.cap_mw
    constraints = [*pool.constraints, export >= floors.high_mw / unit, injection <= export]
    if np.isfinite(cap_mw).any():
        constraints.append(export <= terms.connections.exports.most_mw(network)[None, :] / unit)
    preference = export_distance(unit * export, terms.prosumers.most_export_mw, unit)
    import_mw: cp.Expression = cp.Constant(request_mw)
    if tight.any():
        cut = cp.Variable(network.shape)
        import_mw = request_mw - cp.multiply(tight[:, None] * (request_mw + floors.low_mw), cut)
        constraints += [cut >= 0, cut <= 1]
        preference += import_shortfall(import_mw, request_mw, unit)
    if tight.any() or (request_mw < terms.prosumers.most_import_mw).any():
        constraints.append(injection >= -import_mw / unit)
    problem = Problem(
        cost=pool.cost + terms.cost_unit_per_mw * preference,
        constraints=constraints,
        power_unit_mw=unit,
        cost_unit_per_mw=terms.cost_unit_per_mw,
        p_mw=unit * export,
        lowest_p_mw=-import_mw,
        loss_cost_per_mw=terms.optimised_loss_per_mwh * terms.step_hours,
        loss_scenarios=terms.loss_scenarios,
        start=Box.of_limits(np.where(tight[:, None], -floors.low_mw, request_mw), floors.high_mw),
    )
    optimum = minimise_on(network, problem, method.solver, method.progress)
    import_limit_mw = np.clip(-optimum.box.low_mw, -floors.low_mw, request_mw)
    return Box.of_limits(import_limit_mw, np.clip(optimum.box.high_mw, floors.high_mw, cap_mw)), optimum
