"""Limits for a region that is thin, or that the ranges of the taps hide: those around outputs that are known to fit.

On a feeder that is at a limit by itself, the outputs that fit may be a sliver, which any cautious row cuts off. An
*anchor* is a point whose power flow keeps the limits. No row is drawn past an anchor, so the region is never empty.
The taps start where the feeder by itself leaves them, and guards keep the region where they act as at the first anchor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from netsim.models import Network
from netsim.models.network import ACCURACY, SLIVER
from netsim.models.tap_ranges import CLEARANCE_PU, AtTaps, TapRangeFlow, solve_at_taps
from netsim.physics import Coordinates, Flow, Plants
from netsim.physics.flow import SolvedFlow
from netsim.regions.absorption import Absorption
from netsim.regions.limit_rows import EXACT, Coupling

# The outputs that are tried beyond each plant's own demand, in typical sites' sizes.
TRIED_SIZES = np.geomspace(1e-3, 30, 24)
MOST_TRIED_ALONE = 12
# In steps. Each position of a tap takes a factorisation, so a continuous one is read between positions this far apart.
KNOT_SPACING = 0.125


def at_rest(absorption: Absorption) -> np.ndarray:
    """Return two points: each site as near to no injection as it can be, and the same with no output on the axes."""
    low_mw, high_mw = (absorption.base_mw - each for each in (absorption.demand_max_mw, absorption.demand_min_mw))
    return np.clip(0, low_mw, [_most_mw(absorption), high_mw])


def _most_mw(absorption: Absorption) -> np.ndarray:
    most_mw = absorption.base_mw - absorption.demand_min_mw
    most_mw[absorption.axes] += absorption.output_max_mw
    return most_mw


def anchored(absorption: Absorption, granted: np.ndarray | float = -np.inf) -> Absorption | None:
    """Return the same problem around its anchors, if it has any. Each limit may have the excess that is `granted`.

    The anchors are the points at rest that fit, or else the roomiest of some further outputs.
    """
    plain = absorption.coupling
    network = plain.network
    allowance = np.where(network.limits.is_guard, np.inf, np.maximum(plain.allowance, granted + SLIVER))
    terms = _OwnTaps(network, plain.interval, allowance)
    resting_mw = at_rest(absorption)
    alone = np.eye(resting_mw.shape[1])[absorption.axes]
    ways = np.vstack([alone.sum(axis=0), alone[:MOST_TRIED_ALONE]])
    further_mw = resting_mw[0] + np.kron(absorption.unit_mw * TRIED_SIZES[:, None], ways)
    tried_mw = np.vstack([resting_mw, np.minimum(further_mw, _most_mw(absorption))])
    overshoot = _overshoot(replace(plain, terms=terms), tried_mw, absorption.plant_behind(tried_mw))
    fitting = np.flatnonzero(overshoot <= ACCURACY)
    is_at_rest = (fitting < len(resting_mw)).any()
    for tried in fitting if is_at_rest else fitting[overshoot[fitting].argsort(kind="stable")]:
        first_mw = tried_mw[[tried]]
        guarded = terms.guarded_around(plain.point(first_mw, absorption.plant_behind(first_mw)))
        if is_at_rest or not guarded.is_about_to_step:
            break
    else:
        return None
    coupling = replace(plain, terms=guarded)
    fits = _overshoot(coupling, resting_mw, absorption.plant_behind(resting_mw)) <= ACCURACY
    return replace(absorption, coupling=coupling, anchors_mw=np.vstack([first_mw, resting_mw[fits]]))


def own_excess(coupling: Coupling) -> np.ndarray:
    """Return each limit's excess on the feeder by itself, with its taps where they then are and in no wider range."""
    network = coupling.network
    states_mva = np.array([np.zeros(len(network.sites)), network.inherited_mva[coupling.interval]])
    return _excess(coupling, Coordinates.of(states_mva - 1j * network.fixed_mvar[coupling.interval]))


def resting_excess(absorption: Absorption) -> np.ndarray:
    """Return each limit's excess at the first point `at_rest`."""
    resting_mw = at_rest(absorption)[:1]
    return _excess(absorption.coupling, absorption.coupling.point(resting_mw, absorption.plant_behind(resting_mw)))


def _excess(coupling: Coupling, points: Coordinates) -> np.ndarray:
    network = coupling.network
    excess = _OwnTaps(network, coupling.interval, coupling.allowance).flow(points).excess.max(axis=0)
    return np.where(network.limits.of_feeder & np.isfinite(excess), excess, -np.inf)


def _overshoot(coupling: Coupling, injection_mw: np.ndarray, plant_mw: np.ndarray | None) -> np.ndarray:
    rows = coupling.linear_rows()
    flow = coupling.flow(injection_mw, plant_mw)
    overshoot = np.where(rows.limit == EXACT, rows.overshoot(injection_mw), coupling.true_overshoot(rows, flow))
    return np.where(flow.solved, overshoot.max(axis=1, initial=-1.0), np.inf)


