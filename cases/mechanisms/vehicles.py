"""Charging sessions, from a table of them or drawn at random for fleets."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from cases.inputs import Inputs
from cases.magnitudes import TOO_LARGE
from cases.mechanisms.device_reader import OWNER, DeviceReader
from cases.mechanisms.participants import ParticipantTable
from cases.tables import Column, Table
from cases.tables.stamps import parse_stamps
from cases.varying import Series
from markets.devices.ev import Sessions, Vehicles
from netsim.timeline import Timeline
from netsim.wording import some

HOUR = pd.Timedelta(hours=1)
ROUNDING_HOURS = 1e-9
MOST_NAMED = 5
# Above the largest chargers and lorries, and below a car given in kW or kWh.
MOST_CHARGER_MW = 3
MOST_ENERGY_MWH = 3
CHARGER = Column("charger_mw", "number", above=0, aliases=("power_mw",))
SESSION_COLUMNS = (
    OWNER,
    Column("vehicle", "text", default=None, blank_ok=True, aliases=("name", "ev")),
    Column("arrival", "text", aliases=("arrival_time",)),
    Column("departure", "text", aliases=("departure_time",)),
    Column("energy_mwh", "number", minimum=0),
    CHARGER,
)
FLEET_COLUMNS = (
    OWNER,
    Column("vehicles", "integer", minimum=0, maximum=10_000, aliases=("count",)),
    CHARGER,
    Column("capacity_mwh", "number", above=0),
    Column("arrive_from_hour", "number", minimum=0, maximum=24),
    Column("arrive_until_hour", "number", minimum=0, maximum=24),
    Column("stay_hours", "number", above=0),
    Column("soc_mean", "number", minimum=0, maximum=1),
    Column("soc_deviation", "number", default=0.0, minimum=0, maximum=1),
)


def _read_vehicles(owners: ParticipantTable, inputs: Inputs, keys: Any) -> Vehicles | None:
    stays = read_stays(owners, inputs, keys)
    if inputs.failure():
        return None
    timeline = inputs.series.timeline
    if len(inputs.series.after_gaps):
        stays = _without_gaps(stays, timeline)
    return Vehicles.of(stays, len(timeline), timeline.step_hours) if len(stays) else None


def _without_gaps(stays: Sessions, timeline: Timeline) -> Sessions:
    """Count only the hours of a series that skips days. Each stay keeps the share of its charge that falls in them."""
    starts = np.asarray((timeline.times - timeline.times[0]) / HOUR)
    stay = np.array([stays.arrival_hour, stays.departure_hour])
    interval = np.searchsorted(starts, stay, "right") - 1
    arrival, departure = timeline.step_hours * interval + np.minimum(stay - starts[interval], timeline.step_hours)
    return _cut_to(stays, arrival, departure)


def _cut_to(stays: Sessions, arrival: np.ndarray, departure: np.ndarray) -> Sessions:
    energy_mwh = stays.energy_mwh * (departure - arrival) / (stays.departure_hour - stays.arrival_hour)
    cut = replace(stays, arrival_hour=arrival, departure_hour=departure, energy_mwh=energy_mwh)
    return cut[departure - arrival > ROUNDING_HOURS]


def read_stays(owners: ParticipantTable, inputs: Inputs, keys: Any) -> Sessions:
    known = _read_sessions(keys.ev_sessions, owners, inputs)
    drawn = _read_fleets(keys.ev_fleets, owners, inputs, keys.seed)
    return reduce(Sessions.followed_by, known + drawn, Sessions(np.zeros(0, object), *np.zeros((4, 0))))


def _read_sessions(given: Any, owners: ParticipantTable, inputs: Inputs) -> list[Sessions]:
    """A stay is cut to the series, and its charge must fit into what is left."""
    table = inputs.table_in_full("ev_sessions", given, SESSION_COLUMNS)
    if table is None or not len(table.frame):
        return []
    frame = table.frame
    timeline = inputs.whole_series.timeline
    site = owners.find(table, "participant")
    arrival = _hours(table, "arrival", timeline)
    departure = _hours(table, "departure", timeline)
    table.report(departure <= arrival, "departure", "the departure is not after the arrival")
    _check_sizes(table, "energy_mwh")
    names = np.array([name or f"EV {number}" for number, name in enumerate(frame.vehicle, 1)], object)
    stay = np.clip([arrival, departure], 0, timeline.span_hours)
    energy_mwh = frame.energy_mwh.to_numpy(float)
    charger_mw = frame.charger_mw.to_numpy(float)
    sessions = Sessions(names, stay[0], stay[1], energy_mwh, charger_mw, site=site)
    hours = stay[1] - stay[0]
    needed = sessions.duration_hours

    def cause(row: int) -> str:
        cut = " within the series" if hours[row] < departure[row] - arrival[row] else ""
        return (
            f"{names[row]} of {frame.participant[row]} cannot finish in its stay: it needs {needed[row]:.4g} h at its "
            f"charger's power, and stays {hours[row]:.4g} h{cut}"
        )

    late = (needed > hours + ROUNDING_HOURS) & (departure > arrival)
    table.sheet.report(np.flatnonzero(late), table.headers["departure"], cause)
    _note_overlaps(table, site, arrival, departure, inputs)
    return [_within_day(sessions[(sessions.energy_mwh > 0) & (site >= 0) & (hours > 0)], inputs)]


def _note_overlaps(table: Table, site: np.ndarray, arrival: np.ndarray, departure: np.ndarray, inputs: Inputs) -> None:
    """A named vehicle that arrives before it has left is most likely a row that was entered twice."""
    stays = pd.DataFrame({"site": site, "vehicle": table.frame.vehicle.array, "arrival": arrival, "leaves": departure})
    stays = stays.dropna().sort_values("arrival", kind="stable")
    still_there = stays.groupby(["site", "vehicle"]).leaves.shift() > stays.arrival
    for row in stays.index[still_there][:1]:
        cause = f"{stays.vehicle[row]} is still there from another stay; stays that overlap count as separate vehicles"
        inputs.note(str(table.fault(row, "arrival", cause)))


def _read_fleets(given: Any, owners: ParticipantTable, inputs: Inputs, seed: int) -> list[Sessions]:
    table = inputs.table_in_full("ev_fleets", given, FLEET_COLUMNS)
    if table is None or not len(table.frame):
        return []
    sites = owners.find(table, "participant")
    _check_sizes(table, "capacity_mwh")
    if table.sheet.faults:
        return []
    fleets = []
    drawn = np.zeros(len(owners.names), int)
    for row, (site, fleet) in enumerate(zip(sites, table.frame.itertuples(), strict=True)):
        cars = _draw(fleet, site, inputs.whole_series, np.random.default_rng([seed, row]))
        names = np.array([f"fleet EV {drawn[site] + number}" for number in range(1, len(cars) + 1)], object)
        drawn[site] += len(cars)
        possible_mwh = (cars.departure_hour - cars.arrival_hour) * cars.charger_mw
        if len(late := names[cars.energy_mwh > possible_mwh + ROUNDING_HOURS * cars.charger_mw]):
            who = f"{some(late, MOST_NAMED)} of {fleet.participant}"
            cause = f"{who} cannot finish in the stay or before the series ends, and will leave part full"
            inputs.note(str(table.fault(row, "stay_hours", cause)))
        if fleet.vehicles and not len(cars):
            inputs.note(str(table.fault(row, "arrive_from_hour", "no vehicle arrives within the series")))
        cars = replace(cars, vehicle=names, energy_mwh=np.minimum(cars.energy_mwh, possible_mwh))
        fleets.append(_within_day(cars[cars.energy_mwh > 0], inputs))
    return fleets


def _within_day(sessions: Sessions, inputs: Inputs) -> Sessions:
    """A stay across the edge of the chosen day shares its charge among the days, by its hours in each."""
    if inputs.series is inputs.whole_series:
        return sessions
    day = inputs.series.timeline
    start_hour = (day.times[0] - inputs.whole_series.frame.index[0]) / HOUR
    stay = np.array([sessions.arrival_hour, sessions.departure_hour])
    arrival, departure = np.clip(stay - start_hour, 0, day.span_hours)
    return _cut_to(sessions, arrival, departure)


def _draw(fleet: Any, site: int, series: Series, random: np.random.Generator) -> Sessions:
    """Draw each day as a Poisson process with a known total: arrivals are independent and even over the window."""
    clock = series.clock
    end_hour = series.timeline.span_hours
    days = pd.date_range(clock[0].normalize() - 24 * HOUR, clock[-1].normalize())
    window = fleet.arrive_until_hour - fleet.arrive_from_hour
    opening = ((days - clock[0]) / HOUR).to_numpy() + fleet.arrive_from_hour
    wait = random.uniform(0, window + 24 * (window < 0), (len(days), int(fleet.vehicles)))
    arrival = np.sort(np.floor(60 * (opening[:, None] + wait)).ravel() / 60)
    charged = np.clip(random.normal(fleet.soc_mean, fleet.soc_deviation, len(arrival)), 0, 1)
    each = np.ones(len(arrival))
    departure = np.minimum(arrival + fleet.stay_hours, end_hour)
    energy_mwh = (1 - charged) * fleet.capacity_mwh
    cars = Sessions(each, arrival, departure, energy_mwh, each * fleet.charger_mw, site=np.full(len(arrival), site))
    return cars[(arrival >= 0) & (arrival < end_hour)]


def _check_sizes(table: Table, energy: str) -> None:
    for column, most in (("charger_mw", MOST_CHARGER_MW), (energy, MOST_ENERGY_MWH)):
        table.report(table.frame[column] > most, column, f"the value {TOO_LARGE} for one vehicle; check the unit")


def _hours(table: Table, column: str, timeline: Timeline) -> np.ndarray:
    """Return the hours since the start of the series, and NaN where a fault was reported."""
    texts = [text or "" for text in table.frame[column]]
    header = table.headers[column]
    stamps, causes = parse_stamps(texts)
    wrong = np.flatnonzero(stamps.isna() & table.frame[column].notna())
    table.sheet.report(wrong, header, lambda row: f"{texts[row]!r} {causes[row]}")
    if (stamps.tz is None) != (timeline.times.tz is None):
        table.report(
            stamps.notna(), column, "these times and those of the series must both have a UTC offset, or neither"
        )
        return np.full(len(texts), np.nan)
    return np.asarray((stamps - timeline.times[0]) / HOUR, float)


VEHICLES = DeviceReader((), _read_vehicles)
