"""Tap controllers move the taps as pandapower's do, and markets are safe wherever they go."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl

import gridclear
from cases.case import market_of
from cases.feeders import load_feeder
from gridclear import Case, InputError
from netsim.envelopes import Envelopes
from netsim.schedule import site_index
from tests.villages import (
    HOURS,
    SUN,
    TARIFF,
    at_time,
    extremes_in_envelopes,
    profiles,
    solved,
    through_the_day,
    village,
    voltages_of,
)  # fmt: skip
from validation.search.envelopes import sample_envelopes

SWINGS = pd.DataFrame({"time": HOURS, "bus": 2, "p_mw": [-0.06, 0.07, 0.02, -0.03], "q_mvar": 0.0})
SITES = [
    {"name": "barn", "bus": 2, "renewable_kw": 120, "renewable_profile": "sun", "demand_kw": 20},
    {"name": "end", "bus": 5, "renewable_kw": 30, "renewable_profile": "sun", "battery_kw": 10, "battery_kwh": 40},
]


def case(net, mechanism="envelope-trading", table=None, **keys):
    feeder = {"source": net, "profiles": profiles() if table is None else table}
    keys = {"participants": SITES, "series": pd.DataFrame({"sun": SUN}, HOURS)} | keys
    return Case(mechanism=mechanism, feeder=feeder, tariff=TARIFF, **keys)


@pytest.mark.parametrize(
    ("control", "side", "engine"),
    [
        pytest.param("discrete", "hv", "pypsa", marks=pytest.mark.slow),
        ("discrete", "lv", "fast"),
        ("continuous", "hv", "fast"),
        pytest.param("continuous", "lv", "pypsa", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_taps_go_where_pandapower_takes_them(control, side, engine, tmp_path):
    net = village(control, tap_side=side)
    pp.to_json(net, str(tmp_path / "net.json"))
    result = gridclear.check(tmp_path / "net.json", SWINGS, profiles=profiles(), engine=engine, out=tmp_path / "out")
    voltages, taps = through_the_day(net, profiles(), SWINGS, control=True)
    assert np.ptp(taps) >= 2 and result.taps.tap_pos.to_numpy() == pytest.approx(taps, abs=1e-4)
    assert result.taps.tap_pos_before.to_numpy() == pytest.approx([0, *taps[:-1]], abs=1e-4)
    assert voltages_of(result) == pytest.approx(voltages, abs=1e-7)
    again = gridclear.check(tmp_path / "out/network.json", tmp_path / "out/schedule.csv", engine="fast")
    assert voltages_of(again) == pytest.approx(voltages, abs=1e-7)


def test_a_three_winding_transformer_is_controlled_too():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 10])
    pp.create_ext_grid(net, 0, vm_pu=1.04)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV")
    pp.create_load(net, 2, 5.0)
    DiscreteTapControl(net, 0, 0.99, 1.01, side="mv", element="trafo3w")
    result = gridclear.check(net, engine="fast")
    pp.runpp(net, numba=False, run_control=True)
    assert result.taps.tap_pos.tolist() == net.trafo3w.tap_pos.tolist() != [0]
    assert voltages_of(result)[0] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)


def test_frozen_controllers_leave_the_taps_and_say_so():
    result = gridclear.check(village("discrete"), SWINGS, profiles=profiles(), controllers="frozen", engine="fast")
    assert voltages_of(result) == pytest.approx(through_the_day(village(), profiles(), SWINGS)[0], abs=1e-7)
    assert "controller 0: controllers do not run; taps and set points stay as stored." in result.summary["notes"]
    assert "taps" not in result.tables


def test_a_controller_of_another_class_is_not_run():
    class Mine(DiscreteTapControl):
        def is_converged(self, net):
            raise AssertionError("its code was run")

    net = village()
    Mine(net, 0, 1.02, 1.04)
    assert "Not judged: what 1 controller would do" in gridclear.check(net, engine="fast").summary["headline"]


@pytest.mark.slow
def test_hunting_is_unresolved():
    net = village()
    DiscreteTapControl(net, 0, 0.998, 1.002)
    result = gridclear.check(net, SWINGS.iloc[:2].assign(p_mw=[-0.008, 0.016]), engine="fast")
    assert result.summary["headline"].startswith("Unresolved: a tap controller of the feeder hunts in 1 of 2 intervals")
    with pytest.raises(pp.ControllerNotConverged):
        solved(net, [(2, 0.016, 0)], control=True)
    limit_mw = pd.DataFrame(0.045, HOURS[:1], site_index(["barn"], [2]))
    assert sample_envelopes(load_feeder(net), Envelopes(0 * limit_mw + 0.008, limit_mw)).status == "unresolved"


@pytest.mark.slow
def test_a_check_says_what_breaks_before_the_taps_react_and_a_market_is_judged_by_it(tmp_path):
    net, jump = village("discrete"), SWINGS.assign(p_mw=[-0.085, 0.085, 0.085, 0.085])
    result = gridclear.check(net, jump, engine="fast")
    assert result.verdict == "safe" and any(
        "Until they do, a limit is broken in 1" in n for n in result.summary["notes"]
    )
    sites = [
        {
            "name": "barn",
            "bus": 2,
            "renewable_kw": 110,
            "renewable_profile": "day",
            "demand_kw": 25,
            "demand_profile": "dawn",
        }
    ]
    series = pd.DataFrame({"day": [0, 1, 1, 1], "dawn": [1, 0, 0, 0]}, HOURS)
    compared = gridclear.compare(
        case(net, "dispatch", participants=sites, series=series), engine="fast", out=tmp_path / "out"
    )
    free = compared.regimes["unconstrained"]
    assert compared.verdict == "safe" and free.verdict == "violations" and free.violations.before_taps.any()
    assert "before the taps react" in free.summary["headline"]
    highest_pu, (level,) = free.violations.query("kind == 'overvoltage'").value.max(), free.summary["low_voltage"]
    assert level["v_max_volts"] == pytest.approx(highest_pu * 400 / 3**0.5)
    assert highest_pu > free.voltages.vm_pu.max() + 0.005
    folder = tmp_path / "out/unconstrained"
    again = gridclear.check(folder / "network.json", folder / "schedule.csv", engine="fast")
    assert again.violations.value.to_numpy() == pytest.approx(free.violations.value.to_numpy())


@pytest.mark.slow
def test_the_judge_refutes_envelopes_that_are_safe_only_at_the_stored_tap():
    frozen = gridclear.envelopes(case(village()), rule="equal", engine="fast").envelopes
    limits = [
        frozen.pivot(index="time", columns=["participant", "bus"], values=f"{way}_limit_mw")
        for way in ("import", "export")
    ]
    found = extremes_in_envelopes(village("discrete"), profiles(), frozen, control=True)
    verdict = sample_envelopes(market_of(case(village("discrete"))).network.feeder, Envelopes(*limits))
    assert verdict.status == "violations" and found.v_max_pu.max() > 1.06
    assert verdict.figures["v_max_pu"] == pytest.approx(found.v_max_pu.max(), abs=1e-5)
    assert verdict.figures["v_min_pu"] == pytest.approx(found.v_min_pu.min(), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("control", "solve"),
    [
        ("discrete", "central"),
        pytest.param("discrete", "distributed", marks=pytest.mark.slow),
        pytest.param("continuous", "central", marks=pytest.mark.slow),
    ],
)
def test_envelopes_hold_on_every_path_of_the_taps(control, solve):
    net = village(control)
    result = gridclear.run(case(net), solve=solve, engine="fast")
    found = extremes_in_envelopes(net, profiles(), result.envelopes, control=True)
    assert result.verdict == "safe" and result.taps.tap_pos.nunique() > 1
    assert found.v_min_pu.min() > 0.9499 and found.v_max_pu.max() < 1.0501 and found.loading_percent.max() < 100.1
    assert result.envelopes.groupby("time").export_limit_mw.sum().iloc[1:3].min() > 0.04


@pytest.mark.slow
def test_a_dispatch_is_safe_before_the_taps_react_and_after():
    net = village("discrete")
    result = gridclear.run(case(net, "dispatch"), engine="fast")
    schedule = result.schedule.query("participant != 'background'")
    for time, row in profiles().iterrows():
        at_time(net, row)
        for control in (False, True):
            vm_pu, loading = solved(
                net, schedule[schedule.time == time][["bus", "p_mw", "q_mvar"]].itertuples(False), control
            )
            assert vm_pu.between(0.9499, 1.0501).all() and loading < 100.1
    assert result.verdict == "safe" and result.taps.tap_pos.nunique() > 1


@pytest.mark.slow
def test_noon_may_not_leave_the_tap_where_it_harms_the_evening():
    net, table = village(), profiles(evening_kw=6.0).assign(**{"load.3.p_mw": [0.003, 0.001, 0.002, 0.034]})
    DiscreteTapControl(net, 0, 0.96, 1.01)
    result = gridclear.run(case(net, table=table, participants=[SITES[0] | {"demand_kw": 0}]), engine="fast")
    alone = through_the_day(net, table, control=True)[0]
    found = extremes_in_envelopes(net, table, result.envelopes, control=True)
    assert alone[-1].min() < 0.95 and found.v_min_pu.iloc[-1] == pytest.approx(alone[-1].min(), abs=1e-5)
    assert result.summary["worsened_violations"] == 0 and result.envelopes.export_limit_mw.iloc[1] > 0.02


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: setattr(net.controller.object[0], "element_index", 7), "it controls trafo 7, which is not in"),
        (lambda net: setattr(net.controller.object[0], "vm_lower_pu", 1.2), "needs vm_lower_pu below vm_upper_pu"),
        (lambda net: setattr(net.controller.object[0], "side", "mv"), "its side must be one of hv, lv"),
        (lambda net: net.update(trafo=net.trafo.assign(tap_max=np.nan)), "needs a tap_min, a tap_max"),
        (lambda net: DiscreteTapControl(net, 0, 0.9, 1.1), "has another tap controller already"),
    ],
)
def test_an_unusable_controller_is_refused_by_name(change, message):
    change(net := village("discrete"))
    with pytest.raises(InputError, match=rf"controller \d: .*{message}"):
        gridclear.check(net)


def test_a_tap_cannot_have_two_masters_and_one_with_no_effect_gets_a_note():
    with pytest.raises(InputError, match="both a controller and a profile"):
        gridclear.check(village("discrete"), profiles=pd.DataFrame({"trafo.0.tap_pos": 1}, HOURS))
    notes = gridclear.check(village("discrete", tap_changer_type=None), engine="fast").summary["notes"]
    assert any("controller 0 does nothing, as in pandapower, because the tap_changer_type" in note for note in notes)


@pytest.mark.slow
def test_parallel_transformers_must_move_together_for_a_market():
    net = village("discrete")
    net.trafo.loc[1] = net.trafo.loc[0]
    net.trafo = net.trafo.astype(village().trafo.dtypes)
    with pytest.raises(InputError, match="the taps of the parallel trafo 0 and trafo 1 move apart"):
        gridclear.run(case(net))
    DiscreteTapControl(net, 1, 0.992, 1.008)
    assert gridclear.envelopes(case(net), rule="equal", engine="fast").verdict == "safe"


def two_days():
    """The first day leaves the tap low, where the second day's first load meets it."""
    times = pd.date_range("2026-06-01", periods=8, freq="6h")
    table = pd.DataFrame({"ext_grid.0.vm_pu": [1, 1, 1.02, 1.012, 1.012, 1, 1, 1], "load.3.p_kw": 1.0}, times)
    table.loc[times[4], "load.3.p_kw"] = 27.0
    net = village()
    net.sgen["p_mw"] = 0.0
    DiscreteTapControl(net, 0, 0.985, 1.015)
    return net, table


