"""The alliance's optimum by negotiation. A plant tells its partners only what it offers to sell them."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import cvxpy as cp
import numpy as np

from markets.admm import Pull, Record
from markets.admm.binaries import negotiate_with_binaries
from markets.admm.mixed_problem import MixedProblem
from markets.admm.runs import Runs
from markets.admm.topics import Topic
from markets.connected import limits_at, own_place
from markets.fees import TradeFees, TradesWithFees
from markets.vpp_bargaining.central import Clearing, CoalitionProblem, Operation
from markets.vpp_bargaining.terms import Terms, match
from netsim.models import Box
from netsim.solvers import Solver

TRADES = "trades"
PENALTY_PER_PARTNER = 1.0
# In typical costs: a net cost below this tightens the last agreement.
SMALL_COST = 0.1


class PlantAgent:
    """`terms` and `limits` are those of its own plant alone."""

    def __init__(self, terms: Terms, limits: Box | None, solver: Solver) -> None:
        sold = cp.Variable((len(terms.network.timeline), 1))
        self._own = CoalitionProblem(terms, [0], limits, sold)
        inverted = terms.tariff.inverted
        self._most = np.where(inverted, 0, terms.trade_limit_mw[0] / terms.power_unit_mw)
        constraints = [*self._own.constraints, *([sold[inverted] == 0] if inverted.any() else [])]
        self.problem = MixedProblem(self._own.cost / terms.cost_unit, constraints, [sold], solver)

    def respond(self, pulls: Mapping[str, Pull]) -> dict[str, np.ndarray]:
        pull = pulls[TRADES]
        (total,) = self.problem.solve([pull.centre.sum(axis=0)[:, None]], [pull.penalty[:, None] / len(pull.centre)])
        return {TRADES: pull.split(total[:, 0])}

    def carry_out(self, sold: np.ndarray) -> Operation:
        self.problem.carry_out([np.clip(sold, -self._most, self._most)[:, None]])
        return self._own.operations()[0]


def _own_terms(terms: Terms, site: int) -> Terms:
    alone = replace(terms, network=own_place(terms.network, site), fees=TradeFees())
    return replace(alone, participants=terms.participants[[site]], trade_limit_mw=terms.trade_limit_mw[[site]])


def negotiate_trades(
    terms: Terms, limits: Box | None, alone: Clearing, solver: Solver, progress: Callable[[str], None]
) -> Clearing:
    """Plants whose fees leave them no partner keep to their operation `alone`."""
    partners = terms.margin_per_mwh.max(axis=0) > 0
    tariff = terms.tariff
    sites = np.flatnonzero(partners.any(axis=1))
    if not len(sites):
        return Clearing(alone.operations, [], record=Record.of_groups([]))
    pairs = np.ix_(sites, sites)
    typical = tariff.typical_per_mwh
    agents = [PlantAgent(_own_terms(terms, site), limits_at(limits, [site]), solver) for site in sites.tolist()]
    middle = tariff.middle_per_mwh / typical
    penalty = PENALTY_PER_PARTNER * partners.sum() / len(sites)
    topic = TradesWithFees(TRADES, partners[pairs], middle, penalty, terms.fee_per_mwh[pairs] / typical)

    def describe(_: Topic, agent: int, interval: int) -> str:
        return f"the trades of {terms.site_names[sites[agent]]} at {terms.network.timeline.label(interval)}"

    runs = Runs(agents, [topic], terms.negotiation, progress, describe)
    above_relaxed = terms.cost_unit * negotiate_with_binaries(runs)
    runs.tighten(runs.aim_for(runs.net_costs().sum(), SMALL_COST))
    operations = list(alone.operations)
    position_mw = np.zeros(terms.network.shape)
    for number, (site, agent) in enumerate(zip(sites, agents, strict=True)):
        sold = topic.agreed[topic.sender == number].sum(axis=0)
        operations[site] = agent.carry_out(sold)
        # The last residual must not have a plant sell more than it has, or buy more than it lacks.
        own_mw = operations[site].injection_mw
        position_mw[:, site] = np.clip(terms.power_unit_mw * sold, np.minimum(own_mw, 0), np.maximum(own_mw, 0))
    price = np.zeros(terms.margin_per_mwh.shape)
    halfway = (topic.price + topic.price[topic.reverse]) / 2
    price[:, sites[topic.sender], sites[topic.receiver]] = tariff.between(typical * halfway.T)
    searches = [search for agent in agents for search in agent.problem.searches]
    return Clearing(operations, searches, match(terms, position_mw, price, solver), runs.record(above_relaxed))
