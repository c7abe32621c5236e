"""The two coupled negotiations: prosumers with one another on trades, and with the operator on limits."""

from dataclasses import astuple, replace
from functools import partial

import numpy as np

from markets.admm import HubTopic, PeerTopic, Record, negotiate
from markets.admm.topics import Topic
from markets.directions import NOT_PROVED
from markets.envelope_trading.central import Clearing, tight_intervals
from markets.envelope_trading.operator_agent import OperatorAgent
from markets.envelope_trading.prosumer_agent import LIMITS, TRADES, Notice, ProsumerAgent
from markets.envelope_trading.terms import Terms
from markets.envelope_trading.trading import operate
from markets.market import Method
from markets.trades import SMALLEST_TRADE, Partners, Trades
from netsim.allocation.allocate import require_safe_floors
from netsim.models import Box, MarginalCosts

# In tolerances: how much more import a prosumer asks for than it plans to use, where import is scarce.
CUSHION = 20
# Where the penalties start, in typical prices per typical site.
LIMIT_PENALTY, TRADE_PENALTY_PER_PARTNER = 1.0, 4.0


def cushion_of(terms: Terms) -> float:
    return CUSHION * terms.negotiation.tolerance * terms.power_unit_mw


def negotiate_envelopes(terms: Terms, method: Method) -> Clearing:
    network, request_mw = terms.network, terms.import_request_mw
    floors = require_safe_floors(network, terms.connections)
    most = Box.of_limits(request_mw, np.broadcast_to(terms.connections.exports.most_mw(network), network.shape))
    tight = tight_intervals(network, request_mw, floors)
    least = replace(floors, low_mw=np.where(tight[:, None], floors.low_mw, -request_mw))
    loss_price = terms.optimised_loss_per_mwh / terms.tariff.typical_per_mwh
    # A site that needs all that it requests asks for its cushion on top, which is not issued.
    cushioned = replace(most, low_mw=most.low_mw - cushion_of(terms) * tight[:, None])
    operator = OperatorAgent(network, least, cushioned, tight, loss_price, terms.loss_scenarios, terms.power_unit_mw)
    usable = replace(most, high_mw=np.minimum(terms.prosumers.most_export_mw, most.high_mw))
    limits_topic = HubTopic(LIMITS, operator.grant, operator.rows(usable), LIMIT_PENALTY)
    trades, record = _negotiate(terms, method, most, tight, limits_topic)
    limits, (export, imported) = operator.issue()
    limits = replace(limits, low_mw=np.maximum(limits.low_mw, most.low_mw))
    costs = tuple(MarginalCosts(*np.multiply(terms.cost_unit_per_mw, astuple(each))) for each in (export, imported))
    notes = ("The operator of a negotiation uses the ac model in place of socp.",) if network.model == "socp" else ()
    clearing = _carry_out(terms, method, limits, trades, record)
    return replace(clearing, limit_costs=costs, notes=notes + clearing.notes)  # type: ignore[arg-type]


def negotiate_trades(terms: Terms, method: Method, limits: Box) -> Clearing:
    """Under envelopes that are already issued."""
    trades, record = _negotiate(terms, method, limits, np.zeros(len(terms.network.timeline), bool), None)
    return _carry_out(terms, method, limits, trades, record)


def _negotiate(
    terms: Terms, method: Method, limits: Box, tight: np.ndarray, limits_topic: HubTopic | None
) -> tuple[Trades, Record]:
    tariff, allowed, unit = terms.tariff, terms.trading_partners.allowed, terms.power_unit_mw
    # Each site checks for itself that it can live within the most it could be given, and chooses its directions.
    selling = operate(terms, Partners.nobody(len(allowed)), method.solver, limits).selling
    notice = Notice(tariff, terms.step_hours, unit, tight, cushion_of(terms))
    agents = [
        ProsumerAgent(
            terms.prosumers[[site]],
            notice,
            -limits.low_mw[:, site],
            None if limits_topic else limits.high_mw[:, site],
            allowed[site].any(),
            selling[:, [site]],
        )
        for site in range(len(allowed))
    ]
    middle = tariff.middle_per_mwh / tariff.typical_per_mwh
    peers = PeerTopic(TRADES, allowed, middle, TRADE_PENALTY_PER_PARTNER * max(allowed.sum(axis=1).mean(), 1))
    topics = [peers, limits_topic] if limits_topic else [peers]
    record = negotiate(agents, topics, terms.negotiation, method.progress, partial(_describe, terms, tight))
    link, interval = np.nonzero((peers.agreed > SMALLEST_TRADE) & ~tariff.inverted)
    price = tariff.between(tariff.typical_per_mwh * peers.price.T)[interval, link]
    return Trades(
        interval, peers.sender[link], peers.receiver[link], unit * peers.agreed[link, interval], price
    ), record


def _carry_out(terms: Terms, method: Method, limits: Box, trades: Trades, record: Record) -> Clearing:
    """Each prosumer plans once more, alone, with its limits and trades fixed. The grid takes up any residual."""
    alone = Partners.nobody(len(terms.network.sites))
    operation = operate(terms, alone, method.solver, limits, trades.net_sales(terms.network.shape))
    tables, notes = {"convergence": record.history}, (NOT_PROVED,) if terms.tariff.inverted.any() else ()
    return Clearing(operation, trades, limits, figures=dict(record.figures), tables=tables, notes=notes)


def _describe(terms: Terms, tight: np.ndarray, topic: Topic, site: int, entry: int) -> str:
    interval = np.concatenate([terms.network.intervals, np.flatnonzero(tight)])[entry]
    what = "trades" if topic.name == TRADES else "export limit" if entry < len(tight) else "import limit"
    return f"the {what} of {terms.site_names[site]} at {terms.network.timeline.label(interval)}"
