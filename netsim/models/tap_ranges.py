"""The positions that a market lets each controlled tap take, and the power flow that holds the limits at all of them.

Limits are read with all taps at the bottom of their ranges and with all at the top. *Guards* on the controlled voltages
keep the taps inside. A tap's *lift* is its position, counted in the direction that raises its voltage.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netsim.physics import Coordinates, Flow, Limits
from netsim.physics.flow import EVERY, SolvedFlow
from netsim.rows import Rows, distinct
from netsim.tap_changers import TapControl

# How far inside its controller's threshold a guarded voltage stays.
CLEARANCE_PU = 2e-5
# A controller that strides does not jump past a position whose voltage is within this many steps of its band's middle.
NO_OVERSHOOT = 1.4
# Each tap's effect is measured with the sites idle and the other taps low. Elsewhere it may be this much more.
GROWTH = 1.1


@dataclass(frozen=True, eq=False)
class TapRanges(Rows):
    """Intervals by changers. Limits must hold with all taps at `low`, where voltages are lowest, and at `high`.

    The taps stay between these for as long as each controlled voltage is at most `ceiling_pu` with the taps at
    `ceiling_at`, and at least `floor_pu` at `floor_at`. Those two are by controllers, and NaN at the last tap.
    """

    low: np.ndarray
    high: np.ndarray
    ceiling_at: np.ndarray
    floor_at: np.ndarray
    ceiling_pu: np.ndarray
    floor_pu: np.ndarray

    @classmethod
    def of(cls, control: TapControl, planned: np.ndarray, least: np.ndarray, most: np.ndarray) -> "TapRanges":
        """`least` and `most` are the lifts that each interval may end with."""
        low, high = control.held(planned, least, most)
        lowest, highest = (control.lift * end[:, : len(control)] for end in (low, high))
        # A tap that may start beyond the range must be driven back into it. Any other need only be left alone.
        below = lowest < least
        above = highest > most
        ceiling_pu = np.where(below | control.continuous, control.lower_pu, control.upper_pu) - CLEARANCE_PU
        floor_pu = np.where(above | control.continuous, control.upper_pu, control.lower_pu) + CLEARANCE_PU
        middle = (control.lower_pu + control.upper_pu) / 2
        stride_pu = np.where(control.stride > 1, NO_OVERSHOOT * control.step_pu, np.inf)
        ceiling_pu = np.where(highest > least, np.minimum(ceiling_pu, middle + stride_pu), ceiling_pu)
        floor_pu = np.where(lowest < most, np.maximum(floor_pu, middle - stride_pu), floor_pu)
        bottom, top = control.ends
        return cls(
            low,
            high,
            control.placed(least - (below & ~control.continuous), planned),
            control.placed(most + (above & ~control.continuous), planned),
            np.where(least <= bottom, np.nan, ceiling_pu),
            np.where(most >= top, np.nan, floor_pu),
        )


def padded(control: TapControl, least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A continuous tap rests anywhere within its tolerance, so its guards need that much room on both sides."""
    room = np.where(control.continuous, 1.25 * (control.upper_pu - control.lower_pu) / control.step_pu, 0)
    room[control.roams] = np.inf
    bottom, top = control.ends
    return np.maximum(least - room, np.minimum(bottom, least)), np.minimum(most + room, np.maximum(top, most))


def added_by_taps_apart(limits: Limits, ranges: TapRanges, idle_at: Callable[[np.ndarray], Flow]) -> np.ndarray:
    """Return intervals by limits: the excess that taps add when they do not move together.

    Regulators of different phases drift apart, and one further up a feeder drives the next the other way.
    Controllers that watch the same node move as one.
    """
    added = np.zeros((len(ranges), len(limits)))
    if len(watched := np.unique(limits.node[limits.is_guard])) < 2 or (ranges.low == ranges.high).all():
        return added
    every = (np.arange(len(ranges))[:, None], np.arange(len(limits)))
    low = idle_at(ranges.low)
    power, rating = low.rated_power(*every)
    for node in watched:
        together = limits.is_guard & (limits.node == node)
        taps = np.where(np.isin(np.arange(ranges.low.shape[1]), limits.controller[together]), ranges.high, ranges.low)
        if (taps == ranges.low).all():
            continue
        moved = idle_at(taps)
        rise = limits.sign * (moved.excess - low.excess)
        on_band = np.maximum(np.where(limits.is_guard, rise * ~together, -rise), 0)
        # A flow is no larger halfway between the two ends than at the worse of them.
        added += np.where(limits.on_voltage, on_band, abs(moved.rated_power(*every)[0] - power) / rating / 2)
    return np.asarray(GROWTH * np.nan_to_num(added) * ~limits.on_supply)


