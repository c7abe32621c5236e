"""Vehicles, heat pumps and flexible loads under every mechanism, against calculations by hand.

Energy costs 100, 300 and 200 in three hours. The home's car is there from 10:30 and needs 3 kWh from a charger of 2 kW:
it takes 1, 0 and 2 kW, or on arrival 1, 2 and 0. Its flexible load needs 3 kWh at up to 2 kW, and takes 2, 0 and 1 kW.

Its building keeps half of its distance from where it tends to in an hour, and tends to 10 °C per kW with 0 °C outside.
So 2 kW hold 20 °C. A kWh that is stored for an hour is half lost, which pays at 100 against 300: the pump heats to the
band's 22 °C with 2.4 kW, lets it fall to 18 °C with 1.4 kW, and is back at 20 °C with 2.2 kW.
"""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import gridclear
from cases.case import market_of, market_over_series, notes_of
from gridclear import Clearing, ConvergenceError, InfeasibleError, InputError
from markets.devices import Vehicles
from markets.market import Method
from tests.markets.small_cases import case_of, clear, hourly, lines

pytestmark = pytest.mark.usefixtures("no_second_engine")

PRICES = [100, 300, 200]
CAR = {"participant": "home", "arrival": "2026-06-01T10:30", "departure": "2026-06-01T13:00"}
CAR |= {"energy_kwh": 3, "charger_kw": 2}
PUMP = {"participant": "home", "power_kw": 3, "cop": 2, "heat_loss_kw_per_k": 0.2}
PUMP |= {"heat_capacity_kwh_per_k": 0.2 / math.log(2), "comfort_min_c": 18, "comfort_max_c": 22, "outdoor_c": 0}
HOME = {"name": "home", "bus": 2, "elastic_max_kw": 2, "elastic_energy_kwh": 3}
CHEAPEST = {"ev_mw": [1, 0, 2], "heat_pump_mw": [2.4, 1.4, 2.2], "elastic_mw": [2, 0, 1]}
USUAL = {"ev_mw": [1, 2, 0], "heat_pump_mw": [2, 2, 2], "elastic_mw": [1, 1, 1]}


def home(mechanism="envelope-trading", sites=({"name": "shed", "bus": 1}, HOME), net=None, **keys):
    """The lines lose next to nothing."""
    net = lines(2 if mechanism == "microgrid-bargaining" else 1, ohm=1e-4) if net is None else net
    keys = {"ev_sessions": [CAR], "heat_pumps": [PUMP], "series": hourly(buy=PRICES, cold=[0, 0, 0])} | keys
    if isinstance(mechanism, str) and mechanism != "double-auction":
        return case_of(mechanism, list(sites), net, buy="buy", **keys)
    return home(sites=sites, net=net, **keys).replace({"mechanism": mechanism})


def kw(tables, column, name="home"):
    return 1000 * tables["devices"].query("participant == @name")[column].to_numpy()


def assert_powers(tables, expected):
    for column, powers in expected.items():
        assert kw(tables, column) == pytest.approx(powers, abs=2e-3), column


def cost_of(powers):
    return np.sum(list(powers.values()), axis=0) @ PRICES / 1000


def cheapest(community):
    plan = community.plan()
    plan.minimise(plan.supply_cost)
    return plan.schedule_mw


@pytest.mark.parametrize(
    ("mechanism", "solve"),
    [
        ("envelope-trading", "central"),
        ("dispatch", "central"),
        pytest.param("envelope-trading", "distributed", marks=pytest.mark.slow),
        pytest.param(cheapest, "central", marks=pytest.mark.slow),
        pytest.param("flexibility-trading", "central", marks=pytest.mark.slow),
        pytest.param("microgrid-bargaining", "central", marks=pytest.mark.slow),
    ],
)
def test_each_load_takes_its_energy_in_the_cheapest_hours(mechanism, solve):
    outcome = clear(home(mechanism), solve)
    assert_powers(outcome.tables, CHEAPEST)
    assert kw(outcome.tables, "indoor_c") / 1000 == pytest.approx([22, 18, 20], abs=0.01)
    assert np.isnan(kw(outcome.tables, "indoor_c", "shed")).all()
    assert outcome.figures["participants_cost"] == pytest.approx(cost_of(CHEAPEST), rel=1e-3)


