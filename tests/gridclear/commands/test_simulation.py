import copy
import pickle
import threading

import numpy as np
import pandas as pd
import pytest

import gridclear
from gridclear import InputError, Simulation
from markets.devices import Batteries, Demand, Renewables
from markets.participant import Participants
from markets.rolling.carrying_out import reach
from tests import villages
from tests.communities import participants, series, street, waiting_street
from tests.opendss import models

pytestmark = pytest.mark.usefixtures("no_second_engine")

NAMES = ["shop", "barn", "farm"]
IDLE = dict.fromkeys(NAMES, 0.0)


def erring(seed=0):
    actual = series()
    actual[["sun", "homes", "own"]] *= np.random.default_rng(seed).uniform(0.6, 1.4, (len(actual), 3))
    return actual


def all_it_has(observation):
    return observation.renewable_mw - observation.demand_mw


def stepped(simulation, policy=all_it_has, count=None):
    steps = []
    while not simulation.done and len(steps) != count:
        steps.append(simulation.step(policy(simulation.observation)))
    return steps


def assert_the_steps_show_the_result(steps, result):
    def joined(name):
        return np.concatenate([getattr(step, name) for step in steps])

    of_sites = result.schedule[result.schedule.participant.isin(steps[0].bills.index)]
    assert joined("vm_pu") == pytest.approx(result.voltages.vm_pu.to_numpy(), abs=1e-6, nan_ok=True)
    assert joined("schedule_mw") == pytest.approx(of_sites.p_mw, abs=1e-6)
    assert sum(step.bills for step in steps).to_numpy() == pytest.approx(result.settlement.cost_after.to_numpy())
    stored_mwh = np.concatenate([step.devices.stored_mwh for step in steps])
    assert stored_mwh == pytest.approx(result.devices.stored_mwh.to_numpy())
    broken = pd.concat([step.violations for step in steps], ignore_index=True)
    pd.testing.assert_frame_equal(broken, result.violations[broken.columns], check_dtype=False, atol=1e-3)
    assert [step.verdict == "violations" for step in steps] == [step.time in set(broken.time) for step in steps]


@pytest.mark.parametrize(
    ("wanted", "battery", "stored", "expected"),
    [
        # Injection, battery and curtailment, with a demand of 1 MW, 4 MW of sun and a battery of 2 MW and 4 MWh.
        (3, None, 2, (3, 0, 0)),
        (2, None, 2, (2, -1, 0)),
        (0, None, 2, (0, -2, 1)),
        (0, None, 3.5, (0, -0.5, 2.5)),
        (9, None, 2, (5, 2, 0)),
        (9, None, 0.5, (3.5, 0.5, 0)),
        (-9, None, 2, (-3, -2, 4)),
        (0, 0, 2, (0, 0, 3)),
        (4, -1, 2, (4, 1, 0)),
    ],
)
def test_a_wanted_power_is_shared_among_the_devices_as_worked_by_hand(wanted, battery, stored, expected):
    one = np.ones((1, 1))
    store = Batteries(*np.array([[2.0], [4], [1]]), start_share=stored / 4)
    sites = Participants((Demand(one), Renewables(4 * one, 4 * one[0]), store), (1, 1), 1.0)
    powers = reach(sites, one[0] * wanted, None if battery is None else one[0] * battery)
    assert (sum(powers)[0], powers[2][0], 4 - powers[1][0]) == pytest.approx(expected)


