"""The connections to the wider grid."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from markets.directions import Directions, rebate


@dataclass(frozen=True, eq=False)
class SupplyPlan:
    """Intervals by connections; positive is import. `q_mvar` is None where it has no limit."""

    p_mw: cp.Expression
    q_mvar: cp.Expression | None
    cost: cp.Expression
    constraints: list[cp.Constraint]


@dataclass(frozen=True, eq=False)
class GridConnections:
    """Prices are intervals by connections, and the rest a value per connection. No limit is infinity."""

    buy_per_mwh: np.ndarray
    sell_per_mwh: np.ndarray
    cost_quadratic: np.ndarray
    p_min_mw: np.ndarray
    p_max_mw: np.ndarray
    q_min_mvar: np.ndarray
    q_max_mvar: np.ndarray

    @property
    def inverted(self) -> np.ndarray:
        """The intervals whose sale price is above the purchase price."""
        return np.asarray((self.sell_per_mwh > self.buy_per_mwh).any(axis=1))

    def plan(self, step_hours: float, unit_mw: float, directions: Directions = None) -> SupplyPlan:
        """`unit_mw` is the size of a typical exchange."""
        active = cp.Variable(self.buy_per_mwh.shape)
        constraints = _between(active, self.p_min_mw / unit_mw, self.p_max_mw / unit_mw)
        per_hour = unit_mw * cp.multiply(self.sell_per_mwh, active)
        if ((spread := self.buy_per_mwh - self.sell_per_mwh) > 0).any():
            # Where there is no spread, a charge on a purchase of nothing keeps the solver's own variable bounded.
            charged = np.where(spread > 0, spread, spread.max())
            per_hour += unit_mw * cp.multiply(charged, cp.pos(cp.multiply(1.0 * (spread > 0), active)))
        if self.inverted.any():
            per_hour -= unit_mw * rebate(self.inverted, np.maximum(-spread, 0), -active, directions)
        if self.cost_quadratic.any():
            per_hour += unit_mw**2 * cp.multiply(self.cost_quadratic[None], cp.square(active))
        q_mvar = None
        if np.isfinite([self.q_min_mvar, self.q_max_mvar]).any():
            reactive = cp.Variable(active.shape)
            constraints += _between(reactive, self.q_min_mvar / unit_mw, self.q_max_mvar / unit_mw)
            q_mvar = unit_mw * reactive
        return SupplyPlan(unit_mw * active, q_mvar, step_hours * per_hour, constraints)

    def room_for_reserve(
        self, supply_mw: cp.Expression, unit_mw: float, up_mw: cp.Expression, down_mw: cp.Expression
    ) -> list[cp.Constraint]:
        """The limits on active power hold with the reserves called too."""
        endless = np.full(len(self.p_max_mw), np.inf)
        return [
            *_between((supply_mw + up_mw) / unit_mw, -endless, self.p_max_mw / unit_mw),
            *_between((supply_mw - down_mw) / unit_mw, self.p_min_mw / unit_mw, endless),
        ]


def _between(values: cp.Expression, low: np.ndarray, high: np.ndarray) -> list[cp.Constraint]:
    """Each row is divided by its bound, so that a limit that stands for infinity does not spoil the scaling."""
    constraints = []
    if (fixed := low == high).any():
        constraints.append(values[:, fixed] == low[None, fixed])
    for sign, bound in ((-1, low), (1, high)):
        if (held := np.isfinite(bound) & ~fixed).any():
            weight = sign / np.maximum(abs(bound[None, held]), 1)
            constraints.append(cp.multiply(weight, values[:, held] - bound[None, held]) <= 0)
    return constraints
