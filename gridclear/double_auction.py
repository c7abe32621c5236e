"""A uniform-price double auction under envelopes, written on the public interface alone."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from gridclear import Clearing, Community, Envelopes, InputError

# As a share of a book's largest order. A smaller difference between two quantities is rounding.
ROUNDING = 1e-9
# Fees that differ only beyond this many decimals must not decide who is filled first.
FEE_DIGITS = 9


def double_auction(community: Community, envelopes: Envelopes) -> Clearing:
    """Each site runs its battery for itself, and brings what is left to one book for each interval."""
    alone, names, tariff = community.operate(envelopes), community.participants.index, community.tariff
    # Nobody accepts a price that is worse than the grid's, which is also the limit of one who names none.
    bids = np.fmin(_limits(community, "bid_per_mwh", "bids?"), tariff[["buy_per_mwh"]].to_numpy())
    asks = np.fmax(_limits(community, "ask_per_mwh", "asks?|asking|offers?"), tariff[["sell_per_mwh"]].to_numpy())
    fee = community.fee_per_mwh.to_numpy()
    trades = []
    for time, position_mw, bid, ask in zip(tariff.index, alone.schedule_mw.to_numpy(), bids, asks, strict=True):
        # Each order allows for its half of the highest fee that it could meet, so that no pairing leaves it a loss.
        charge = (fee * (np.outer(position_mw, position_mw) < 0)).max(axis=1).round(FEE_DIGITS) / 2
        price, sold_mw = clear_book(position_mw, np.where(position_mw > 0, ask + charge, bid - charge))
        pairs = _cheapest_pairs(sold_mw, fee) if fee.any() else _pairs(sold_mw)
        trades += [(time, names[seller], names[buyer], p_mw, price) for seller, buyer, p_mw in pairs]
    return replace(alone, trades=trades)


def clear_book(position_mw: np.ndarray, limit: np.ndarray) -> tuple[float, np.ndarray]:
    """The price and each order's sale. A negative position is a bid; with no trade, the price is NaN.

    The price is where supply meets demand, or the middle of the range over which they do. Orders at the same limit are
    filled in proportion to their size.
    """
    rounding = ROUNDING * abs(position_mw).max()
    offers, wants = (np.where(side * position_mw > rounding, side * position_mw, 0) for side in (1, -1))
    volume = np.minimum((limit <= limit[:, None]) @ offers, (limit >= limit[:, None]) @ wants).max()
    if volume == 0:
        return np.nan, 0 * position_mw
    sold, bought = _filled(offers, limit, volume), _filled(wants, -limit, volume)
    lowest = limit[(sold > rounding) | (wants - bought > rounding)].max()
    highest = limit[(bought > rounding) | (offers - sold > rounding)].min()
    return (lowest + highest) / 2, sold - bought


def _filled(size_mw: np.ndarray, rank: np.ndarray, volume: float) -> np.ndarray:
    ahead, level = (rank < rank[:, None]) @ size_mw, (rank == rank[:, None]) @ size_mw
    return np.asarray(size_mw * np.clip((volume - ahead) / np.where(level > 0, level, 1), 0, 1))


def _pairs(sold_mw: np.ndarray) -> Iterator[tuple[int, int, float]]:
    """At one price it makes no difference who is paired with whom, so they are taken in turn."""
    sellers, buyers = np.maximum(sold_mw, 0).cumsum(), np.maximum(-sold_mw, 0).cumsum()
    edges = np.unique(np.r_[0, sellers, buyers].clip(0, min(sellers[-1], buyers[-1])))
    for start, p_mw in zip(edges, np.diff(edges), strict=False):
        if p_mw > ROUNDING * edges[-1]:
            yield int(sellers.searchsorted(start + p_mw / 2)), int(buyers.searchsorted(start + p_mw / 2)), p_mw


def _cheapest_pairs(sold_mw: np.ndarray, fee_per_mwh: np.ndarray) -> Iterator[tuple[int, int, float]]:
    """With fees it does, so the two with the lowest fee between them are paired first."""
    left_mw = abs(sold_mw)
    sellers, buyers = np.nonzero((sold_mw[:, None] > 0) & (sold_mw < 0))
    for pair in fee_per_mwh[sellers, buyers].argsort(kind="stable"):
        seller, buyer = int(sellers[pair]), int(buyers[pair])
        if (p_mw := min(left_mw[seller], left_mw[buyer])) > ROUNDING * abs(sold_mw).max():
            left_mw[[seller, buyer]] -= p_mw
            yield seller, buyer, p_mw


def _limits(community: Community, name: str, words: str) -> np.ndarray:
    """A price under another header with one of the `words` would be taken for no limit at all."""
    columns = community.participants.select_dtypes("number").columns
    quantity = columns.str.contains(r"(?<!_per)_mwh?$")
    if name not in columns and len(meant := columns[columns.str.contains(rf"(?:^|_)(?:{words})(?:_|$)") & ~quantity]):
        raise InputError(f"the auction does not read the participants' column {meant[0]}; call it {name}, in that unit")
    given = community.participants.reindex(columns=[name])[name]
    if not pd.api.types.is_numeric_dtype(given):
        raise InputError(f"the column {name} of the participants must hold numbers")
    return np.asarray(given, float)
