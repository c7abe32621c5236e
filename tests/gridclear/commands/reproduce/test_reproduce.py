"""The machinery of `reproduce`, the whole command, and that its studies' tests can fail."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gridclear
from gridclear.commands.reproduce import command as reproducing
from gridclear.commands.reproduce import (
    energy_sharing,
    flexibility_trading,
    microgrid_bargaining,
    vpp_bargaining,
)
from gridclear.commands.reproduce.rows import Row, falls, rises, within
from gridclear.commands.reproduce.runner import Paper, StudyRunner
from gridclear.judging.judge import silent
from gridclear.results.result import Result
from netsim.errors import ConvergenceError
from tests.gridclear.support import FORMULA, MARKUP, command
from tests.markets import acceptance

ROW = Row("Losses", "2 to 1", "5 to 4", "They fall.", True)


def outcome(verdict="safe", regime="envelopes", model="ac"):
    summary = {"name": "street", "regime": regime, "verdict": verdict, "headline": "", "settings": {"model": model}}
    return Result(summary | {"v_min_pu": 0.97, "v_max_pu": 1.01, "max_loading_percent": None}, {}, {}, {})


def yielding(rows, _):
    for row in rows:
        if isinstance(row, Exception):
            raise row
        yield row


@pytest.fixture
def only(monkeypatch):
    """Makes each list of rows a study of the only paper."""

    def install(*studies):
        named = {f"Study {number}": partial(yielding, rows) for number, rows in enumerate(studies)}
        monkeypatch.setattr(reproducing, "PAPERS", {"toy": Paper("A toy", named)})

    return install


def kinds(study):
    return [row.kind for row in study(None)]


def test_a_kind_follows_from_the_test_and_a_cause_shows_only_with_a_difference():
    assert (ROW.kind, replace(ROW, papers_inputs=True).kind) == ("same effect", "reproduced")
    assert replace(ROW, papers_inputs=True, direction_only=True).kind == "same direction"
    thin = replace(ROW, thin="Two points.")
    assert (thin.kind, thin.why, replace(thin, passed=False).kind) == ("thin evidence", "Two points.", "differs")
    assert replace(ROW, comparable=False).kind == "not comparable"
    assert replace(ROW, cause="Because.").why == ""
    assert replace(ROW, arranged="a weak line.").why == "Arranged: a weak line."
    failed = replace(ROW, passed=False, papers_inputs=True)
    assert (failed.kind, failed.unexplained, failed.why) == ("differs", True, "No cause is known.")
    assert not replace(failed, cause="Because.").unexplained


def test_rounding_and_missing_values_are_no_effect():
    assert falls(3, 2, -1)
    assert rises(-2, -1)
    assert not any([falls(1, 1 - 1e-9), falls(0, 0), falls(3, 1, 2), rises(1, np.nan), within(np.nan, 1, 9)])


@pytest.mark.parametrize(
    ("rows", "status", "verdict"),
    [
        ([replace(ROW, passed=False, cause="Because.")], 0, "safe"),
        (
            [replace(ROW, outcomes=(outcome("violations", "unconstrained"), outcome("violations", model="dc")))],
            0,
            "safe",
        ),
        ([replace(ROW, passed=False)], 1, "safe"),
        ([replace(ROW, outcomes=(outcome("violations"),))], 1, "violations"),
        ([replace(ROW, outcomes=(outcome("unresolved"),))], 3, "unresolved"),
        ([replace(ROW, passed=False), ConvergenceError("no end")], 3, "unresolved"),
    ],
)
def test_the_exit_status(only, rows, status, verdict):
    only(rows, [replace(ROW, outcomes=(outcome(),))])
    assert command("reproduce").exit_code == status
    assert gridclear.reproduce().verdict == verdict


def test_a_failed_study_keeps_its_rows_and_the_next_one_runs(only):
    only([ROW, ConvergenceError("no end")], [ROW])
    studies = gridclear.reproduce("toy").studies
    assert list(studies.kind) == ["same effect", "not computed", "same effect"]
    assert studies.why[1] == "no end"


def test_with_nothing_replayed_nothing_is_called_safe(only):
    only([ROW])
    assert gridclear.reproduce().verdict == "unresolved"


def test_the_table_fits_the_terminal_and_the_folder_loads_back(only, tmp_path):
    shared = outcome()
    long = replace(ROW, figure="word " * 30, passed=False, cause="reason " * 40, outcomes=(shared,))
    only([long, replace(ROW, paper=FORMULA, ours=MARKUP, outcomes=(outcome("violations", "grid_only"), shared)), ROW])
    ran = command("reproduce", "toy", "--out", tmp_path / "out")
    assert ran.exit_code == 0
    assert max(map(len, ran.stdout.splitlines()[:-1])) <= 80
    assert (ran.stdout.count("word"), ran.stdout.count("reason")) == (30, 40)
    assert all(words in ran.stdout for words in ("same effect", "violations"))
    assert "Study 1 of 1" in ran.stderr
    loaded, fresh = gridclear.load_result(tmp_path / "out"), gridclear.reproduce("toy")
    assert loaded.summary == fresh.summary
    assert loaded.studies.equals(fresh.studies)
    assert list(loaded.studies.outcomes) == ["1", "2, 1", ""]
    assert list(loaded.studies.ac_verdicts) == ["safe", "violations then safe", ""]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "They fall." in page
    assert MARKUP not in page


def test_bad_input_is_refused_before_any_study(only, tmp_path):
    only([AssertionError("a study ran")])
    (tmp_path / "mine.txt").touch()
    for arguments, words in (
        (["tyo"], "choose from toy"),
        (["--out", tmp_path], "mine.txt"),
        (["--engine", "x"], "fast"),
    ):
        ran = command("reproduce", *arguments)
        assert (ran.exit_code, words in ran.stderr) == (2, True)


@pytest.mark.slow
def test_the_whole_command_computes_every_study_and_reads_no_shadowing_folder(tmp_path, monkeypatch):
    (tmp_path / "sharing200").mkdir()
    (tmp_path / "sharing200" / "case.toml").write_text("not a case")
    monkeypatch.chdir(tmp_path)
    ran = command("reproduce", "--engine", "fast", "--out", tmp_path / "out")
    assert ran.exit_code == 0, ran.stdout
    result = gridclear.load_result(tmp_path / "out")
    studies = result.studies
    assert (result.verdict, studies.paper.nunique(), result.summary["kinds"]["not computed"]) == ("safe", 5, 0)

    def rows(words):
        return studies[studies.figure.str.contains(words)]

    assert list(rows("Elastic demands").kind) == ["reproduced"]
    assert list(rows("Rise in total disutility.*50 kW").kind) == ["differs"]
    assert list(rows("disutility under central dispatch").kind) == ["same direction"] * 2
    assert "2 with only the direction tested" in result.summary["headline"]
    (thin,) = rows("five values of a").itertuples()
    assert (thin.kind, "rests on 2 points" in thin.why) == ("thin evidence", True)
    claims = rows("against the central optimum").query("paper == 'envelope-trading'").in_paper
    assert list(claims.str.startswith("a claim, not a result")) == [True, True]


def test_table_one_differs_if_either_way_of_solving_does():
    def run(_, solve):
        users = pd.DataFrame({"bus": [1, 2], "elastic_mw": [3.5e-4, 3.5e-4 if solve == "central" else 3.6e-4]})
        return SimpleNamespace(users=users, facts={"settings": {"model": "ac"}})

    assert [row.unexplained for row in energy_sharing.two_groups(SimpleNamespace(run=run))] == [True]


@pytest.mark.slow
def test_misreporting_agrees_with_the_closed_form(monkeypatch):
    runner = SimpleNamespace(run=lambda *_: outcome(), progress=silent)
    factors = np.array([1, 1.4, 1.6, 1.8])
    monkeypatch.setattr(energy_sharing, "MISREPORTS", factors)
    rows = list(energy_sharing.misreporting(runner))
    for central, row, most_kw in zip(rows[::3], rows[1::3], (0.35, 0.5), strict=True):
        # The two demands add up to 0.7 kW, and their reported marginal disutilities are equal unless a limit binds.
        demand_kw = np.minimum((1.56 - 0.42 * factors) / (0.6 * factors + 1.2), most_kw)
        price = -factors * (0.6 * demand_kw + 0.42) if most_kw == 0.35 else -(1.2 * (0.7 - demand_kw) + 0.72)
        cost = 0.3 * demand_kw**2 + 0.42 * demand_kw + price * (demand_kw - 0.25)
        assert float(row.ours) == factors[cost.argmin()]
        assert float(re.search(r"pays (\S+)", row.why)[1]) == pytest.approx(cost.min(), abs=1e-4)
        own, others = 0.3 * demand_kw**2 + 0.42 * demand_kw, 0.6 * (0.7 - demand_kw) ** 2 + 0.72 * (0.7 - demand_kw)
        quoted = [float(each) for each in re.findall(r"[\d.]+", central.ours)]
        best = own.argmin()
        assert quoted == pytest.approx([*own[[0, best]], *others[[0, best]], factors[best]], abs=1e-3)


def test_the_printed_bargains_and_a_wrong_settlement(monkeypatch):
    assert kinds(vpp_bargaining.factors) == ["reproduced"]
    general, symmetric = vpp_bargaining.printed_bargains(None)
    assert (general.ours, symmetric.ours) == ("16.28, 43.16, 44.45", "34.63, 34.63, 34.63")
    assert (general.kind, general.unexplained) == ("differs", False)
    for paper in (microgrid_bargaining, flexibility_trading):
        assert kinds(paper.printed_bargain) == ["reproduced"]
        monkeypatch.setattr(paper, "bargained_savings", lambda gain, _: np.asarray(gain))
        assert kinds(paper.printed_bargain) == ["differs"]


@pytest.mark.slow
def test_the_rows_on_network_constraints_fail_where_no_limit_binds(monkeypatch):
    monkeypatch.setattr(microgrid_bargaining, "CASE", Path(acceptance.__file__).with_name("microgrids2"))
    monkeypatch.setattr(microgrid_bargaining, "RAISED_FLOOR_PU", 0.8)
    runner = StudyRunner("fast", silent)
    rows = [*microgrid_bargaining.three_cases(runner), *microgrid_bargaining.reactive_support(runner)]
    assert [row.kind for row in rows] == ["differs"] * 5


def test_a_known_cause_does_not_cover_a_fit_with_the_wrong_skew(monkeypatch):
    load, *skewed = microgrid_bargaining.fits(None)
    assert load.kind == "reproduced"
    assert not any(row.unexplained for row in skewed)
    (mean, variance, skewness), printed = microgrid_bargaining.ERRORS["PV"]
    errors = microgrid_bargaining._skew_normal_errors(mean, variance, skewness)
    assert stats.kurtosis(errors) == pytest.approx(0.5098, abs=0.05)
    monkeypatch.setattr(microgrid_bargaining, "ERRORS", {"PV": ((mean, variance, -skewness), printed)})
    assert [row.unexplained for row in microgrid_bargaining.fits(None)] == [True]
