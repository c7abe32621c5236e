"""The two coupled negotiations: prosumers with one another on trades, and with the operator on limits.

Both are topics of one ADMM loop. Once they agree, the operator confirms the limits in its power flow, and each prosumer
plans once more with its limits and trades fixed.
"""

from dataclasses import astuple, replace
from functools import partial

import numpy as np

from markets.admm import HubTopic, PeerTopic
from markets.admm.runs import Runs
from markets.admm.topics import Topic
from markets.directions import NOT_PROVED
from markets.envelope_trading.commitments import least_limits, without_roundings
from markets.envelope_trading.operator_agent import OperatorAgent
from markets.envelope_trading.prosumer_agent import LIMITS, TRADES, Notice, ProsumerAgent
from markets.envelope_trading.trading import Clearing, Terms, operate
from markets.fees import TradesWithFees
from markets.market import Method
from markets.trades import SMALLEST_TRADE, Trades
from netsim.errors import InfeasibleError
from netsim.models import Box, MarginalCosts

# Where the penalties start, in typical prices per typical site. Import that is not scarce is worth little.
LIMIT_PENALTY = 0.3
SPARE_IMPORT_PENALTY = 0.03
TRADE_PENALTY_PER_PARTNER = 1.0
# In typical costs: a net cost below this tightens the last agreement.
SMALL_COST = 0.01
# Below this, a residual is not why a site cannot carry out what was agreed.
LEAST_TOLERANCE = 1e-9
# Batteries' directions are chosen at this rough an agreement, under this share of the first penalties.
ROUGH_TOLERANCE = 3e-3
CHOOSING_PENALTY = 0.1


def negotiate_envelopes(terms: Terms, method: Method) -> Clearing:
    loss_price = terms.optimised_loss_per_mwh / terms.tariff.typical_per_mwh
    least = None if terms.may_commit is None else least_limits(terms)
    operator = OperatorAgent(terms.network, terms.connections, loss_price, terms.loss_scenarios, least)
    operator.hear_requests(terms.import_request_mw[operator.crowded])
    notice = Notice(terms.tariff, terms.power_unit_mw, operator.crowded, operator.tight, least is not None)
    clearing = _negotiate(terms, method, notice, operator.offer, operator)
    if terms.network.model == "socp":
        return replace(
            clearing, notes=("The operator of a negotiation uses the ac model in place of socp.", *clearing.notes)
        )
    return clearing


def negotiate_trades(terms: Terms, method: Method, limits: Box) -> Clearing:
    """Negotiate the trades alone, under envelopes that are already issued."""
    never = np.zeros(len(terms.network.timeline), bool)
    return _negotiate(terms, method, Notice(terms.tariff, terms.power_unit_mw, never, never), limits, None)


def _negotiate(terms: Terms, method: Method, notice: Notice, most: Box, operator: OperatorAgent | None) -> Clearing:
    allowed = terms.trading_partners.allowed
    middle = terms.tariff.middle_per_mwh / terms.tariff.typical_per_mwh
    partners = max(allowed.sum(axis=1).mean(), 1)
    peers = PeerTopic(TRADES, allowed, middle, TRADE_PENALTY_PER_PARTNER * partners, by_total=True)
    if terms.fees:
        fee = terms.fee_per_mwh / terms.tariff.typical_per_mwh
        peers = TradesWithFees(TRADES, allowed, middle, TRADE_PENALTY_PER_PARTNER * partners, fee)
    topics: list[Topic] = [peers]
    if operator:
        import_penalty = np.where(notice.tight, LIMIT_PENALTY, SPARE_IMPORT_PENALTY)
        penalty = np.append(np.full(len(middle), LIMIT_PENALTY), import_penalty)
        topics.append(HubTopic(LIMITS, operator.grant, operator.opening, penalty))
    agents = []
    try:
        for site in range(len(allowed)):
            own = terms.participants[[site]]
            most_mw = (-most.low_mw[:, site], most.high_mw[:, site])
            request_mw = terms.import_request_mw[:, site] if operator else None
            agents.append(ProsumerAgent(own, notice, *most_mw, request_mw, allowed[site].any(), method.solver))
        runs = Runs(agents, topics, terms.negotiation, method.progress, partial(_describe, terms))
        _choose_directions(runs, agents)
        runs.agree(terms.negotiation.tolerance)
        while notice.commitments and [agent for agent in agents if agent.stop_burning()]:
            runs.start_afresh()
            runs.agree(terms.negotiation.tolerance)
    except InfeasibleError:
        # Names the site that cannot live within the most it could be given.
        operate(terms, terms.no_partners, method.solver, most)
        raise
    total = sum(agent.bill for agent in agents) + (operator.loss_cost if operator else 0)
    aim = runs.aim_for(total, SMALL_COST)
    runs.tighten(aim)
    while True:
        try:
            return _carry_out(terms, method, runs, peers, most, operator)
        except InfeasibleError as short:
            # A site cannot do without what the residual leaves it short of.
            if (aim := aim / 4) < LEAST_TOLERANCE:
                raise
            runs.agree(aim, needed=f"A rougher agreement could not be carried out: {str(short).partition('. ')[0]}")


def _choose_directions(runs: Runs, agents: list[ProsumerAgent]) -> None:
    """Where energy costs less than nothing, a battery would charge and discharge at once."""
    if choosers := [number for number, agent in enumerate(agents) if agent.has_directions]:
        runs.agree(max(ROUGH_TOLERANCE, runs.settings.tolerance))
    for number in choosers:
        runs.choose(number, CHOOSING_PENALTY)


def _carry_out(
    terms: Terms, method: Method, runs: Runs, peers: PeerTopic, limits: Box, operator: OperatorAgent | None
) -> Clearing:
    """Each prosumer plans once more, alone, with its limits and trades fixed. The grid takes up any residual."""
    tariff = terms.tariff
    costs = None
    if operator:
        limits, scaled = operator.issue()
        if terms.may_commit is not None:
            limits = without_roundings(limits, terms.power_unit_mw)
        in_money = [MarginalCosts(*np.multiply(terms.cost_unit_per_mw, astuple(each))) for each in scaled]
        costs = (in_money[0], in_money[1])
    link, interval = np.nonzero((peers.agreed > SMALLEST_TRADE / 100) & ~tariff.inverted)
    midway = (peers.price + peers.price[peers.reverse]) / 2
    price = tariff.between(tariff.typical_per_mwh * midway.T)[interval, link]
    p_mw = terms.power_unit_mw * peers.agreed[link, interval]
    trades = Trades(interval, peers.sender[link], peers.receiver[link], p_mw, price).charged(terms.fee_per_mwh)
    record = runs.record()
    operation = operate(terms, terms.no_partners, method.solver, limits, trades.net_sales(terms.network.shape))
    notes = (NOT_PROVED,) if tariff.inverted.any() else ()
    return Clearing(operation, trades, limits, costs, dict(record.figures), {}, {"convergence": record.history}, notes)


def _describe(terms: Terms, topic: Topic, site: int, entry: int) -> str:
    is_import, interval = divmod(entry, len(terms.network.timeline))
    what = "trades" if topic.name == TRADES else "import limit" if is_import else "export limit"
    return f"the {what} of {terms.site_names[site]} at {terms.network.timeline.label(interval)}"
