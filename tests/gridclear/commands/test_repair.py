import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import brentq

import gridclear
from gridclear import InputError
from tests import unbalanced, villages
from tests.feeders import meshed33, random_feeder, street_feeder
from tests.gridclear.support import FORMULA, MARKUP, command
from tests.opendss import models

pytestmark = pytest.mark.usefixtures("no_second_engine")

TIMES = pd.date_range("2026-06-01 12:00", periods=3, freq="30min")
RULES = ("least", "proportional")


def schedule_of(**sites):
    """From each participant's bus and kW."""
    rows = (
        {"time": TIMES, "participant": name, "bus": bus, "p_mw": np.divide(kw, 1e3)}
        for name, (bus, kw) in sites.items()
    )
    return pd.concat(map(pd.DataFrame, rows), ignore_index=True)


def street_day():
    """Safe, then too much export, then too much import."""
    return schedule_of(near=(3, [2, 20, -20]), far=(9, [2, 25, -35]), other=(6, [-1, -1, 1]))


def given_back(result, share=0.01):
    keys = [name for name in ("time", "participant", "bus", "phase") if name in result.changes]
    table = result.schedule.merge(result.changes[[*keys, "p_before_mw", "q_before_mvar"]], "left", on=keys)
    for now, before in (("p_mw", "p_before_mw"), ("q_mvar", "q_before_mvar")):
        table[now] += share * (table.pop(before) - table[now]).fillna(0)
    return table


def assert_least_and_safe(feeder, result, **options):
    options = {"engine": "fast"} | options
    assert result.verdict == gridclear.check(feeder, result.schedule, **options).verdict == "safe"
    broken = gridclear.check(feeder, given_back(result), **options).violations
    assert len(changes := result.changes) and set(broken.time) == set(changes.time)
    assert (changes.p_mw * changes.p_before_mw >= 0).all() and (changes.p_mw.abs() <= changes.p_before_mw.abs()).all()
    assert not any("everybody" in note or "could not" in note for note in result.summary["notes"])


def test_the_least_cut_is_at_the_far_end_and_as_large_as_pandapower_needs():
    net = street_feeder()
    result = gridclear.repair(net, street_day(), engine="fast")
    assert_least_and_safe(net, result)
    changes = result.changes
    assert (list(changes.participant), list(changes.time)) == (["far", "far"], list(TIMES[1:]))
    assert list(changes.limit) == [
        f"the {end} at bus 9" for end in ("upper voltage limit of 1.05 pu", "lower voltage limit of 0.95 pu")
    ]
    assert result.schedule.p_mw[result.schedule.time == TIMES[0]].tolist() == [0.002, 0.002, -0.001]

    def above(far_mw):
        return villages.solved(net, [(3, 0.02, 0), (6, -0.001, 0), (9, far_mw, 0)])[0].max() - 1.05

    assert changes.cut_mw[0] == pytest.approx(0.025 - brentq(above, 0, 0.025, xtol=1e-6), rel=0.01)
    assert result.summary["cut_mwh"] == pytest.approx(changes.cut_mw.sum() / 2)


def test_in_proportion_all_who_push_the_same_way_give_up_one_share():
    net = street_feeder()
    result = gridclear.repair(net, street_day(), rule="proportional", engine="fast")
    assert_least_and_safe(net, result)
    kept = result.changes.assign(kept=lambda rows: rows.p_mw / rows.p_before_mw)
    kept = kept.pivot(index="time", columns="participant", values="kept")
    assert list(kept) == ["far", "near"] and np.allclose(kept.far, kept.near)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "rule"), [(0, "least"), (1, "proportional"), (2, "least")])
def test_any_schedule_is_mended_with_nothing_to_spare(seed, rule):
    rng, net = np.random.default_rng(seed), meshed33() if seed == 0 else random_feeder(seed)
    buses = rng.choice(net.load.bus, 5, replace=False)
    sites = {f"site {bus}": (bus, rng.normal([4e3, -3e3, 0], [3e3, 2e3, 6e3])) for bus in buses}
    schedule = schedule_of(**sites).assign(q_mvar=lambda rows: 0.2 * rows.p_mw * rng.normal(size=len(rows)))
    result = gridclear.repair(net, schedule, rule=rule, load_scale=0.5, engine="fast")
    assert_least_and_safe(net, result, load_scale=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1.004, 1.01, 60])
def test_a_hair_too_much_and_far_too_much(factor):
    net = street_feeder()
    edge = 1000 * gridclear.repair(net, schedule_of(far=(9, [0, 30, 0])), engine="fast").schedule.p_mw.max()
    schedule = schedule_of(far=(9, [0, edge * factor, 0]))
    assert_least_and_safe(net, gridclear.repair(net, schedule, engine="fast"))


@pytest.mark.slow
def test_the_folder_passes_a_check_on_its_own_network_and_on_the_users(tmp_path):
    net, out = villages.village(), tmp_path / "mended"
    pp.to_json(net, feeder := str(tmp_path / "village.json"))
    villages.profiles().to_csv(profiles := tmp_path / "profiles.csv")
    rows = [
        pd.DataFrame({"time": villages.HOURS, "name": name, "bus": 5, "p_kw": 30 * villages.SUN})
        for name in (FORMULA, MARKUP)
    ]
    pd.concat(rows).to_csv(given := tmp_path / "given.csv", index=False)
    flags = ("--profiles", profiles, "--load-scale", 1.5)
    assert command("repair", feeder, given, *flags, "--out", out).exit_code == 0
    result = gridclear.load_result(out)
    assert set(result.changes.participant) == set(result.schedule.participant) == {FORMULA, MARKUP}
    assert MARKUP not in (report := (out / "report.html").read_text()) and "What was cut" in report
    for again in (
        gridclear.check(out / "network.json", out / "schedule.csv"),
        gridclear.check(feeder, out / "schedule.csv", profiles=profiles, load_scale=1.5),
    ):
        assert again.verdict == "safe" and np.allclose(again.voltages.vm_pu, result.voltages.vm_pu, atol=1e-9)


