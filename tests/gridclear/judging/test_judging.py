from dataclasses import replace

import pandas as pd
import pytest

import gridclear
from gridclear.cli.terminal import show_figures
from gridclear.judging.headlines import comparison_headline, refuted_claims
from netsim.allocation import RULES
from tests.gridclear.support import command, strict_json


def test_unsafe_envelopes_fail_a_safe_schedule(made_up):
    result = made_up[2]
    assert (result.summary["verdict"], result.summary["envelope_verdict"]) == ("safe", "violations")
    assert result.verdict == "violations"
    assert result.summary["headline"].startswith("Violations: the schedule is within the limits, but")
    assert set(result.envelope_violations.kind) == {"overvoltage"}


def test_a_refuted_claim_and_every_note_reach_terminal_summary_and_report(made_up, monkeypatch, tmp_path):
    result = made_up[2]
    monkeypatch.setattr(gridclear, "run", lambda *_, **__: result)
    done, folder = command("run", "any"), result.save(tmp_path)
    refuted = "The socp model claimed a highest voltage of 1.0500 pu, inside the limits. The AC power flow refutes it"
    assert done.exit_code == 1
    assert refuted in done.stdout
    assert "Inside the envelopes:\n- overvoltage of bus 9" in done.stdout
    for text in (refuted, "feeder note", "reader note", "market note"):
        assert text in done.stderr
        assert text in " ".join(strict_json(folder / "summary.json")["notes"])
        assert text in (folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("kind", "claimed", "refuted"),
    [
        ("overvoltage", {"v_max_pu": 1.05001}, True),
        ("overvoltage", {"v_max_pu": 1.06, "v_min_pu": 0.96}, False),
        ("undervoltage", {"v_min_pu": 0.95}, True),
        ("undervoltage", {"v_min_pu": 0.94}, False),
        ("overload", {"max_loading_percent": 100}, True),
        ("overload", {"max_loading_percent": 120}, False),
    ],
)
def test_only_a_claim_of_safety_is_refuted(made_up, kind, claimed, refuted):
    summary = made_up[2].summary | {"claimed": claimed}
    sentences = refuted_claims(summary, made_up[0].feeder, pd.DataFrame({"kind": [kind]}), summary, "")
    assert len(sentences) == refuted


def test_a_mechanisms_figures_and_tables_are_kept_but_cannot_replace_the_replays(made_up, tmp_path):
    loaded = gridclear.load_result(made_up[2].save(tmp_path))
    assert loaded.summary["v_max_pu"] == loaded.voltages.vm_pu.max()
    assert (loaded.summary["reserve_mwh"], loaded.summary["gap"]) == (0.75, None)
    assert loaded.reserves.reserve_mw.tolist() == [0.5] * 3
    assert loaded.settlement.columns[0] == "participant"


def test_a_comparison_takes_the_verdict_of_the_judged_regimes_alone(made_up, tmp_path):
    judge, outcome, unsafe = made_up
    safe = judge.result(
        replace(outcome, regime="careful", envelopes=None, figures={"participants_cost": 5.5}, notes=())
    )
    assert judge.comparison([safe, unsafe], [safe, unsafe]).verdict == "violations"
    both = judge.comparison([unsafe, safe], [safe])
    assert both.verdict == "safe"
    assert "pay 5.500, which is 1.500 more than under made_up (violations). Low voltage" in both.summary["headline"]
    assert {"feeder note", "made_up: market note"} < set(both.summary["notes"])
    (both.save(tmp_path) / "careful" / "mine.txt").touch()
    with pytest.raises(gridclear.InputError, match=r"holds careful/mine\.txt"):
        both.save(tmp_path)


@pytest.mark.parametrize(
    ("cost", "other", "words"),
    [
        (-10, -14, "earn 10, which is 4 less than"),
        (-10, 5, "earn 10, which is 15 more than"),
        (10, 14, "pay 10, which is 4 less than"),
        (10, 10, "pay 10, which is the same as"),
    ],
)
def test_the_headline_compares_costs_and_earnings_the_right_way_round(made_up, cost, other, words):
    safe = made_up[2].summary | {"envelope_verdict": "safe"}
    assert words in comparison_headline(
        {"a": safe | {"participants_cost": other}, "b": safe | {"participants_cost": cost}}, ["b"]
    )


def test_a_comparison_has_a_line_for_each_regime_and_fits_eighty_characters_with_every_digit(made_up, monkeypatch):
    judge, _, result = made_up
    summaries = [
        result.summary | {"regime": rule, "participants_cost": -123456.78, "curtailed_mwh": 0.0123} for rule in RULES
    ]
    results = [gridclear.Result(summary, result.tables.stored, {}, {}) for summary in summaries]
    monkeypatch.setattr(gridclear, "compare", lambda *_, **__: judge.comparison(results, results))
    table = command("compare", "any").stdout.partition("\n\n")[0]
    assert max(map(len, table.splitlines())) <= 80
    assert table.count("-123,456.78") == table.count("violations") == 5
    assert "…" not in table and len(table.rpartition("─")[2].split("\n")) == 1 + 5
    assert table.count(" 12.3 ") == 5 and "(kWh)" in table


def test_columns_that_do_not_fit_go_on_in_a_further_table_with_their_labels(capsys):
    show_figures(["case", *"abcdefgh"], [["Cost", *["-1,234,567.89"] * 8]])
    printed = capsys.readouterr().out
    assert printed.count("-1,234,567.89") == 8 and printed.count("Cost") == 2