@pytest.mark.slow
def test_a_virtual_power_plant_has_the_others_too_but_charges_without_a_break():
    assert_powers(clear(home("vpp-bargaining")).tables, CHEAPEST | {"ev_mw": [1, 2, 0]})


@pytest.mark.slow
def test_left_alone_a_car_charges_on_arrival_and_a_heat_pump_holds_its_temperature():
    assert_powers(clear(home("double-auction")).tables, USUAL)
    regimes = {outcome.regime: outcome for outcome in market_of(home("dispatch")).compare(Method())}
    assert_powers(regimes["uncontrolled"].tables, USUAL | {"elastic_mw": CHEAPEST["elastic_mw"]})
    sharing = home(sites=[{"name": "home", "bus": 2}]).replace({"mechanism": "energy-sharing"})
    assert market_of(sharing).participants.demand_mw[:, 0] == pytest.approx([0.003, 0.004, 0.002])


def test_the_temperature_solves_the_differential_equation_in_any_weather():
    weather = {"buy": PRICES, "cold": [-4, 6, 1], "cop": [1.8, 3, 2.5]}
    pump = PUMP | {"outdoor_c": "cold", "cop": "cop", "heat_capacity_kwh_per_k": 1.5}
    tables = clear(home("dispatch", heat_pumps=[pump], series=hourly(**weather))).tables
    indoor_c = [20.0]
    for power_kw, outdoor_c, cop in zip(kw(tables, "heat_pump_mw"), weather["cold"], weather["cop"], strict=True):

        def warming(_, now_c, heat_kw=cop * power_kw, outdoor_c=outdoor_c):
            return (heat_kw - 0.2 * (now_c - outdoor_c)) / 1.5

        indoor_c.append(solve_ivp(warming, (0, 1), indoor_c[-1:], rtol=1e-9).y[0, -1])
    assert kw(tables, "indoor_c") / 1000 == pytest.approx(indoor_c[1:], abs=1e-5)


def test_a_thermostat_heats_ahead_of_a_spell_that_is_too_cold_for_it():
    """At -18 °C its 3 kW tend to 12 °C, so it must start that hour at 24 °C to end it at 18 °C."""
    pump = PUMP | {"outdoor_c": "cold", "comfort_max_c": 25, "setpoint_c": 20}
    case = home("double-auction", heat_pumps=[pump], series=hourly(buy=PRICES, cold=[0, -18, 0]))
    assert_powers(clear(case).tables, {"heat_pump_mw": [2.8, 3, 2.2]})


def test_stays_that_overlap_or_follow_each_other_each_get_their_own_energy():
    stays = [
        CAR | {"arrival": f"2026-06-01T{start}", "departure": f"2026-06-01T{end}", "energy_kwh": kwh}
        for start, end, kwh in [("10:00", "11:00", 1), ("11:00", "13:00", 3), ("10:15", "11:30", 2)]
    ]
    case = home("dispatch", ev_sessions=stays)
    assert_powers(clear(case).tables, {"ev_mw": [1 + 1.5, 1 + 0.5, 2]})
    found = market_of(case).participants.of(Vehicles).stays(1.0)
    assert (
        pytest.approx(np.array([[0, 1, 1], [1, 3, 3], [0.25, 1.5, 2]]))
        == np.array([found.arrival_hour, found.departure_hour, 1000 * found.energy_mwh]).T
    )


@pytest.mark.parametrize(
    ("key", "change", "words"),
    [
        (
            "ev_sessions",
            {"energy_kwh": 6},
            r"departure: EV 2 of home cannot finish in its stay: it needs 3 h .* 2\.5 h",
        ),
        (
            "heat_pumps",
            {"power_kw": 1},
            "power_kw: the heat pump of home cannot hold its comfort band: .* up to 1.8 kW",
        ),
        ("heat_pumps", {"comfort_min_c": 23}, "comfort_min_c: it is above comfort_max_c"),
        ("heat_pumps", {"setpoint_c": 25}, "setpoint_c: it is outside the comfort band"),
        ("heat_pumps", {"outdoor_c": 273}, "outdoor_c: 273 is outside .* in °C"),
        ("heat_pumps", {"outdoor_c": "air (°F)"}, "outdoor_c: .* another scale"),
        ("heat_pumps", {"outdoor_c": "colt"}, "outdoor_c: .*did you mean cold"),
        ("heat_pumps", {"cop": 300}, "cop: 300 is outside"),
        ("heat_pumps", {"heat_loss_kw_per_k": 200}, "heat_capacity_kwh_per_k: .* check both units"),
        ("heat_pumps", {"power_kw": 3e6}, "power_kw: .* check the unit"),
        ("heat_pumps", {"participant": "hom"}, "participant: .*did you mean home"),
    ],
)
def test_a_faulty_row_gets_one_error_that_names_it(key, change, words, tmp_path):
    row = {"ev_sessions": CAR, "heat_pumps": PUMP}[key]
    pd.DataFrame([row, row | change]).to_csv(tmp_path / "mine.csv", index=False)
    series = hourly(buy=PRICES, cold=0, **{"air (°F)": 32})
    with pytest.raises(InputError, match=rf"mine\.csv, row 3, column {words}") as error:
        home(series=series, **{key: tmp_path / "mine.csv"})
    assert len(error.value.faults) == 1


