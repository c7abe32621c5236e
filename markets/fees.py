"""Fees on trades, and the trades that are worth their fees: in a problem, for a schedule, and in a negotiation.

A trade saves the spread between the two tariffs. Each side pays half of its fee to the operator.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from markets.admm import PeerTopic
from markets.tariff import Tariff
from markets.trades import Partners, Trades
from netsim.models import Network
from netsim.solvers import Solver

# As a share of a typical site. Anything smaller is rounding.
SMALLEST_TRADE = 1e-5


@dataclass(frozen=True, eq=False)
class TradeFees:
    """`given_distance` is sites by sites, and no detour is shorter. Without it, distances come from the feeder."""

    per_mwh: float = 0.0
    per_mwh_per_distance: float = 0.0
    given_distance: np.ndarray | None = None

    def __bool__(self) -> bool:
        return bool(self.per_mwh or self.per_mwh_per_distance)

    def distance(self, network: Network) -> np.ndarray:
        return network.physics.distance_ohm() if self.given_distance is None else self.given_distance

    def between(self, network: Network) -> np.ndarray:
        """Return the fee per MWh on a trade between each two sites."""
        flat = self.per_mwh * (1 - np.eye(len(network.sites)))
        return flat + self.per_mwh_per_distance * self.distance(network) if self.per_mwh_per_distance else flat


class TradePlan:
    """A variable for each sale marked in `possible`, which is intervals by sellers by buyers."""

    def __init__(self, possible: np.ndarray) -> None:
        self.interval, self.seller, self.buyer = np.nonzero(possible)
        count = len(self.interval)
        shape = possible.shape[:2]
        self.power = cp.Variable(count, nonneg=True)

        def total(end: np.ndarray) -> cp.Expression:
            cells = (self.interval * shape[1] + end, range(count))
            to_cells = sparse.csr_array((np.ones(count), cells), (np.prod(shape), count))
            return cp.reshape(to_cells @ self.power, shape, order="C")

        self.sold = total(self.seller)
        self.bought = total(self.buyer)


def worth_their_fees(
    tariff: Tariff, fee_per_mwh: np.ndarray, partners: Partners, sells: np.ndarray, buys: np.ndarray
) -> np.ndarray:
    """Mark the sales that could pay, as intervals by sellers by buyers. `sells` and `buys` are intervals by sites.

    Where not all of a pool are partners, anyone may pass power on, and pays a fee for each step.
    """
    possible = (tariff.spread_per_mwh[:, None, None] > fee_per_mwh) & partners.allowed
    if partners.needs_relays:
        return np.asarray(possible & np.reshape(sells.any(axis=1) & buys.any(axis=1), (-1, 1, 1)))
    return np.asarray(possible & sells[:, :, None] & buys[:, None, :])


def match_with_fees(
    position_mw: np.ndarray,
    unit_mw: float,
    tariff: Tariff,
    fee_per_mwh: np.ndarray,
    partners: Partners,
    price_per_mwh: np.ndarray,
    solver: Solver,
) -> Trades:
    """Find the trades that save most, where each site sells at most its position, or buys at most the opposite.

    `price_per_mwh` is intervals by sellers by buyers.
    """
    position = position_mw / unit_mw
    surplus = np.where(position > SMALLEST_TRADE, position, 0)
    deficit = np.where(-position > SMALLEST_TRADE, -position, 0)
    possible = worth_their_fees(tariff, fee_per_mwh, partners, surplus > 0, deficit > 0)
    if not possible.any():
        return Trades.none()
    plan = TradePlan(possible)
    at_seller = plan.interval, plan.seller
    at_buyer = plan.interval, plan.buyer
    fee = fee_per_mwh[plan.seller, plan.buyer]
    # The spread is saved once, where the power leaves those with a surplus.
    spread = tariff.spread_per_mwh[plan.interval]
    margin = spread * (np.sign(surplus[at_seller]) - np.sign(surplus[at_buyer])) - fee
    net = plan.sold - plan.bought
    sells = possible.any(axis=2)
    buys = possible.any(axis=1)
    limits = [net[sells] <= surplus[sells], -net[buys] <= deficit[buys]]
    solver.minimise(-margin / (abs(margin).max() or 1.0) @ plan.power, limits)
    # The solver may overshoot a position in its last digits.
    share = np.divide(abs(net.value), surplus + deficit, np.ones(position.shape), where=surplus + deficit > 0)
    power = plan.power.value / np.maximum(np.maximum(share[at_seller], share[at_buyer]), 1)
    kept = power > SMALLEST_TRADE
    ends = plan.interval[kept], plan.seller[kept], plan.buyer[kept]
    return Trades(*ends, unit_mw * power[kept], price_per_mwh[ends]).charged(fee_per_mwh)


class TradesWithFees(PeerTopic):
    """Each pair allows for its fee when it settles, so that a site need only plan its total.

    A sender's `price` is after its charge, which is half the fee where power flows and anything less where none does.
    The topic is not `by_total`: trades creep towards the links with lower fees, and the penalty must see that.
    """

    # As a share of the first penalty. Among many partners, a lighter one lets trades swing from link to link for ever.
    LIGHTEST_PER_PARTNER = 0.005

    def __init__(
        self, name: str, partners: np.ndarray, first_price: np.ndarray, penalty: float, fee: np.ndarray
    ) -> None:
        super().__init__(name, partners, first_price, penalty)
        self._half_fee = fee[self.sender, self.receiver, None] / 2
        self.lightest = min(self.LIGHTEST_PER_PARTNER * float(self.degree.mean()), 1.0)

    def _agreement(self, position: np.ndarray) -> np.ndarray:
        wanted = super()._agreement(position)
        dead_band = self._half_fee / self.penalty
        return wanted - np.clip(wanted, -dead_band, dead_band)
