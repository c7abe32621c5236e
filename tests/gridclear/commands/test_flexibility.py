import pandas as pd
import pytest

import gridclear
from cases.case import load_case, market_of
from markets.market import Method
from validation.replay import replay


@pytest.mark.slow
def test_the_bundled_case_needs_its_envelopes():
    market = market_of(load_case("flexibility33").replace({"tariff.buy_per_mwh": 110}))
    outcomes = {outcome.regime: outcome for outcome in market.compare(Method())}
    assert list(outcomes) == ["grid_only", "unconstrained", "envelopes"]
    assert outcomes["unconstrained"].figures["cost"] < outcomes["envelopes"].figures["cost"]
    for regime, verdict in (("unconstrained", "violations"), ("envelopes", "safe")):
        called = outcomes[regime].stages["intraday"]
        assert len(called.p_mw) == 96
        assert replay(market.network.feeder.on_intervals(called.p_mw.index), called, "fast").status == verdict


@pytest.fixture(scope="module")
def overcalled(tmp_path_factory):
    """Two runs of one case. The dc model knows no voltage, so it leaves room for a call that is too much."""
    times = pd.date_range("2024-01-01", periods=4, freq="30min")
    rows = {"name": ["a", "b"], "bus": [18, 3], "p_max_mw": [2, 0.2], "cost_per_mwh": [500, 20], "demand_mw": [0.3, 0]}
    case = gridclear.Case(
        mechanism="flexibility-trading",
        feeder={"source": "feeder33", "load_scale": "scale", "model": "dc"},
        series=pd.DataFrame({"time": times[::2], "scale": [0.1, 0.2]}),
        microgrids=rows,
        tariff={"wholesale_per_mwh": "scale", "sell_per_mwh": 40, "mean_cap_per_mwh": 100, "generations": 2},
        envelopes={"export_cap_mw": 2, "import_cap_mw": 0.3},
        intraday={"series": pd.DataFrame({"time": times, "call": [0.1, 1.8, 0, -0.1]}), "request_mw": "call"},
    )
    folders = [tmp_path_factory.mktemp(name) for name in "ab"]
    return [gridclear.run(case, solve="distributed", out=folder) for folder in folders], folders


@pytest.mark.slow
def test_a_violation_after_the_calls_alone_fails_the_verdict(overcalled):
    result = overcalled[0][0]
    assert result.violations.empty and set(result.intraday_violations.time) == {pd.Timestamp("2024-01-01 00:30")}
    assert result.summary["verdict"] == result.summary["stages"]["intraday"]["verdict"] == "violations"
    assert "after the calls: violations" in (overcalled[1][0] / "report.html").read_text("utf-8")


def test_the_same_seed_gives_the_same_files(overcalled):
    first, second = ({file.name: file.read_bytes() for file in folder.iterdir()} for folder in overcalled[1])
    assert first == second and {"tariff_search.csv", "calls.csv", "intraday_schedule.csv"} <= set(first)
