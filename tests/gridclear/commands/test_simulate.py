import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import gridclear
from cases.actuals import with_actuals
from cases.case import market_of
from gridclear import InputError
from gridclear.commands.simulation.foresight import against_foresight
from markets.devices import Batteries, Demand, Renewables
from markets.market import Method
from markets.participant import Participants
from markets.rolling import horizon
from markets.rolling.accounts import outcome_of
from markets.rolling.plans import BLANKS
from tests import villages
from tests.communities import clipped, nodal, participants, series, street
from tests.gridclear.support import command, files_in
from tests.opendss import models

pytestmark = pytest.mark.usefixtures("no_second_engine")

ROLLING = {
    "market's envelopes": {},
    "rule's envelopes": {"envelopes.rule": "equal"},
    "dispatch": {"mechanism": "dispatch"},
    "auction": {"mechanism": "double-auction"},
    "own problem": {"mechanism": nodal},
}


def erring(days, seed=0):
    actual, rng = series(days), np.random.default_rng(seed)
    actual[["sun", "homes", "own"]] *= rng.uniform(0.6, 1.4, (len(actual), 3))
    return actual


def rolled(case, actual, length):
    """Without the replay."""
    rolling = horizon.Horizon(market_of(case), market_of(with_actuals(case, actual)[0]), Method(), length)
    while rolling.done < rolling.total:
        rolling.step()
    return rolling


