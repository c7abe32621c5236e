import copy

import pandapower as pp
import pandas as pd
import pytest

import gridclear
from gridclear.contents.figure_labels import numbers_of
from tests.gridclear.support import FORMULA, command, street_schedule


def test_figures_match_pandapower(street, checked):
    net = copy.deepcopy(street)
    pp.create_sgens(net, [9, 8, 7, 6], 0.03)
    pp.runpp(net, numba=False)
    last = checked.voltages[checked.voltages.time == "2026-06-01 11:00"]
    assert last.vm_pu.to_numpy() == pytest.approx(net.res_bus.vm_pu.loc[last.bus], abs=1e-6)
    assert checked.summary["max_loading_percent"] == pytest.approx(net.res_line.loading_percent.max(), rel=1e-4)
    assert checked.verdict == "violations"
    assert f"overvoltage of bus 9 at 2026-06-01T11:00, {net.res_bus.vm_pu.max():.4f} pu" in checked.summary["headline"]


def test_check_on_a_result_folder_repeats_it(checked, checked_folder):
    again = gridclear.check(checked_folder / "network.json", checked_folder / "schedule.csv")
    assert numbers_of(again.summary) == pytest.approx(numbers_of(checked.summary), abs=1e-7)
    assert again.violations.contributors.tolist() == checked.violations.contributors.tolist()


def test_options_reach_the_verdict_and_the_folder(street, tmp_path):
    ratings = pd.DataFrame({"from_bus": [8], "to_bus": [9], "rating_mva": [0.001]})
    options = {"load_scale": 0.5, "v_slack": 1.0, "v_min": 0.9, "v_max": 1.005, "v_tolerance": 0.01, "engine": "fast"}
    schedule = street_schedule(0.002).replace(FORMULA, "background")
    first = gridclear.check(street, schedule, ratings=ratings, out=tmp_path / "out", **options)
    assert 1.005 < first.summary["v_max_pu"] < 1.015
    assert set(first.violations.element) == {"line 7 (8-9)"}
    # The schedule's own background adds to the feeder's.
    assert first.schedule.query("bus == 9").p_mw.tolist() == pytest.approx([-0.0005, 0.0005, 0.0015])
    again = gridclear.check(tmp_path / "out/network.json", tmp_path / "out/schedule.csv", engine="fast")
    assert numbers_of(again.summary) == pytest.approx(numbers_of(first.summary), abs=1e-7)


@pytest.mark.parametrize(
    "option",
    [{"load_scale": float("nan")}, {"load_scale": -1}, {"v_max": 105}, {"v_min": "0.9"}, {"v_tolerance": 0.5},
     {"loading_tolerance": float("inf")}, {"engine": "quick"}],
)  # fmt: skip
def test_unusable_options_are_refused_by_name(street, option):
    with pytest.raises(gridclear.InputError, match=next(iter(option))):
        gridclear.check(street, street_schedule(0.001), **option)


@pytest.mark.parametrize(
    ("scale", "status", "words"),
    [
        (0.3, 0, ["Safe: feeder33 stays within its voltage limits (no branch is rated)", "not checked: 32 of 32"]),
        (1, 1, ["as it does with no schedule", "the feeder's own", "there without the schedule"]),
        (9, 3, ["Unresolved: the power flow on feeder33 has no trustworthy answer in 1 of 1 interval"]),
    ],
)
def test_exit_status_follows_the_verdict(tmp_path, scale, status, words):
    (tmp_path / "s.csv").write_text("time,bus,p_kw\n2026-06-01 12:00,18,10\n")
    arguments = ("--load-scale", scale, "--engine", "fast", "--out", tmp_path / "out")
    done = command("check", "feeder33", tmp_path / "s.csv", *arguments)
    assert done.exit_code == status
    assert [text for text in words if text not in done.output] == []
    assert gridclear.load_result(tmp_path / "out").schedule.p_mw.sum() == pytest.approx(0.01 - 3.715 * scale)


def test_own_generation_that_never_varies_is_pointed_out(street):
    net = copy.deepcopy(street)
    pp.create_sgen(net, 5, 0.004, scaling=0.5)
    notes = gridclear.check(net, street_schedule(0.001)).summary["notes"]
    assert any("static generators give 0.002 MW in every interval" in note for note in notes)


@pytest.mark.parametrize("own", [True, False, None])
def test_a_results_network_says_when_its_loads_are_missing(checked_folder, own):
    schedule = {True: checked_folder / "schedule.csv", False: street_schedule(0.001), None: None}[own]
    headline = gridclear.check(checked_folder / "network.json", schedule, engine="fast").summary["headline"]
    assert ("Not judged: the feeder's own loads" in headline) == (not own)


def test_a_result_folder_is_refused_with_the_command_that_judges_it(checked_folder):
    with pytest.raises(gridclear.InputError, match="is a result folder") as refusal:
        gridclear.check(checked_folder)
    assert str(refusal.value).endswith(f"check {checked_folder / 'network.json'} {checked_folder / 'schedule.csv'}")
