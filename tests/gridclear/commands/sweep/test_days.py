"""The keys that cut a case into days and scale its renewables."""

import datetime
from dataclasses import fields, is_dataclass

import numpy as np
import pandas as pd
import pytest

import gridclear
from cases.bundled import bundled_cases
from cases.case import Case, days_of, load_case, market_of
from cases.days import split_days
from cases.inputs import Inputs
from markets.devices import FlexibleLoads
from markets.devices.ev import Sessions
from netsim.errors import InputError
from tests.gridclear.commands.sweep.support import dispatch_keys, short_days
from tests.markets.vpp_cases import pair


def days_in(times, start_hour=None):
    inputs = Inputs("test", None)
    inputs.read_series({"time": times, "x": np.ones(len(times))})
    inputs.cut_series()
    if failure := inputs.failure():
        raise failure
    return [(f"{day.date:%m-%d}", day.hours) for day in split_days(inputs.series, start_hour)]


@pytest.mark.parametrize(
    ("zone", "first", "hours"),
    [("Europe/Berlin", "2026-03-28", 23), ("Europe/Berlin", "2026-10-24", 25), ("Australia/Sydney", "2026-04-04", 25)],
)
@pytest.mark.parametrize("spell", [lambda times: times, lambda times: times.map(str), lambda t: t.tz_localize(None)])
def test_days_follow_the_local_clock_through_its_change(zone, first, hours, spell):
    times = pd.date_range(first, periods=2 * (48 + hours), freq="30min", tz=zone)
    assert [hours for _, hours in days_in(spell(times))] == [24, hours, 24]


def test_partial_days_stay_and_a_lone_interval_joins_its_neighbour():
    assert days_in(pd.date_range("2026-06-01 18:00", "2026-06-03 05:00", freq="h")) == [
        ("06-01", 6), ("06-02", 24), ("06-03", 6),
    ]  # fmt: skip
    ragged = pd.date_range("2026-05-31 23:45", "2026-06-03 00:00", freq="15min")
    assert days_in(ragged) == [("06-01", 24.25), ("06-02", 24.25)]


def test_a_day_may_start_at_any_hour():
    assert days_in(pd.date_range("2026-06-01 08:00", periods=24, freq="h")) == [("06-01", 24)]
    assert days_in(pd.date_range("2026-06-01 08:00", periods=48, freq="h"), 8) == [("06-01", 24), ("06-02", 24)]


@pytest.mark.parametrize("lost", [slice(30, 31), slice(24, 46), slice(1, 48)])
def test_only_a_day_or_more_may_be_missing(lost):
    times = pd.date_range("2026-06-01", periods=72, freq="h")
    assert days_in(times.delete(slice(24, 48))) == [("06-01", 24), ("06-03", 24)]
    with pytest.raises(InputError, match="a gap"):
        days_in(times.delete(lost))


def test_separate_weeks_are_cleared_only_by_the_day():
    case = load_case("seasons69")
    assert [day.hours for day in days_of(case)] == [24] * 28
    with pytest.raises(InputError, match=r"2016-04-11 to 2016-04-17.*gridclear sweep.*day=2016-01-18"):
        gridclear.compare(case)
    with pytest.raises(InputError, match="no day 2016-02-01; it covers 2016-01-18 to 2016-01-24"):
        case.replace({"day": "2016-02-01"})
    monday = market_of(case.replace({"day": datetime.date(2016, 7, 11)}))
    assert monday.network.timeline.label(0) == "2016-07-11T00:00"
    assert list(monday.tariff.buy_per_mwh[[3, 12, 18]]) == [110, 180, 290]


@pytest.mark.parametrize("name", ["rooftop15", "sharing5", "chance69", "vpp33", "flexibility33", "microgrids123"])
def test_every_mechanism_takes_the_renewable_scale(name):
    def arrays(value):
        if isinstance(value, np.ndarray):
            return [value] * (value.dtype.kind == "f")
        if is_dataclass(value) and not isinstance(value, type):
            value = [getattr(value, field.name) for field in fields(value)]
        members = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
        return [array for member in members for array in arrays(member)]

    assert name in bundled_cases()
    case = load_case(name)
    pairs = zip(arrays(case._contents.data), arrays(case.replace({"renewable_scale": 3})._contents.data), strict=True)
    changed = [(before, after) for before, after in pairs if not np.array_equal(before, after, equal_nan=True)]
    assert changed and all(np.allclose(3 * before, after) for before, after in changed)


def test_a_scale_with_nothing_to_scale_is_refused(three_days):
    with pytest.raises(InputError, match="no participant has a renewable plant"):
        three_days.replace({"renewable_scale": 2, "prosumers": [{"name": "flat", "bus": 2, "demand_kw": 2}]})


def test_days_share_an_overnight_charge_by_its_hours():
    night = {"plant": "shop", "arrival": "2026-06-01T21:00", "departure": "2026-06-02T06:00"}
    night |= {"energy_kwh": 45, "charger_kw": 7}
    fleet = {"plant": "farm", "vehicles": 5, "charger_kw": 7, "capacity_kwh": 40, "arrive_from_hour": 20}
    fleet |= {"arrive_until_hour": 23, "stay_hours": 9, "soc_mean": 0.5}
    case = Case(**pair(series={"time": pd.date_range("2026-06-01", periods=72, freq="h")}, ev_sessions=[night]))

    def by_day(case):
        return [
            market_of(case.replace({"day": day.date})).participants.of(Sessions).energy_mwh.sum()
            for day in days_of(case)
        ]

    assert by_day(case) == pytest.approx([0.015, 0.030, 0])
    case = case.replace({"ev_fleets": [fleet]})
    assert sum(by_day(case)) == pytest.approx(market_of(case).participants.of(Sessions).energy_mwh.sum())


def test_days_share_an_elastic_energy_by_its_profile():
    pump = {"name": "pump", "bus": 2, "elastic_max_kw": 2, "elastic_profile": "sun", "elastic_energy_kwh": 14}
    case = Case(**dispatch_keys(short_days(2), prosumers=[pump]))
    shares = [
        case.replace({"day": day.date})._contents.data.participants.of(FlexibleLoads).energy_mwh[0]
        for day in days_of(case)
    ]
    assert shares == pytest.approx([0.008, 0.006])


def test_a_day_takes_its_own_intraday_requests():
    case = load_case("flexibility33")
    first = case._contents.keys.series.frame
    slots = first.resample("30min").ffill().index.append(first.index[-1:] + pd.Timedelta(minutes=30))
    requests = pd.DataFrame({"request_mw": np.repeat([0.1, 0.2], 48)}, slots.append(slots.shift(5, "D")))
    changes = {"series": pd.concat([first, first.shift(5, "D")]), "intraday.series": requests, "day": "2016-04-17"}
    assert list(market_of(case.replace(changes)).requests.request_mw) == [0.2] * 48
