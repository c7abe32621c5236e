"""Demand that can be chosen within a range, or shifted in time."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from markets.devices.per_site import PerSite


@dataclass(frozen=True, eq=False)
class FlexibleLoadPlan:
    """Intervals by sites. `disutility` is money in each interval."""

    demand_mw: cp.Expression
    disutility: cp.Expression
    constraints: list[cp.Constraint]


@dataclass(frozen=True, eq=False)
class FlexibleLoads(PerSite):
    """`min_mw` and `max_mw` are intervals by sites, and the rest a value per site.

    An hour at d MW has a disutility of `disutility_quadratic` d² + `disutility_linear` d, so a load that is worth
    serving has a negative linear term. A shiftable load takes `energy_mwh` over all intervals; the others have NaN.
    No ramp limit is infinity.
    """

    min_mw: np.ndarray
    max_mw: np.ndarray
    disutility_quadratic: np.ndarray
    disutility_linear: np.ndarray
    energy_mwh: np.ndarray
    ramp_mw_per_hour: np.ndarray

    def steady_mw(self, step_hours: float) -> np.ndarray:
        """The least demand, with each shiftable load's energy spread in proportion to its range."""
        range_mw = self.max_mw - self.min_mw
        left_mw = np.nan_to_num(self.energy_mwh / step_hours - self.min_mw.sum(axis=0))
        return np.asarray(self.min_mw + range_mw * left_mw / np.where(range_mw.any(axis=0), range_mw.sum(axis=0), 1))

    def plan(self, step_hours: float) -> FlexibleLoadPlan:
        shape = self.max_mw.shape
        peak_mw = self.max_mw.max(axis=0)
        size_mw = np.broadcast_to(np.where(peak_mw > 0, peak_mw, 1.0), shape)
        used = cp.Variable(shape)
        demand_mw = self.min_mw + cp.multiply(self.max_mw - self.min_mw, used)
        share = cp.multiply(1 / size_mw, demand_mw)
        constraints = [used >= 0, used <= 1]
        if len(shiftable := np.flatnonzero(~np.isnan(self.energy_mwh))):
            mean_share = self.energy_mwh / (size_mw[0] * step_hours * shape[0])
            constraints.append(cp.sum(share[:, shiftable], axis=0) / shape[0] == mean_share[shiftable])
        widest_mw = peak_mw - self.min_mw.min(axis=0)
        if shape[0] > 1 and len(limited := np.flatnonzero(self.ramp_mw_per_hour * step_hours < widest_mw)):
            ramp = (self.ramp_mw_per_hour * step_hours / size_mw)[1:, limited]
            rise = share[1:, limited] - share[:-1, limited]
            constraints += [rise <= ramp, rise >= -ramp]
        per_hour = cp.multiply(np.broadcast_to(self.disutility_linear, shape), demand_mw)
        if self.disutility_quadratic.any():
            per_hour += cp.multiply(self.disutility_quadratic * size_mw**2, cp.square(share))
        return FlexibleLoadPlan(demand_mw, step_hours * per_hour, constraints)
