"""Envelopes that hold within `[margins]`, against plain OpenDSS and plain pandapower."""

import pandas as pd
import pytest

import gridclear
from netsim.errors import InfeasibleError, InputError
from tests.margins import Balanced, Street, limits_of
from tests.opendss.models import needs_engine, plain, volts_at, write
from tests.villages import HOURS, SUN, TARIFF, profiles, tariff_of, through_the_day, village

slow = pytest.mark.slow
MARGINS = {"slack_vm_pu": 0.01, "load_percent": 30, "generation_percent": 20}
FLAGS = {"slack_margin": 0.01, "load_margin": 30, "generation_margin": 20}
# The source's own pu is of 433 V, and the band's of 400 V.
OTHER_BASE = """
new circuit.street basekv=0.433 pu=0.93 bus1=head mvasc3=1e6 mvasc1=1e6
new line.main bus1=head bus2=house r1=0.2 x1=0.05 r0=0.2 x0=0.05 c1=0 c0=0 length=1 normamps=400
set voltagebases=[0.4]
calcv
"""


def village_case(mechanism="envelope-trading", control=None, **changes):
    sites = [
        {"name": f"s{bus}", "bus": bus, "renewable_kw": 40, "renewable_profile": "sun", "demand_kw": 1}
        for bus in (3, 5)
    ]
    case = gridclear.Case(
        mechanism=mechanism,
        feeder={"source": village(control), "profiles": profiles()},
        series=pd.DataFrame({"sun": SUN}, HOURS),
        participants=sites,
        tariff=tariff_of(mechanism),
        margins=MARGINS,
    )
    return case.replace(changes) if changes else case


@pytest.fixture(scope="module")
def issued(tmp_path_factory):
    """Equal envelopes with margins, their folder, and those with no margins."""
    out = tmp_path_factory.mktemp("margins") / "out"
    without = gridclear.envelopes(village_case(margins=None), rule="equal", engine="fast")
    return gridclear.envelopes(village_case(), rule="equal", engine="fast", out=out), out, without


def assert_safe_and_full(street):
    result = gridclear.envelopes(street.case, rule="equal", engine="fast")
    assert (result.verdict, result.facts["envelope_proof"]) == ("safe", "proved")
    import_mw, export_mw = limits_of(result)
    assert street.least_room(import_mw, export_mw) > 0 > street.least_room(import_mw, export_mw / 0.98)


@slow
@needs_engine
def test_the_equal_limit_is_safe_and_nearly_the_largest_in_opendss(tmp_path):
    assert_safe_and_full(Street(3, tmp_path))


@slow
def test_the_equal_limit_is_safe_and_nearly_the_largest_in_pandapower():
    assert_safe_and_full(Balanced(5, buses=4))


@slow
@needs_engine
@pytest.mark.parametrize(("seed", "how"), [(4, "central"), (8, "distributed")])
def test_traded_envelopes_fill_the_margins(tmp_path, seed, how):
    street = Street(seed, tmp_path)
    result = gridclear.run(street.case, solve=how)
    assert result.facts["export_given_up_for_margins_mwh"] > 0
    assert 0 < street.least_room(*limits_of(result)) < 1e-4


@slow
@needs_engine
def test_the_margin_on_a_source_is_in_pu_of_its_bus(tmp_path):
    site = [{"name": "roof", "bus": "house", "renewable_kw": 50}]
    keys = {"participants": site, "tariff": TARIFF, "margins": {"slack_vm_pu": 0.02}}
    result = gridclear.envelopes(
        gridclear.Case(mechanism="dispatch", feeder=write(tmp_path, OTHER_BASE), **keys), rule="equal"
    )
    kw = 1000 * result.envelopes.export_limit_mw.iloc[0]
    added = (
        f"edit vsource.source pu={0.93 + 0.02 * 400 / 433}\nnew load.roof bus1=house kv=0.4 kw={-kw} kvar=0 vmaxpu=2"
    )
    assert abs(volts_at(plain(OTHER_BASE + added), "house")[1]) * 3**0.5 / 400 == pytest.approx(1.05, abs=1e-5)


def test_the_summary_and_the_report_say_what_the_margins_cost(issued):
    result, out, without = issued
    lost_mwh = without.facts["export_capacity_mwh"] - result.facts["export_capacity_mwh"]
    assert result.facts["export_given_up_for_margins_mwh"] == pytest.approx(lost_mwh) and lost_mwh > 0.01
    assert "at every point inside the envelopes and the margins" in result.facts["headline"]
    assert "Export given up for margins (kWh)" in (out / "report.html").read_text()
    assert "export_given_up_for_margins_mwh" not in without.facts