def test_a_refused_step_leaves_the_simulation_as_it_was():
    simulation = Simulation(street(mechanism="double-auction"), erring(), engine="fast")
    with pytest.raises(InputError, match="take a step first"):
        simulation.result()
    first = stepped(simulation, count=2)
    before = simulation.observation
    for words, given in (
        ("08:00: schedule_mw has no value for farm", {"schedule_mw": {"shop": 0, "barn": 0}}),
        ("names mill, but the participants are shop, barn, farm", {"schedule_mw": IDLE | {"mill": 0}}),
        ("not a finite number for barn", {"schedule_mw": pd.Series([0, np.nan, 0], NAMES)}),
        ("not a finite number for shop, farm", {"schedule_mw": [np.inf, 0, "much"]}),
        ("has shop twice", {"schedule_mw": pd.Series(0.0, [*NAMES, "shop"])}),
        ("one number for each of the 3", {"schedule_mw": 0.0}),
        ("one number for each of the 3", {"schedule_mw": before}),
        ("give both", {"battery_mw": IDLE}),
        ("bids is not a finite number for shop", {"bids": IDLE | {"shop": None}}),
        ("does not read bids in price", {"bids": pd.DataFrame({"price": IDLE})}),
        ("at least one column", {"bids": pd.DataFrame(index=NAMES)}),
    ):
        with pytest.raises(InputError, match=words):
            simulation.step(**given)
        assert simulation.time == series().index[2] and simulation.observation.equals(before)
    disturbed = first + stepped(simulation)
    with pytest.raises(InputError, match="is done: its last interval was 2026-06-01T20:00"):
        simulation.step(IDLE)
    assert simulation.time is None and simulation.observation is None
    assert simulation.reset().stored_mwh.barn == 0.01
    for one, other in zip(disturbed, stepped(simulation), strict=True):
        assert one.bills.equals(other.bills) and np.allclose(one.vm_pu, other.vm_pu)


@pytest.mark.slow
def test_sites_keep_their_envelopes_unless_they_ignore_them():
    limits_mw = Simulation(street()).observation
    assert list(limits_mw.index) == NAMES
    kept, ignored = (Simulation(street(), ignore_envelopes=each, engine="fast") for each in (False, ["farm"]))
    for simulation in (kept, ignored):
        steps = stepped(simulation, lambda seen: seen.renewable_mw * 0 + 1)
        result = simulation.result()
        assert_the_steps_show_the_result(steps, result)
        over = result.schedule.merge(result.envelopes).query("p_mw > export_limit_mw + 1e-9")
        assert set(over.participant) == (set() if simulation is kept else {"farm"})
        assert result.verdict == ("safe" if simulation is kept else "violations")
        assert result.devices.stored_mwh.iloc[-2] == 0 and "perfect_foresight_cost" not in result.summary
    assert any("1 of 3 sites ignored" in note for note in result.summary["notes"])
    cleared = Simulation(street(mechanism="double-auction"), ignore_envelopes=True)
    assert [cleared.step() for _ in range(3)][-1].schedule_mw.farm == pytest.approx(0.04 - 0.4 * 0.002)
    with pytest.raises(InputError, match="ignore_envelopes names mill"):
        Simulation(street(), ignore_envelopes="mill")
    with pytest.raises(InputError, match='give mechanism="double-auction"'):
        kept.reset(), kept.step(bids=IDLE)


def _with_taps(_):
    return {"feeder": {"source": villages.village("discrete"), "load_scale": "own"}}


def _with_curves(_):
    curves = {"volt_var": [[1.0, 0], [1.05, -0.4]], "volt_watt": [[1.03, 1], [1.08, 0.2]]}
    return {"inverters": curves, "participants": participants().assign(demand_power_factor=0.95)}


def _in_phases(_):
    feeder = {"source": villages.village("discrete"), "zero_sequence": "typical"}
    return {"feeder": feeder, "participants": participants().assign(phase=["a", "b", "abc"])}


def _on_opendss(folder):
    table = participants().assign(bus="far", phase="a", renewable_kw=[0, 500, 2500])
    return {"feeder": str(models.write(folder, models.REGULATED)), "participants": table}


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [_with_taps, _with_curves, _in_phases, pytest.param(_on_opendss, marks=models.needs_engine)]
)
def test_stepping_through_a_schedule_gives_the_tables_of_check(keys, tmp_path):
    case = street(**keys(tmp_path))
    simulation = Simulation(case, ignore_envelopes=True, engine="fast")
    steps = stepped(simulation, count=3)
    # Neither a result on the way nor saving disturbs the taps.
    assert_the_steps_show_the_result(steps, simulation.result())
    simulation = pickle.loads(pickle.dumps(simulation))
    steps += stepped(simulation)
    result = simulation.result()
    assert_the_steps_show_the_result(steps, result)
    checked = gridclear.check(case, result.schedule.query("participant in @NAMES"), engine="fast")
    for name in {"voltages", "branches", "violations", "taps", "phase_voltages"} & set(checked.tables):
        pd.testing.assert_frame_equal(result.tables[name], checked.tables[name], atol=1e-6)
    if "taps" in checked.tables:
        taps = np.concatenate([step.taps for step in steps])
        assert taps.tolist() == checked.taps.tap_pos.tolist() and len(set(taps)) > 1
    if "phase_voltages" in checked.tables:
        by_phase = np.concatenate([step.phase_vm_pu for step in steps])
        assert by_phase == pytest.approx(checked.phase_voltages.vm_pu.to_numpy(), abs=1e-6)


