"""The prices at which the wider grid buys and sells."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np


@dataclass(frozen=True, eq=False)
class GridPlan:
    """The dual of `covered` is how far the value of energy lies above the sale price."""

    cost: cp.Expression
    covered: cp.Constraint
    constraints: list[cp.Constraint]


@dataclass(frozen=True, eq=False)
class Tariff:
    """A value per interval. Participants buy at `buy_per_mwh`, which is never below `sell_per_mwh`."""

    buy_per_mwh: np.ndarray
    sell_per_mwh: np.ndarray

    @property
    def typical_per_mwh(self) -> float:
        """The size of the prices, for scaling."""
        return float(np.maximum(abs(self.buy_per_mwh), abs(self.sell_per_mwh)).mean()) or 1.0

    @property
    def middle_per_mwh(self) -> np.ndarray:
        return (self.buy_per_mwh + self.sell_per_mwh) / 2

    def cost_per_hour(self, sold_mw: np.ndarray) -> np.ndarray:
        """Of an interval-by-participant table of net sales to the grid."""
        return -sold_mw * np.where(sold_mw > 0, self.sell_per_mwh[:, None], self.buy_per_mwh[:, None])

    def between(self, price_per_mwh: np.ndarray) -> np.ndarray:
        """An interval-by-participant table of prices, held between the two tariffs."""
        return np.clip(price_per_mwh, self.sell_per_mwh[:, None], self.buy_per_mwh[:, None])

    def plan(self, sold: cp.Expression) -> GridPlan:
        """The cost per hour of net sales to the grid, in whatever unit of power `sold` has."""
        bought = cp.Variable(sold.shape)
        spread = self.buy_per_mwh - self.sell_per_mwh
        # With no spread, nothing would hold the purchase down, and an unbounded optimum troubles the solver.
        charged = np.where(spread > 0, spread, self.typical_per_mwh)
        covered = bought + cp.multiply((spread > 0)[:, None] * 1.0, sold) + (spread <= 0)[:, None] * 1.0 >= 0
        cost = cp.sum(charged @ bought) - cp.sum(self.sell_per_mwh @ sold)
        return GridPlan(cost, covered, [covered, bought >= 0])
