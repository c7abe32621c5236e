"""Envelopes that need not hold zero.

A negative export limit commits a site to draw at least that much, and a negative import limit to export it. The network
need then be safe only with the site doing so, which frees room for the others. Both limits are variables in every
interval, with no sign, and a commitment is paid the limit's price. A slight reluctance, which no cost counts, keeps
the market from binding a site where that saves nothing.
"""

from dataclasses import dataclass, replace
from itertools import count

import cvxpy as cp
import numpy as np

from markets.devices import Batteries
from markets.directions import MOST_ROUNDS, NOT_PROVED, SEARCH, turned
from markets.envelope_trading.trading import (
    SHORTFALL_RELUCTANCE,
    Clearing,
    Operation,
    PoolProblem,
    Terms,
    export_distance,
    import_shortfall,
    operate,
)
from markets.market import Method
from netsim.models import Box, Network, NetworkOptimum, Problem, minimise_on

# As a share of the tariff.
RELUCTANCE = 2e-3
# As a share of a typical site: a smaller commitment is the rounding of none.
LEAST_COMMITMENT = 2e-5
# As a share of a battery's power. A commitment that rests on more charging and discharging at once cannot be kept.
LEAST_BURNING = 1e-4
# While the batteries choose their directions, a site may pass a limit at this many times its price.
PASSING_CHARGE = 2.0


@dataclass(frozen=True, eq=False)
class Solved:
    """`selling` holds the directions that the sites were priced for in the inverted intervals."""

    pool: PoolProblem
    optimum: NetworkOptimum
    selling: np.ndarray | None


def clear_with_commitments(terms: Terms, method: Method) -> Clearing:
    """The operation is that of the very problem that sets the limits, since these may leave no other."""
    solved = _solve(terms, method)
    pool = solved.pool
    optimum = solved.optimum
    least = least_limits(terms)
    import_mw = np.clip(-optimum.box.low_mw, -least.low_mw, terms.import_request_mw)
    export_mw = np.clip(optimum.box.high_mw, least.high_mw, terms.connections.exports.cap_mw)
    limits = without_roundings(Box.of_limits(import_mw, export_mw), terms.power_unit_mw)
    operation = Operation(pool.plan.set_points(), pool.plan.injection_mw(limits), pool.price_per_mwh(optimum.optimum))
    trades = operation.trades(terms, terms.trading_partners)
    costs = (optimum.raising_high, optimum.lowering_low)
    figures = {name: value for name, value in optimum.figures.items() if name != "lower_bound"}
    notes = () if solved.selling is None else (NOT_PROVED,)
    return Clearing(operation, trades, limits, costs, figures, dict(optimum.claimed), notes=notes)


def nearest_network(terms: Terms, method: Method) -> Network:
    """Return the network with each limit that no commitments can keep relaxed, as far as they can relieve it."""
    return _solve(terms, method).optimum.network


def least_limits(terms: Terms) -> Box:
    """Return the floors, or for a limit that has none, a commitment to more than the connection's whole size."""
    assert terms.may_commit is not None
    imports = terms.connections.imports
    exports = terms.connections.exports
    largest_mw = np.array([exports.size_mw, imports.size_mw]) + terms.power_unit_mw
    least_mw = np.where(terms.may_commit, -largest_mw, [imports.floor_mw, exports.floor_mw])
    return Box.of_limits(*(np.broadcast_to(each, terms.network.shape) for each in least_mw))


def without_roundings(limits: Box, unit_mw: float) -> Box:
    """Release the commitments that are only a solver's rounding, and let no two limits cross by one."""
    both_mw = np.array([np.maximum(-limits.low_mw, -limits.high_mw), limits.high_mw])
    return Box.of_limits(*np.where((both_mw < 0) & (both_mw > -LEAST_COMMITMENT * unit_mw), 0.0, both_mw))


