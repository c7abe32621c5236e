"""Envelopes and trades from one problem that sees everything.

Each site's export limit is a variable above its injection. Its import limit is its request, and a variable below that
only in the *tight* intervals, where the feeder cannot grant all requests. The network must be safe anywhere between
the limits. The cost is the prosumers' plus that of the expected losses, and a limit's price is its marginal cost.

Where no device links the intervals, a large problem is solved in parts. Its memory then hardly grows with the series,
and a part in which no limit binds takes few rounds.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from markets.directions import MOST_ROUNDS, NOT_PROVED, turned
from markets.envelope_trading.trading import (
    BURNING,
    Clearing,
    Operation,
    PoolProblem,
    Terms,
    export_distance,
    import_shortfall,
    operate,
)
from markets.market import Method
from netsim.allocation.allocate import require_safe_floors
from netsim.allocation.levels import is_safe
from netsim.errors import ConvergenceError, InfeasibleError
from netsim.models import Box, MarginalCosts, Network, NetworkOptimum, Problem, minimise_on
from netsim.models.claims import widest_claims
from netsim.progress import Meter

# A part has about so many export limits, but no fewer intervals than this.
LIMITS_IN_A_PART = 5000
SHORTEST_PART = 4


class BestLimits(NamedTuple):
    """`costs` are those of more export and of more import. `claimed` and `figures` are the network model's."""

    limits: Box
    costs: tuple[MarginalCosts, MarginalCosts]
    claimed: Mapping[str, float]
    figures: Mapping[str, float]


def tight_intervals(network: Network, request_mw: np.ndarray, floors: Box) -> np.ndarray:
    """Mark the intervals in which the feeder cannot grant every request for import at once."""
    return ~is_safe(network, Box.of_limits(request_mw, floors.high_mw))


def clear_centrally(terms: Terms, method: Method) -> Clearing:
    partners = terms.trading_partners
    request_mw = terms.import_request_mw
    floors = require_safe_floors(terms.network, terms.connections)
    tight = tight_intervals(terms.network, request_mw, floors)
    caps = Box.of_limits(request_mw, np.broadcast_to(terms.connections.exports.cap_mw, terms.network.shape))
    inverted = terms.tariff.inverted
    selling = operate(terms, partners, method.solver, caps).selling(terms.tariff) if inverted.any() else None
    try:
        best = best_limits(terms, method, floors, tight, None, selling)
    except InfeasibleError:
        # Names the site if its own caps are the cause.
        operate(terms, partners, method.solver, caps)
        raise
    operation = operate(terms, partners, method.solver, best.limits)
    # Only the problem with the batteries' directions free bounds the cost from below.
    bound = {name: value for name, value in best.figures.items() if name == "lower_bound"}
    for number in range(MOST_ROUNDS):
        # A site that turns to buying leaves its room for export to the others.
        taken = turned(selling, inverted, operation.injection_mw / terms.power_unit_mw)
        if taken is None and (number or operation.charging is None):
            break
        selling = selling if taken is None else taken
        best = best_limits(terms, method, floors, tight, operation.charging, selling)
        operation = operate(terms, partners, method.solver, best.limits)
    figures = {**best.figures, **bound}
    if selling is not None:
        figures.pop("lower_bound", None)
    notes = operation.notes if selling is None else (NOT_PROVED,)
    return replace(_priced(terms, operation, best), figures=figures, notes=notes)


def clear_near(terms: Terms, method: Method, export_mw: np.ndarray) -> Clearing | None:
    """Clear from a start near the best export limits, in half the solves. Return None if the whole search is needed."""
    network = terms.network
    request_mw = terms.import_request_mw
    floors = Box.of_limits(0 * request_mw, np.broadcast_to(terms.connections.exports.floor_mw, network.shape))
    if (
        network.carries_on
        or terms.may_commit is not None
        or terms.tariff.inverted.any()
        or (tight := tight_intervals(network, request_mw, floors)).any()
    ):
        return None
    pool = PoolProblem(terms, terms.trading_partners)
    problem = replace(_limit_problem(terms, pool, floors, tight), start=Box.of_limits(request_mw, export_mw))
    with suppress(InfeasibleError, ConvergenceError):
        optimum = minimise_on(network, problem, method.solver)
        if (pool.plan.both_ways() <= BURNING).all():
            best = _issued(terms, optimum, floors)
            price = pool.price_per_mwh(optimum.optimum)
            return _priced(terms, Operation(pool.plan.set_points(), pool.plan.injection_mw(best.limits), price), best)
    return None


