"""Trades agreed by ADMM. A microgrid knows its own devices, lease and envelope, and the public prices."""

from collections.abc import Mapping
from dataclasses import replace

import cvxpy as cp
import numpy as np

from markets.admm import LocalProblem, PeerTopic, Pull, Record, negotiate
from markets.admm.own_view import own_limits, own_place
from markets.admm.topics import Topic
from markets.directions import NOT_PROVED
from markets.flexibility_trading.operation import SMALLEST_TRADE, Operation, operate, trades_of
from markets.flexibility_trading.scenario import Scenario
from markets.market import Method

TRADES = "trades"
# Where the penalty starts, in typical prices per typical site.
FIRST_PENALTY = 1.0


class MicrogridAgent:
    """The `scenario` is that of its own site alone. `selling` are its directions in inverted intervals."""

    def __init__(self, scenario: Scenario, partners: int, selling: np.ndarray) -> None:
        terms, self._problem = scenario.terms, None
        if partners:
            plan, count = scenario.sites.plan(terms.step_hours), len(terms.network.timeline)
            offers = cp.Variable(partners * count)
            by_partner = cp.reshape(offers, (count, partners), order="F")
            sold = cp.sum(by_partner, axis=1, keepdims=True)
            grid = scenario.tariff.plan(
                (plan.injection_mw - scenario.deposit_mw[:, :1]) / terms.power_unit_mw - sold, selling
            )
            cost = plan.objective(terms.tariff.typical_per_mwh) + scenario.fee_objective(offers) / 2
            cost += terms.step_hours * terms.power_unit_mw * grid.cost
            constraints = [*plan.constraints, *grid.constraints, *scenario.within_limits(plan.injection_mw)]
            constraints += scenario.no_trade_when_inverted(by_partner)
            self._problem = LocalProblem(cost / terms.cost_unit, constraints, [offers])

    def respond(self, pulls: Mapping[str, Pull]) -> dict[str, np.ndarray]:
        pull = pulls[TRADES]
        if self._problem is None:
            return {TRADES: pull.centre}
        (offers,) = self._problem.solve([pull.centre.ravel()], [np.tile(pull.penalty, len(pull.centre))])
        return {TRADES: offers.reshape(pull.centre.shape)}


def _own_scenario(scenario: Scenario, site: int) -> Scenario:
    terms = scenario.terms
    own = replace(
        terms, network=own_place(terms.network, site), sites=terms.sites[[site]], partners=np.zeros((1, 1), bool)
    )
    own = replace(own, wholesale_per_mwh=np.zeros(0), requests=None)
    return replace(
        scenario, terms=own, limits=own_limits(scenario.limits, site), leases=scenario.leases[site : site + 1]
    )


def negotiate_trades(scenario: Scenario, alone: Operation, method: Method) -> tuple[Operation, Record]:
    """Each site then plans once more with its trades fixed, so the operator takes up any residual.

    While they negotiate, sites keep the directions of their plans `alone`.
    """
    terms, tariff = scenario.terms, scenario.tariff
    selling = alone.to_operator_mw[tariff.inverted] > 0
    agents = [
        MicrogridAgent(_own_scenario(scenario, site), int(partners.sum()), selling[:, [site]])
        for site, partners in enumerate(scenario.partners)
    ]
    middle = tariff.middle_per_mwh / terms.tariff.typical_per_mwh
    topic = PeerTopic(TRADES, scenario.partners, middle, FIRST_PENALTY)

    def describe(_: Topic, site: int, interval: int) -> str:
        return f"the trades of {terms.site_names[site]} at {terms.network.timeline.label(interval)}"

    record = negotiate(agents, [topic], terms.negotiation, method.progress, describe)
    once = topic.sender < topic.receiver
    smallest = max(SMALLEST_TRADE, terms.negotiation.tolerance)
    trades = trades_of(scenario, topic.agreed[once].T, topic.sender[once], topic.receiver[once], smallest)
    operation = operate(replace(scenario, trading=False), method.solver, trades)
    return replace(operation, notes=(NOT_PROVED,) if selling.size else ()), record