@pytest.mark.slow
def test_a_building_may_be_given_in_other_units_and_a_warm_day_is_no_fault():
    pump = {name: value for name, value in PUMP.items() if name not in ("heat_loss_kw_per_k", "cop")}
    case = home("dispatch", heat_pumps=[pump | {"Heat loss (W/K)": 200, "efficiency": 2}])
    assert_powers(clear(case).tables, CHEAPEST)
    summer = home("dispatch", heat_pumps=[PUMP | {"outdoor_c": 30}])
    assert_powers(clear(summer).tables, {"heat_pump_mw": [0, 0, 0]})
    assert any("does not cool" in note for note in notes_of(summer))


@pytest.mark.parametrize("mechanism", ["envelope-trading", "double-auction", "energy-sharing"])
@pytest.mark.parametrize("column", ["ev_kw", "Heat pump (kW)", "elastic_mx_kw"])
def test_a_column_of_devices_that_is_not_read_is_refused(mechanism, column):
    full = {"name": "home", "bus": 2, "demand_kw": 1, "pv_kw": 1, "battery_kw": 1, "battery_kwh": 1}
    full = {"name": "home", "bus": 2} if mechanism == "energy-sharing" else full | {"battery_efficiency": 1}
    with pytest.raises(InputError, match="no device is read from this column") as error:
        home(mechanism, [full | {column: 3}])
    assert len(error.value.faults) == 1


def test_loads_with_no_place_are_refused():
    with pytest.raises(InputError, match="energy-sharing has no place for elastic_energy_mwh"):
        home().replace({"mechanism": "energy-sharing"})
    with pytest.raises(InputError, match="key heat_pumps: each row belongs to a participant"):
        home("dispatch").replace({"participants": None})


def crowded(mechanism, kwh=7, **keys):
    """A line of 10 kW has 2 kW of room in the first hour. The rule gives most room to a battery that needs none."""
    net = lines(own_kw=8, ohm=1e-4, rating_kw=10)
    store = {"name": "store", "bus": 1, "battery_kw": 40, "battery_kwh": 80}
    car = CAR | {"arrival": "2026-06-01T10:00", "energy_kwh": kwh, "charger_kw": 11}
    series = hourly(buy=PRICES, own=[1, 0, 0])
    case = home(mechanism, [store, {"name": "home", "bus": 2}], net, ev_sessions=[car], series=series, **keys)
    return case.replace({"heat_pumps": None, "feeder.load_scale": "own"})


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["double-auction", "envelope-trading"])
def test_a_rule_leaves_time_for_a_charge_that_cannot_be_steady(mechanism):
    outcome = clear(crowded(mechanism, 21, envelopes={"rule": "proportional"}))
    limits_kw = 1000 * outcome.envelopes.import_limit_mw
    assert kw(outcome.tables, "ev_mw").sum() == pytest.approx(21, abs=1e-3)
    assert (kw(outcome.tables, "ev_mw") <= limits_kw["home"].to_numpy()[:, 0] + 1e-4).all()
    assert (limits_kw.sum(axis=1) <= [2.001, 10.001, 10.001]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mechanism", "solve", "rule"),
    [
        ("envelope-trading", "central", None),
        ("envelope-trading", "distributed", None),
        ("envelope-trading", "central", "equal"),
        ("dispatch", "central", None),
        ("double-auction", "central", None),
    ],
)
def test_a_car_that_the_feeder_cannot_charge_is_named(mechanism, solve, rule):
    """The line carries 22 of its 25 kWh."""
    case = crowded(mechanism, 25).replace({"envelopes.rule": rule})
    with pytest.raises(
        (InfeasibleError, ConvergenceError), match=r"would lack some: the vehicle of home \(3(\.0\d)? kWh\)"
    ):
        clear(case, solve)


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["envelope-trading", "dispatch", "double-auction"])
def test_they_are_served_on_a_feeder_that_is_overloaded_by_itself(mechanism):
    result = gridclear.run(home(mechanism, net=lines(own_kw=12, ohm=1e-4, rating_kw=10)), engine="fast")
    assert result.verdict == "violations" and kw(result.tables, "ev_mw").sum() == pytest.approx(3, abs=1e-3)
    assert result.devices.indoor_c.min() > 18 - 1e-3


