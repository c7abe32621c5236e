"""A feeder as a market sees it: its power flows, and the excess that the market may cause at each limit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from netsim.errors import ConvergenceError, InfeasibleError
from netsim.models.box import Deviations
from netsim.models.feeder_model import FeederModel, IdleFeeder
from netsim.models.margins import SWING_GROWTH, Swing, error_margin
from netsim.physics import Kind
from netsim.timeline import Timeline
from netsim.uncertainty import LOAD, Uncertainty

# In pu or as a fraction of a rating. The models aim this far inside each limit, and accept a miss of as much.
ACCURACY = 1e-6
SLIVER = 2 * ACCURACY
UNBOUNDED = 1e6


@dataclass(frozen=True, eq=False)
class Network(FeederModel):
    """Its arrays of excess are intervals by limits."""

    uncertainty: Uncertainty | None = None
    """With it, each limit keeps a margin for errors in the feeder's own load."""
    relaxed: np.ndarray | None = None
    """The excess that a market may leave at limits that were relaxed, since the feeder breaks some by itself."""
    deviating_excess: np.ndarray | None = None
    """The excess that deviations and inverters lead to with the sites idle, where that counts as the feeder's own."""
    refusing: bool = False
    """Whether a market stops there instead."""
    forecasts: int | None = None
    """The intervals after this many are the same times under errors."""
    is_stressed_elsewhere: bool = False
    """Whether it is a part of a series in which the feeder breaks a limit by itself."""

    def during(self, timeline: Timeline, **fields: Any) -> "Network":
        """Return the network at some of its times, which may repeat, with each tap where it stands in the whole."""
        rows = self.timeline.times.get_indexer(timeline.times)
        timed = {"tap_ranges": self.ranges, "deviations": self.deviations, "relaxed": self.relaxed}
        timed["deviating_excess"] = self.deviating_excess
        at_rows = {name: None if values is None else values[rows] for name, values in timed.items()}
        shared = IdleFeeder(self.feeder, timeline, self.sites, self.physics, self.conditions[rows])
        return self.changed(timeline=timeline, shared=shared, **at_rows | fields)

    def part(self, intervals: np.ndarray) -> "Network":
        """Return the network in some of its intervals, held to what the whole is held to."""
        if len(intervals) == len(self.timeline):
            return self
        return self.during(Timeline(self.timeline.times[intervals]), is_stressed_elsewhere=self.carries_on)

    def at_points(self, timeline: Timeline, load_factor: np.ndarray | float = 1.0) -> "Network":
        """Return the network with no margin, and with a factor on the feeder's own load at each of these times."""
        # Errors that break a limit of an otherwise sound feeder are a matter of the confidence asked for.
        strict = {"relaxed": None, "refusing": not self.carries_on, "forecasts": len(self.timeline)}
        return self.during(timeline, uncertainty=None, load_factor=load_factor, **strict)

    def of_one_area(self, area: int, sites: np.ndarray) -> "Network":
        """Return all that hangs on one grid connection, with nothing left of the rest."""
        own_sites = self.sites[sites]
        physics = self.physics.one_area(area, own_sites)
        shared = IdleFeeder(replace(self.feeder, net=None), self.timeline, own_sites, physics, self.conditions)
        deviations = self.deviations and self.deviations.keeping(
            sites, self.physics.passive.isin(physics.passive), pd.Index(self.physics.sources).isin(physics.sources)
        )
        own = {"feeder": shared.feeder, "sites": own_sites, "shared": shared, "deviations": deviations}
        return self.changed(tap_ranges=self.ranges, relaxed=None, deviating_excess=None, **own)

    def in_balance(self) -> "Network":
        shared = IdleFeeder(self.feeder, self.timeline, self.sites, self.physics.in_balance(self.sites))
        return self.changed(shared=shared, tap_ranges=None, relaxed=None, deviating_excess=None)

    def relaxing(self, excess: np.ndarray, room: float = 0.0) -> "Network":
        """Relax each limit whose allowance is less than this excess, and leave `room` beyond it."""
        relaxed = np.where(excess > self.allowance, excess + room, -np.inf)
        network = self.changed(relaxed=relaxed if self.relaxed is None else np.maximum(relaxed, self.relaxed))
        # Nothing that has been worked out depends on that, but for the allowance.
        vars(network).update(
            {name: value for name, value in vars(self).items() if name not in ("relaxed", "allowance")}
        )
        return network

    @cached_property
    def own_excess(self) -> np.ndarray:
        """The worse of the feeder with no participant, and with the demand that the participants inherited."""
        if not (self.fixed_mvar.any() or self.inherited_mva.any()):
            excess = self._excess_at(np.zeros(self.shape))
        else:
            excess = np.maximum(*(self._excess_at(power - 1j * self.fixed_mvar) for power in (0, self.inherited_mva)))
        return excess if self.deviating_excess is None else np.maximum(excess, self.deviating_excess)

    @cached_property
    def idle_excess(self) -> np.ndarray:
        """The worse of that and the sites' reactive demand alone, which no limit on active power holds back."""
        if not self.fixed_mvar.any():
            return self.own_excess
        return np.fmax(self.own_excess, self.idle_flow().excess)

    @property
    def tolerated(self) -> np.ndarray:
        """For each limit, the excess that the judge does not yet count as a violation."""
        limits = self.limits
        tolerance = self.feeder.tolerance
        tolerated = np.where(limits.on_voltage, tolerance.voltage_pu, tolerance.loading_percent / 100)
        return np.divide(tolerance.voltage_pu, limits.bound, tolerated, where=limits.kind == Kind.UNBALANCE)

    @cached_property
    def own_violations(self) -> np.ndarray:
        return (self.own_excess > self.tolerated) & self.limits.of_feeder

    @cached_property
    def stressed(self) -> np.ndarray:
        """Marks the intervals in which the feeder breaks a limit with the sites idle, and a market goes on anyway."""
        broken = (self.idle_excess > self.tolerated) & self.limits.of_feeder
        return np.asarray(broken.any(axis=1) & (not self.refusing))

    @property
    def carries_on(self) -> bool:
        """On a feeder that is so near its limits, no other interval stops a market either."""
        return self.is_stressed_elsewhere or bool(self.stressed.any())

    @cached_property
    def allowance(self) -> np.ndarray:
        """The excess that a market may cause. It need not mend what is no violation without it."""
        aim = self.bounds - ACCURACY - self.margin
        # A feeder that idles right on a limit gets a sliver of room, since a solver cannot work inside a single point.
        idle = np.where(self.limits.of_feeder & (self.idle_excess <= self.tolerated), self.idle_excess, self.own_excess)
        if self.ranges is not None and self.carries_on and self.fixed_mvar.any():
            # The sites are never without their reactive demand, so the feeder alone earns them no room at a guard.
            idle = np.where(self.limits.is_guard, np.fmin(idle, self.idle_flow().excess), idle)
        sliver = np.where(self.limits.is_guard, SLIVER, np.clip(self.tolerated - idle - SLIVER, 0, SLIVER))
        kept = self.own_violations | self.limits.on_supply
        allowance = np.where(kept, aim, np.maximum(idle + sliver, aim))
        return allowance if self.relaxed is None else np.maximum(allowance, self.relaxed + SLIVER)

    @property
    def bounds(self) -> np.ndarray:
        """The excess at which a limit is reached. It is zero, but for a guard, whose bound varies, and for a supply.

        At the forecast, the supply is a variable of the problem and has its bounds there. No envelope keeps them.
        """
        limits = self.limits
        bounds = np.zeros((len(self.timeline), len(limits)))
        bounds[: self.forecasts, limits.on_supply] = UNBOUNDED
        if self.ranges is not None:
            guards = np.flatnonzero(limits.is_guard)
            ceiling, floor = (pu[:, limits.controller[guards]] for pu in (self.ranges.ceiling_pu, self.ranges.floor_pu))
            bound = limits.off_band(guards, np.where(limits.sign[guards] > 0, ceiling, floor))
            bounds[:, guards] = np.nan_to_num(bound, nan=1.0)
        return bounds

    @cached_property
    def margin(self) -> np.ndarray:
        """How much further an error in the feeder's own load can push each limit."""
        margin = np.zeros(self.own_excess.shape)
        if self.uncertainty is None:
            return margin
        forecast = self.idle_flow()
        for error in self.uncertainty.band[:, LOAD]:
            erring = self.at_points(self.timeline, 1 + error)
            self._require_room(erring, error, self.uncertainty.confidence)
            margin = np.maximum(margin, error_margin(forecast, erring.idle_flow()))
        return margin

    def swing(self, deviations: Deviations) -> Swing:
        """It takes a power flow for each coordinate, so it is kept for as long as the deviations are."""
        if deviations not in self._swings:
            self._swings[deviations] = Swing.of(self, deviations)
        return self._swings[deviations]

    @cached_property
    def inverter_swing(self) -> Swing:
        """How far the reactive power of the sites' inverters can move each limit."""
        assert self.inverter_ranges is not None
        band = self.limits.bound[self.limits.on_voltage & ~self.limits.is_guard]
        idle_pu = self.idle_flow().voltage_pu[:, self.physics.site_nodes]
        voltage_pu = np.r_[band, idle_pu.ravel()]
        most_mvar = np.zeros(len(self.sites))
        most_mvar[self.inverter_ranges.sites] = self.inverter_ranges.most_mvar(voltage_pu.min(), voltage_pu.max())
        # A curve undoes part of what moved its voltage, so this needs no factor for growth.
        deviations = Deviations.of(len(self.timeline), q_mvar=(-most_mvar / SWING_GROWTH, 0))
        # The same reactive power moves a limit furthest when the voltages are lowest.
        return Swing.of(self, deviations, int(idle_pu.mean(axis=1).argmin()))

    @cached_property
    def _swings(self) -> WeakKeyDictionary[Deviations, Swing]:
        return WeakKeyDictionary()

    def _excess_at(self, injection: np.ndarray) -> np.ndarray:
        flow = self.flow(self.intervals, injection)
        if not flow.solved.all():
            raise ConvergenceError(
                f"{self.timeline.label(int(flow.solved.argmin()))}: the power flow of the feeder's own load has no "
                "solution, before any participant is added; check the loads' units and load_scale"
            )
        return flow.excess

    def _require_room(self, erring: "Network", error: float, confidence: float) -> None:
        broken = erring.own_violations & ~self.own_violations
        if not self.carries_on and broken.any():
            worst = np.where(broken, erring.own_excess, -np.inf).argmax()
            interval, limit = divmod(int(worst), len(self.limits))
            raise InfeasibleError(
                f"{self.timeline.label(interval)}: a confidence of {100 * confidence:g} % must "
                f"cover an error of {100 * error:+.1f} % in the feeder's own load, and that alone breaks "
                f"{self.limits.name(limit)} ({self.limits.reading(limit, erring.own_excess[interval, limit])}). "
                "No envelope can be safe there. Lower uncertainty.confidence, or check load_scale and the limits."
            )