def best_limits(
    terms: Terms,
    method: Method,
    floors: Box,
    tight: np.ndarray,
    charging: np.ndarray | None = None,
    selling: np.ndarray | None = None,
) -> BestLimits:
    def best_of(part: Terms, rows: slice) -> BestLimits:
        inverted = terms.tariff.inverted
        directions = selling if selling is None else selling[inverted[: rows.start].sum() : inverted[: rows.stop].sum()]
        pool = PoolProblem(part, terms.trading_partners, charging, 0.0, directions)
        least = floors[terms.network.intervals[rows]]
        problem = _limit_problem(part, pool, least, tight[rows])
        return _issued(part, minimise_on(part.network, problem, method.solver, method.progress), least)

    if len(parts := _parts(terms)) == 1:
        return best_of(terms, parts[0])
    counted = Meter(len(parts), "parts of the series cleared").counting(parts)
    return _joined([best_of(terms.part(rows), rows) for rows in counted])


def _parts(terms: Terms) -> list[slice]:
    """The cone model stays whole, since it is there for its bound on the whole cost."""
    intervals, sites = terms.network.shape
    count = min(math.ceil(intervals * sites / LIMITS_IN_A_PART), intervals // SHORTEST_PART)
    if count < 2 or terms.participants.link_intervals or terms.network.model == "socp":
        count = 1
    return [slice(*ends) for ends in pairwise(intervals * number // count for number in range(count + 1))]


def _joined(parts: Sequence[BestLimits]) -> BestLimits:
    import_mw = np.vstack([-part.limits.low_mw for part in parts])
    export_mw = np.vstack([part.limits.high_mw for part in parts])
    of_export, of_import = (MarginalCosts.joined([part.costs[way] for part in parts]) for way in (0, 1))
    claimed = widest_claims([part.claimed for part in parts])
    return BestLimits(Box.of_limits(import_mw, export_mw), (of_export, of_import), claimed, {})


def _limit_problem(terms: Terms, pool: PoolProblem, floors: Box, tight: np.ndarray) -> Problem:
    network = terms.network
    unit = terms.power_unit_mw
    request_mw = terms.import_request_mw
    injection = pool.plan.p_mw / unit
    export = cp.Variable(network.shape)
    constraints = [*pool.constraints, export >= floors.high_mw / unit, injection <= export]
    if np.isfinite(terms.connections.exports.cap_mw).any():
        constraints.append(export <= terms.connections.exports.most_mw(network)[None, :] / unit)
    preference = export_distance(unit * export, terms.participants.most_export_mw, unit)
    import_mw: cp.Expression = cp.Constant(request_mw)
    if tight.any():
        cut = cp.Variable(network.shape)
        import_mw = request_mw - cp.multiply(tight[:, None] * (request_mw + floors.low_mw), cut)
        constraints += [cut >= 0, cut <= 1]
        preference += import_shortfall(import_mw, request_mw, unit)
    if tight.any() or (request_mw < terms.participants.most_import_mw).any():
        constraints.append(injection >= -import_mw / unit)
    return Problem(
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


def _issued(terms: Terms, optimum: NetworkOptimum, floors: Box) -> BestLimits:
    """Return the optimal limits, held exactly between their floors and their caps."""
    import_mw = np.clip(-optimum.box.low_mw, -floors.low_mw, terms.import_request_mw)
    export_mw = np.clip(optimum.box.high_mw, floors.high_mw, terms.connections.exports.cap_mw)
    costs = optimum.raising_high, optimum.lowering_low
    return BestLimits(Box.of_limits(import_mw, export_mw), costs, optimum.claimed, optimum.figures)


def _priced(terms: Terms, operation: Operation, best: BestLimits) -> Clearing:
    trades = operation.trades(terms, terms.trading_partners)
    return Clearing(operation, trades, best.limits, best.costs, claimed=dict(best.claimed))
