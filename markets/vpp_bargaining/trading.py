"""Trades between plants: as variables, and as the final list that carries out a schedule.

Everyone has the same tariff, and no detour has a lower fee. So reselling never pays where a trade is possible,
and the optimiser needs no binaries to forbid it. The final trades go only from a surplus to a deficit.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from markets.trades import Trades
from markets.vpp_bargaining.terms import Terms
from netsim.solvers import Solver

# As a share of a typical plant. Anything smaller is rounding.
SMALLEST_TRADE = 1e-5


class TradePlan:
    """A variable for each sale marked in `possible`, which is intervals by sellers by buyers."""

    def __init__(self, possible: np.ndarray) -> None:
        self.interval, self.seller, self.buyer = np.nonzero(possible)
        count, shape = len(self.interval), possible.shape[:2]
        self.power = cp.Variable(count, nonneg=True)
        ends = (
            sparse.csr_array((np.ones(count), (self.interval * shape[1] + end, range(count))), (np.prod(shape), count))
            for end in (self.seller, self.buyer)
        )
        self.sold, self.bought = (cp.reshape(end @ self.power, shape, order="C") for end in ends)


def no_trades() -> Trades:
    return Trades(*np.zeros((3, 0), int), *np.zeros((2, 0)))


def match(terms: Terms, position_mw: np.ndarray, price_per_mwh: np.ndarray, solver: Solver) -> Trades:
    """The trades that save most, where each plant sells at most its position, or buys at most the opposite.

    `price_per_mwh` is intervals by sellers by buyers.
    """
    limit_mw = terms.plants.trade_limit_mw
    position = np.clip(position_mw, -limit_mw, limit_mw) / terms.power_unit_mw
    surplus, deficit = (np.where(side > SMALLEST_TRADE, side, 0) for side in (position, -position))
    possible = (terms.margin_per_mwh > 0) & (surplus[:, :, None] > 0) & (deficit[:, None, :] > 0)
    if not possible.any():
        return no_trades()
    plan, margin = TradePlan(possible), terms.margin_per_mwh[possible]
    sells, buys = possible.any(axis=2), possible.any(axis=1)
    solver.minimise(
        -margin / margin.max() @ plan.power, [plan.sold[sells] <= surplus[sells], plan.bought[buys] <= deficit[buys]]
    )
    # The solver may overshoot a position in its last digits.
    overshoot = np.maximum(
        plan.sold.value[plan.interval, plan.seller] / surplus[plan.interval, plan.seller],
        plan.bought.value[plan.interval, plan.buyer] / deficit[plan.interval, plan.buyer],
    )
    power = plan.power.value / np.maximum(overshoot, 1)
    kept = power > SMALLEST_TRADE
    ends = plan.interval[kept], plan.seller[kept], plan.buyer[kept]
    return Trades(*ends, terms.power_unit_mw * power[kept], price_per_mwh[ends])
