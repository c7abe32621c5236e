"""A participant's own demand, which is firm or can partly be moved to other intervals."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from markets.devices.device import Device, DevicePlan, Mode, PowerRange, scaled
from markets.devices.flexible_load import FlexibleLoads
from markets.devices.leeway import Leeway


@dataclass(frozen=True, eq=False)
class Demand(Device):
    """With a `shiftable_share`, that much of the demand may be added or shed in each interval if its total stays.

    The shift changes by at most `ramp_mw_per_hour`. With a `cost_per_mwh`, each MWh that is shed costs that much.
    """

    demand_mw: np.ndarray
    shiftable_share: np.ndarray | None = None
    ramp_mw_per_hour: np.ndarray | float = np.inf
    cost_per_mwh: np.ndarray | None = None

    def power_range(self, intervals: int, step_hours: float) -> PowerRange:
        room_mw = 0.0 if self.shiftable_share is None else self.shiftable_share * self.demand_mw
        least_mw = self.demand_mw - room_mw
        return PowerRange(-self.demand_mw - room_mw, -least_mw, -least_mw, -self.demand_mw)

    def plan(self, intervals: int, step_hours: float, mode: Mode = None) -> DevicePlan:
        if self.shiftable_share is None:
            return DevicePlan(cp.Constant(-self.demand_mw), [])
        plan = self._shift(self.shiftable_share).plan(intervals, step_hours)
        p_mw = plan.p_mw - self.demand_mw
        if self.cost_per_mwh is None:
            return DevicePlan(p_mw, plan.constraints)
        shed_mw = self._shed_mw(p_mw)
        cost = scaled(step_hours * self.cost_per_mwh, shed_mw)
        return DevicePlan(p_mw, plan.constraints, cost=cost, effort_mw=shed_mw)

    @property
    def links_intervals(self) -> bool:
        return self.shiftable_share is not None

    def cost(self, p_mw: cp.Expression, step_hours: float) -> cp.Expression | None:
        return None if self.cost_per_mwh is None else scaled(step_hours * self.cost_per_mwh, self._shed_mw(p_mw))

    def columns(self, p_mw: np.ndarray, step_hours: float) -> dict[str, np.ndarray]:
        shift = {} if self.shiftable_share is None else {"shift_mw": -p_mw - self.demand_mw}
        return {"demand_mw": self.demand_mw} | shift

    def leeway(self, planned_mw: np.ndarray, rows: slice, step_hours: float, scheduled: bool) -> Leeway:
        if self.shiftable_share is None:
            return super().leeway(planned_mw, rows, step_hours, scheduled)
        shift = self._shift(self.shiftable_share).leeway(planned_mw + self.demand_mw, rows, step_hours, scheduled)
        low_mw, high_mw = (mw - self.demand_mw[rows] for mw in (shift.low_mw, shift.high_mw))
        return replace(shift, planned_mw=planned_mw[rows], low_mw=low_mw, high_mw=high_mw)

    def _shift(self, share: np.ndarray) -> FlexibleLoads:
        room_mw = share * self.demand_mw
        zero = np.zeros(len(self))
        total_mwh = np.where(room_mw.any(axis=0), 0.0, np.nan)
        return FlexibleLoads(-room_mw, room_mw, zero, zero, total_mwh, zero + self.ramp_mw_per_hour)

    def _shed_mw(self, p_mw: cp.Expression) -> cp.Expression:
        size_mw = np.where(self.demand_mw > 0, self.demand_mw, 1.0)
        return cp.multiply(size_mw, cp.pos((self.demand_mw + p_mw) / size_mw))
