"""Nash bargaining: the payments that maximise the product of the savings, each to the power of its weight.

Payments move money along links, between bounds. Over such a set, the savings that maximise `sum(weight * log(saving))`
also minimise `sum(saving**2 / weight)` (Fujishige, 1980). The second form is solved: it is least squares, and it
has an answer even where somebody must lose.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq, lsq_linear

from markets.admm import Negotiation, PeerTopic, Pull, Record, Rounds
from markets.settlement.alliance import Alliance, Split, mid_market

PAYMENTS = "payments"
# Among equally good prices, this prefers those nearest to mid-market.
TIE_BREAK = 1e-6
# As a share of the mean weight. It stands in for zero, to keep the squares finite.
LEAST_WEIGHT = 1e-9
# These rounds are cheap, so payments are agreed this much more closely than power.
FINER = 1e-2
# As a share of the whole gain: savings nearer than this to the closed form have reached it.
REACHED = 1e-4


@dataclass(frozen=True)
class Bargainer:
    """Given to a bargaining function, it has the members agree by ADMM, and none is handed another's costs.

    `unit` is a public amount of money, of which a free bargain's tolerance is a share.
    """

    settings: Negotiation
    progress: Callable[[str], None] = lambda _: None
    unit: float = 1.0


def contribution_factors(sold_mwh: np.ndarray, bought_mwh: np.ndarray) -> np.ndarray:
    """Zero without trade, 1 - 1/e for the largest pure buyer and e - 1 for the largest pure seller."""
    return np.exp(sold_mwh / (sold_mwh.max() or 1.0)) - np.exp(-bought_mwh / (bought_mwh.max() or 1.0))


def bargain_freely(gain: np.ndarray, weights: np.ndarray, bargainer: Bargainer | None = None) -> Split:
    """With lump sums, the savings are in proportion to the weights. `gain` is each member's before any payment."""
    weights = _relative(weights)
    if bargainer is None or len(gain) < 2:
        return Split(gain - gain.sum() * weights / weights.sum())
    room = np.where(np.eye(len(gain), dtype=bool), 0, np.inf)
    received, record = _negotiate(gain, weights, room, bargainer)
    return Split(-received.sum(axis=1), record=record)


def bargain_over_prices(alliance: Alliance, weights: np.ndarray, bargainer: Bargainer | None = None) -> Split:
    """Money moves only as the price of trades, between the two tariffs.

    Each pair agrees how far from mid-market its prices lie, as one share of the spread for all its trades.
    """
    trades, middle = alliance.trades, mid_market(alliance)
    half_spread = (alliance.tariff.buy_per_mwh - alliance.tariff.sell_per_mwh)[trades.interval] / 2
    room = np.zeros((len(alliance), len(alliance)))
    np.add.at(room, (trades.seller, trades.buyer), alliance.energy_mwh * half_spread)
    room += room.T
    gain, record, received = alliance.gain - middle.payment, None, np.zeros_like(room)
    if room.any() and bargainer is None:
        received = _solve(gain, _relative(weights), room)
    elif room.any() and bargainer is not None:
        bargainer = replace(bargainer, unit=float(room.sum(axis=1).mean()))
        received, record = _negotiate(gain, _relative(weights), room, bargainer)
    lean = np.clip(np.divide(received, room, out=np.zeros_like(room), where=room > 0), -1, 1)
    split = alliance.at_prices(middle.price_per_mwh + lean[trades.seller, trades.buyer] * half_spread)
    return _against_closed_form(alliance, weights, replace(split, record=record), bargainer)


def _against_closed_form(alliance: Alliance, weights: np.ndarray, split: Split, bargainer: Bargainer | None) -> Split:
    free, whole = bargain_freely(alliance.gain, weights).payment, alliance.gain.sum()
    missed = float(abs(split.payment - free).max())
    if (alliance.gain - split.payment).min() < -alliance.rounding <= whole:
        note = "no prices between the tariffs leave everyone as well off as alone, so lump sums make up the difference"
        lump_sums = bargain_freely(alliance.gain, weights, bargainer)
        record = split.record.followed_by(lump_sums.record) if split.record else lump_sums.record
        return replace(split, payment=lump_sums.payment, limits_bind=True, notes=(note,), record=record)
    if missed > max(REACHED * abs(whole), alliance.rounding):
        note = (
            f"prices between the tariffs cannot share the gain by the weights; a saving differs by up to {missed:.4g}"
        )
        return replace(split, limits_bind=True, notes=(note,))
    return split


def _relative(weights: np.ndarray) -> np.ndarray:
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("bargaining weights must be finite and not negative")
    return weights / weights.mean() if weights.any() else np.ones(len(weights))


def _solve(gain: np.ndarray, weights: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Members by members: what the one receives from the other, which is at most `room` either way."""
    first, second = np.nonzero(np.triu(room))
    unit, scale = room.max(), 1 / np.sqrt(np.maximum(weights, LEAST_WEIGHT))
    most, effect = room[first, second] / unit, (np.eye(len(gain))[first] - np.eye(len(gain))[second]).T
    rows = np.vstack([scale[:, None] * effect, np.diag(TIE_BREAK / np.sqrt(most))])
    target = np.append(-scale * gain / unit, np.zeros(len(most)))
    received = np.zeros_like(room)
    received[first, second] = unit * lsq_linear(rows, target, (-most, most), "bvls", 1e-14, max_iter=100 * len(most)).x
    return received - received.T


@dataclass(frozen=True, eq=False)
class _Member:
    """`room` and `link_unit` have a value for each partner. Offers are in those units."""

    gain: float
    weight: float
    room: np.ndarray
    link_unit: np.ndarray

    def respond(self, pulls: Mapping[str, Pull]) -> dict[str, np.ndarray]:
        """It offers what it is to receive from each partner. At the optimum, `level` is its saving per weight."""
        pull = pulls[PAYMENTS]
        unit = self.link_unit[:, None]
        most = self.room[:, None] / unit

        def received(level: float) -> np.ndarray:
            return np.clip(pull.centre - level * unit / pull.penalty, -most, most)

        def surplus(level: float) -> float:
            return self.gain + (unit * received(level)).sum() - self.weight * level

        reach = abs(surplus(0)) / self.weight + 1
        return {PAYMENTS: received(brentq(surplus, -reach, reach, xtol=1e-13, maxiter=500))}


def _negotiate(
    gain: np.ndarray, weights: np.ndarray, room: np.ndarray, bargainer: Bargainer
) -> tuple[np.ndarray, Record]:
    unit, partners = bargainer.unit, room > 0
    # A price moves by the gap between two offers, which is at most the pair's room. In one unit for all, the price of a
    # pair that traded next to nothing would creep for ever. So each pair's amount and price get the same range.
    link_unit = np.sqrt(np.minimum(room * partners.sum(axis=1).mean() / unit, 1))
    members = [
        _Member(own / unit, max(weight, LEAST_WEIGHT), limits[limits > 0] / unit, units[limits > 0])
        for own, weight, limits, units in zip(gain, weights, room, link_unit, strict=True)
    ]
    topic = PeerTopic(PAYMENTS, partners, np.zeros(1), float(partners.sum(axis=1).mean()))
    rounds = Rounds(members, [topic], bargainer.settings, bargainer.progress)
    rounds.agree(FINER * bargainer.settings.tolerance)
    received = np.zeros_like(room)
    received[topic.sender, topic.receiver] = unit * link_unit[partners] * topic.agreed[:, 0]
    return received, rounds.record()
