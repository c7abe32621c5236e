"""What the feeder does to its limits by itself, which tells a violation that was there from one that is added."""

from functools import cached_property

import numpy as np
import pandas as pd

from netsim.schedule import BACKGROUND
from validation.circuit.grid import Points, blocks
from validation.engines.fallback import solve_fast
from validation.engines.tap_motion import follow_taps
from validation.inputs import sites
from validation.limits.table import Limits


class Baseline:
    """The feeder over `times` with no participant, and with only the firm demand that they took over from it.

    Its taps move as they would then. Of `points`, one for each time, the background counts.
    """

    def __init__(self, limits: Limits, times: pd.DatetimeIndex, points: Points, participants: np.ndarray) -> None:
        self._limits, self._times, own = limits, times, participants == BACKGROUND
        self._idle = Points(limits.grid.feeder.conditions_at(times), points.buses[own], points.power_mva[:, own])

    def read(self, intervals: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For pairs of an interval and a limit: its worst value, NaN with no power flow, and whether that breaks it."""
        direction = self._limits.direction[limits]
        worst, broken = np.full(len(limits), np.nan), np.zeros(len(limits), bool)
        used, which = np.unique(intervals, return_inverse=True)
        for state in self._states:
            distinct, same_as = _distinct(state[used])
            names, points = np.full(len(state.buses), BACKGROUND), same_as[which]
            voltage, order = solve_fast(self._limits.grid, distinct)[0], np.argsort(points, kind="stable")
            for block in blocks(len(distinct), self._limits.grid.circuit.size):
                readings = self._limits.read(distinct[block], voltage[block], names)
                pairs = order[slice(*np.searchsorted(points, [block.start, block.stop], sorter=order))]
                cells = points[pairs] - block.start, limits[pairs]
                worst[pairs] = np.fmax(worst[pairs], direction[pairs] * readings.values[cells])
                broken[pairs] |= readings.past[cells] > 0
        return direction * worst, broken

    def past(self) -> np.ndarray | None:
        """As `Points.own_past`, for every interval. None if the feeder breaks no limit."""
        table = self._limits.table
        return own_past(table, *self.read(*np.divmod(np.arange(len(self._times) * len(table)), len(table))))

    @cached_property
    def _states(self) -> list[Points]:
        """Each has a point for every interval."""
        grid, idle = self._limits.grid, self._idle
        series = [idle]
        if (inherited := grid.feeder.inherited) is not None:
            power = (inherited.p_mw + 1j * inherited.q_mvar).loc[self._times].to_numpy()
            buses = np.r_[idle.buses, sites(inherited.p_mw)[1]]
            series.append(Points(idle.conditions, buses, np.hstack([idle.power_mva, power])))
        motions = [follow_taps(grid, points) for points in series]
        before = [motion.before for motion in motions if grid.feeder.before_taps and len(motion.moved)]
        return [*(motion.after for motion in motions), *before]


def own_past(table: pd.DataFrame, worst: np.ndarray, broken: np.ndarray) -> np.ndarray | None:
    """From the feeder's own value of every limit in one interval after another, and whether that breaks it."""
    if not broken.any():
        return None
    limit, span = (table[name].to_numpy(float) for name in ("limit", "span"))
    return np.where(broken.reshape(-1, len(table)), abs(worst.reshape(-1, len(table)) - limit) / span, 0.0)


def _distinct(points: Points) -> tuple[Points, np.ndarray]:
    keys = np.ascontiguousarray(np.column_stack([*vars(points.conditions).values(), points.power_mva]))
    _, first, same_as = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    return points[first], same_as