def by_name(community, **powers_kw):
    return {name: 0 * community.demand_mw + np.outer(powers, [0, 0.001]) for name, powers in powers_kw.items()}


def spelt_out(community):
    tables = by_name(community, **CHEAPEST)
    return Clearing(-sum(tables.values()), **tables)


@pytest.mark.slow
def test_a_function_sees_the_loads_and_schedules_them_without_a_plan():
    def through_operate(community):
        (stay,) = community.ev_sessions.itertuples()
        assert (stay.participant, stay.arrival, stay.energy_mwh) == ("home", pd.Timestamp(CAR["arrival"]), 0.003)
        assert community.heat_pumps[["power_mw", "start_c"]].to_numpy().tolist() == [[0.003, 20]] * 3
        assert community.flexible_loads.elastic_energy_mwh.tolist() == [0.003] * 3
        assert not community.demand_mw.any(axis=None)
        return community.operate(**by_name(community, **CHEAPEST)).schedule_mw

    for function in (through_operate, spelt_out):
        assert_powers(clear(home(function)).tables, CHEAPEST)
    as_late_as_can_be = clear(home(lambda community: community.operate(ev_mw=0 * community.demand_mw)))
    assert_powers(as_late_as_can_be.tables, USUAL | {"ev_mw": [0, 1, 2]})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda c: -c.demand_mw, "the schedule is -?0 MW for home .* each vehicle must get its energy"),
        (lambda c: Clearing(c.operate().schedule_mw, **by_name(c, ev_mw=[2, 1, 0])), "ev_mw is 0.002 MW for home at"),
        (lambda c: Clearing(c.operate().schedule_mw, **by_name(c, heat_pump_mw=[2, 0, 2])), "keep its comfort band"),
    ],
)
def test_a_function_that_starves_a_load_is_refused(function, words):
    with pytest.raises(InputError, match=words):
        clear(home(function))


@pytest.mark.slow
def test_a_function_may_leave_a_building_colder_but_is_told():
    outcome = clear(home(lambda c: Clearing(-sum(by_name(c, **USUAL | {"heat_pump_mw": [2, 2, 1.8]}).values()))))
    assert any("Buildings end up to 1.00 K colder" in note for note in outcome.notes)


@pytest.mark.slow
def test_the_auction_runs_a_flexible_load_as_far_as_it_is_worth_its_price():
    load = {"name": "home", "bus": 2, "elastic_max_kw": 2, "disutility_quadratic": 25_000, "disutility_linear": -250}
    assert_powers(clear(home("double-auction", [load])).tables, {"elastic_mw": [2, 0, 1]})


def first_hour(community, envelopes):
    schedule = community.renewable_mw - community.demand_mw
    schedule.iloc[0, 1] -= 0.011
    return schedule


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["envelope-trading", "double-auction", first_hour])
def test_a_flexible_load_of_11_kwh_adds_its_price_to_the_bill(mechanism):
    """Its owner buys all the seller's output already, so the community pays the tariff of 100 for it."""
    seller = {"name": "seller", "bus": 5, "renewable_mw": 0.1}
    buyer = {"name": "buyer", "bus": 7, "demand_mw": 0.1}
    feeder = {"source": "feeder33", "load_scale": 0.3}
    keys = {"feeder": feeder, "series": hourly(one=[1, 1]), "tariff": {"buy_per_mwh": 100, "sell_per_mwh": 40}}
    without, with_load = (
        clear(
            gridclear.Case(
                mechanism=mechanism if load else "double-auction", participants=[seller, buyer | load], **keys
            )
        )
        for load in ({}, {"elastic_max_mw": 0.011, "elastic_energy_mwh": 0.011})
    )
    assert kw(with_load.tables, "elastic_mw", "buyer").sum() == pytest.approx(11, abs=1e-3)
    untraded = 2 * 0.1 * (100 - 40) * (mechanism is first_hour)
    assert with_load.figures["cost"] - without.figures["cost"] == pytest.approx(1.1 + untraded, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["envelope-trading", "dispatch", "double-auction", cheapest])
