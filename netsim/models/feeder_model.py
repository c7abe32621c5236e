"""A feeder with some sites on it over some intervals, and its power flows in one model."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.inverters import Inverter
from netsim.models.box import Box, Deviations
from netsim.models.inverter_ranges import InverterRanges
from netsim.models.tap_ranges import (
    AtTaps,
    TapRangeFlow,
    TapRanges,
    added_by_taps_apart,
    padded,
    positions_of,
    solve_at_taps,
)
from netsim.physics import MODELS, Coordinates, Flow, Limits, Physics, Plants, physics_of
from netsim.physics.flow import SolvedFlow
from netsim.schedule import without_phases
from netsim.tap_changers import TapControl
from netsim.timeline import Timeline

CURVES_LEFT_OUT = "The {} model leaves out the inverters' {}. The replay has them, and ac allows for them."


@dataclass(frozen=True, eq=False)
class IdleFeeder:
    """What no market changes: the converted feeder, and where its taps stand with the sites idle.

    Both take long to find, so they are found when first asked for, unless they are given, and shared among models.
    """

    feeder: Feeder
    timeline: Timeline
    sites: pd.MultiIndex
    given_physics: Physics | None = None
    given_conditions: Conditions | None = None

    @cached_property
    def physics(self) -> Physics:
        return self.given_physics or physics_of(self.feeder, self.sites)

    @property
    def control(self) -> TapControl:
        return (self.physics.regulators or self.feeder).control

    @cached_property
    def planned(self) -> Conditions:
        """The forecast, with each controlled tap at its stored position."""
        planned = self.feeder.conditions_at(self.timeline.times)
        regulators = self.physics.regulators
        return planned if regulators is None else planned.tapped(np.tile(regulators.stored, (len(planned), 1)))

    @cached_property
    def conditions(self) -> Conditions:
        """The forecast, with each controlled tap where it comes to rest for the feeder by itself."""
        if self.given_conditions is not None:
            return self.given_conditions

        def voltages(intervals: np.ndarray, taps: np.ndarray) -> np.ndarray:
            return self.controlled_voltages(self.planned[intervals].tapped(taps), self.inherited_mva[intervals])

        return self.planned.tapped(self.control.follow(voltages, self.planned.taps)[1])

    @cached_property
    def inherited_mva(self) -> np.ndarray:
        """Intervals by sites: the firm demand that was the feeder's own before it was a participant's."""
        firm = self.feeder.inherited
        return self.by_site(None) if firm is None else self.by_site(firm.p_mw) + 1j * self.by_site(firm.q_mvar)

    def controlled_voltages(self, conditions: Conditions, injection: np.ndarray | Coordinates) -> np.ndarray:
        """Return points by tap controllers, from the AC power flow."""
        limits = self.physics.limits
        nodes = np.full(len(self.control), -1)
        nodes[limits.controller[limits.is_guard]] = limits.node[limits.is_guard]
        return np.where(nodes >= 0, self.physics.flow("ac", conditions, injection).voltage_pu[:, nodes], np.nan)

    def by_site(self, table: pd.DataFrame | None) -> np.ndarray:
        """Return intervals by sites, with zero for a site that the table lacks."""
        if table is None:
            return np.zeros((len(self.timeline), len(self.sites)))
        table = table.set_axis(without_phases(table.columns), axis=1).loc[self.timeline.times]
        return np.asarray(table.reindex(columns=without_phases(self.sites), fill_value=0.0), float)


@dataclass(frozen=True, eq=False)
class FeederModel:
    feeder: Feeder
    timeline: Timeline
    sites: pd.MultiIndex
    model: str = "ac"
    _: KW_ONLY
    load_factor: np.ndarray | float = 1.0
    """An error in the feeder's own load, which the taps do not follow."""
    reactive_mvar: pd.DataFrame | None = None
    """What the sites inject whatever the market does, by time and site."""
    tap_ranges: TapRanges | None = None
    """By default, the positions that the feeder takes by itself."""
    deviations: Deviations | None = None
    """The further coordinates of every box on this feeder."""
    shared: IdleFeeder | None = None

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise InputError(f"unknown network model {self.model!r}; choose one of {', '.join(MODELS)}")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.timeline), len(self.sites)

    @property
    def intervals(self) -> np.ndarray:
        return np.arange(len(self.timeline))

    def table(self, values: np.ndarray) -> pd.DataFrame:
        """Label an array of intervals by sites."""
        return pd.DataFrame(values + 0.0, self.timeline.times, self.sites)

    def changed(self, **fields: Any) -> Self:
        """Replace some fields, without converting the feeder or following its taps again."""
        fields.setdefault("shared", self.idle)
        return replace(self, **fields)

    @cached_property
    def idle(self) -> IdleFeeder:
        """The `shared` one, if that is still of this feeder, these times and these sites."""
        shared = self.shared
        if shared and shared.feeder is self.feeder and shared.timeline is self.timeline and shared.sites is self.sites:
            return shared
        return IdleFeeder(self.feeder, self.timeline, self.sites)

    @cached_property
    def physics(self) -> Physics:
        physics = self.idle.physics
        if self.model not in physics.flows:
            raise InputError(
                f"{physics.name} {physics.nature}, which the {self.model} model cannot serve; "
                f"choose {' or '.join(reversed(list(physics.flows)))}"
            )
        return physics

    @property
    def limits(self) -> Limits:
        return self.physics.limits

    @cached_property
    def conditions(self) -> Conditions:
        return self.idle.conditions

    @cached_property
    def ranges(self) -> TapRanges | None:
        """The tap ranges over which limits must hold, or None with no tap controller."""
        if self.tap_ranges is not None or not self.limits.is_guard.any():
            return self.tap_ranges
        control = self.idle.control
        lift = control.lift * self.conditions.taps[:, : len(control)]
        return TapRanges.of(control, self.idle.planned.taps, *padded(control, lift, lift))

    @cached_property
    def fixed_mvar(self) -> np.ndarray:
        return self.idle.by_site(self.reactive_mvar) * np.reshape(self.load_factor, (-1, 1))

    @cached_property
    def inherited_mva(self) -> np.ndarray:
        return self.idle.inherited_mva * np.reshape(self.load_factor, (-1, 1))

    @cached_property
    def inverter_ranges(self) -> InverterRanges | None:
        """The sites' inverters whose reactive power this model sees."""
        flow = self.physics.flows[self.model]
        at_sites = ((site, each) for site, each in enumerate(self.site_inverters) if each and not flow.is_dc)
        seen = {site: each for site, each in at_sites if each.mvar_per_mw or (each.volt_var and flow.with_curves)}
        return InverterRanges(np.array(list(seen)), list(seen.values())) if seen else None

    @cached_property
    def site_inverters(self) -> Sequence[Inverter | None]:
        law = self.physics.law.inverters
        at_sites = {} if law is None else dict(zip(law.sites, law.settings, strict=False))
        return [at_sites.get(site) for site in range(len(self.sites))]

    @property
    def free_inverter_mva(self) -> np.ndarray:
        """The size of each site's inverter if no setting fixes its reactive power, and else zero."""
        return np.array([each.size_mva if each and each.is_plain else 0.0 for each in self.site_inverters])

    @property
    def most_damping(self) -> float:
        """The largest factor by which inverters that are on can hide what would happen with them off."""
        law = self.physics.law.inverters
        return 1.0 if law is None or self.inverter_ranges is None else law.most_damping

    @cached_property
    def mvar_per_mw(self) -> np.ndarray:
        """What a fixed power factor adds at each site, for each MW of its plant's output."""
        return np.array([each.mvar_per_mw if each else 0.0 for each in self.site_inverters])

    @property
    def notes(self) -> tuple[str, ...]:
        """What the physics, or this model of it, leaves out."""
        law = self.physics.law.inverters
        # The cone model's flows are those of the AC one, but its own equations are not.
        if law is None or self.model == "ac" or not (law.has_curves or (self.model == "dc" and law.mvar_per_mw.any())):
            return self.physics.notes
        what = "curves and power factors" if self.model == "dc" else "volt-var and volt-watt"
        return (*self.physics.notes, CURVES_LEFT_OUT.format(self.model, what))

    def scheduled(self, site_mva: np.ndarray, plant_mw: np.ndarray, model: str | None = None) -> Flow:
        """Solve a schedule of all intervals, in which the plants give `plant_mw`."""
        return self.flow(self.intervals, Coordinates.of(site_mva)._replace(plants=Plants.giving(plant_mw)), model)

    @property
    def own_load_mw(self) -> np.ndarray:
        """The feeder's own load at nominal voltage, intervals by areas."""
        return self.physics.own_load_mw(self._erring)

    def flow(
        self,
        intervals: np.ndarray,
        injection: np.ndarray | Coordinates,
        model: str | None = None,
        only: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Flow:
        """Solve a point in each of `intervals`, by default in the own model. `fixed_mvar` is added to the sites.

        With `only` some pairs of a point and a limit to be read, taps that those do not need are left out.
        """
        given = Coordinates.of(injection)
        own = self._erring.taps[intervals]
        nominal = partial(self.flow_at_taps, intervals, given, own, model)
        if self.ranges is None:
            return nominal()
        ranges = self.ranges[intervals]

        def apart(points: np.ndarray, limits: np.ndarray) -> np.ndarray:
            return self._apart[intervals[points], limits]

        def solve(points: np.ndarray, taps: np.ndarray) -> Flow:
            return self.flow_at_taps(intervals[points], given.at(points), taps, model)

        taps = np.array([ranges.low, ranges.high, ranges.ceiling_at, ranges.floor_at])
        if (taps == own).all():
            flow = nominal()
            every = AtTaps(flow, np.tile(np.arange(len(own)), (len(taps), 1)))
            return TapRangeFlow(self.limits, lambda: flow, lambda: every, apart)
        wanted = np.full(taps.shape[:2], only is None)
        if only is not None:
            wanted[positions_of(self.limits)[:, only[1]], only[0]] = True
        return TapRangeFlow(self.limits, nominal, partial(solve_at_taps, taps, solve, wanted), apart)

    def flow_at_taps(
        self, intervals: np.ndarray, injection: np.ndarray | Coordinates, taps: np.ndarray, model: str | None = None
    ) -> SolvedFlow:
        """As `flow`, with each point at one position of the taps."""
        given = Coordinates.of(injection)
        given = given._replace(sites=given.sites + 1j * self.fixed_mvar[intervals])
        return self.physics.flow(model or self.model, self._erring[intervals].tapped(taps), given)

    def own_demand_mw(self) -> np.ndarray:
        """Return what the feeder's own elements draw through each grid connection, without the losses."""
        lossless = "dc" if "dc" in self.physics.flows else "lindistflow"
        return np.asarray(self.idle_flow(lossless).supply_mva.real)

    def idle_flow(self, model: str | None = None) -> Flow:
        return self.flow(self.intervals, np.zeros(self.shape), model)

    def widened(self, box: Box) -> Box:
        """Give the box this feeder's inverters and deviations, so that no market or rule can leave them out."""
        if box.inverters is not self.inverter_ranges:
            box = replace(box, inverters=self.inverter_ranges)
        if self.deviations is None or box.deviations is self.deviations:
            return box
        if box.deviations is not None:
            raise ValueError("a box cannot have deviations of its own on a network that has others")
        return replace(box, deviations=self.deviations)

    def flow_at(
        self, box: Box, intervals: np.ndarray, share: np.ndarray, only: tuple[np.ndarray, np.ndarray] | None = None
    ) -> Flow:
        return self.flow(intervals, self.widened(box).at(intervals, share), only=only)

    def flow_in(self, box: Box, high: bool = True) -> Flow:
        """Solve every interval with all sites at one end of the box. The flow is kept for as long as the box is."""
        flows = self._flows.setdefault(box, {})
        if high not in flows:
            # The box may go on past these intervals, with the same times under errors.
            own = self.widened(box)[self.intervals]
            flows[high] = self.flow(self.intervals, own.at_active(own.high_mw if high else own.low_mw))
        return flows[high]

    def corner_flows(self, box: Box) -> list[Flow]:
        """Return the flow at the high corner, and at the low one unless the box is a single point."""
        return [self.flow_in(box)] if self.widened(box).is_point else [self.flow_in(box), self.flow_in(box, False)]

    @cached_property
    def _flows(self) -> WeakKeyDictionary[Box, dict[bool, Flow]]:
        return WeakKeyDictionary()

    @cached_property
    def _erring(self) -> Conditions:
        return self.conditions.scaled(self.load_factor)

    @cached_property
    def _apart(self) -> np.ndarray:
        def idle_at(taps: np.ndarray) -> Flow:
            return self.physics.flow(self.model, self._erring.tapped(taps), self.inherited_mva)

        assert self.ranges is not None
        return added_by_taps_apart(self.limits, self.ranges, idle_at)