@pytest.mark.slow
def test_steps_have_the_voltages_and_taps_of_plain_pandapower_on_the_actual_load():
    net = villages.village("discrete")
    table = participants().assign(demand_profile=None, renewable_profile="sun")
    sun = pd.DataFrame({"sun": villages.SUN}, villages.HOURS)
    feeder = {"source": net, "profiles": villages.profiles()}
    case = street(feeder=feeder, series=sun, participants=table, tariff=villages.TARIFF)
    steps = stepped(Simulation(case, actual := villages.profiles(evening_kw=30.0), ignore_envelopes=True))
    rows = [{"time": step.time, "bus": [2, 4, 5], "p_mw": step.schedule_mw, "q_mvar": 0.0} for step in steps]
    voltages, taps = villages.through_the_day(net, actual, pd.concat(map(pd.DataFrame, rows)), control=True)
    assert np.array([step.vm_pu for step in steps]) == pytest.approx(voltages, abs=1e-6)
    assert [step.taps.iloc[0] for step in steps] == taps.tolist()


@pytest.mark.slow
def test_a_dispatch_is_stepped_through_its_own_schedule_and_a_collapse_is_not_safe():
    engine = pd.DataFrame(
        {"name": ["engine"], "bus": 2, "p_max_kw": 8, "cost_per_mwh": 215, "ramp_mw_per_hour": 0.0005}
    )
    case = street(mechanism="dispatch", generators=engine)
    devices = (ran := gridclear.run(case, engine="fast")).devices.set_index(["time", "participant"])
    schedule_mw = ran.schedule.query("participant != 'background'").set_index(["time", "participant"]).p_mw
    battery_mw = devices.discharge_mw - devices.charge_mw
    simulation = Simulation(case, ignore_envelopes=True, engine="fast")
    steps = [simulation.step(schedule_mw[time], battery_mw=battery_mw[time]) for time in simulation.times]
    assert_the_steps_show_the_result(steps, result := simulation.result())
    assert result.summary["realised_cost"] == pytest.approx(ran.summary["cost"], rel=1e-4)
    assert result.voltages.vm_pu.to_numpy() == pytest.approx(ran.voltages.vm_pu.to_numpy(), abs=1e-6)
    simulation.reset()
    asked = (IDLE | {"engine": p_mw} for p_mw in (0, 1))
    assert [simulation.step(each).schedule_mw.engine for each in asked] == pytest.approx([0, 0.002])
    collapsed = Simulation(street(), series().assign(homes=[99, 1, 1, 1, 1, 1])).step(IDLE)
    assert collapsed.verdict == "unresolved" and collapsed.vm_pu.isna().all()


@pytest.mark.slow
def test_nothing_shows_the_actual_values_of_an_interval_before_it_is_carried_out():
    later = pd.concat([erring()[:3], erring(seed=1)[3:].assign(buy=900)])
    seen = []
    for actual in (erring(), later):
        simulation = Simulation(street(), actual, engine="fast")
        steps = stepped(simulation, count=3)
        result = simulation.result()
        seen.append((simulation.observation.to_csv(), pickle.dumps(steps), result.summary, result.schedule.to_csv()))
    assert seen[0] == seen[1]


