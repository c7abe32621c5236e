"""Who may trade with whom, and which trades carry out a schedule."""

from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from markets.participant import Participants
from netsim.mixed_integer import Compiled
from netsim.mixed_integer.warm import WarmProgramme
from netsim.models import Network

# As a share of the largest position. Anything smaller is the solver's rounding.
SMALLEST_TRADE = 1e-6


@dataclass(frozen=True, eq=False)
class Partners:
    """`allowed` is a symmetric site-by-site table of flags. A *pool* is all who are linked, at any remove."""

    allowed: np.ndarray

    @classmethod
    def everyone(cls, count: int) -> "Partners":
        return cls(~np.eye(count, dtype=bool))

    @classmethod
    def nobody(cls, count: int) -> "Partners":
        return cls(np.zeros((count, count), bool))

    @cached_property
    def pool(self) -> np.ndarray:
        return connected_components(sparse.csr_array(self.allowed), directed=False)[1]

    @cached_property
    def members(self) -> sparse.csr_array:
        """A table of sites by pools, with a one where the site is in the pool."""
        return sparse.csr_array((np.ones(len(self.pool)), (range(len(self.pool)), self.pool)))

    @property
    def needs_relays(self) -> bool:
        return bool((self.allowed.sum(axis=1) < np.bincount(self.pool)[self.pool] - 1).any())


@dataclass(frozen=True, eq=False)
class Trades:
    """A row for each sale, with intervals and sites by position. Each side pays half of its fee."""

    interval: np.ndarray
    seller: np.ndarray
    buyer: np.ndarray
    p_mw: np.ndarray
    price_per_mwh: np.ndarray
    fee_per_mwh: np.ndarray | float = 0.0

    @classmethod
    def none(cls) -> "Trades":
        return cls(*np.zeros((3, 0), int), *np.zeros((2, 0)))

    def payments(self, sites: Participants) -> np.ndarray:
        """Return what each site pays for its trades, less what it receives."""
        return np.asarray(-sites.step_hours * self.net_sales(sites.shape, self.price_per_mwh).sum(axis=0))

    def charged(self, fee_per_mwh: np.ndarray) -> "Trades":
        """Add to each trade the fee between its two ends, from a table of sites by sites."""
        return replace(self, fee_per_mwh=self.fee_per_mwh + fee_per_mwh[self.seller, self.buyer])

    def fees(self, sites: Participants) -> np.ndarray:
        """Return what each site pays the operator for its trades."""
        half = sites.step_hours * self.p_mw * self.fee_per_mwh / 2
        return np.bincount(np.r_[self.seller, self.buyer], np.r_[half, half], len(sites)) + 0.0

    def traded_mwh(self, sites: Participants) -> float:
        """Return the energy that changes hands. What passes through a third party counts once."""
        return float(sites.step_hours * np.maximum(self.net_sales(sites.shape), 0).sum())

    def net_sales(self, shape: tuple[int, int], weight: np.ndarray | float = 1.0) -> np.ndarray:
        """Return each site's sales less its purchases in each interval, with each trade times its `weight`."""
        total = np.zeros(shape)
        np.add.at(total, (self.interval, self.seller), weight * self.p_mw)
        np.subtract.at(total, (self.interval, self.buyer), weight * self.p_mw)
        return total

    def notes_on_separate_feeders(self, network: Network, how: str = "traded") -> tuple[str, ...]:
        feeder = network.physics.site_area
        across = np.flatnonzero(feeder[self.seller] != feeder[self.buyer])
        if not len(across):
            return ()
        largest = across[self.p_mw[across].argmax()]
        names = network.sites.get_level_values("participant")
        ends = (self.seller[largest], self.buyer[largest])
        pair = " and ".join(f"{names[site]} (fed from bus {network.physics.root_buses[feeder[site]]})" for site in ends)
        return (
            f"{network.timeline.step_hours * self.p_mw[across].sum():.4g} MWh is {how} between electrically separate "
            f"feeders, as between {pair}. That power passes through the upstream grid, whose limits, "
            "losses and charges are left out.",
        )

    def to_table(self, network: Network) -> pd.DataFrame:
        names = network.sites.get_level_values("participant")
        sides = {
            "time": network.timeline.times[self.interval],
            "seller": names[self.seller],
            "buyer": names[self.buyer],
        }
        table = pd.DataFrame({**sides, "p_mw": self.p_mw, "price_per_mwh": self.price_per_mwh})
        if np.any(self.fee_per_mwh):
            table["fee_per_mwh"] = self.fee_per_mwh
        return table.iloc[np.lexsort((self.buyer, self.seller, self.interval))].reset_index(drop=True)


def match_trades(injection_mw: np.ndarray, partners: Partners, price_per_mwh: np.ndarray) -> Trades:
    """Find the least-squares trades that leave each pool only its net position to settle with the grid.

    Power passes through a third party only where the partners leave no shorter way.
    """
    unit_mw = abs(injection_mw).max() or 1.0
    position = np.where(abs(injection_mw) > SMALLEST_TRADE * unit_mw, injection_mw / unit_mw, 0)
    long = np.maximum(position, 0) @ partners.members @ partners.members.T
    short = np.maximum(-position, 0) @ partners.members @ partners.members.T
    volume = np.minimum(long, short)
    sells = (volume > 0) & (partners.needs_relays | (position > 0))
    buys = (volume > 0) & (partners.needs_relays | (-position > 0))
    interval, seller, buyer = np.nonzero(sells[:, :, None] & buys[:, None, :] & partners.allowed)
    power = np.zeros(len(interval))
    if len(interval):
        # Each trade's unit is its pool's volume, since volumes differ by orders of magnitude over a day.
        sold = np.ravel_multi_index((interval, seller), position.shape)
        bought = np.ravel_multi_index((interval, buyer), position.shape)
        trading = np.flatnonzero(volume > 0)
        ends = [
            sparse.csr_array((np.ones(len(end)), (end, range(len(end)))), shape=(position.size, len(end)))
            for end in (sold, bought)
        ]
        share = cp.Variable(len(interval))
        net = (ends[0] - ends[1])[trading] @ share
        own = position.ravel()[trading] / volume.ravel()[trading]
        # The side with less to trade trades all of it.
        whole = ((position > 0) == (long <= short)).ravel()[trading] | (own == 0)
        least = np.where(whole, own, np.clip(own, -1, 0))
        most = np.where(whole, own, np.clip(own, 0, 1))
        bounds = [net[whole] == own[whole], net[~whole] >= least[~whole], net[~whole] <= most[~whole]]
        detours = 10 * cp.sum(share) if partners.needs_relays else 0
        # With a variable per pair, most rows are plain bounds, on which PIQP is twice as fast as a cone solver.
        compiled = Compiled(cp.sum_squares(share) + detours, [share >= 0, *(bound for bound in bounds if bound.size)])
        power = WarmProgramme().solve(compiled.programme, None)[compiled.columns(share)] * volume[interval, seller]
    kept = power > SMALLEST_TRADE / 100
    interval = interval[kept]
    seller = seller[kept]
    buyer = buyer[kept]
    return Trades(interval, seller, buyer, unit_mw * power[kept], price_per_mwh[interval, seller])
