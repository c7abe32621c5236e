"""A feeder as a market sees it: some sites, some intervals, and a model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.errors import ConvergenceError, InfeasibleError, InputError
from netsim.feeder import Feeder
from netsim.models.taps_apart import added_by_taps_apart
from netsim.physics import MODELS, Flow, Kind, Physics, physics_of
from netsim.physics.limits import Limits
from netsim.physics.tap_range_flow import TapRangeFlow
from netsim.schedule import without_phases
from netsim.tap_changers import TapControl
from netsim.tap_changers.ranges import TapRanges, padded
from netsim.timeline import Timeline
from netsim.uncertainty import LOAD, Uncertainty

# In pu or as a fraction of a rating. The models aim this far inside each limit, and accept a miss of as much.
ACCURACY = 1e-6
SLIVER, UNBOUNDED = 2 * ACCURACY, 1e6
# Margins are measured with every site idle. Near a limit, losses make the same error weigh about this much more.
MARGIN_GROWTH = 1.1


@dataclass(frozen=True, eq=False)
class Box:
    """Intervals by sites: every injection from `low_mw` to `high_mw`. One operating point has them equal."""

    low_mw: np.ndarray
    high_mw: np.ndarray
    q_mvar: np.ndarray

    @classmethod
    def of_limits(cls, import_limit_mw: np.ndarray, export_limit_mw: np.ndarray) -> "Box":
        return cls(-import_limit_mw, export_limit_mw, np.zeros_like(export_limit_mw))

    def at(self, intervals: np.ndarray, share: np.ndarray | float) -> np.ndarray:
        """The complex injections at `share` of the way from each site's low end to its high end."""
        low = self.low_mw[intervals]
        return low + share * (self.high_mw[intervals] - low) + 1j * self.q_mvar[intervals]

    def towards(self, other: "Box", step: np.ndarray) -> "Box":
        """With a step for each interval."""
        pairs = ((self.low_mw, other.low_mw), (self.high_mw, other.high_mw), (self.q_mvar, other.q_mvar))
        return Box(*(start + step[:, None] * (end - start) for start, end in pairs))


