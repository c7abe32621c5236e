"""The prices at which the wider grid buys and sells."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from markets.directions import Directions, rebate


@dataclass(frozen=True, eq=False)
class GridPlan:
    """The dual of `covered` is how far the value of energy lies above the sale price."""

    cost: cp.Expression
    covered: cp.Constraint
    constraints: list[cp.Constraint]


@dataclass(frozen=True, eq=False)
class Tariff:
    """In each interval, participants buy at `buy_per_mwh` and sell at `sell_per_mwh`."""

    buy_per_mwh: np.ndarray
    sell_per_mwh: np.ndarray

    @property
    def typical_per_mwh(self) -> float:
        """The size of the prices, for scaling."""
        return float(np.maximum(abs(self.buy_per_mwh), abs(self.sell_per_mwh)).mean()) or 1.0

    @property
    def inverted(self) -> np.ndarray:
        """Marks where the sale price is the higher. No trade between peers then suits both, so there is none."""
        return self.sell_per_mwh > self.buy_per_mwh

    @property
    def spread_per_mwh(self) -> np.ndarray:
        """What a trade between peers saves, against both dealing with the grid."""
        return self.buy_per_mwh - self.sell_per_mwh

    @property
    def middle_per_mwh(self) -> np.ndarray:
        return (self.buy_per_mwh + self.sell_per_mwh) / 2

    def cost_per_hour(self, sold_mw: np.ndarray) -> np.ndarray:
        """Return the cost of net sales to the grid, which are a table of intervals by participants."""
        return -sold_mw * np.where(sold_mw > 0, self.sell_per_mwh[:, None], self.buy_per_mwh[:, None])

    def between(self, price_per_mwh: np.ndarray) -> np.ndarray:
        """Hold a table of prices, intervals by participants, between the two tariffs."""
        return np.clip(price_per_mwh, self.sell_per_mwh[:, None], self.buy_per_mwh[:, None])

    def plan(
        self, sold: cp.Expression, directions: Directions = None, metered: cp.Expression | None = None
    ) -> GridPlan:
        """State the cost per hour of net sales to the grid, in whatever unit of power `sold` has.

        Where `sold` nets several meters, `metered` has each by itself, for the inverted intervals.
        """
        bought = cp.Variable(sold.shape)
        spread = self.spread_per_mwh
        # With no spread, nothing would hold the purchase down, and an unbounded optimum troubles the solver.
        charged = np.where(spread > 0, spread, self.typical_per_mwh)
        covered = bought + cp.multiply((spread > 0)[:, None] * 1.0, sold) + (spread <= 0)[:, None] * 1.0 >= 0
        # For a row of prices times a table, cvxpy sets aside memory by the square of the table's width.
        cost = cp.sum(cp.multiply(charged[:, None], bought) - cp.multiply(self.sell_per_mwh[:, None], sold))
        if self.inverted.any():
            cost -= cp.sum(rebate(self.inverted, -spread[:, None], sold if metered is None else metered, directions))
        return GridPlan(cost, covered, [covered, bought >= 0])