@pytest.mark.parametrize(
    ("planned", "demand", "sun", "stored", "expected"),
    [
        # Injection, battery and curtailment, for a battery of 2 MW and 4 MWh in an envelope of -3 to 5 MW.
        ({"battery_mw": -1}, 1, 4, 2, (2, -1, 0)),
        ({"battery_mw": -1}, 1, 9, 2, (5, -1, 2)),
        ({"battery_mw": 2}, 1, 5, 2, (5, 1, 0)),
        ({"battery_mw": 2}, 1, 8, 2, (5, 0, 2)),
        ({"battery_mw": -1, "p_mw": 1, "curtailed_mw": 1}, 1, 6, 2, (1, -1, 3)),
        ({"battery_mw": -1, "p_mw": 1, "curtailed_mw": 1}, 1, 2, 2, (0, -1, 0)),
        ({"battery_mw": -2}, 4, 0, 2, (-3, 1, 0)),
        ({"battery_mw": 0}, 6, 0, 0.5, (-5.5, 0.5, 0)),
        ({"battery_mw": -2}, 0, 0, 3.5, (-0.5, -0.5, 0)),
    ],
)
def test_an_interval_is_carried_out_as_worked_by_hand(planned, demand, sun, stored, expected):
    given = BLANKS | {"import_limit_mw": 3, "export_limit_mw": 5} | planned
    one = np.ones((1, 1))
    battery = Batteries(*np.array([[2.0], [4], [1]]), start_share=stored / 4)
    sites = Participants((Demand(one * demand), Renewables(one * sun, one[0] * sun), battery), (1, 1), 1.0)
    set_points = [np.zeros(1), np.zeros(1), one[0] * planned["battery_mw"]]
    powers = horizon.carry_out(sites, {name: one[0] * value for name, value in given.items()}, set_points)
    assert (sum(powers)[0], powers[2][0], sun - powers[1][0]) == pytest.approx(expected)
    assert 4 * battery.state_after(powers[2], 1.0)["start_share"][0] == pytest.approx(stored - expected[1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ROLLING)
def test_with_exact_forecasts_and_the_horizon_to_the_end_it_matches_a_run(name, monkeypatch):
    case = street().replace(ROLLING[name])
    ran, simulated = market_of(case).clear(Method()).figures, gridclear.simulate(case, series(), engine="fast")
    for key in ("cost", "participants_cost", "curtailed_mwh"):
        assert simulated.summary[key] == pytest.approx(ran[key], rel=1e-3)
    assert simulated.summary["perfect_foresight_cost"] == pytest.approx(ran["cost"], rel=1e-3)
    assert simulated.verdict == "safe" and simulated.summary["deviation_mwh"] < 1e-6
    # Also if every interval is cleared anew, which nothing here calls for.
    monkeypatch.setattr(horizon.Horizon, "_is_due", lambda *_: True)
    assert outcome_of(rolled(case, series(), 6), "").figures["cost"] == pytest.approx(ran["cost"], rel=1e-3)


@pytest.mark.slow
def test_a_start_near_the_last_plan_ends_where_the_whole_search_does(monkeypatch):
    case = street(2, tariff={"buy_per_mwh": "buy", "sell_per_mwh": 50, "loss_per_mwh": 100})
    case, near, plans = case.replace({"envelopes.export_cap_mw": 0.012}), horizon.plan_near, []
    monkeypatch.setattr(horizon, "plan_near", lambda *given: plans.append(near(*given)) or plans[-1])
    quick = outcome_of(rolled(case, erring(2), 4), "")
    monkeypatch.setattr(horizon, "plan_near", lambda *_: None)
    whole = outcome_of(rolled(case, erring(2), 4), "")
    assert len(plans) > 5 and all(plans)
    assert np.allclose(quick.tables["settlement"].cost_after, whole.tables["settlement"].cost_after, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ROLLING)
def test_it_cannot_see_the_future(name):
    case, actual = street().replace(ROLLING[name]), erring(1)
    other = pd.concat([actual[:3], erring(1, seed=1)[3:].assign(buy=900, sun=0.1)])
    first, second = (rolled(case, each, 4).so_far().columns for each in (actual, other))
    for column in first:
        # What is planned for an interval does not know even that interval.
        known = 4 if column in ("planned_mw", "export_limit_mw", "import_limit_mw", "price_per_mwh") else 3
        assert np.array_equal(first[column][:known], second[column][:known], equal_nan=True)
    assert not np.allclose(first["p_mw"][3], second["p_mw"][3])


@pytest.mark.slow
def test_batteries_carry_their_charge_over_midnight_and_errors_are_billed_at_the_tariff():
    actual = erring(2)
    result = gridclear.simulate(street(2, envelopes={"rule": "equal"}), actual, engine="fast")
    barn = result.devices.query("participant == 'barn'")
    assert np.allclose(np.diff(barn.stored_mwh, prepend=0.01), 4 * (0.9 * barn.charge_mw - barn.discharge_mw / 0.9))
    assert abs(barn.stored_mwh.iloc[5] - 0.01) > 0.002 and barn.stored_mwh.iloc[-1] == pytest.approx(0.01, abs=1e-6)
    trades, shop = result.trades.query("buyer == 'shop'"), result.settlement.iloc[0]
    rest_mw = 0.006 * actual.homes - trades.groupby("time").p_mw.sum().reindex(actual.index, fill_value=0)
    assert (rest_mw < 0).any() and shop.grid_cost == pytest.approx(4 * rest_mw @ actual.buy.where(rest_mw > 0, 50))
    assert result.summary["realised_cost"] > result.summary["perfect_foresight_cost"]
    inside = result.schedule.merge(result.envelopes)
    assert (inside.p_mw <= inside.export_limit_mw + 1e-9).all()


@pytest.mark.slow
def test_less_load_than_forecast_is_a_realised_violation_that_pandapower_confirms():
    case = street(series=series().assign(own=3.0))
    result = gridclear.simulate(case, series()[["own"]] * 0, mechanism="dispatch", engine="fast")
    noon = result.schedule[result.schedule.time == result.violations.time[0]]
    net = market_of(case).network.feeder.net
    net.load["scaling"] = 0.0
    highest = villages.solved(net, noon[["bus", "p_mw", "q_mvar"]].itertuples(index=False))[0].max()
    assert result.verdict == "violations" and result.violations.value[0] <= highest + 1e-6 > 1.051
    assert any("no actual values of sun, homes, buy" in note for note in result.summary["notes"])


@pytest.mark.slow
def test_a_dispatch_keeps_ramps_and_shiftable_energy_from_one_window_to_the_next():
    table = participants().assign(elastic_max_kw=[4, 0, 0], elastic_energy_kwh=[60, None, None])
    engine = pd.DataFrame(
        {"name": ["engine"], "bus": 2, "p_max_kw": 8, "cost_per_mwh": 215, "ramp_mw_per_hour": 0.0005}
    )
    rolling = rolled(street(2, mechanism="dispatch", participants=table, generators=engine), erring(2), 2).so_far()
    assert abs(np.diff(rolling.columns["generator_mw"][:, 3])).max() == pytest.approx(0.002, rel=1e-4)
    assert 4 * rolling.columns["elastic_mw"][:, 0].sum() == pytest.approx(0.06, rel=1e-4)


@pytest.mark.slow
def test_profiles_of_a_feeder_with_a_tap_controller_can_be_the_actual_values():
    feeder = {"source": villages.village("discrete"), "profiles": villages.profiles()}
    case = gridclear.Case(mechanism="double-auction", feeder=feeder, participants="generation", tariff=villages.TARIFF)
    actual = pd.DataFrame({"sgen.roof.p_mw": 0.006 * villages.SUN, "load.0.p_kw": 9.0}, villages.HOURS)
    result = gridclear.simulate(case, actual, horizon=4, engine="fast")
    assert result.devices.query("bus == 4").renewable_mw.tolist() == pytest.approx(0.006 * villages.SUN)
    own = result.schedule.query("participant == 'background'").pivot(index="time", columns="bus", values="p_mw")
    assert np.allclose(own[2], -0.009) and np.allclose(own[5], -villages.profiles()["load.3.p_mw"])


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", [None, clipped])
def test_a_stopped_simulation_goes_on_to_the_same_files(mechanism, tmp_path):
    def simulate(out, actual=erring(1), stop=None):  # noqa: B008
        said = []

        def progress(text):
            said.append(text)
            if text.startswith(f"{stop} of"):
                raise KeyboardInterrupt

        gridclear.simulate(street(), actual, horizon=12, mechanism=mechanism, engine="fast", out=out, progress=progress)
        return [text.split(",")[0] for text in said if "intervals" in text and "AC" not in text]

    with pytest.raises(KeyboardInterrupt):
        simulate(tmp_path / "stopped", stop=3)
    shutil.copytree(kept := tmp_path / "stopped.unfinished", tmp_path / "other.unfinished")
    with (kept / "journal.jsonl").open("a") as file:
        file.write("half a li")
    assert simulate(tmp_path / "stopped")[:2] == ["Resuming at 3 of 6 intervals", "4 of 6 intervals done"]
    assert not kept.exists() and simulate(tmp_path / "whole")[0] == "1 of 6 intervals done"
    assert files_in(tmp_path / "stopped") == files_in(tmp_path / "whole")
    assert simulate(tmp_path / "other", erring(1, seed=1))[0] == "1 of 6 intervals done"


@pytest.mark.slow
def test_what_cannot_be_simulated_says_why(tmp_path):
    case, exact = street(), series()
    (tmp_path / "taken.unfinished").mkdir()
    (tmp_path / "taken.unfinished/mine.txt").touch()
    for words, actual, options in (
        ("vpp-bargaining cannot be simulated: its plants bargain once", exact, {"mechanism": "vpp-bargaining"}),
        ("no row for 2026-06-01T20:00", exact[:-1], {}),
        ("its step is 60 min, but the case's is 240", exact.resample("h").ffill(), {}),
        ("did you mean homes", exact.rename(columns={"homes": "home"}), {}),
        ("name its columns like the case's series", exact[["sun"]].rename(columns={"sun": "wind"}), {}),
        ("row 2, column sun", exact.assign(sun=[0, None, 0, 0, 0, 0]), {}),
        ("with the values of actual: .* must not be negative", exact.assign(homes=-1.0), {}),
        ("it is in kW, which the forecast", exact.rename(columns={"homes": "homes (kW)"}), {}),
        ("above 0", exact, {"horizon": float("nan")}),
        ("must cover an interval of 4 h", exact, {"horizon": 1}),
        ("something else is there", exact, {"out": tmp_path / "taken"}),
    ):
        with pytest.raises(InputError, match=f"(?s){words}"):
            gridclear.simulate(case, actual, **options)


@pytest.mark.slow
def test_from_the_command_line_on_a_file_saved_another_way(tmp_path):
    folder = gridclear.init("rooftop15", tmp_path / "case")
    actual = pd.read_csv(folder / "series.csv").rename(columns=str.upper)
    actual.iloc[:, ::-1].to_csv(tmp_path / "actual.csv", sep=";", decimal=",", index=False)
    flags = ("--mechanism", "double-auction", "--horizon", 24, "--engine", "fast", "--out", tmp_path / "out")
    ran = command("simulate", folder, "--actual", tmp_path / "actual.csv", *flags)
    summary = gridclear.load_result(tmp_path / "out").summary
    assert ran.exit_code == 0 and "of 24 intervals done" in ran.stderr and "perfect foresight" in ran.stdout
    assert summary["realised_cost"] == pytest.approx(summary["perfect_foresight_cost"], rel=1e-3)


@pytest.mark.slow
@models.needs_engine
@pytest.mark.parametrize("mechanism", ["envelope-trading", "double-auction", nodal])
def test_on_the_phases_of_an_opendss_model(mechanism, tmp_path):
    table = participants().assign(bus="End", phase=list("abc"))
    case = street(mechanism=mechanism, feeder=str(models.write(tmp_path, models.STREET)), participants=table)
    result = gridclear.simulate(case, series().assign(sun=1.2 * series().sun), horizon=12)
    assert result.verdict == "safe" and result.summary["curtailed_mwh"] > 0
    highest_pu = result.phase_voltages.vm_pu.max()
    # The auction's battery feeds the grid only where it must, which raises the voltage less.
    assert highest_pu < 1.0501 and (highest_pu > 1.03 or mechanism == "double-auction")


def test_a_rule_that_would_decide_otherwise_later_matches_its_run_too():
    def spend_first(community, envelopes):
        wanted_mw = 0 * community.demand_mw
        wanted_mw.iloc[0] = 0.001
        return community.operate(envelopes, wanted_mw)

    market = market_of(case := street(mechanism=spend_first))
    simulated = outcome_of(rolled(case, series(), 6), "").figures
    assert simulated["participants_cost"] == pytest.approx(market.clear(Method()).figures["participants_cost"])


@pytest.mark.slow
def test_costs_that_could_mislead_are_explained():
    def notes(mechanism, actual):
        return " ".join(gridclear.simulate(street(mechanism=mechanism), actual, engine="fast").summary["notes"])

    def shuts_down_before_a_peak(community, envelopes):
        foresees_a_peak = community.demand_mw.shop.max() > 0.01
        return -community.demand_mw if foresees_a_peak else clipped(community, envelopes)

    assert "forecast tariff" in notes(nodal, series().assign(buy=3 * series().buy))
    assert "no lower bound" in notes(shuts_down_before_a_peak, series().assign(homes=[1, 1, 1, 1, 1, 2]))
    assert not notes(nodal, series())
    collapsing = series().assign(homes=[1, 1, 1, 1, 1, 99])
    result = gridclear.simulate(street(mechanism="dispatch"), collapsing, engine="fast")
    assert result.verdict == "unresolved" and "realised cost is unknown" in result.summary["headline"]


@pytest.mark.parametrize(
    ("realised", "words"), [(-6.0, "4.000 more than"), (-12.0, "2.000 less than"), (-10 + 1e-8, "the same as")]
)
def test_the_headline_sets_no_negative_cost_beside_earnings(realised, words):
    outcome = SimpleNamespace(figures={"realised_cost": realised, "perfect_foresight_cost": -10.0})
    assert against_foresight(outcome) == f" The total cost is {words} with perfect foresight."
