"""The payment problem: symmetric Nash bargaining among the microgrids that soft open points join."""

from dataclasses import dataclass, replace

import numpy as np

from markets.admm import Record
from markets.microgrid_bargaining.operation import Operation
from markets.microgrid_bargaining.terms import Microgrids
from markets.settlement import Alliance, Bargainer, bargain_freely, mid_market
from markets.tariff import Tariff
from markets.trades import SMALLEST_TRADE, Partners, Trades


@dataclass(frozen=True, eq=False)
class Payments:
    """What each microgrid pays the others: for its `trades` at mid-market, and a lump sum that evens the savings."""

    trades: Trades
    for_energy: np.ndarray
    lump_sum: np.ndarray
    record: Record


@dataclass
class TrialBargains:
    """Two commitments are compared by bargaining over the difference, so that nobody tells a cost."""

    bargainer: Bargainer
    messages: int = 0

    def joint_gain(self, gain: np.ndarray) -> float:
        split = bargain_freely(gain, np.ones(len(gain)), self.bargainer)
        self.messages += split.record.figures["messages"] if split.record else 0
        # All are left with the same part of it.
        return len(gain) * float(gain[0] - split.payment[0])


def settle(terms: Microgrids, alone: Operation, together: Operation, bargainer: Bargainer | None) -> Payments:
    tariff = Tariff(terms.grid.buy_per_mwh[:, 0], terms.grid.sell_per_mwh[:, 0])
    alliance = Alliance(alone.cost, together.cost, _trades(terms, together, tariff), tariff, terms.step_hours)
    for_energy = mid_market(alliance).payment
    bargainer = bargainer and replace(bargainer, unit=terms.cost_unit)
    payment, records = share_gain(alliance.gain, partners_of(terms), bargainer)
    return Payments(alliance.trades, for_energy, payment - for_energy, Record.of_groups(records))


def share_gain(gain: np.ndarray, partners: Partners, bargainer: Bargainer | None) -> tuple[np.ndarray, list[Record]]:
    """Microgrids that no chain of soft open points joins owe each other nothing."""
    payment, records = np.zeros(len(gain)), []
    for pool in np.unique(partners.pool):
        members = partners.pool == pool
        split = bargain_freely(gain[members], np.ones(members.sum()), bargainer)
        payment[members] = split.payment
        records += [split.record] if split.record else []
    return payment, records


def link_ends(terms: Microgrids) -> np.ndarray:
    """Soft open points by their two terminals: the microgrid that each is in."""
    return terms.owner[terms.fleet.terminal_sites].reshape(-1, 2)


def link_power_mw(terms: Microgrids, operation: Operation) -> np.ndarray:
    """Intervals by soft open points: the power in the DC link, from its first terminal to its second."""
    p_mw, q_mvar = (operation.at_sites[name][:, terms.fleet.terminal_sites] for name in ("p_mw", "q_mvar"))
    sent_mw = -p_mw - terms.fleet.terminals.loss_factor * np.hypot(p_mw, q_mvar)
    return np.asarray((sent_mw[:, ::2] - sent_mw[:, 1::2]) / 2)


def partners_of(terms: Microgrids) -> Partners:
    joined = np.zeros((len(terms.names),) * 2, bool)
    joined[tuple(link_ends(terms).T)] = True
    return Partners(joined | joined.T)


def _trades(terms: Microgrids, operation: Operation, tariff: Tariff) -> Trades:
    """One for each interval and pair, net of all the soft open points between the two."""
    first, second = (np.eye(len(terms.names))[end] for end in link_ends(terms).T)
    sent_mw = np.einsum("tl,la,lb->tab", link_power_mw(terms, operation), first, second)
    net_mw = sent_mw - sent_mw.transpose(0, 2, 1)
    interval, seller, buyer = np.nonzero(net_mw > 10 * SMALLEST_TRADE * terms.power_unit_mw)
    middle = tariff.middle_per_mwh
    return Trades(interval, seller, buyer, net_mw[interval, seller, buyer], middle[interval])