@pytest.mark.parametrize("horizon", [1, 3])
def test_a_simulation_meets_every_need_in_colder_weather(mechanism, horizon):
    case = home(mechanism, heat_pumps=[PUMP | {"outdoor_c": "cold"}])
    result = gridclear.simulate(case, hourly(cold=[-3, -3, -3]), horizon=horizon, engine="fast")
    assert [kw(result.tables, name).sum() for name in ("ev_mw", "elastic_mw")] == pytest.approx([3, 3], abs=1e-3)
    indoor_c = np.r_[20, kw(result.tables, "indoor_c") / 1000]
    assert indoor_c[1:] == pytest.approx((indoor_c[:-1] - 3 + 10 * kw(result.tables, "heat_pump_mw")) / 2)
    assert indoor_c.min() > 18 - 1e-6
    if horizon == 3 and mechanism != "double-auction":
        assert_powers(result.tables, {"ev_mw": CHEAPEST["ev_mw"]})


@pytest.mark.slow
def test_a_sweep_gives_each_day_its_own_stays_and_weather():
    series = pd.DataFrame(
        {"buy": 100, "cold": np.repeat([0, 10], 4)}, pd.date_range("2026-06-01", periods=8, freq="6h")
    )
    pump = PUMP | {"outdoor_c": "cold", "comfort_min_c": 20, "comfort_max_c": 20}
    case = home(sites=[{"name": "home", "bus": 2}], series=series, heat_pumps=[pump])
    runs = gridclear.sweep(case, engine="fast", workers=1).runs.query("regime == 'envelopes'")
    assert runs.cost.tolist() == pytest.approx([0.1 * (48 + 3), 0.1 * 24], rel=1e-5)


@pytest.mark.slow
def test_on_the_winter_street_only_envelopes_spare_the_transformer():
    result = gridclear.compare("winter26", mechanism="double-auction", engine="fast")
    sessions = market_of(gridclear.load_case("winter26")).participants.of(Vehicles).stays(0.5)
    traded = gridclear.compare("winter26", engine="fast")
    for free, held in [(result.regimes["unconstrained"], result), (traded.regimes["uncontrolled"], traded)]:
        held = held.regimes["envelopes"]
        assert held.verdict == "safe" and held.summary["envelope_proof"] == "proved"
        assert held.devices.ev_mw.sum() / 2 == pytest.approx(sessions.energy_mwh.sum())
        assert held.devices.indoor_c.min() > 19 - 1e-4
        assert "line 0 (0-1)" in free.violations.query("kind == 'overload'").element.tolist()


@pytest.mark.slow
def test_a_simulation_names_a_building_that_a_cold_spell_caught_unprepared():
    """From 20 °C, its full power tends to 12 °C and leaves it at 16 °C."""
    case = home("double-auction", heat_pumps=[PUMP | {"outdoor_c": "cold", "comfort_max_c": 25, "setpoint_c": 20}])
    result = gridclear.simulate(case, hourly(cold=[0, -18, 0]), engine="fast")
    assert any(
        "home fell short of their comfort band in 1 interval, by up to 2.00 K" in note
        for note in result.summary["notes"]
    )


@pytest.mark.slow
def test_a_car_yields_to_its_envelope_when_its_home_draws_more_than_forecast():
    sites = [{"name": "home", "bus": 2, "demand_kw": 1, "demand_profile": "use"}]
    car = CAR | {"arrival": "2026-06-01T10:00"}
    keys = {"series": hourly(buy=PRICES, use=[0, 0, 0]), "envelopes": {"import_cap_mw": 0.002}, "heat_pumps": None}
    # The second car is still away then, so the first must yield it all.
    cars = [car, CAR | {"arrival": "2026-06-01T12:00", "energy_kwh": 0.2}]
    result = gridclear.simulate(home(sites=sites, ev_sessions=cars, **keys), hourly(use=[0.5, 0, 0]), engine="fast")
    assert_powers(result.tables, {"ev_mw": [1.5, 0, 1.7]})
    assert result.summary["envelope_breaches"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["envelope-trading", "dispatch", "double-auction"])