class AtTaps(NamedTuple):
    """Some points at four positions of the taps each: one flow, and positions by points: the `row` of each in it."""

    flow: Flow
    row: np.ndarray


def positions_of(limits: Limits) -> np.ndarray:
    """Return two by limits: at which of the first four of `TapRanges` each is read. A guard has the same twice."""
    return np.where(limits.is_guard, np.where(limits.sign > 0, 2, 3), [[0], [1]])


def solve_at_taps(
    taps: np.ndarray, solve: Callable[[np.ndarray, np.ndarray], Flow], wanted: np.ndarray | None = None
) -> AtTaps:
    """Solve no point twice at the same `taps`, which are positions by points by changers.

    `solve` takes points and their taps. `wanted` is positions by points, if not all are.
    """
    point, position = np.nonzero(np.ones(taps.shape[:2], bool).T if wanted is None else wanted.T)
    first, which = distinct(np.column_stack([point, taps[position, point]]))
    order = first.argsort()
    row = np.zeros(taps.shape[:2], int)
    # A position that is not wanted is given another row of the same point.
    row[:, point] = which = order.argsort()[which]
    row[position, point] = which
    return AtTaps(solve(point[first[order]], taps[position, point][first[order]]), row)


class TapRangeFlow(Flow):
    """Voltages and supply are those of `nominal`. `at_taps` has the same points at the first four of `TapRanges`.

    The feeder's limits are read at the worse of the first two, the upper guards at the third, and the lower guards at
    the last. `apart` gives `added_by_taps_apart` for points and limits. Each flow is solved when it is first read.
    """

    def __init__(
        self,
        limits: Limits,
        nominal: Callable[[], SolvedFlow],
        at_taps: Callable[[], AtTaps],
        apart: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None:
        self.limits = limits
        self._solve_nominal = nominal
        self._solve_at_taps = at_taps
        self._apart = apart

    @property
    def nominal(self) -> SolvedFlow:
        return self._nominal

    @property
    def voltage_pu(self) -> np.ndarray:
        return self._nominal.voltage_pu

    @property
    def supply_mva(self) -> np.ndarray:
        return self._nominal.supply_mva

    @cached_property
    def solved(self) -> np.ndarray:
        flow, row = self._at_taps
        return np.asarray(flow.solved[row].all(axis=0))

    def excess_of(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return self._excesses(points, limits).max(axis=0) + self._apart(points, limits)

    def monitored(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flow = self._at_taps.flow
        if points.ndim == 1:
            return flow.monitored(self._worst_rows(points, limits), limits)
        voltage_pu, power = flow.monitored(np.arange(len(flow.solved))[:, None], limits)
        cells = self._worst_rows(points, limits), np.arange(len(limits))
        return voltage_pu[cells], power[cells]

    def rated_powers(self, points: np.ndarray, limits: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        flow, row = self._at_taps
        power, rating = flow.rated_power(np.arange(len(flow.solved))[:, None], limits)
        return [(power[each], rating[each]) for each in row[:2, points.ravel()]]

    def excess_sensitivities(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return self._at_taps.flow.excess_sensitivities(self._worst_rows(points, limits), limits)

    def sensitivities(self, points: np.ndarray, limits: np.ndarray, along: np.ndarray | None = None) -> Coordinates:
        return self._at_taps.flow.sensitivities(self._worst_rows(points, limits), limits, along)

    def supply_sensitivities(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        return self._nominal.supply_sensitivities(part, points)

    @cached_property
    def _nominal(self) -> SolvedFlow:
        return self._solve_nominal()

    @cached_property
    def _at_taps(self) -> AtTaps:
        return self._solve_at_taps()

    @cached_property
    def _positions(self) -> np.ndarray:
        return positions_of(self.limits)

    def _excesses(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Return the excess at each of the limit's two positions."""
        flow, row = self._at_taps
        if points.ndim == 1:
            rows = row[self._positions[:, limits], points]
            return flow.excess_of(rows.ravel(), np.tile(limits, 2)).reshape(rows.shape)
        # Whole rows are much quicker to take than single cells, and only the guards have positions of their own.
        is_whole = len(limits) == len(self.limits)
        excess = flow.excess[:, limits] if is_whole else flow.excess_of(np.arange(len(flow.solved))[:, None], limits)
        excesses = excess[row[:2, points.ravel()]]
        guards = np.flatnonzero(self.limits.is_guard[limits])
        excesses[..., guards] = excess[row[self._positions[0, limits[guards]], points], guards]
        return np.asarray(excesses)

    def _worst_rows(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Return the row of the flow in which each limit is worst."""
        position = self._positions[self._excesses(points, limits).argmax(axis=0), limits]
        return np.asarray(self._at_taps.row[position, points])