@pytest.mark.slow
@pytest.mark.slow
def test_an_agent_sees_its_vehicles_and_its_building_as_worked_by_hand():
    simulation = Simulation(waiting_street(), series().assign(outdoor=0.0), ignore_envelopes=True, engine="fast")
    seen = []
    for _ in range(4):
        seen.append(simulation.observation)
        # The farm draws 1 kW for its vehicles, and the shop 2 kW for its heat pump.
        now = seen[-1]
        simulation.step(all_it_has(now) + now.ev_mw + now.heat_pump_mw - [0.002, 0, 0.001])
    farm, shop = (pd.DataFrame([each.loc[name] for each in seen]) for name in ("farm", "shop"))
    # A car stays from 5:00 to 14:00 and needs 12 kWh. A van stays from 8:00 to 11:00 and needs 3 kWh.
    assert 1000 * farm.ev_due_mwh.to_numpy()[:3] == pytest.approx([0, 12, 8 + 3])
    assert farm.ev_hours_left.to_numpy() == pytest.approx([0, 10, 3, 2])
    assert 1000 * farm.ev_max_mw.to_numpy()[:3] == pytest.approx([0, 3, (8 + 3) / 4])
    assert 1000 * farm.ev_due_mwh.iloc[3] == pytest.approx(11 - 4)
    # At an actual 0 °C outside, 2 kW of power hold the building at 15 °C, which it nears with a time constant of 50 h.
    assert shop.indoor_c.to_numpy() == pytest.approx(15 + 5 * np.exp(-4 * np.arange(4) / 50))
    assert shop[["outdoor_c", "comfort_min_c", "comfort_max_c"]].to_numpy().tolist() == [[5, 16, 24]] * 4
    assert 1000 * shop.heat_pump_mw.iloc[0] == pytest.approx(0.4 * (20 - 5) / 3)
    assert farm.indoor_c.isna().all() and not shop.ev_due_mwh.any()
    assert 1000 * seen[0].loc["barn", ["elastic_mw", "elastic_max_mw"]].to_numpy() == pytest.approx([1, 2])
    assert "indoor_c" not in Simulation(street(), engine="fast").observation


@pytest.mark.slow
def test_a_resumed_simulation_hands_over_its_mechanism():
    class Counter:
        def __init__(self):
            self.bills = []

        def __call__(self, community, envelopes):
            return -community.demand_mw

        def learn(self, happened):
            self.bills.append(happened.bills.sum())

    simulation = Simulation(street(), mechanism=(counter := Counter()), horizon=4, engine="fast")
    first = simulation.step()
    resumed = pickle.loads(pickle.dumps(simulation))
    second = resumed.step()
    assert simulation.mechanism is counter and len(counter.bills) == 1
    assert resumed.mechanism.bills == [first.bills.sum(), second.bills.sum()]


def test_bids_move_the_price_of_the_auction_and_reach_a_function():
    simulation = Simulation(street(mechanism="double-auction"), engine="fast")
    steps = stepped(simulation, count=2)
    wanted_mw = all_it_has(simulation.observation)
    # The shop draws 2.4 kW. Only the barn asks less than it bids, and has more than enough, so its ask is the price.
    bids = {"shop": 150, "barn": 120, "farm": 180}
    alone = copy.deepcopy(simulation).step(wanted_mw, bids=bids | {"shop": 110})
    steps.append(happened := simulation.step(wanted_mw, bids=bids))
    assert happened.trades.to_numpy().tolist() == [["barn", "shop", pytest.approx(0.0024), 120, 0]]
    assert happened.bills.shop == pytest.approx(4 * 0.0024 * 120)
    assert alone.trades.empty and alone.bills.shop == pytest.approx(4 * 0.0024 * 200)
    steps.append(simulation.step(bids=pd.DataFrame({"ask_per_mwh": dict.fromkeys(NAMES, 99)})))
    steps.append(simulation.step())
    assert steps[-2].trades.price_per_mwh.tolist()[0] == 99
    assert_the_steps_show_the_result(steps, simulation.result())

    def at_its_own_price(community, envelopes):
        alone = community.operate(envelopes).schedule_mw
        return gridclear.Clearing(alone, prices_per_mwh=0 * alone + community.participants.rate)

    own = Simulation(street(), mechanism=at_its_own_price)
    with pytest.raises(InputError, match="cannot have the column battery_mw"):
        own.step(bids=pd.DataFrame({"battery_mw": IDLE}))
    with pytest.raises(InputError, match="raised AttributeError"):
        own.step(IDLE, bids=IDLE)
    assert own.step(IDLE, bids=pd.DataFrame({"rate": bids})).bills.shop == pytest.approx(4 * 0.003 * 150)


class Learner:
    """Raises its price by one each time that it is asked."""

    def __init__(self):
        self.sun = []

    def __call__(self, community, envelopes):
        self.sun.append(community.renewable_mw.iloc[0, 0])
        alone = community.operate(envelopes).schedule_mw
        return gridclear.Clearing(alone, prices_per_mwh=np.where(alone > 0, 40.0, 50.0 + len(self.sun)))


