"""Generators that can be dispatched, and started and stopped."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from markets.devices.per_site import PerSite


@dataclass(frozen=True, eq=False)
class GeneratorPlan:
    """Intervals by sites. Costs are money in each interval.

    `linear_cost` holds all but the quadratic term, which a mixed-integer linear solver needs replaced by tangents.
    """

    output_mw: cp.Expression
    q_mvar: cp.Expression
    running: cp.Expression
    linear_cost: cp.Expression
    quadratic_cost: cp.Expression
    constraints: list[cp.Constraint]

    @property
    def cost(self) -> cp.Expression:
        return self.linear_cost + self.quadratic_cost


@dataclass(frozen=True, eq=False)
class Generators(PerSite):
    """A value per site, with a `p_max_mw` of zero and no reactive range where there is none.

    An hour at P MW costs `cost_quadratic` P² + `cost_per_mwh` P + `running_cost_per_hour`. No ramp limit is infinity.
    """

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

    def plan(self, intervals: int, step_hours: float, running: np.ndarray | cp.Variable | None = None) -> GeneratorPlan:
        """`running` says where a unit is on: as flags, as binaries, or relaxed as a continuous variable.

        Units are then off before the first interval. Without it, they run throughout and never start or stop.
        """
        shape = (intervals, len(self.p_max_mw))
        flags = running if isinstance(running, np.ndarray) else np.ones(shape)
        on = running if isinstance(running, cp.Variable) else cp.Constant(flags.astype(float))
        # Shares of the range above the minimum. A unit flagged off has no range, so its output is exactly zero.
        active, reactive = cp.Variable(shape), cp.Variable(shape)
        most = on if isinstance(running, cp.Variable) else 1.0
        constraints = [active >= 0, active <= most, reactive >= 0, reactive <= most]
        if isinstance(running, cp.Variable):
            constraints.append(running <= 1)
        output_mw = _each(self.p_min_mw, on) + cp.multiply(flags * (self.p_max_mw - self.p_min_mw), active)
        q_mvar = _each(self.q_min_mvar, on) + cp.multiply(flags * (self.q_max_mvar - self.q_min_mvar), reactive)
        linear_cost = step_hours * (_each(self.cost_per_mwh, output_mw) + _each(self.running_cost_per_hour, on))
        if running is not None:
            change = on - (cp.vstack([np.zeros((1, shape[1])), on[:-1]]) if intervals > 1 else 0)
            linear_cost += _each(self.start_cost, cp.pos(change)) + _each(self.stop_cost, cp.neg(change))
        history = [each if running is None else cp.vstack([np.zeros((1, shape[1])), each]) for each in (output_mw, on)]
        constraints += self._ramp_limits(history[0], history[1], step_hours)
        return GeneratorPlan(output_mw, q_mvar, on, linear_cost, self._curved(output_mw, step_hours), constraints)

    @property
    def size_mw(self) -> np.ndarray:
        """Never zero, so that it can divide."""
        return np.where(self.p_max_mw > 0, self.p_max_mw, 1.0)

    def _curved(self, output_mw: cp.Expression, step_hours: float) -> cp.Expression:
        if not self.cost_quadratic.any():
            return cp.Constant(np.zeros(output_mw.shape))
        return _each(step_hours * self.cost_quadratic * self.size_mw**2, cp.square(_each(1 / self.size_mw, output_mw)))

    def _ramp_limits(self, output_mw: cp.Expression, on: cp.Expression, step_hours: float) -> list[cp.Constraint]:
        """Between intervals. A unit may always start at its minimum output, and stop from it."""
        limited = np.flatnonzero(self.ramp_mw_per_hour * step_hours < self.p_max_mw)
        if output_mw.shape[0] == 1 or not len(limited):
            return []
        size_mw = self.size_mw[limited]
        ramp = self.ramp_mw_per_hour[limited] * step_hours / size_mw
        extra = np.maximum(self.p_min_mw[limited] / size_mw - ramp, 0)
        rise = _each(1 / size_mw, output_mw[1:, limited] - output_mw[:-1, limited])
        off = 1 - on[:, limited]
        return [rise <= ramp[None] + _each(extra, off[:-1]), -rise <= ramp[None] + _each(extra, off[1:])]


def _each(by_site: np.ndarray, table: cp.Expression) -> cp.Expression:
    return cp.multiply(np.broadcast_to(by_site, table.shape), table)
