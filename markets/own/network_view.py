"""The feeder as a user's mechanism sees it: distances, trial power flows, and sensitivities.

All of it comes from the optimiser's AC power flow, balanced or in three phases, and none from the judge's.
A sensitivity is a central difference with the taps held, so the inverters' curves and the loads' response are in it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from markets.connected import Connected
from markets.own.checks import OutcomeError, other_demand_mw, steady_set_points, values_of
from netsim.physics import Coordinates, Plants
from netsim.physics.flow import SolvedFlow
from netsim.timeline import format_time

# As a share of a typical site: far above the power flow's rounding, and too small for its curvature to show.
PROBE = 1e-3


class Quantities(NamedTuple):
    """Tables with a column for each bus or branch, and in three phases for each of its phases."""

    vm_pu: pd.DataFrame
    flow_mw: pd.DataFrame
    flow_mvar: pd.DataFrame
    loading_percent: pd.DataFrame


class Point(NamedTuple):
    """Operating points, with a row for each: its interval, the sites' complex power and their plants' output."""

    intervals: np.ndarray
    site_mva: np.ndarray
    plant_mw: np.ndarray

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.site_mva)._replace(plants=Plants.giving(self.plant_mw))


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """A trial of a schedule. Each table has a row for each time, which is NaN where the power flow has no solution.

    `flow_mw` and `flow_mvar` enter a branch at its from end. `within_limits` is a Series of flags by time.
    """

    vm_pu: pd.DataFrame
    flow_mw: pd.DataFrame
    flow_mvar: pd.DataFrame
    loading_percent: pd.DataFrame
    within_limits: pd.Series
    _sensitivities: Callable[[int, complex], Quantities] = field(repr=False)

    def per_mw(self, time: Any) -> Quantities:
        """The change of each of the four tables for a MW more at one time, with a row for each participant."""
        return self._sensitivities(self._row(time), 1)

    def per_mvar(self, time: Any) -> Quantities:
        """The same for a Mvar more."""
        return self._sensitivities(self._row(time), 1j)

    def _row(self, time: Any) -> int:
        if not isinstance(time, pd.Timestamp):
            raise OutcomeError("sensitivities are for one time; give a Timestamp of the schedule's index")
        if time not in self.vm_pu.index:
            raise OutcomeError(f"{format_time(time)} is no time of this power flow")
        return int(self.vm_pu.index.get_loc(time))


class NetworkView:
    """The feeder, with its own loads and plants as forecast. Nothing is worked out until it is asked for."""

    def __init__(self, market: Connected) -> None:
        self._market = market
        self._network = market.network
        self._names = pd.Index(market.site_names, name="participant")

    @cached_property
    def distance_ohm(self) -> pd.DataFrame:
        """The size of the series impedance between each two participants, at the highest voltage level among them."""
        return pd.DataFrame(self._network.physics.distance_ohm(), self._names, self._names.rename("partner"))

    @cached_property
    def band_pu(self) -> pd.DataFrame:
        """min_vm_pu and max_vm_pu, with a row for each column of `vm_pu`. They are NaN where the band does not hold."""
        feeder = self._network.feeder
        places = self._network.physics.places.index
        band = feeder.serving(self._network.sites.get_level_values("bus")).banded
        held = feeder.net.bus.loc[band, ["min_vm_pu", "max_vm_pu"]].astype(float)
        return held.reindex(places.get_level_values("bus")).set_axis(places)

    def power_flow(self, schedule_mw: Any, q_mvar: Any = None, battery_mw: Any = None) -> PowerFlow:
        """Try a schedule, which may be a DataFrame of only some of the times. The taps follow their controls.

        `battery_mw` tells how much of it passes the plants' inverters, which matters only if they have settings.
        """
        times = self._network.timeline.times
        is_part = isinstance(schedule_mw, pd.DataFrame) and times.isin(schedule_mw.index).any()
        intervals = np.flatnonzero(times.isin(schedule_mw.index)) if is_part else self._network.intervals
        like = pd.DataFrame(0.0, times[intervals], self._names)
        p_mw = values_of(schedule_mw, like, "the trial schedule")
        reactive_mvar = 0.0 if q_mvar is None else values_of(q_mvar, like, "the trial's q_mvar")
        from_battery_mw = 0.0 if battery_mw is None else values_of(battery_mw, like, "the trial's battery_mw")
        available_mw = self._market.participants.available_mw[intervals]
        plant_mw = np.clip(p_mw - from_battery_mw + self._demand_mw[intervals], 0, available_mw)
        return trial(self._market, Point(intervals, p_mw + 1j * reactive_mvar, plant_mw))

    @cached_property
    def _demand_mw(self) -> np.ndarray:
        return other_demand_mw(steady_set_points(self._market.participants))


def trial(market: Connected, point: Point) -> PowerFlow:
    """Solve points that follow each other in time."""
    network = market.network
    limits = network.limits
    watched = np.full(len(network.idle.control), -1)
    watched[limits.controller[limits.is_guard]] = limits.node[limits.is_guard]

    def solved(rows: np.ndarray, taps: np.ndarray, change_mva: np.ndarray | float = 0.0) -> SolvedFlow:
        at = Point(point.intervals[rows], point.site_mva[rows] + change_mva, point.plant_mw[rows])
        return network.flow_at_taps(at.intervals, at.coordinates, taps, "ac")

    def controlled_pu(rows: np.ndarray, taps: np.ndarray) -> np.ndarray:
        return np.where(watched >= 0, solved(rows, taps).voltage_pu[:, watched], np.nan)

    _, taps, hunting = network.idle.control.follow(controlled_pu, network.idle.planned.taps[point.intervals])

    def read(flow: SolvedFlow) -> Quantities:
        places = network.physics.places
        power, loading = flow.branch_tables()
        vm_pu = pd.DataFrame(flow.voltage_pu[:, places.to_numpy()], columns=places.index)
        parts = (pd.DataFrame(part(power.to_numpy()), columns=power.columns) for part in (np.real, np.imag))
        return Quantities(vm_pu, next(parts), next(parts), loading)

    def sensitivities(row: int, direction: complex) -> Quantities:
        names = pd.Index(market.site_names, name="participant")
        step = PROBE * market.power_unit_mw
        probes = direction * step * np.eye(len(names))
        rows = np.full(len(names), row)
        raised, lowered = (read(solved(rows, taps[rows], change)) for change in (probes, -probes))
        return Quantities(
            *(((up - down) / (2 * step)).set_axis(names) for up, down in zip(raised, lowered, strict=True))
        )

    flow = solved(np.arange(len(point.intervals)), taps)
    times = network.timeline.times[point.intervals]
    within = pd.Series(flow.solved & ~hunting & (flow.excess[:, ~limits.is_guard] <= 0).all(axis=1), times)
    vm_pu, flow_mw, flow_mvar, loading = (table.set_axis(times) for table in read(flow))
    return PowerFlow(vm_pu, flow_mw, flow_mvar, loading, within, sensitivities)