@dataclass(frozen=True, eq=False)
class Network:
    """With `uncertainty`, each limit keeps a margin for errors in the feeder's own load.

    `reactive_mvar` is what sites inject whatever the market does, by time and site. Limits hold at every position in
    `tap_ranges`, which by default are those of the feeder by itself. Where the feeder breaks a limit by itself,
    `conceded` is the excess that a market may leave (intervals by limits), unless it is `refusing` to go on there.
    Intervals after the first `forecasts` are the same times under errors.
    """

    feeder: Feeder
    timeline: Timeline
    sites: pd.MultiIndex
    model: str = "ac"
    uncertainty: Uncertainty | None = None
    load_factor: np.ndarray | float = 1.0
    reactive_mvar: pd.DataFrame | None = None
    tap_ranges: TapRanges | None = None
    conceded: np.ndarray | None = None
    refusing: bool = False
    forecasts: int | None = None

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise InputError(f"unknown network model {self.model!r}; choose one of {', '.join(MODELS)}")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.timeline), len(self.sites)

    @property
    def intervals(self) -> np.ndarray:
        return np.arange(len(self.timeline))

    def changed(self, **fields: Any) -> "Network":
        """The same feeder at the same times, which need not be converted or followed through them again."""
        network = replace(self, **fields)
        vars(network).update({name: vars(self)[name] for name in ("physics", "conditions") if name in vars(self)})
        return network

    def at_points(self, timeline: Timeline, load_factor: np.ndarray | float = 1.0) -> "Network":
        """With no margin, at times that may repeat, and with a factor on the feeder's own load at each."""
        rows = self.timeline.times.get_indexer(timeline.times)
        ranges = None if self.ranges is None else self.ranges[rows]
        # Errors that break a limit of an otherwise sound feeder are a matter of the confidence asked for.
        fields = {
            "tap_ranges": ranges,
            "conceded": None,
            "refusing": not self.carries_on,
            "forecasts": len(self.timeline),
        }
        network = self.changed(timeline=timeline, uncertainty=None, load_factor=load_factor, **fields)
        vars(network).update(physics=self.physics, conditions=self.conditions[rows])
        return network

    def of_one_area(self, area: int, sites: np.ndarray) -> "Network":
        """All that hangs on one grid connection, with nothing left of the rest."""
        feeder = replace(self.feeder, net=None)
        network = self.changed(feeder=feeder, sites=self.sites[sites], tap_ranges=self.ranges, conceded=None)
        vars(network).update(physics=self.physics.one_area(area, network.sites), conditions=self.conditions)
        return network

    def in_balance(self) -> "Network":
        network = replace(self, tap_ranges=None, conceded=None)
        vars(network).update(physics=self.physics.in_balance(self.sites))
        return network

    def table(self, values: np.ndarray) -> pd.DataFrame:
        """Label an interval-by-site array."""
        return pd.DataFrame(values + 0.0, self.timeline.times, self.sites)

    @cached_property
    def physics(self) -> Physics:
        physics = physics_of(self.feeder, self.sites)
        if self.model not in physics.models:
            raise InputError(
                f"{physics.name} {physics.nature}, which the {self.model} model cannot serve; "
                f"choose {' or '.join(reversed(physics.models))}"
            )
        return physics

    @property
    def limits(self) -> Limits:
        return self.physics.limits

    @property
    def control(self) -> TapControl:
        return self.feeder.control if self.physics.regulators is None else self.physics.regulators.control

    @cached_property
    def planned(self) -> Conditions:
        """With each controlled tap at its stored position."""
        planned, regulators = self.feeder.conditions_at(self.timeline.times), self.physics.regulators
        return planned if regulators is None else planned.tapped(np.tile(regulators.stored, (len(planned), 1)))

    @cached_property
    def conditions(self) -> Conditions:
        """At the forecast, with each controlled tap where it comes to rest for the feeder by itself."""
        planned, firm = self.planned, self.inherited_mva

        def voltages(intervals: np.ndarray, taps: np.ndarray) -> np.ndarray:
            return self.controlled_voltages(planned[intervals].tapped(taps), firm[intervals])

        return planned.tapped(self.control.follow(voltages, planned.taps)[1])

    def controlled_voltages(self, conditions: Conditions, injection: np.ndarray) -> np.ndarray:
        """Points by tap controllers, in AC whatever the model."""
        limits, nodes = self.limits, np.full(len(self.control), -1)
        nodes[limits.controller[limits.is_guard]] = limits.node[limits.is_guard]
        flow = self.physics.flow("ac", conditions, injection)
        return np.where(nodes >= 0, flow.voltage_pu[:, nodes], np.nan)

    @cached_property
    def ranges(self) -> TapRanges | None:
        """None with no tap controller."""
        if self.tap_ranges is not None or not self.limits.is_guard.any():
            return self.tap_ranges
        control = self.control
        lift = control.lift * self.conditions.taps[:, : len(control)]
        return TapRanges.of(control, self.planned.taps, *padded(control, lift, lift))

    @cached_property
    def fixed_mvar(self) -> np.ndarray:
        """Intervals by sites."""
        return self._by_site(self.reactive_mvar) * np.reshape(self.load_factor, (-1, 1))

    @cached_property
    def inherited_mva(self) -> np.ndarray:
        """Intervals by sites: the firm demand that was the feeder's own before it was a participant's."""
        firm = self.feeder.inherited
        power = np.zeros(self.shape) if firm is None else self._by_site(firm.p_mw) + 1j * self._by_site(firm.q_mvar)
        return power * np.reshape(self.load_factor, (-1, 1))

    def _by_site(self, table: pd.DataFrame | None) -> np.ndarray:
        if table is None:
            return np.zeros(self.shape)
        table = table.set_axis(without_phases(table.columns), axis=1).loc[self.timeline.times]
        return np.asarray(table.reindex(columns=without_phases(self.sites), fill_value=0.0), float)

    @property
    def own_load_mw(self) -> np.ndarray:
        """Intervals by areas, at nominal voltage."""
        return self.physics.own_load_mw(self._erring)

    def flow(self, intervals: np.ndarray, injection: np.ndarray, model: str | None = None) -> Flow:
        """The power flow of a row of complex site injections for each of `intervals`; by default, in the own model."""
        own, injection, flows = self._erring[intervals], injection + 1j * self.fixed_mvar[intervals], {}

        def at(taps: np.ndarray) -> Flow:
            if (key := taps.tobytes()) not in flows:
                flows[key] = self.physics.flow(model or self.model, own.tapped(taps), injection)
            return flows[key]

        if self.ranges is None:
            return at(own.taps)
        ranges = self.ranges[intervals]
        ends, guarded = [at(ranges.low), at(ranges.high)], [at(ranges.ceiling_at), at(ranges.floor_at)]
        return TapRangeFlow(at(own.taps), ends, guarded, lambda points, limits: self._apart[intervals[points], limits])

    @cached_property
    def _apart(self) -> np.ndarray:
        def idle_at(taps: np.ndarray) -> Flow:
            return self.physics.flow(self.model, self._erring.tapped(taps), self.inherited_mva)

        assert self.ranges is not None
        return added_by_taps_apart(self.limits, self.ranges, idle_at)

    def idle_flow(self, model: str | None = None) -> Flow:
        return self.flow(self.intervals, np.zeros(self.shape), model)

    @cached_property
    def _erring(self) -> Conditions:
        return self.conditions.scaled(self.load_factor)

    def flow_in(self, box: Box, share: float = 1.0) -> Flow:
        """In every interval, with all sites at `share` of the box. It is kept for as long as the box is."""
        flows = self._flows.setdefault(box, {})
        if share not in flows:
            flows[share] = self.flow(self.intervals, box.at(self.intervals, share))
        return flows[share]

    @cached_property
    def _flows(self) -> WeakKeyDictionary[Box, dict[float, Flow]]:
        return WeakKeyDictionary()

    @cached_property
    def own_excess(self) -> np.ndarray:
        """Intervals by limits: the worse of the feeder with no participant, and with the demand that they inherited."""
        if not (self.fixed_mvar.any() or self.inherited_mva.any()):
            return self._excess_at(np.zeros(self.shape))
        return np.maximum(*(self._excess_at(power - 1j * self.fixed_mvar) for power in (0, self.inherited_mva)))

    def _excess_at(self, injection: np.ndarray) -> np.ndarray:
        flow = self.flow(self.intervals, injection)
        if not flow.solved.all():
            raise ConvergenceError(
                f"{self.timeline.label(int(flow.solved.argmin()))}: the power flow of the feeder's own load has no "
                "solution, before any participant is added; check the loads' units and load_scale"
            )
        return flow.excess

    @cached_property
    def own_violations(self) -> np.ndarray:
        return (self.own_excess > self.tolerated) & self.limits.of_feeder

    @cached_property
    def stressed(self) -> np.ndarray:
        """For each interval: whether the feeder breaks a limit by itself there, and a market goes on all the same."""
        return np.asarray(self.own_violations.any(axis=1) & (not self.refusing))

    @property
    def carries_on(self) -> bool:
        """On a feeder that is so near its limits, no other interval stops a market either."""
        return bool(self.stressed.any())

    @property
    def tolerated(self) -> np.ndarray:
        limits, tolerance = self.limits, self.feeder.tolerance
        tolerated = np.where(limits.on_voltage, tolerance.voltage_pu, tolerance.loading_percent / 100)
        return np.divide(tolerance.voltage_pu, limits.bound, tolerated, where=limits.kind == Kind.UNBALANCE)

    @cached_property
    def allowance(self) -> np.ndarray:
        """Intervals by limits: the excess that a market may cause. It need not mend what is no violation without it."""
        aim, guard = self.bounds - ACCURACY - self.margin, self.limits.is_guard
        # A feeder that idles right on a limit gets a sliver of room, since a solver cannot work inside a single point.
        sliver = np.where(guard, SLIVER, np.clip(self.tolerated - self.own_excess - SLIVER, 0, SLIVER))
        kept = self.own_violations | self.limits.on_supply
        allowance = np.where(kept, aim, np.maximum(self.own_excess + sliver, aim))
        return allowance if self.conceded is None else np.maximum(allowance, self.conceded + SLIVER)

    @property
    def bounds(self) -> np.ndarray:
        """As an excess: zero, but for a guard, whose bound differs from interval to interval, and for a supply.

        At the forecast, the supply is a variable of the problem and has its bounds there. No envelope keeps them.
        """
        limits, bounds = self.limits, np.zeros(self.own_excess.shape)
        bounds[: self.forecasts, limits.on_supply] = UNBOUNDED
        if self.ranges is not None:
            guards = np.flatnonzero(limits.is_guard)
            ceiling, floor = (pu[:, limits.controller[guards]] for pu in (self.ranges.ceiling_pu, self.ranges.floor_pu))
            bound = limits.off_band(guards, np.where(limits.sign[guards] > 0, ceiling, floor))
            bounds[:, guards] = np.nan_to_num(bound, nan=1.0)
        return bounds

    def conceding(self, excess: np.ndarray, room: float = 0.0) -> "Network":
        """Allowing this excess (intervals by limits) as well, and `room` beyond it."""
        conceded = np.where(excess > self.allowance, excess + room, -np.inf)
        return self.changed(conceded=conceded if self.conceded is None else np.maximum(conceded, self.conceded))

    @cached_property
    def margin(self) -> np.ndarray:
        """Intervals by limits: how much further an error in the feeder's own load can push each."""
        limits, margin = self.limits, np.zeros(self.own_excess.shape)
        if self.uncertainty is None:
            return margin
        every, forecast = (self.intervals[:, None], np.arange(len(limits))), self.idle_flow()
        power, rating = forecast.rated_power(*every)
        for error in self.uncertainty.band[:, LOAD]:
            erring = self.at_points(self.timeline, 1 + error)
            self._require_room(erring, error)
            flow = erring.idle_flow()
            # Sites can reverse a flow, so either direction counts. A lower voltage raises their own current too.
            loading = abs(flow.rated_power(*every)[0] - power) / rating
            loading += np.maximum(forecast.voltage_pu / flow.voltage_pu - 1, 0)[:, limits.node]
            margin = np.maximum(margin, np.where(limits.on_voltage, flow.excess - forecast.excess, loading))
        return MARGIN_GROWTH * margin

    def _require_room(self, erring: "Network", error: float) -> None:
        broken = erring.own_violations & ~self.own_violations
        if self.uncertainty is not None and not self.carries_on and broken.any():
            interval, limit = np.unravel_index(np.where(broken, erring.own_excess, -np.inf).argmax(), broken.shape)
            limits = self.limits
            raise InfeasibleError(
                f"{self.timeline.label(int(interval))}: a confidence of {100 * self.uncertainty.confidence:g} % must "
                f"cover an error of {100 * error:+.1f} % in the feeder's own load, and that alone breaks "
                f"{limits.name(int(limit))} ({limits.reading(int(limit), erring.own_excess[interval, limit])}). "
                "No envelope can be safe there. Lower uncertainty.confidence, or check load_scale and the limits."
            )
