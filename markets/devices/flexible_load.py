"""Loads whose power can be chosen within a range, or shifted in time.

An hour at d MW has a disutility of `disutility_quadratic` d² + `disutility_linear` d, so a load that is worth serving
has a negative linear term.
"""

from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np

from markets.devices.device import Device, DevicePlan, Mode, PowerRange, State, scaled
from markets.devices.leeway import Leeway


@dataclass(frozen=True, eq=False)
class FlexibleLoads(Device):
    """Each load draws between `min_mw` and `max_mw` in each interval. No ramp limit is infinity.

    A shiftable load takes `energy_mwh` over all intervals, and the others have NaN there. In a simulation, a load drew
    `before_mw` in the interval before its window, and `drawn_mwh` in all those before.
    """

    NAME = "flexible load"

    min_mw: np.ndarray
    max_mw: np.ndarray
    disutility_quadratic: np.ndarray
    disutility_linear: np.ndarray
    energy_mwh: np.ndarray
    ramp_mw_per_hour: np.ndarray
    before_mw: np.ndarray | None = None
    drawn_mwh: np.ndarray | float = 0.0

    def power_range(self, intervals: int, step_hours: float) -> PowerRange:
        return PowerRange(-self.max_mw, -self.min_mw, -self.min_mw, -self._steady_demand_mw(step_hours))

    def region_range(self, power: PowerRange) -> tuple[np.ndarray, np.ndarray]:
        """A shiftable load keeps to its mean, and any other may take any value in its range."""
        return np.where(np.isnan(self.energy_mwh), power.low_mw, power.steady_mw), power.steady_mw

    def leeway(self, planned_mw: np.ndarray, rows: slice, step_hours: float, scheduled: bool) -> Leeway:
        """A shiftable load must still be able to take just its energy in the later intervals."""
        causes = "the highest demand of", "the lowest demand of"
        leeway = Leeway(planned_mw[rows], -self.max_mw[rows], -self.min_mw[rows], *causes)
        due_mwh = self.energy_mwh + step_hours * planned_mw[: rows.start].sum(axis=0)
        least, most = (due_mwh - step_hours * mw[rows.stop :].sum(axis=0) for mw in (self.max_mw, self.min_mw))
        leeway = leeway.keeping(
            lambda p_mw: -step_hours * p_mw.sum(axis=0, keepdims=True),
            np.nan_to_num(least, nan=-np.inf),
            np.nan_to_num(most, nan=np.inf),
            *["the shiftable energy of"] * 2,
        )
        before_mw = planned_mw[max(rows.start - 1, 0)] if scheduled else None
        return leeway.ramping(step_hours * self.ramp_mw_per_hour, before_mw)

    def preferred_mw(self, price_per_mwh: np.ndarray, step_hours: float) -> np.ndarray:
        """Return what each load would draw, but for its ramp: a shiftable one steadily, and any other what pays."""
        worth = -self.disutility_linear - price_per_mwh[:, None]
        quadratic = np.broadcast_to(self.disutility_quadratic, worth.shape)
        best_mw = np.divide(worth, 2 * quadratic, out=np.where(worth > 0, np.inf, 0), where=quadratic > 0)
        paying_mw = np.clip(best_mw, self.min_mw, self.max_mw)
        return np.where(np.isnan(self.energy_mwh), paying_mw, self._steady_demand_mw(step_hours))

    def plan(self, intervals: int, step_hours: float, mode: Mode = None) -> DevicePlan:
        used = cp.Variable(self.max_mw.shape)
        demand_mw = self.min_mw + cp.multiply(self.max_mw - self.min_mw, used)
        share = scaled(1 / self._size_mw, demand_mw)
        constraints = [used >= 0, used <= 1]
        if len(shiftable := np.flatnonzero(~np.isnan(self.energy_mwh))):
            mean_share = self.energy_mwh / (self._size_mw * step_hours * intervals)
            constraints.append(cp.sum(share[:, shiftable], axis=0) / intervals == mean_share[shiftable])
        widest_mw = self.max_mw.max(axis=0) - self.min_mw.min(axis=0)
        if intervals > 1 and len(limited := np.flatnonzero(self.ramp_mw_per_hour * step_hours < widest_mw)):
            ramp = (self.ramp_mw_per_hour * step_hours / self._size_mw)[None, limited]
            rise = share[1:, limited] - share[:-1, limited]
            constraints += [rise <= ramp, rise >= -ramp]
        return DevicePlan(-demand_mw, constraints, cost=self.cost(-demand_mw, step_hours))

    def cost(self, p_mw: cp.Expression, step_hours: float) -> cp.Expression:
        per_hour = scaled(-self.disutility_linear, p_mw)
        if self.disutility_quadratic.any():
            share = scaled(-1 / self._size_mw, p_mw)
            per_hour += scaled(self.disutility_quadratic * self._size_mw**2, cp.square(share))
        return step_hours * per_hour

    def columns(self, p_mw: np.ndarray, step_hours: float) -> dict[str, np.ndarray]:
        return {"elastic_mw": -p_mw}

    def window(self, rows: slice, step_hours: float, state: State) -> Self:
        """A shiftable load takes the window's share of its energy, and makes up what it has fallen behind by."""
        part = super().window(rows, step_hours, state)
        min_mw = part.min_mw.copy()
        max_mw = part.max_mw.copy()
        if part.before_mw is not None:
            ramp_mw = step_hours * self.ramp_mw_per_hour
            min_mw[0] = np.clip(part.before_mw - ramp_mw, part.min_mw[0], part.max_mw[0])
            max_mw[0] = np.clip(part.before_mw + ramp_mw, part.min_mw[0], part.max_mw[0])
        energy_mwh = self.energy_mwh
        if not np.isnan(energy_mwh).all():
            due_mwh = step_hours * self._steady_demand_mw(step_hours)[: rows.stop].sum(axis=0) - part.drawn_mwh
            due_mwh = np.clip(due_mwh, step_hours * min_mw.sum(axis=0), step_hours * max_mw.sum(axis=0))
            energy_mwh = np.where(np.isnan(energy_mwh), np.nan, due_mwh)
        return replace(part, min_mw=min_mw, max_mw=max_mw, energy_mwh=energy_mwh)

    def carry_out(self, set_point_mw: np.ndarray, step_hours: float) -> np.ndarray:
        """A load keeps to its plan, even if its range turns out other than forecast."""
        return set_point_mw

    def observed(self, step_hours: float) -> dict[str, np.ndarray]:
        low_mw, high_mw = self.region_range(self.power_range(1, step_hours))
        return {"elastic_mw": -high_mw[0], "elastic_max_mw": -low_mw[0]}

    def state_after(self, p_mw: np.ndarray, step_hours: float) -> State:
        return {"before_mw": -p_mw, "drawn_mwh": self.drawn_mwh - step_hours * p_mw}

    @property
    def _size_mw(self) -> np.ndarray:
        peak_mw = self.max_mw.max(axis=0)
        return np.where(peak_mw > 0, peak_mw, 1.0)

    def _steady_demand_mw(self, step_hours: float) -> np.ndarray:
        """Return the least demand, with each shiftable load's energy spread in proportion to its range."""
        range_mw = self.max_mw - self.min_mw
        left_mw = np.nan_to_num(self.energy_mwh / step_hours - self.min_mw.sum(axis=0))
        return np.asarray(self.min_mw + range_mw * left_mw / np.where(range_mw.any(axis=0), range_mw.sum(axis=0), 1))
