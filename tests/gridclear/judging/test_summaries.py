"""What a summary says of money and of verdicts."""

import pytest

import gridclear
from gridclear.results.result import Result
from tests.gridclear.support import strict_json
from tests.markets.flexibility_cases import random_case
from tests.markets.small_cases import TABLES, case_of, clear, hourly, lines

HOME = {"name": "home", "bus": 2, "demand_kw": 1}
APART = [{"name": "north", "bus": 2, "pv_kw": 5}, {"name": "south", "bus": 4, "demand_kw": 3}]
TRADING = ("envelope-trading", "vpp-bargaining", "flexibility-trading")


@pytest.mark.parametrize("mechanism", [name for name in TABLES if name != "microgrid-bargaining"])
def test_a_home_pays_for_its_own_power_alone(mechanism):
    figures = clear(case_of(mechanism, [HOME], lines(own_kw=7))).figures
    assert figures["participants_cost"] == pytest.approx(0.001 * 300, rel=0.01)
    billed_kw = 1 if mechanism in TRADING else 8
    assert figures["cost"] == pytest.approx(billed_kw / 1000 * 300, rel=0.01)


def test_microgrids_pay_for_their_own_load_and_trade_with_no_note():
    outcome = clear(case_of("microgrid-bargaining", [APART[0]], lines(2, own_kw=2)))
    sent_kw = 2 / 0.98 * 1.02
    assert outcome.figures["participants_cost"] == pytest.approx(-(3 - sent_kw) / 1000 * 80, rel=0.02)
    assert len(outcome.tables["trades"])
    assert not [note for note in outcome.notes if "separate" in note]


def test_final_bills_have_the_intraday_calls():
    outcome = clear(random_case(0, 2, 2, 60))
    parties = outcome.tables["accounts"].query("role != 'operator'")
    assert outcome.figures["participants_cost"] == pytest.approx(parties.total.sum())
    assert outcome.figures["participants_cost"] != pytest.approx(outcome.figures["cost"], abs=1e-3)


@pytest.mark.slow
def test_headlines_and_sweeps_quote_the_bills():
    case = case_of("dispatch", [HOME], lines(own_kw=7))
    result = gridclear.compare(case, engine="fast")
    bills = result.comparison.set_index("regime").participants_cost
    gap = bills["constrained"] - bills["unconstrained"]
    assert bills["unconstrained"] == pytest.approx(0.3)
    assert f"the participants pay {bills['constrained']:.4f}, which is {gap:.6f} more" in result.summary["headline"]
    swept = gridclear.sweep(case, command="run", set={"tariff.buy_per_mwh": [100, 200]}, workers=1)
    assert swept.totals.participants_cost.tolist() == pytest.approx([0.1, 0.2], rel=0.01)
    assert swept.summary["overall_verdict"] == "safe"


def test_the_overall_verdict_is_the_worst_and_never_stale(made_up, checked_folder):
    judge, _, result = made_up
    assert (result.summary["verdict"], result.summary["overall_verdict"]) == ("safe", "violations")
    compared = judge.comparison([result], [result])
    assert compared.summary["overall_verdict"] == compared.comparison.overall_verdict[0] == "violations"
    assert strict_json(checked_folder / "summary.json")["overall_verdict"] == "violations"
    amended = Result(result.summary | {"verdict": "unresolved"}, {}, {}, {})
    assert amended.summary["overall_verdict"] == "unresolved"


@pytest.mark.parametrize("mechanism", TRADING)
def test_trade_between_separate_feeders_gets_a_note(mechanism):
    def notes(sites):
        outcome = clear(case_of(mechanism, sites, lines(2)))
        assert outcome.tables["trades"].p_mw.sum() == pytest.approx(0.003, rel=1e-3)
        return [note for note in outcome.notes if "separate" in note]

    (note,) = notes(APART)
    assert note.startswith("0.003 MWh is traded")
    assert "north (fed from bus 0) and south (fed from bus 3)" in note
    assert notes([APART[0], APART[1] | {"bus": 1}]) == []


def test_a_lease_on_another_feeder_gets_a_note():
    roof, series = APART[0] | {"pv_profile": "sun", "demand_kw": 2}, hourly(sun=[1, 0])
    for bus, noted in ((4, True), (1, False)):
        storage = {"bus": bus, "battery_mw": 0.002, "battery_mwh": 0.008, "lease_per_mwh_day": 1}
        outcome = clear(case_of("flexibility-trading", [roof], lines(2), series=series, storage=storage))
        assert any("moved under leases between electrically separate" in note for note in outcome.notes) == noted