class Billed(Learner):
    def __init__(self):
        super().__init__()
        self.bills = []

    def learn(self, happened):
        self.bills.append(happened.bills.sum())


REMEMBERED = []


def remembering(community, envelopes):
    REMEMBERED.append(community.renewable_mw.iloc[0, 0])
    return community.operate(envelopes)


def eight_hours():
    """Return a case in which a seller has 0.1 MW of forecast sun, and half of that as the actual values."""
    forecast = pd.DataFrame({"one": 1.0}, pd.date_range("2026-06-01T10:00", periods=8, freq="h"))
    sites = [
        {"name": "seller", "bus": 5, "renewable_mw": 0.1, "renewable_profile": "one"},
        {"name": "buyer", "bus": 7, "demand_mw": 0.1},
    ]
    feeder = {"source": "feeder33", "load_scale": 0.3}
    tariff = {"buy_per_mwh": 100, "sell_per_mwh": 40}
    case = gridclear.Case(mechanism="double-auction", feeder=feeder, series=forecast, tariff=tariff, prosumers=sites)
    return case, forecast / 2


@pytest.mark.slow
def test_a_mechanism_with_state_is_resumed_with_it_or_not_at_all(tmp_path):
    # The buyer pays 51 to 58 for 0.1 MWh an hour, and the seller gets 40 for half of that.
    cost = 0.1 * sum(range(51, 59)) - 8 * 0.05 * 40
    case, actual = eight_hours()
    options = {"horizon": 1, "engine": "fast"}

    def stop(text):
        if text.startswith("4 of 8"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gridclear.simulate(case, actual, mechanism=Learner(), out=tmp_path / "out", progress=stop, **options)
    learner, said = Learner(), []
    result = gridclear.simulate(case, actual, mechanism=learner, out=tmp_path / "out", progress=said.append, **options)
    assert result.summary["participants_cost"] == pytest.approx(cost) == 27.6
    assert any("the mechanism has a state" in text for text in said)
    # The baseline asked a copy as it was at the start, once, at 51.
    assert learner.sun == [0.1] * 8
    assert result.summary["perfect_foresight_participants_cost"] == pytest.approx(0.8 * 51 - 16)

    simulation = Simulation(case, actual, mechanism=Learner(), **options)
    for _ in range(4):
        simulation.step()
    resumed = pickle.loads(pickle.dumps(simulation))
    while not resumed.done:
        resumed.step()
    assert resumed.result().summary == result.summary


@pytest.mark.slow
def test_a_function_that_looks_at_its_simulation_has_no_state_and_a_series_with_a_gap_is_refused():
    def watching(community, envelopes):
        return community.operate(envelopes) if simulation else None

    simulation = Simulation(street(), mechanism=watching, engine="fast")
    simulation.reset()
    while not simulation.done:
        simulation.step()
    assert simulation.result().summary["cost_of_forecast_errors"] == pytest.approx(0, abs=1e-9)
    with pytest.raises(InputError, match="gap of a day or more"):
        Simulation(street(series=series(3).drop(series(2).index[6:])))


@pytest.mark.slow
def test_a_mechanism_learns_its_realised_bills_and_one_that_cannot_be_copied_has_no_baseline():
    case, actual = eight_hours()
    billed = Billed()
    result = gridclear.simulate(case, actual, mechanism=billed, engine="fast")
    assert billed.bills == pytest.approx([0.1 * price - 2 for price in range(51, 59)])
    assert sum(billed.bills) == pytest.approx(result.summary["participants_cost"])

    locked = Learner()
    locked.lock = threading.Lock()
    REMEMBERED.clear()
    for mechanism, seen in ((remembering, REMEMBERED), (locked, locked.sun)):
        simulation = Simulation(case, actual, mechanism=mechanism, engine="fast")
        while not simulation.done:
            simulation.step()
        summary = simulation.result().summary
        assert set(seen) == {0.1} and summary["perfect_foresight_cost"] is None
        assert any("would train" in note for note in summary["notes"])
        with pytest.raises(InputError, match="cannot be saved with its state"):
            pickle.dumps(simulation)