def reluctance(
    imported: cp.Expression, export: cp.Expression, request: np.ndarray
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return a term that ranks limits which cost the same, and its constraints. All is in typical sites.

    Below zero, the reluctance to cut an import limit grows no further, whatever the site had asked for.
    """
    to_export = cp.Variable(request.shape)
    to_draw = cp.Variable(request.shape)
    term = import_shortfall(imported + to_export, request, 1.0)
    term += (SHORTFALL_RELUCTANCE + RELUCTANCE) * cp.sum(to_export) + RELUCTANCE * cp.sum(to_draw)
    return term, [to_export >= 0, to_export >= -imported, to_draw >= 0, to_draw >= -export, imported <= request]


def _solve(terms: Terms, method: Method) -> Solved:
    """Solve again until no battery wastes energy to keep a commitment, and each meter has its real direction."""
    partners = terms.trading_partners
    inverted = terms.tariff.inverted
    export_cap_mw = np.broadcast_to(terms.connections.exports.cap_mw, terms.network.shape)
    # This also names a site that cannot keep within its own caps.
    capped = operate(terms, partners, method.solver, Box.of_limits(terms.import_request_mw, export_cap_mw))
    selling = capped.selling(terms.tariff) if inverted.any() else None
    charging = start = None
    for number in count(1):
        pool = PoolProblem(terms, partners, charging, 0.0, selling)
        optimum = minimise_on(terms.network, _limit_problem(terms, pool, start), method.solver, method.progress)
        start = optimum.box
        taken = turned(selling, inverted, pool.plan.p_mw.value / terms.power_unit_mw)
        if charging is None and (pool.plan.both_ways() > LEAST_BURNING).any():
            charging = _battery_directions(terms, method, Solved(pool, optimum, selling))
        elif taken is None or number >= MOST_ROUNDS:
            break
        selling = selling if taken is None else taken
    return Solved(pool, optimum, selling)


def _limit_problem(terms: Terms, pool: PoolProblem, start: Box | None) -> Problem:
    network = terms.network
    unit = terms.power_unit_mw
    least = least_limits(terms)
    injection = pool.plan.p_mw / unit
    export = cp.Variable(network.shape)
    imported = cp.Variable(network.shape)
    preference, constraints = reluctance(imported, export, terms.import_request_mw / unit)
    preference += export_distance(export, terms.participants.most_export_mw / unit, 1.0)
    constraints += [injection <= export, injection >= -imported]
    constraints += [export >= least.high_mw / unit, imported >= -least.low_mw / unit]
    if np.isfinite(terms.connections.exports.cap_mw).any():
        constraints.append(export <= terms.connections.exports.most_mw(network)[None, :] / unit)
    return Problem(
        cost=pool.cost + terms.cost_unit_per_mw * unit * preference,
        constraints=[*pool.constraints, *constraints],
        power_unit_mw=unit,
        cost_unit_per_mw=terms.cost_unit_per_mw,
        p_mw=unit * export,
        lowest_p_mw=-unit * imported,
        loss_cost_per_mw=terms.optimised_loss_per_mwh * terms.step_hours,
        loss_scenarios=terms.loss_scenarios,
        start=start or Box.of_limits(np.maximum(-least.low_mw, 0), np.maximum(least.high_mw, 0)),
    )


def _battery_directions(terms: Terms, method: Method, solved: Solved) -> np.ndarray | None:
    """Each battery keeps to the way that its charge went. Where energy costs less than nothing, that says little, so
    the directions are searched for at the limits' prices."""
    if not (terms.tariff.buy_per_mwh < 0).any():
        return solved.pool.plan.charging()
    optimum = solved.optimum
    unit = terms.power_unit_mw
    pool = PoolProblem(terms, terms.trading_partners, terms.participants.binaries(Batteries), 0.0, solved.selling)
    cost = pool.cost
    for price, past_mw in (
        (optimum.raising_high, pool.plan.p_mw - optimum.box.high_mw),
        (optimum.lowering_low, optimum.box.low_mw - pool.plan.p_mw),
    ):
        cost += PASSING_CHARGE * unit * cp.sum(cp.multiply(np.maximum(price.total, 0), cp.pos(past_mw / unit)))
    replace(method.solver, search=SEARCH).minimise(cost, pool.constraints, unit * terms.cost_unit_per_mw)
    return pool.plan.charging()
