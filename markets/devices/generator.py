"""Generators that can be dispatched, and started and stopped.

An hour at P MW costs `cost_quadratic` P² + `cost_per_mwh` P + `running_cost_per_hour`. The mode `running` says where a
unit is on: as flags, as binaries, or relaxed as a continuous variable. Units are then off before the first interval.
With no mode they run throughout, and never start or stop.
"""

from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np

from markets.devices.device import Device, DevicePlan, Headroom, Mode, PowerRange, State, scaled
from markets.devices.leeway import Leeway

# As a share of a unit's size. A solver's rounding of no output is less.
IDLE = 1e-6


@dataclass(frozen=True, eq=False)
class GeneratorPlan(DevicePlan):
    running: cp.Expression


@dataclass(frozen=True, eq=False)
class Generators(Device):
    """No ramp limit is infinity. In a simulation, each unit ramps from `before_mw` into its window."""

    MODE = "running"

    p_min_mw: np.ndarray
    p_max_mw: np.ndarray
    q_min_mvar: np.ndarray
    q_max_mvar: np.ndarray
    cost_quadratic: np.ndarray
    cost_per_mwh: np.ndarray
    running_cost_per_hour: np.ndarray
    start_cost: np.ndarray
    stop_cost: np.ndarray
    ramp_mw_per_hour: np.ndarray
    name: np.ndarray | None = None
    before_mw: np.ndarray | None = None

    @property
    def size_mw(self) -> np.ndarray:
        """The size of each unit, which is never zero so that it can divide."""
        return np.where(self.p_max_mw > 0, self.p_max_mw, 1.0)

    def power_range(self, intervals: int, step_hours: float) -> PowerRange:
        most_mw = np.tile(self.p_max_mw, (intervals, 1))
        return PowerRange(0 * most_mw, most_mw, most_mw, most_mw)

    def in_use(self, power: PowerRange) -> np.ndarray:
        """A unit with no active power may still give reactive power, or cost money to run."""
        return np.ones(len(self), bool)

    def region_range(self, power: PowerRange) -> tuple[np.ndarray, np.ndarray]:
        return power.low_mw + self.p_min_mw, power.high_mw

    def plan(self, intervals: int, step_hours: float, mode: Mode = None) -> GeneratorPlan:
        shape = (intervals, len(self))
        flags = mode if isinstance(mode, np.ndarray) else np.ones(shape)
        running = mode if isinstance(mode, cp.Variable) else cp.Constant(flags.astype(float))
        constraints = [mode <= 1] if isinstance(mode, cp.Variable) else []

        def between(least: np.ndarray, most: np.ndarray) -> cp.Expression:
            """A unit that is flagged off has no range, so its power is exactly zero."""
            share = cp.Variable(shape)
            constraints.extend([share >= 0, share <= (mode if isinstance(mode, cp.Variable) else 1.0)])
            return scaled(least, running) + cp.multiply(flags * (most - least), share)

        p_mw = between(self.p_min_mw, self.p_max_mw)
        q_mvar = between(self.q_min_mvar, self.q_max_mvar) if self.q_min_mvar.any() or self.q_max_mvar.any() else None
        cost = self.cost(p_mw, step_hours, running)
        off = np.zeros((1, len(self)))
        if mode is not None:
            change = running - (cp.vstack([off, running[:-1]]) if intervals > 1 else 0)
            cost += scaled(self.start_cost, cp.pos(change)) + scaled(self.stop_cost, cp.neg(change))
            constraints += self._ramp_limits(cp.vstack([off, p_mw]), cp.vstack([off, running]), step_hours)
        elif self.before_mw is not None:
            since_before_mw = cp.vstack([self.before_mw[None], p_mw])
            constraints += self._ramp_limits(since_before_mw, cp.vstack([1 - off, running]), step_hours)
        else:
            constraints += self._ramp_limits(p_mw, running, step_hours)
        return GeneratorPlan(p_mw, constraints, running, q_mvar=q_mvar, cost=cost)

    def cost(self, p_mw: cp.Expression, step_hours: float, running: cp.Expression | None = None) -> cp.Expression:
        running = cp.Constant(np.ones(p_mw.shape)) if running is None else running
        per_hour = scaled(self.cost_per_mwh, p_mw) + scaled(self.running_cost_per_hour, running)
        if self.cost_quadratic.any():
            per_hour += scaled(self.cost_quadratic * self.size_mw**2, cp.square(scaled(1 / self.size_mw, p_mw)))
        return step_hours * per_hour

    def columns(self, p_mw: np.ndarray, step_hours: float) -> dict[str, np.ndarray]:
        return {"generator_mw": p_mw}

    def headroom(self, plan: GeneratorPlan, step_hours: float) -> Headroom:
        """A unit that is off holds none. A call and the planned change from the interval before share one ramp."""
        up_mw = [scaled(self.p_max_mw, plan.running) - plan.p_mw]
        down_mw = [plan.p_mw - scaled(self.p_min_mw, plan.running)]
        ramp_mw = np.broadcast_to(np.minimum(self.ramp_mw_per_hour * step_hours, self.p_max_mw), plan.p_mw.shape)
        if (ramp_mw < self.p_max_mw).any():
            before = np.maximum(np.arange(len(ramp_mw)) - 1, 0)
            rise_mw = plan.p_mw - plan.p_mw[before]
            off = 1 - plan.running
            # A unit may start at its minimum output, and stop from it, whatever its ramp.
            leap_mw = np.maximum(self.p_min_mw - ramp_mw, 0)
            up_mw += [cp.Constant(ramp_mw), ramp_mw + cp.multiply(leap_mw, off[before]) - rise_mw]
            down_mw += [cp.Constant(ramp_mw), ramp_mw + cp.multiply(leap_mw, off) + rise_mw]
        return Headroom(self.p_max_mw, up_mw, down_mw)

    def leeway(self, planned_mw: np.ndarray, rows: slice, step_hours: float, scheduled: bool) -> Leeway:
        """A unit with no output is off if it has a minimum, or a cost of starting or running."""
        may_stop = (self.p_min_mw > 0) | (self.start_cost > 0) | (self.running_cost_per_hour > 0)
        is_off = scheduled & may_stop & (self.p_max_mw > 0) & (abs(planned_mw[rows]) <= IDLE * self.size_mw)
        low_mw, high_mw = (np.where(is_off, planned_mw[rows], mw) for mw in (self.p_min_mw, self.p_max_mw))
        low_mvar, high_mvar = (np.where(is_off, 0, mvar) for mvar in (self.q_min_mvar, self.q_max_mvar))
        causes = "the least generation of", "the most generation of"
        leeway = Leeway(planned_mw[rows], low_mw, high_mw, *causes, low_mvar, high_mvar)
        before_mw = planned_mw[max(rows.start - 1, 0)] if scheduled else None
        return leeway.ramping(step_hours * self.ramp_mw_per_hour, before_mw)

    def without_reactive_control(self) -> Self:
        q_mvar = np.clip(0, self.q_min_mvar, self.q_max_mvar)
        return replace(self, q_min_mvar=q_mvar, q_max_mvar=q_mvar)

    def carry_out(self, set_point_mw: np.ndarray, step_hours: float) -> np.ndarray:
        """In a simulation a unit runs throughout."""
        if self.before_mw is not None:
            ramp_mw = step_hours * self.ramp_mw_per_hour
            set_point_mw = np.clip(set_point_mw, self.before_mw - ramp_mw, self.before_mw + ramp_mw)
        return np.asarray(np.clip(set_point_mw, self.p_min_mw, self.p_max_mw))

    def state_after(self, p_mw: np.ndarray, step_hours: float) -> State:
        return {"before_mw": p_mw}

    def _ramp_limits(self, p_mw: cp.Expression, running: cp.Expression, step_hours: float) -> list[cp.Constraint]:
        """Limit the change from each row to the next. A unit may always start at its minimum, and stop from it."""
        limited = np.flatnonzero(self.ramp_mw_per_hour * step_hours < self.p_max_mw)
        if p_mw.shape[0] == 1 or not len(limited):
            return []
        size_mw = self.size_mw[limited]
        ramp = self.ramp_mw_per_hour[limited] * step_hours / size_mw
        leap = np.maximum(self.p_min_mw[limited] / size_mw - ramp, 0)
        rise = scaled(1 / size_mw, p_mw[1:, limited] - p_mw[:-1, limited])
        off = 1 - running[:, limited]
        return [rise <= ramp[None] + scaled(leap, off[:-1]), -rise <= ramp[None] + scaled(leap, off[1:])]
