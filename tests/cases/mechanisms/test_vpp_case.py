"""Reading the tables of virtual power plants."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cases.case import Case, load_case, market_of, notes_of
from markets.devices import Generators
from markets.devices.ev import Sessions
from netsim.errors import InputError
from tests.markets.vpp_cases import pair

DAY = {"time": pd.date_range("2026-06-01", periods=24, freq="h")}
SESSION = {"plant": "shop", "vehicle": "van", "arrival": "2026-06-01T08:20", "departure": "2026-06-01T10:20"}
SESSION |= {"energy_kwh": 14, "charger_kw": 7}
FLEET = {"plant": "shop", "vehicles": 400, "charger_kw": 30, "capacity_kwh": 60, "arrive_from_hour": 8}
FLEET |= {"arrive_until_hour": 10, "stay_hours": 6, "soc_mean": 0.4, "soc_deviation": 0.1}
TURBINE = {"plant": "farm", "name": "GT", "p_max_mw": 0.1, "cost_per_mwh": 50}
LINK = {"plant": "farm", "partner": "shop", "distance": 1}


@pytest.fixture(scope="module")
def case():
    return Case(**pair(series=DAY, fee_per_mwh_per_distance=1))


def sessions_of(case, **changes):
    return market_of(case.replace(changes)).participants.of(Sessions)


def test_the_bundled_case_has_the_papers_sizes():
    market = market_of(pickle.loads(pickle.dumps(load_case("vpp33"))))
    plants = market.participants
    assert plants.demand_mw.max(axis=0) == pytest.approx([0.6, 0.3, 0.26])
    assert plants.renewables.available_mw.max(axis=0) == pytest.approx([0.15, 0.3, 0.3])
    assert plants.of(Generators).p_max_mw == pytest.approx([0.03, 0.06, 0.06])
    assert np.bincount(plants.of(Sessions).site, plants.of(Sessions).charger_mw) == pytest.approx([0.6, 0.14])
    assert set(market.tariff.buy_per_mwh) == {66, 105, 129} and set(market.tariff.sell_per_mwh) == {40, 51}


def test_fleets_arrive_as_a_seeded_poisson_process(case):
    cars = sessions_of(case, ev_fleets=[FLEET])
    assert len(cars) == 400 and stats.kstest(cars.arrival_hour, stats.uniform(8, 2).cdf).pvalue > 0.01
    assert stats.kstest(cars.energy_mwh, stats.norm(0.036, 0.006).cdf).pvalue > 0.01
    assert (sessions_of(case, ev_fleets=[FLEET]).arrival_hour == cars.arrival_hour).all()
    assert (sessions_of(case, ev_fleets=[FLEET], seed=1).arrival_hour != cars.arrival_hour).any()


def test_a_fleet_comes_every_day_and_may_arrive_across_midnight(case):
    series = {"time": pd.date_range("2026-06-01T12:00", periods=48, freq="h")}
    cars = sessions_of(case, series=series, ev_fleets=[FLEET | {"arrive_from_hour": 23, "arrive_until_hour": 1}])
    assert len(cars) == 800 and set(cars.arrival_hour // 1) == {11, 12, 35, 36}


def test_a_drawn_vehicle_that_cannot_finish_is_named(case):
    short = case.replace({"ev_fleets": [FLEET | {"vehicles": 2, "stay_hours": 0.5}]})
    assert any("fleet EV 1, fleet EV 2 of shop cannot finish" in note for note in notes_of(short))
    assert market_of(short).participants.of(Sessions).energy_mwh == pytest.approx([0.015, 0.015])


def test_a_charge_may_fill_its_whole_stay(case):
    (hours,) = sessions_of(case, ev_sessions=[SESSION]).plan(24, 1.0).start_hour.variables()
    assert hours.size == 1


def test_a_detour_shortens_a_distance_and_says_so(case):
    plants = [*pair()["plants"], {"name": "mill", "bus": 4}]
    links = [LINK, LINK | {"partner": "mill", "distance": 5}, LINK | {"plant": "mill", "distance": 0}]
    changed = case.replace({"plants": plants, "distances": links})
    assert market_of(changed).fees.given_distance.tolist() == [[0, 1, 1], [1, 0, 0], [1, 0, 0]]
    assert any("shorter" in note for note in notes_of(changed))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ev_sessions": [SESSION | {"energy_kwh": 15}]}, "van of shop cannot finish in its stay"),
        ({"ev_sessions": [SESSION | {"arrival": "2026-06-01T23:00", "departure": "2026-06-02T07:00"}]}, "the series"),
        ({"ev_sessions": [SESSION | {"departure": "2026-06-01T08:00"}]}, "not after the arrival"),
        ({"ev_sessions": [SESSION | {"arrival": "soon"}]}, "'soon'"),
        ({"ev_sessions": [SESSION | {"arrival": "2026-06-01T08:20Z"}]}, "UTC offset"),
        ({"ev_sessions": [SESSION | {"plant": "shp"}]}, "did you mean shop"),
        ({"ev_sessions": [SESSION | {"charger_kw": 7000}]}, "check the unit"),
        ({"ev_sessions": [SESSION | {"charger_kw": 0}]}, "charger_kw"),
        ({"ev_fleets": [FLEET | {"soc_mean": 40}]}, "soc_mean"),
        ({"ev_fleets": [FLEET | {"plant": "nobody"}]}, "not in plants"),
        ({"turbines": [TURBINE, TURBINE]}, "another of this name"),
        ({"turbines": [TURBINE | {"p_max_mw": 600}]}, "check the unit"),
        ({"plants": [{"name": "a", "bus": 3, "shiftable_share": 10}]}, "at most 1"),
        ({"plants": [{"name": "a", "bus": 3, "battery_switches": 1.5}]}, "whole"),
        ({"distances": [LINK, LINK | {"distance": 2}]}, "another distance"),
        ({"distances": [LINK | {"partner": "farm"}]}, "from itself"),
        ({"distances": [LINK | {"partner": "farm", "distance": 0}]}, "no chain of distances joins farm and shop"),
        ({"distances": [LINK], "fee_per_mwh_per_distance": None}, "no effect"),
        ({"tariff.loss_per_mwh": 5}, "no price on losses"),
        ({"envelopes.loss_scenarios": 5}, "no price on losses"),
        ({"settlement.shapley_samples": 1}, "at least 2"),
        ({"settlement.method": "nash"}, "general-nash"),
        ({"solver.time_limit_s": 0}, "above 0"),
    ],
)
def test_what_is_refused(case, changes, message):
    with pytest.raises(InputError, match=message):
        case.replace(changes)
