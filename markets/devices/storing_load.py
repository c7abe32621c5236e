"""Loads that fill a store, and so can wait: a vehicle's battery, or the warmth of a building.

A unit that draws d MW in the interval t takes its store to the *level*

    x[t] = kept[t] x[t-1] + per_mw[t] d[t] + drift[t],   with 0 <= d[t] <= most_mw[t] and low[t] <= x[t] <= high[t].

The level `aim` is one that a unit reaches by drawing steadily. A plan ends no lower, so that it leaves no debt to the
time after it. A simulation can leave a unit where its bounds are out of reach. Its plan then `may_fall_short`, and does
so as little as it can.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np

from markets.devices.device import Device, DevicePlan, Mode, PowerRange, State
from markets.devices.leeway import Leeway

# Levels that are closer than this are the same.
ROUNDING = 1e-8
# As shares of a unit's power over one interval: a shortfall that is a solver's rounding, and the room that is left
# below a level that was only just reached.
NO_SHORTFALL = 1e-5
REACH_MARGIN = 0.05


@dataclass(frozen=True, eq=False)
class Store:
    """The terms of the equation above, as tables of intervals by units, and the level before the first interval."""

    start: np.ndarray
    most_mw: np.ndarray
    kept: np.ndarray
    per_mw: np.ndarray
    drift: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def levels(self, draw_mw: np.ndarray) -> np.ndarray:
        levels = self.per_mw * draw_mw + self.drift
        level = self.start
        for interval, kept in enumerate(self.kept):
            levels[interval] = level = kept * level + levels[interval]
        return np.asarray(levels)

    def floor(self) -> np.ndarray:
        """Return the least levels from which all later bounds can still be kept."""
        floor = self.low.copy()
        without_store = self.drift + self.per_mw * self.most_mw
        for interval in range(len(floor) - 1, 0, -1):
            kept = self.kept[interval]
            unbounded = np.full(len(kept), -np.inf)
            needed = np.divide(floor[interval] - without_store[interval], kept, out=unbounded, where=kept > ROUNDING)
            floor[interval - 1] = np.maximum(floor[interval - 1], np.minimum(needed, self.high[interval - 1]))
        return floor

    def draw_towards(self, wanted: np.ndarray) -> np.ndarray:
        """Return the powers that follow these levels, and fill the store ahead of any time that needs it."""
        floor = self.floor()
        draw_mw = np.zeros(floor.shape)
        level = self.start
        for interval, target in enumerate(np.clip(wanted, floor, self.high)):
            idle = self.kept[interval] * level + self.drift[interval]
            draw_mw[interval] = np.clip((target - idle) / self.per_mw[interval], 0, self.most_mw[interval])
            level = idle + self.per_mw[interval] * draw_mw[interval]
        return draw_mw


@dataclass(frozen=True, eq=False)
class StorePlan(DevicePlan):
    level: cp.Expression


@dataclass(frozen=True, eq=False, kw_only=True)
class StoringLoads(Device):
    """`start` has a level for each unit, and `aim` is a table. Units that are not `controlled` do as by themselves.

    `forgone` is how far a plan may stay below its least levels.
    """

    RESPONDS = True

    start: np.ndarray
    aim: np.ndarray
    controlled: bool = True
    may_fall_short: bool = False
    ends_on_aim: bool = True
    forgone: np.ndarray | float = 0.0

    @abstractmethod
    def store(self, step_hours: float) -> Store:
        """Return the terms of the units' equation."""

    def uncontrolled_mw(self, step_hours: float) -> np.ndarray:
        """Return what each unit draws when it knows nothing of prices or limits."""
        return self.store(step_hours).draw_towards(self.aim)

    def power_range(self, intervals: int, step_hours: float) -> PowerRange:
        if not self.controlled:
            return PowerRange(*[-self.uncontrolled_mw(step_hours)] * 4)
        store = self.store(step_hours)
        return PowerRange(-store.most_mw, 0 * store.most_mw, 0 * store.most_mw, -store.draw_towards(self.aim))

    def plan(self, intervals: int, step_hours: float, mode: Mode = None) -> StorePlan:
        store = self.store(step_hours)
        own_mw = self.uncontrolled_mw(step_hours)
        if not self.controlled:
            return StorePlan(cp.Constant(-own_mw), [], cp.Constant(store.levels(own_mw)))
        used = cp.Variable(self.aim.shape)
        draw_mw = cp.multiply(store.most_mw, used)
        level = self.aim + cp.Variable(self.aim.shape)
        before = cp.vstack([store.start[None], level[:-1]]) if intervals > 1 else store.start[None]
        rise = cp.multiply(store.per_mw, draw_mw) + store.drift
        constraints = [used >= 0, used <= 1, level == cp.multiply(store.kept, before) + rise]
        low = self._least_levels(store)
        # No unit can empty its store, so the weather alone may take it past its upper bound.
        high = np.maximum(store.high, store.levels(own_mw))
        reached = level
        shortfall_mw = None
        if self.may_fall_short:
            lacking = cp.Variable(self.aim.shape, nonneg=True)
            shortfall_mw = cp.multiply(np.broadcast_to(store.most_mw.max(axis=0), lacking.shape), lacking)
            reached = level + cp.multiply(store.per_mw, shortfall_mw)
        # Two bounds that meet would leave an interior-point solver no room.
        if (exact := high - low < ROUNDING).any():
            constraints.append(reached[exact] == low[exact])
        if (bounded := np.isfinite(low) & ~exact).any():
            constraints.append(reached[bounded] >= low[bounded])
        if (bounded := np.isfinite(high) & ~exact).any():
            constraints.append(level[bounded] <= high[bounded])
        return StorePlan(-draw_mw, constraints, level, shortfall_mw=shortfall_mw)

    def window(self, rows: slice, step_hours: float, state: State) -> Self:
        """With no state, the units are taken to have kept to their aim until then."""
        first = rows.indices(len(self.aim))[0]
        return super().window(rows, step_hours, {"start": self.aim[first - 1] if first else self.start} | state)

    def leeway(self, planned_mw: np.ndarray, rows: slice, step_hours: float, scheduled: bool) -> Leeway:
        """A unit must still be able to meet its later needs."""
        if not self.controlled:
            return super().leeway(planned_mw, rows, step_hours, scheduled)
        store = self.store(step_hours)
        start = store.levels(-planned_mw)[rows.start - 1] if rows.start else store.start
        part = self.window(rows, step_hours, {"start": start}).store(step_hours)
        causes = f"the {self.NAME}'s power at", f"the idle {self.NAME} at"
        leeway = Leeway(planned_mw[rows], -part.most_mw, 0 * part.most_mw, *causes)
        causes = f"the most that the {self.NAME} may store at", f"the energy that the {self.NAME} needs at"
        return leeway.keeping(lambda p_mw: part.levels(-p_mw), store.floor()[rows], part.high, *causes)

    def with_reachable_end(self, low_mw: np.ndarray, high_mw: np.ndarray, step_hours: float) -> Self:
        _, falls_short = self.within(-low_mw, step_hours)
        return replace(self, may_fall_short=bool(falls_short.any()))

    def settling_for(self, p_mw: np.ndarray, step_hours: float) -> Self:
        """Return the units with each need that these set points miss lowered to just below what they reach."""
        store = self.store(step_hours)
        full_rise = store.per_mw * store.most_mw.max(axis=0)
        lacking = self._least_levels(store) - store.levels(-p_mw)
        forgone = np.where(lacking > NO_SHORTFALL * full_rise, lacking + REACH_MARGIN * full_rise, 0)
        return replace(self, forgone=forgone)

    def within(self, room_mw: np.ndarray, step_hours: float) -> tuple[np.ndarray, np.ndarray]:
        """Return what each unit draws by itself with only this room, and whether its needs are then out of reach."""
        store = self.store(step_hours)
        least = self._least_levels(store)
        held = replace(store, most_mw=np.clip(room_mw, 0, store.most_mw), low=least)
        draw_mw = held.draw_towards(store.levels(self.uncontrolled_mw(step_hours)))
        return draw_mw, (held.levels(draw_mw) < least - ROUNDING).any(axis=0)

    def carry_out(self, set_point_mw: np.ndarray, step_hours: float) -> np.ndarray:
        """A unit's own controller keeps its bounds, whatever it is told."""
        store = self.store(step_hours)
        return -store.draw_towards(store.levels(-set_point_mw[None]))[0]

    def state_after(self, p_mw: np.ndarray, step_hours: float) -> State:
        return {"start": self.store(step_hours).levels(-p_mw[None])[0]}

    def _least_levels(self, store: Store) -> np.ndarray:
        low = store.low.copy()
        if self.ends_on_aim:
            low[-1] = np.maximum(low[-1], self.aim[-1])
        return low - self.forgone
