"""A tariff that also limits how much each microgrid may sell to the operator and buy from it."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from markets.directions import Directions
from markets.tariff import GridPlan, Tariff


@dataclass(frozen=True, eq=False)
class LimitedTariff(Tariff):
    """The limits hold for the first `microgrids` meters. Power is planned in units of `unit_mw`, a typical site."""

    export_limit_mw: float = np.inf
    import_limit_mw: float = np.inf
    microgrids: int = 0
    unit_mw: float = 1.0

    def plan(
        self, sold: cp.Expression, directions: Directions = None, metered: cp.Expression | None = None
    ) -> GridPlan:
        plan = super().plan(sold, directions, metered)
        return replace(plan, constraints=[*plan.constraints, *self.within_limits(sold)])

    def within_limits(self, sold: cp.Expression) -> list[cp.Constraint]:
        return [excess <= 0 for excess in self._excesses(sold)]

    def breach(self, sold: cp.Expression) -> cp.Expression:
        """Intervals by microgrids: how far their net sales lie outside the limits."""
        return sum(map(cp.pos, self._excesses(sold)), cp.Constant(0))

    def unlimited(self) -> "LimitedTariff":
        return LimitedTariff(self.buy_per_mwh, self.sell_per_mwh)

    def _excesses(self, sold: cp.Expression) -> list[cp.Expression]:
        limits = ((1, self.export_limit_mw), (-1, self.import_limit_mw))
        return [sign * sold[:, : self.microgrids] - most / self.unit_mw for sign, most in limits if most < np.inf]