@pytest.mark.slow
def test_a_day_starts_with_the_taps_that_the_day_before_left():
    net, table = two_days()
    voltages, taps = through_the_day(net, table, control=True)
    assert taps[3] == taps[4] == 1
    study = case(net, "dispatch", table, series=None, participants=[{"name": "idle", "bus": 2}])
    for result in (
        gridclear.check(net, profiles=table, days="2026-06-02", engine="fast"),
        gridclear.check(study.replace({"day": "2026-06-02"}), engine="fast"),
        gridclear.run(study.replace({"day": "2026-06-02"}), engine="fast"),
    ):
        assert voltages_of(result) == pytest.approx(voltages[4:], abs=1e-7)


@pytest.mark.slow
def test_days_left_out_between_others_stand_in_the_headline():
    net, table = two_days()
    table = pd.concat([table, table.shift(2, "D")])
    result = gridclear.check(net, profiles=table, days="2026-06-01,2026-06-03", engine="fast")
    assert "how the taps move on the days left out" in result.summary["headline"]


@pytest.mark.slow
def test_a_region_does_not_depend_on_the_size_of_its_plant():
    def absorbed(plant_kw):
        user = {"name": "barn", "bus": 2, "renewable_kw": plant_kw, "elastic_max_kw": 5, "disutility_quadratic": 1e3}
        study = case(village("continuous"), "energy-sharing", participants=[user])
        result = gridclear.region(study, time=HOURS[1], engine="fast", samples=30)
        assert result.verdict == "safe"
        return result.region.ranges.to_numpy().max()

    assert absorbed(1) == pytest.approx(absorbed(150), rel=1e-3)


def test_earlier_days_are_followed_for_a_schedule_with_phases_too():
    net, table = two_days()
    roof = pd.DataFrame({"time": table.index, "bus": 2, "phase": "a", "p_kw": 1.0})
    result = gridclear.check(net, roof, profiles=table, days="2026-06-02", zero_sequence="typical")
    assert result.taps.tap_pos_before.iloc[0] == 1
