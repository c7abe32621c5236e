import re
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import gridclear
from gridclear.commands import envelopes as issuing
from gridclear.contents.figure_labels import REPLAY_LABELS
from tests.gridclear.support import FORMULA, MARKUP, command, files_in, strict_json

CASE = """
mechanism = "envelope-trading"
series = "series.csv"
prosumers = "prosumers.csv"
feeder = "street.json"
tariff = { buy_per_mwh = 200, sell_per_mwh = 50, loss_per_mwh = 100 }
"""


@pytest.fixture(scope="module")
def case(street, tmp_path_factory):
    """More sun than the street can carry."""
    folder = tmp_path_factory.mktemp("street")
    pp.to_json(street, str(folder / "street.json"))
    (folder / "case.toml").write_text(CASE)
    (folder / "series.csv").write_text("time,sun\n2026-06-01 11:00,0.2\n2026-06-01 12:00,1\n")
    (folder / "prosumers.csv").write_text(
        f"name,bus,demand_mw,renewable_mw,renewable_profile\n{FORMULA},9,0.001,0.05,sun\n{MARKUP},6,0.006,0.01,sun\n"
    )
    return folder


@pytest.fixture(scope="module")
def manual(tmp_path_factory):
    """The variables and the working directory left by the examples of the manual's page."""
    page = Path(__file__).parents[3] / "docs/reference/python-api.md"
    variables, folder = {}, tmp_path_factory.mktemp("manual")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for example in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
            exec(example, variables)
    return variables, folder


@pytest.mark.slow
def test_compare_writes_a_folder_for_each_regime_and_one_report(manual):
    result, folder = manual[0]["comparison"], manual[1] / "study"
    summary = strict_json(folder / "summary.json")
    assert list(summary["regimes"]) == ["grid_only", "unconstrained", "static_limit", "site_limits", "envelopes"]
    assert all(strict_json(folder / name / "summary.json") == each for name, each in summary["regimes"].items())
    assert (result.verdict, result.regimes["unconstrained"].verdict) == ("safe", "violations")
    assert summary["regimes"]["envelopes"]["v_max_pu"] < 1.0401
    assert list(folder.rglob("*.html")) == [folder / "report.html"]
    for title in ("Violations", "Envelopes", "Prices", "Who paid whom"):
        assert f"<h2>{title}</h2>" in (folder / "report.html").read_text()


def test_a_comparison_loads_back_and_saves_the_same_bytes(manual, tmp_path):
    assert files_in(gridclear.load_result(manual[1] / "study").save(tmp_path)) == files_in(manual[1] / "study")


def test_check_repeats_a_regime(manual):
    folder = manual[1] / "study" / "unconstrained"
    again = gridclear.check(folder / "network.json", folder / "schedule.csv").summary
    stored = strict_json(folder / "summary.json")
    assert again["verdict"] == stored["verdict"]
    keys = REPLAY_LABELS.keys() - {"hunting_intervals", "max_unbalance_percent"}
    assert [again[key] for key in keys] == pytest.approx([stored[key] for key in keys], abs=1e-6)


@pytest.mark.slow
def test_a_relaxation_that_invents_losses_is_refuted(case):
    done = command("run", case, "--model", "socp", "--set", "tariff.loss_per_mwh=0", "--max-rounds", 5)
    assert done.exit_code == 1
    assert "overvoltage of bus 9" in done.stdout
    assert done.stdout.count("The socp model claimed a highest voltage of") == 1
    assert "had no effect" in done.stderr


def test_a_negotiation_stopped_at_its_round_limit_writes_nothing(case, tmp_path):
    done = command("run", case, "--solve", "distributed", "--no-censoring", "--max-rounds", 2, "--out", tmp_path / "a")
    assert (done.exit_code, done.stdout) == (3, "")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_rules_stand_side_by_side_within_their_caps(case, tmp_path, monkeypatch):
    monkeypatch.setattr(issuing, "RULES", ("equal", "max-total"))
    done = command("envelopes", case, "--export-cap-mw", 0.025, "--import-floor-mw", 0.002, "--out", tmp_path)
    assert done.exit_code == 0
    assert "Jain" in done.stdout
    assert "Binding on export" in done.stdout
    rules = gridclear.load_result(tmp_path).regimes
    assert list(rules) == ["equal", "max-total"]
    limits = pd.concat([rule.envelopes for rule in rules.values()])
    assert limits.export_limit_mw.max() == pytest.approx(0.025, rel=1e-3)
    assert limits.import_limit_mw.min() > 0.002 - 1e-8
    # The stored schedule is the worst point, so it touches a limit.
    equal = rules["equal"].summary
    assert min(1.05 - equal["v_max_pu"], equal["v_min_pu"] - 0.95) == pytest.approx(0, abs=2e-4)
    # The envelopes reach both edges of the band, which no single point does.
    row = pd.read_csv(tmp_path / "comparison.csv").iloc[0]
    assert (row.envelope_v_min_pu, row.envelope_v_max_pu) == pytest.approx((0.95, 1.05), abs=2e-4)
    assert row.envelope_max_loading_percent == pytest.approx(equal["envelope_figures"]["max_loading_percent"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("run", "--set", "feeder.v_max=1.04"), "v_max_pu"),
        (("run", "--solve", "quick"), "central, distributed"),
        (("compare", "--solver", "gurobi"), "clarabel"),
        (("compare", "--engine", "quick"), "pypsa, fast"),
        (("envelopes", "--rule", "fair"), "proportional-fair, all"),
    ],
)
def test_a_wrong_option_names_the_choices(case, arguments, cause):
    done = command(*arguments, case)
    assert done.exit_code == 2
    assert cause in done.stderr


def test_a_listed_case_can_be_copied_but_not_over_anything(tmp_path):
    assert {"rooftop15", "feeder141"} < set(command("cases").stdout.split())
    assert command("init", "rooftop15", tmp_path / "mine").exit_code == 0
    assert gridclear.load_case(tmp_path / "mine").mechanism == "envelope-trading"
    assert command("init", "rooftop15", tmp_path / "mine").exit_code == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "tolerance", "rough"), [("distributed", 0.1, True), ("distributed", 1e-3, False), ("central", 0.1, False)]
)
def test_a_rough_agreement_says_so(case, solve, tolerance, rough):
    result = gridclear.run(case, solve=solve, engine="fast", set={"negotiation.tolerance": tolerance})
    assert any("rough agreement" in note for note in result.summary["notes"]) == rough