class _BeforeAndAfter(TapRangeFlow):
    """The second position has the taps at knots, and `after` is each excess once they have gone all the way."""

    def __init__(self, before: Callable[[], SolvedFlow], at_taps: AtTaps, after: np.ndarray) -> None:
        super().__init__(at_taps.flow.limits, before, lambda: at_taps, lambda *pairs: np.zeros_like(after[pairs]))
        self._after = after

    def _excesses(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        excesses = super()._excesses(points, limits)
        excesses[1] = np.where(self.limits.is_guard[limits], excesses[1], self._after[points, limits])
        return excesses


@dataclass(frozen=True, eq=False)
class _OwnTaps:
    """The power flow before the taps react and after. The guards are read at `guarded_at`, by default before."""

    network: Network
    interval: int
    allowance: np.ndarray
    guarded_at: np.ndarray | None = None
    is_about_to_step: bool = False
    """Whether the anchor is so near a tap's threshold that the sliver of room around it would move the tap."""

    def flow(self, point: Coordinates, model: str | None = None) -> Flow:
        network = self.network
        intervals = np.full(len(point.sites), self.interval)
        if network.ranges is None:
            return network.flow(intervals, point, model)

        def at(taps: np.ndarray) -> SolvedFlow:
            return network.flow_at_taps(intervals, point, taps + np.zeros((len(intervals), 1)), model)

        def solve(points: np.ndarray, taps: np.ndarray) -> Flow:
            return network.flow_at_taps(intervals[points], point.at(points), taps, model)

        after = self._settled(point)
        if self.guarded_at is not None:
            # A stepping tap may stop short of the anchor's position. Reading that one all the same leaves no jumps.
            stepping = np.flatnonzero(~network.idle.control.continuous)
            after[:, stepping] = self.guarded_at[:, stepping]
        guarded = self._start if self.guarded_at is None else self.guarded_at
        at_taps = solve_at_taps(np.array(np.broadcast_arrays(self._start, self._knots(after), guarded, guarded)), solve)
        return _BeforeAndAfter(
            lambda: at(self._start), at_taps, self._interpolated(lambda taps: at(taps).excess, after)
        )

    def guarded_around(self, anchor: Coordinates) -> "_OwnTaps":
        """A stepping tap goes no further than at the anchor. A continuous one rests, or moves the same way."""
        network = self.network
        if network.ranges is None:
            return self
        control = network.idle.control
        own = slice(len(control))
        start = self._start
        settled = self._settled(anchor)
        lift = control.lift * settled[0, own]
        way = np.sign(lift - control.lift * start[0, own]) * control.continuous
        bottom, top = control.ends
        ceiling_pu = np.select([way > 0, (way < 0) | (lift <= bottom)], [control.lower_pu, np.nan], control.upper_pu)
        floor_pu = np.select([way < 0, (way > 0) | (lift >= top)], [control.upper_pu, np.nan], control.lower_pu)
        limits = network.limits
        guards = np.flatnonzero(limits.is_guard)
        whose = limits.controller[guards]
        bound_pu = np.where(limits.sign[guards] > 0, ceiling_pu[whose] - CLEARANCE_PU, floor_pu[whose] + CLEARANCE_PU)
        settled[:, own] = np.where(control.continuous, start[:, own], settled[:, own])
        guarded = replace(self, guarded_at=settled)
        allowance = self.allowance.copy()
        at_anchor = guarded.flow(anchor).excess[0, guards]
        cleared = np.nan_to_num(limits.off_band(guards, bound_pu), nan=np.inf)
        allowance[guards] = np.maximum(cleared, at_anchor + SLIVER)
        at_threshold = ~control.continuous[whose] & (at_anchor + 2 * SLIVER > cleared + CLEARANCE_PU)
        return replace(guarded, allowance=allowance, is_about_to_step=bool(at_threshold.any()))

    def _knots(self, taps: np.ndarray) -> np.ndarray:
        continuous = np.flatnonzero(self.network.idle.control.continuous)
        knots = taps.copy()
        knots[:, continuous] = np.floor(taps[:, continuous] / KNOT_SPACING) * KNOT_SPACING
        return knots

    def _interpolated(self, read: Callable[[np.ndarray], np.ndarray], taps: np.ndarray) -> np.ndarray:
        knots = self._knots(taps)
        total = at_knots = read(knots)
        for tap in np.flatnonzero((taps != knots).any(axis=0)):
            slope = (read(knots + KNOT_SPACING * np.eye(taps.shape[1])[tap]) - at_knots) / KNOT_SPACING
            total = total + (taps - knots)[:, [tap]] * slope
        return total

    @property
    def _start(self) -> np.ndarray:
        idle = self.network.idle
        left = idle.conditions.taps[self.interval - 1] if self.interval else idle.planned.taps[0]
        count = len(idle.control)
        return np.r_[left[:count], idle.planned.taps[self.interval, count:]][None]

    def _settled(self, point: Coordinates) -> np.ndarray:
        network = self.network
        site_mva = point.sites + 1j * network.fixed_mvar[self.interval]

        def voltages(points: np.ndarray, taps: np.ndarray) -> np.ndarray:
            conditions = network.conditions[np.full(len(points), self.interval)]
            plants = point.plants and Plants.giving(point.plants.output_mw[points], point.plants.with_cuts)
            given = Coordinates.of(site_mva[points])._replace(plants=plants)
            return self._interpolated(lambda at: network.idle.controlled_voltages(conditions.tapped(at), given), taps)

        points = np.arange(len(site_mva))
        return network.idle.control.settle(voltages, points, self._start[0 * points])[0]