@pytest.mark.slow
def test_a_markets_outcome_is_mended_on_its_case_and_from_its_folder(tmp_path):
    outcome = gridclear.compare("rooftop15", engine="fast").regimes["unconstrained"]
    folder, schedule = outcome.save(tmp_path / "market"), outcome.schedule
    on_case = gridclear.repair("rooftop15", schedule[schedule.participant != "background"], out=tmp_path / "mended")
    from_folder = gridclear.repair(folder / "network.json", folder / "schedule.csv", engine="fast")
    assert_least_and_safe(folder / "network.json", from_folder)
    assert "background" not in set(from_folder.changes.participant)
    assert on_case.summary["cut_mwh"] == pytest.approx(from_folder.summary["cut_mwh"], rel=0.005)
    again = gridclear.check(tmp_path / "mended/network.json", tmp_path / "mended/schedule.csv", engine="fast")
    assert np.allclose(again.voltages.vm_pu, on_case.voltages.vm_pu, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("control", ["discrete", "continuous"])
def test_with_a_tap_controller(control):
    net = villages.village(control)
    schedule = schedule_of(near=(2, [60, 60, -20]), far=(5, [70, 5, -70]))
    assert_least_and_safe(net, gridclear.repair(net, schedule, engine="fast"))


@pytest.mark.slow
def test_what_the_feeder_breaks_by_itself_is_mended_where_a_cut_can_and_else_left_no_worse():
    net = street_feeder()
    # The feeder alone sags. A plant can lift it if the shop gives way; without the plant nothing can.
    schedule = schedule_of(plant=(9, [30, 0, 0]), shop=(8, [-40, -40, 0]))
    result = gridclear.repair(net, schedule, load_scale=8, engine="fast")
    assert result.verdict == "violations" and "mends what is left" in result.summary["headline"]
    assert set(result.violations.time) == set(TIMES[1:]) and result.summary["worsened_violations"] == 0
    assert set(result.changes.participant) == {"shop"} and result.changes.p_mw[0] < -0.01 < result.changes.p_mw[1]


@pytest.mark.slow
def test_a_site_with_no_supply_is_cut_whole():
    net = street_feeder()
    net.line.loc[7, "in_service"], net.load.loc[7, "in_service"] = False, False
    result = gridclear.repair(net, schedule_of(lost=(9, [1, 1, 0]), far=(8, [1, 40, 0])), engine="fast")
    assert_least_and_safe(net, result)
    assert result.changes.query("participant == 'lost'").p_mw.tolist() == [0, 0]


def test_a_safe_schedule_is_left_alone_and_bad_input_is_refused():
    net, schedule = street_feeder(), schedule_of(far=(9, [1, 2, 3]))
    result = gridclear.repair(net, schedule, engine="fast")
    assert result.changes.empty and result.schedule.p_mw.tolist() == schedule.p_mw.tolist()
    for words, arguments in (
        ("least, proportional", {"rule": "fair"}),
        ("v_max", {"v_max": 9}),
        ("needs a", {"schedule": None}),
    ):
        with pytest.raises(InputError, match=words):
            gridclear.repair(net, **{"schedule": schedule} | arguments)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_in_three_phases(rule, tmp_path):
    net = unbalanced.street()
    pp.create_asymmetric_load(net, 3, p_b_mw=0.002)
    rows = (("roof", 3, "a", [1, 14, 14]), ("car", 3, "b", [-1, -1, -11]), ("shop", 2, "abc", [3, 3, 3]))
    schedule = unbalanced.sites(*rows, times=TIMES)
    result = gridclear.repair(net, schedule, rule=rule, load_scale=0.5, out=tmp_path / "mended")
    assert_least_and_safe(net, result, load_scale=0.5)
    assert ("shop" in set(result.changes.participant)) == (rule == "proportional")
    again = gridclear.check(tmp_path / "mended/network.json", tmp_path / "mended/schedule.csv")
    assert np.allclose(again.phase_voltages.vm_pu, result.phase_voltages.vm_pu, atol=1e-9)
    limited = gridclear.repair(net, schedule, rule=rule, max_unbalance=0.5)
    assert_least_and_safe(net, limited, max_unbalance=0.5)


@pytest.mark.slow
@models.needs_engine
@pytest.mark.parametrize(
    ("text", "rows"),
    [
        (models.STREET, [("roof", "End", "b", [2, 40, 40]), ("car", "End", "a", [-1, -1, -30])]),
        (models.REGULATED, [("farm", "far", "a", [100, 4000, 3000])]),
    ],
    ids=["street", "regulated"],
)
def test_on_an_opendss_model(text, rows, tmp_path):
    master = models.write(tmp_path, text)
    assert_least_and_safe(master, gridclear.repair(master, unbalanced.sites(*rows, times=TIMES)))


@pytest.mark.slow
def test_a_cut_of_reactive_power_alone_is_not_reported_as_none(tmp_path):
    schedule = schedule_of(bank=(9, [0, 0, 0])).assign(q_mvar=[0, 0.15, 0])
    result = gridclear.repair(street_feeder(), schedule, engine="fast", out=tmp_path / "out")
    assert result.summary["cut_mvarh"] == pytest.approx(0.5 * (0.15 - result.schedule.q_mvar.max()))
    assert "Mvarh from 1 participant" in result.summary["headline"]
    assert (tmp_path / "out/report.html").read_text().count("Cut (kvarh)") == 3