@slow
def test_check_takes_margins_from_a_result_and_names_the_deviations_that_refute(issued):
    result, out, without = issued
    folder = (out / "network.json", out / "schedule.csv")
    again = gridclear.check(*folder, envelopes=out / "envelopes.csv", engine="fast")
    assert again.verdict == "safe"
    assert again.facts["envelope_figures"]["v_max_pu"] == pytest.approx(result.facts["envelope_figures"]["v_max_pu"])

    refuted = gridclear.check(folder[0], envelopes=without.envelopes, engine="fast")
    assert refuted.verdict == "violations"
    assert "At that point, the head voltage is 0.01 pu " in refuted.facts["headline"]
    # Plain pandapower finds the same at the point that the tables describe.
    worst = refuted.envelope_violations.query("unit == 'pu'").nlargest(1, "excess").iloc[0]
    at = refuted.envelope_worst_deviations.query("time == @worst.time").set_index("element").deviation
    net = village()
    net.ext_grid["vm_pu"] += at["ext_grid 0"]
    for table in ("load", "sgen", "storage"):
        net[table]["scaling"] = [1 + at[f"{table} {index}"] / 100 for index in net[table].index]
    point = refuted.envelope_worst_points.assign(q_mvar=0.0)
    voltages, _ = through_the_day(net, profiles().loc[[worst.time]], point)
    assert voltages[0, int(worst.element.split()[1])] == pytest.approx(worst.value, abs=1e-6)


@slow
def test_check_takes_margins_from_a_case_or_from_keywords(issued):
    envelopes = issued[2].envelopes.query("time == time.min()")
    of_case = gridclear.check(village_case(), envelopes=envelopes, engine="fast")
    bare = gridclear.check(village(), profiles=profiles(), envelopes=envelopes, engine="fast", **FLAGS)
    assert of_case.facts["envelope_figures"] == bare.facts["envelope_figures"]
    assert bare.facts["envelope_figures"]["safe_factor"] < 0.9
    none = dict.fromkeys(FLAGS, 0)
    assert gridclear.check(village_case(), envelopes=envelopes, engine="fast", **none).verdict == "safe"


@slow
def test_margins_that_cannot_reach_a_schedules_background_are_named(issued):
    without = issued[2]
    found = gridclear.check(village(), without.schedule, envelopes=without.envelopes, load_margin=5, engine="fast")
    assert "the margins on the loads and plants that the schedule holds as `background`" in found.facts["not_judged"]


def test_a_negative_margin_is_refused():
    with pytest.raises(InputError, match=r"key margins\.load_percent: -5 must be at least 0"):
        village_case(margins={"load_percent": -5})
    with pytest.raises(InputError, match=r"slack_margin is -0\.01, but must be a number from 0 to 0\.2"):
        gridclear.check(village(), slack_margin=-0.01)


@slow
def test_margins_that_the_idle_feeder_cannot_meet_are_named_and_not_worsened():
    case = village_case(margins={"slack_vm_pu": 0.045})
    result = gridclear.envelopes(case, rule="equal", engine="fast")
    (note,) = [note for note in result.facts["notes"] if "cannot meet the margins of ±0.045 pu" in note]
    assert "with every site idle" in note
    assert (result.verdict, result.facts["worsened_violations"]) == ("violations", 0)
    with pytest.raises(InfeasibleError, match="cannot meet the margins"):
        gridclear.envelopes(case, rule="equal", set={"feeder.own_violations": "refuse"})


@slow
def test_a_limit_that_is_broken_at_the_forecast_is_named_beside_those_that_the_margins_break():
    case = village_case(margins={"slack_vm_pu": 0.045})
    highest_pu = gridclear.check(case, engine="fast").summary["v_max_pu"]
    changes = {"feeder.v_max_pu": highest_pu - 0.0005}
    notes = gridclear.envelopes(case, rule="equal", set=changes, engine="fast").facts["notes"]
    (note,) = [note for note in notes if note.startswith("By itself the feeder also breaks the upper voltage limit")]
    assert "pu at 20" in note


def test_margins_with_no_envelopes_are_named():
    notes = gridclear.check(village(), engine="fast", **FLAGS).facts["notes"]
    assert any("are for envelopes, and this result has none" in note for note in notes)


@slow
def test_errors_within_the_margins_break_no_limit_in_a_simulation():
    actual = profiles() * [0.7, 0.7, 0.7, 1.2, 0.7]
    actual["ext_grid.0.vm_pu"] = 1.01
    case = village_case()
    result = gridclear.simulate(case, actual, horizon=4, engine="fast")
    assert (result.verdict, result.facts["envelope_breaches"]) == ("safe", 0)
    assert result.facts["v_max_pu"] > 1.048
    assert gridclear.simulate(case, actual, horizon=4, engine="fast", set={"margins": None}).verdict == "violations"


@slow
def test_envelopes_hold_when_the_margins_move_a_tap():
    result = gridclear.envelopes(village_case(control="discrete"), rule="equal", engine="fast")
    assert result.verdict == "safe"
    assert result.envelopes.export_limit_mw.min() > 0.001