def test_a_car_on_one_phase_has_a_third_of_the_line(mechanism):
    """In balance the line would carry all its 6 kWh in the cheapest hour."""
    car = CAR | {"arrival": "2026-06-01T10:00", "energy_kwh": 6, "charger_kw": 7}
    sites = [{"name": "home", "bus": 2, "phase": "b"}]
    case = home(mechanism, sites, lines(ohm=1e-3, rating_kw=9), ev_sessions=[car], heat_pumps=None)
    result = gridclear.run(case.replace({"feeder.zero_sequence": "typical"}))
    assert result.verdict == "safe"
    assert kw(result.tables, "ev_mw") == pytest.approx(
        [3, 3, 0] if mechanism == "double-auction" else [3, 0, 3], abs=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "is_starved"), [("proportional", True), ("equal", False)])
def test_envelopes_with_no_market_name_the_car_that_they_starve(rule, is_starved):
    """Of the line's 22 kWh it needs 7, and gets 11/51 or half."""
    notes = gridclear.envelopes(crowded("envelope-trading"), rule=rule, engine="fast").summary["notes"]
    assert any("too little import for the vehicles or heat pumps of home" in note for note in notes) == is_starved


def test_a_series_that_skips_a_day_keeps_the_share_of_each_stay_that_it_holds():
    times = pd.date_range("2026-06-01", periods=12, freq="6h").delete(range(4, 8))
    stays = [CAR | {"arrival": f"2026-06-0{day}T18:00", "departure": f"2026-06-0{day + 1}T12:00"} for day in (1, 2)]
    case = home(series=pd.DataFrame({"buy": 100}, times), ev_sessions=stays)
    sites = market_over_series(case).participants
    assert -6000 * sites.ranges[sites.of(Vehicles)].steady_mw.sum(axis=1) == pytest.approx([0, 0, 0, 1, 1, 1, 0, 0])


def at_nodal_prices(community):
    plan = community.plan()
    prices = plan.minimise(plan.supply_cost)
    return Clearing(plan.schedule_mw, prices_per_mwh=prices)


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["envelope-trading", "dispatch", at_nodal_prices])
def test_the_penalty_on_a_need_that_a_simulation_cannot_meet_is_in_no_bill(mechanism):
    """The cold leaves the building at 18 °C, and the line's 2.1 kW cannot bring it back to 20 °C in the last hour."""
    keys = {"heat_pumps": [PUMP | {"outdoor_c": "cold"}], "ev_sessions": None}
    case = home(mechanism, [{"name": "home", "bus": 2}], lines(ohm=1e-4, rating_kw=2.1), **keys)
    simulation = gridclear.Simulation(case, hourly(cold=[-3, -3, 0]), engine="fast")
    *_, before, last = (simulation.step() for _ in PRICES)
    assert (before.devices.indoor_c["home"], last.schedule_mw["home"]) == pytest.approx((18, -0.0021), rel=1e-3)
    assert last.bills["home"] == pytest.approx(0.0021 * PRICES[-1], rel=0.02)


@pytest.mark.slow
def test_a_column_of_a_device_that_is_not_applied_is_named_in_the_headline():
    keys = {"ev_sessions": [CAR | {"efficiency": 0.9, "notes": "red"}], "heat_pumps": [PUMP | {"tank": 9, "backup": 6}]}
    headline = gridclear.run(home("dispatch", **keys), engine="fast").summary["headline"]
    assert headline.endswith(
        "Not judged: the column efficiency of ev_sessions; the columns tank, backup of heat_pumps."
    )


def test_a_vehicle_that_is_there_twice_gets_a_note():
    van = CAR | {"vehicle": "van", "energy_kwh": 1}
    (note,) = notes_of(home(ev_sessions=[van, CAR, van]))
    assert "row 3, column arrival: van is still there from another stay" in note
    in_turn = [van | {"departure": "2026-06-01T11:00"}, van | {"arrival": "2026-06-01T11:00"}, CAR, CAR]
    assert not notes_of(home(ev_sessions=in_turn))
