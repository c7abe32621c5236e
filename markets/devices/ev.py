"""Electric vehicles, each of which must get its energy within a stay at a charger.

`Vehicles` charge at any power up to their charger's. The `Sessions` of virtual power plants charge once, at full power
and without a break: from arrival, from the start of an interval, or just in time to end on departure. Their plan has a
binary for each such start. Either way, the power in an interval is the mean over that interval.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from markets.devices.device import Device, DevicePlan, Mode, PowerRange
from markets.devices.storing_load import ROUNDING, Store, StoringLoads

# Starts closer together than this many decimals of an hour are the same start.
DECIMALS = 9


@dataclass(frozen=True, eq=False)
class ChargingPlan(DevicePlan):
    start_hour: cp.Expression


@dataclass(frozen=True, eq=False)
class Sessions(Device):
    """A unit is one stay at a charger, and its charge fits that stay.

    Hours count from the start of the series. No mechanism that has sessions is simulated, so they have no state.
    """

    vehicle: np.ndarray
    arrival_hour: np.ndarray
    departure_hour: np.ndarray
    energy_mwh: np.ndarray
    charger_mw: np.ndarray

    @property
    def duration_hours(self) -> np.ndarray:
        return self.energy_mwh / self.charger_mw

    def power_range(self, intervals: int, step_hours: float) -> PowerRange:
        """The steady power is that of charging on arrival."""
        plugged_in = _overlap(self.arrival_hour, self.departure_hour, intervals, step_hours) > 0
        at_once = _overlap(self.arrival_hour, self.arrival_hour + self.duration_hours, intervals, step_hours)
        return PowerRange(-self.charger_mw * plugged_in, 0 * at_once, 0 * at_once, -self.charger_mw * at_once)

    def region_range(self, power: PowerRange) -> tuple[np.ndarray, np.ndarray]:
        return power.firm_mw, power.firm_mw

    def in_use(self, power: PowerRange) -> np.ndarray:
        return np.ones(len(self), bool)

    def plan(self, intervals: int, step_hours: float, mode: Mode = None) -> ChargingPlan:
        edges = step_hours * np.arange(intervals)
        latest = np.maximum(self.departure_hour - self.duration_hours, self.arrival_hour)
        options = [
            np.unique(np.clip([first, *edges, last], first, last).round(DECIMALS))
            for first, last in zip(self.arrival_hour, latest, strict=True)
        ]
        session = np.repeat(np.arange(len(self)), list(map(len, options)))
        start = np.concatenate(options)
        chosen = cp.Variable(len(start), boolean=True)
        share = _overlap(start, start + self.duration_hours[session], intervals, step_hours)
        interval, option = np.nonzero(share)
        cell = interval * len(self) + session[option]
        power_mw = -self.charger_mw[session[option]] * share[interval, option]
        to_cells = sparse.csr_array((power_mw, (cell, option)), (intervals * len(self), len(start)))
        to_sessions = sparse.csr_array((np.ones(len(start)), (session, range(len(start)))))
        p_mw = cp.reshape(to_cells @ chosen, (intervals, len(self)), order="C")
        return ChargingPlan(p_mw, [to_sessions @ chosen == 1], to_sessions @ cp.multiply(start, chosen))

    def columns(self, p_mw: np.ndarray, step_hours: float) -> dict[str, np.ndarray]:
        return {"ev_mw": -p_mw}


@dataclass(frozen=True, eq=False)
class Vehicles(StoringLoads):
    """A unit is a series of stays at one site that share no interval, so that a long series needs few units.

    Each table describes the stay of its interval. The vehicle is there between the shares `present_from` and
    `present_until` of that interval, and its charger could give `later_mwh` after it. The level is the share of the
    stay's `energy_mwh` that has been charged, and starts afresh where a vehicle `arrives`.
    """

    NAME = "vehicle"
    AVERAGED = ("ev_hours_left",)

    vehicle: np.ndarray
    arrives: np.ndarray
    present_from: np.ndarray
    present_until: np.ndarray
    charger_mw: np.ndarray
    energy_mwh: np.ndarray
    later_mwh: np.ndarray

    @classmethod
    def of(cls, stays: Sessions, intervals: int, step_hours: float) -> "Vehicles":
        arrival = (stays.arrival_hour / step_hours).round(DECIMALS)
        departure = (stays.departure_hour / step_hours).round(DECIMALS)
        first = np.floor(arrival).astype(int)
        end = np.ceil(departure).astype(int)
        unit, site = _units(stays.site, first, end)
        stay = np.full((intervals, len(site)), -1)
        for number in range(len(stays)):
            stay[first[number] : end[number], unit[number]] = number
        present = stay >= 0
        edge = np.arange(intervals)[:, None]
        return cls(
            vehicle=np.where(present, stays.vehicle[stay], ""),
            arrives=present & (first[stay] == edge),
            present_from=present * np.clip(arrival[stay] - edge, 0, 1),
            present_until=present * np.clip(departure[stay] - edge, 0, 1),
            charger_mw=present * stays.charger_mw[stay],
            energy_mwh=present * stays.energy_mwh[stay],
            later_mwh=present * stays.charger_mw[stay] * step_hours * np.maximum(departure[stay] - edge - 1, 0),
            start=np.zeros(len(site)),
            aim=present * np.clip((edge + 1 - arrival[stay]) / (departure - arrival)[stay], 0, 1),
            site=site,
        )

    def store(self, step_hours: float) -> Store:
        present = self.energy_mwh > 0
        energy_mwh = np.where(present, self.energy_mwh, 1)
        least = 1 - self.later_mwh / energy_mwh
        return Store(
            start=self.start,
            most_mw=self.charger_mw * (self.present_until - self.present_from),
            kept=1.0 * (present & ~self.arrives),
            per_mw=step_hours / energy_mwh,
            drift=0 * energy_mwh,
            low=np.where(present & (least > 0), least, -np.inf),
            high=np.where(present, 1, np.inf),
        )

    def uncontrolled_mw(self, step_hours: float) -> np.ndarray:
        """A vehicle charges on arrival."""
        return self.store(step_hours).draw_towards(np.ones(self.aim.shape))

    def region_range(self, power: PowerRange) -> tuple[np.ndarray, np.ndarray]:
        return power.firm_mw, power.firm_mw

    def columns(self, p_mw: np.ndarray, step_hours: float) -> dict[str, np.ndarray]:
        return {"ev_mw": -p_mw}

    def observed(self, step_hours: float) -> dict[str, np.ndarray]:
        """A vehicle is seen from the interval of its arrival. Each unit shows the next departure at its site."""
        store = self.store(step_hours)
        left = 1 - store.kept[0] * self.start
        due_mwh = np.where(left > ROUNDING, left, 0) * self.energy_mwh[0]
        is_waiting = due_mwh > 0
        later_hours = self.later_mwh[0] / np.where(is_waiting, self.charger_mw[0], 1)
        hours = step_hours * self.present_until[0] + later_hours
        first_hours = np.full(self.site.max() + 1, np.inf)
        np.minimum.at(first_hours, self.site[is_waiting], hours[is_waiting])
        return {
            "ev_mw": -self.power_range(1, step_hours).steady_mw[0],
            "ev_max_mw": np.minimum(store.most_mw[0], due_mwh / step_hours),
            "ev_due_mwh": due_mwh,
            "ev_hours_left": np.nan_to_num(first_hours, posinf=0)[self.site],
        }

    def stays(self, step_hours: float) -> Sessions:
        """Return the stays, cut to these intervals, with the energy that is due within them."""
        present = self.energy_mwh > 0
        opens = self.arrives | (present & (np.arange(len(present)) == 0)[:, None])
        closes = present & np.vstack([(opens | ~present)[1:], present[-1:]])
        unit, first = np.nonzero(opens.T)
        last = np.nonzero(closes.T)[1]
        charged = np.where(self.arrives[first, unit], 0, self.start[unit])
        arrival_hour = step_hours * (first + self.present_from[first, unit])
        departure_hour = step_hours * (last + self.present_until[last, unit])
        charger_mw = self.charger_mw[first, unit]
        due_mwh = (self.aim[last, unit] - charged) * self.energy_mwh[first, unit]
        due_mwh = np.clip(due_mwh, 0, charger_mw * (departure_hour - arrival_hour))
        return Sessions(
            self.vehicle[first, unit], arrival_hour, departure_hour, due_mwh, charger_mw, site=self.site[unit]
        )


def _units(site: np.ndarray, first: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each stay the first unit of its site that is free in its intervals. Also return each unit's site."""
    unit = np.zeros(len(site), int)
    sites: list[int] = []
    for own in np.unique(site):
        free_from: list[int] = []
        for stay in sorted(np.flatnonzero(site == own), key=first.__getitem__):
            place = next((at for at, interval in enumerate(free_from) if interval <= first[stay]), len(free_from))
            free_from[place : place + 1] = [end[stay]]
            unit[stay] = len(sites) + place
        sites += [own] * len(free_from)
    return unit, np.array(sites, int)


def _overlap(start_hour: np.ndarray, end_hour: np.ndarray, intervals: int, step_hours: float) -> np.ndarray:
    """Return the share of each interval that each span covers."""
    edges = np.arange(intervals)[:, None]
    share = np.minimum(end_hour / step_hours, edges + 1) - np.maximum(start_hour / step_hours, edges)
    return np.where(share > 10.0**-DECIMALS, share, 0)
