"""Negative limits, from the market to the files, against hand calculations and plain pandapower."""

import itertools
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridclear
from cases.case import market_of
from gridclear.judging.proofs import with_proved_envelopes
from markets.market import Method
from tests import unbalanced, villages
from validation.engines.choice import choose_engine

slow = pytest.mark.slow
# What the line of 100 A carries from a stiff 400 V source, and what it then loses.
LINE_KW = np.sqrt(3) * 0.4 * 100
LOSS_KW = 3 * 100**2 * 0.01 / 1000
NOON = "2026-06-01 12:00"
FARM = {"name": "farm", "bus": 1, "renewable_kw": 120, "renewable_profile": "sun"}
SHOP = {"name": "shop", "bus": 1, "demand_kw": 30}
STORE = {"name": "store", "bus": 1, "battery_kw": 40, "battery_kwh": 80, "battery_efficiency": 1.0}


def line(load_kw=0):
    net = unbalanced.one_line()
    net.line[["length_km", "r_ohm_per_km", "x_ohm_per_km"]] = [1.0, 0.01, 1e-4]
    pp.create_load(net, 1, load_kw / 1000)
    return net


def case_of(*sites, sun=(1.0,), own=0.0, net=None, **envelopes):
    times = pd.date_range(NOON, periods=len(sun), freq="h", name="time")
    return gridclear.Case(
        mechanism="envelope-trading",
        feeder={"source": net or line(), "load_scale": "own"},
        series=pd.DataFrame({"sun": sun, "own": own}, times),
        participants=list(sites),
        tariff={"buy_per_mwh": 300, "sell_per_mwh": 50},
        envelopes={"commitments": True, **envelopes},
    )


def cleared(case, solve="central"):
    return market_of(case).clear(Method(solve))


def kw(table):
    return 1000 * table.to_numpy()


def limits(*rows, **further):
    table = pd.DataFrame(rows, columns=["participant", "import_limit_kw", "export_limit_kw"])
    return table.assign(time=NOON, bus=1, **further)


@pytest.fixture(scope="module")
def noon(tmp_path_factory):
    out = tmp_path_factory.mktemp("commitments") / "out"
    return gridclear.run(case_of(FARM, SHOP), engine="fast", out=out), out


def test_a_buyer_frees_room_for_its_seller_and_is_paid_for_it(noon):
    result = noon[0]
    assert kw(result.envelopes.export_limit_mw) == pytest.approx([LINE_KW + LOSS_KW + 30, -30], abs=0.01)
    assert result.envelopes.price_per_mwh.to_numpy() == pytest.approx([50, 50], rel=1e-3)
    assert result.settlement.envelope_payment[1] == pytest.approx(-50 * 0.03, rel=1e-3)
    assert result.summary["committed_to_draw_mwh"] == pytest.approx(0.03, abs=1e-6)
    assert (result.verdict, result.summary["envelope_proof"]) == ("safe", "proved")


def test_the_result_says_what_safety_rests_on(noon):
    result = noon[0]
    summary = result.summary
    assert "only if the sites keep their 1 commitment." in summary["headline"]
    assert any(each.startswith("Every commitment is kept") for each in summary["assumptions"])
    assert "must_draw_watts" in summary["csip_aus_needs"][0]
    assert any("not safe by themselves" in note for note in summary["notes"])
    records = result.tables["csip_aus"]
    assert (records.export_limit_watts[1], list(records.must_draw_watts)) == (0, pytest.approx([0, 30_000], abs=1))


@slow
def test_check_repeats_the_verdict_and_refutes_the_records_alone(noon):
    out = noon[1]
    files = (out / "network.json", out / "schedule.csv")
    again = gridclear.check(*files, envelopes=out / "envelopes.csv", engine="fast")
    assert (again.verdict, again.summary["commitments"], again.summary["not_judged"]) == ("safe", 1, [])
    records = gridclear.check(*files, envelopes=out / "csip_aus.csv", engine="fast")
    assert records.summary["envelope_verdict"] == "violations"


def test_only_the_room_beyond_a_commitment_is_shrunk():
    found = gridclear.check(line(), envelopes=limits(("farm", 0, 200), ("shop", 40, -30)), engine="fast")
    factor = found.summary["envelope_figures"]["safe_factor"]
    assert factor == pytest.approx((1.001 * LINE_KW + LOSS_KW + 30) / 200, abs=1e-3)
    assert f"beyond the commitments times {factor:g}" in found.summary["headline"]
    assert list(found.envelope_worst_points.end) == ["export", "export"]


def test_a_commitment_that_breaks_a_limit_is_not_the_feeders_own():
    found = gridclear.check(line(), envelopes=limits(("shop", 90, -80), committed=True), engine="fast")
    assert found.summary["envelope_figures"]["safe_factor"] is None
    assert found.envelope_violations.worsened.all()
    assert not found.envelope_violations.without_schedule.any()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (limits(("farm", -100, 100), ("shop", -5, 5)), "not a sign convention"),
        (limits(("farm", 100, -100), ("shop", 5, 0)), "not a sign convention"),
        (limits(("farm", 0, 10), ("shop", 5, -3), committed=False), "not a sign convention"),
        (limits(("farm", 0, 10), ("shop", 5, -6)), "no injection keeps both limits"),
    ],
)
def test_a_minus_sign_is_not_taken_for_a_commitment_unless_it_must_be_one(table, words):
    with pytest.raises(gridclear.InputError, match=words):
        gridclear.check(line(), envelopes=table, engine="fast")


def test_shrinking_for_a_proof_keeps_the_commitments():
    market = market_of(case_of(FARM | {"renewable_kw": 90}, SHOP))
    outcome = market.clear(Method())
    wide = replace(outcome.envelopes, export_limit_mw=0 * outcome.envelopes.export_limit_mw + [0.2, -0.025])
    proved = with_proved_envelopes(choose_engine(market.network.feeder, "fast"), replace(outcome, envelopes=wide))
    assert kw(proved.envelopes.export_limit_mw)[0] == pytest.approx([LINE_KW + LOSS_KW + 25, -25], abs=0.15)


def test_nobody_is_bound_for_nothing_or_against_a_stated_floor():
    assert not cleared(case_of(FARM | {"renewable_kw": 60}, SHOP, STORE)).envelopes.committed.any(axis=None)
    for floor in ({"export_floor_mw": 0}, {"bounds": [{"name": "shop", "export_floor_mw": 0}]}):
        outcome = cleared(case_of(FARM, SHOP, **floor))
        assert kw(outcome.envelopes.export_limit_mw)[0] == pytest.approx([LINE_KW + LOSS_KW, 0], abs=0.01)


def test_a_rule_says_that_it_sets_no_commitments():
    result = gridclear.run(case_of(FARM, SHOP, rule="equal"), engine="fast")
    assert any("commitments had no effect" in note for note in result.summary["notes"])
    assert "committed" not in result.envelopes


@slow
@pytest.mark.parametrize("solve", ["central", "distributed"])
def test_a_commitment_to_export_serves_a_demand_that_the_line_cannot(solve, tmp_path):
    case = case_of(FARM | {"renewable_kw": 40}, SHOP | {"demand_kw": 90}, revenue="losers-first")
    result = gridclear.compare(case, solve=solve, engine="fast", out=tmp_path)
    assert list(result.regimes) == ["grid_only", "unconstrained", "envelopes"]
    held = result.regimes["envelopes"]
    assert kw(held.envelopes.import_limit_mw) == pytest.approx([LINE_KW - LOSS_KW - 90, 90], abs=0.02)
    assert (result.verdict, "1 commitment" in result.summary["headline"]) == ("safe", True)
    assert any("no static limit" in note for note in held.summary["notes"])
    assert "committed to draw or to export" in (tmp_path / "report.html").read_text(encoding="utf-8")


@slow
@pytest.mark.parametrize("solve", ["central", "distributed"])
def test_commitments_mend_the_feeders_own_overload_where_they_can(solve):
    case = case_of(FARM | {"renewable_kw": 40}, sun=(1, 0.1), own=1.0, net=line(80))
    result = gridclear.run(case, solve=solve, engine="fast")
    assert kw(result.envelopes.import_limit_mw) == pytest.approx([LINE_KW - LOSS_KW - 80, 0], abs=0.02)
    assert list(result.envelope_proofs.proof) == ["proved", "refuted"]
    assert result.summary["worsened_violations"] == 0
    assert any("Commitments mend 1 of these" in note for note in result.summary["notes"])


@slow
@pytest.mark.parametrize("solve", ["central", "distributed"])
@pytest.mark.parametrize("buy", [300, [300, 300, -10]])
def test_no_commitment_rests_on_a_battery_that_charges_and_discharges_at_once(solve, buy):
    """At the far end the store is paid more for drawing than it pays, so it would waste all that it could."""
    store = STORE | {"battery_kwh": 10, "battery_efficiency": 0.8}
    far = line()
    far.line[["r_ohm_per_km", "max_i_ka"]] = [0.1, 1.0]
    pp.create_line_from_parameters(far, 1, pp.create_bus(far, 0.4), 1, 0.3, 0.01, 0, 1.0)
    pp.create_sgen(far, 2, 0.01)
    market = market_of(case_of(FARM, store | {"bus": 2}, sun=(1, 1, 0), net=far))
    tariff = replace(market.tariff, buy_per_mwh=np.ones(3) * buy, sell_per_mwh=np.array([290, 290, -20.0]))
    outcome = replace(market, tariff=tariff).clear(Method(solve))
    p_mw = outcome.schedule.p_mw["store"].to_numpy().ravel()
    stored_kwh = 5 - 1000 * np.cumsum(np.where(p_mw < 0, 0.8 * p_mw, p_mw / 0.8))
    assert outcome.envelopes.committed.any(axis=None)
    assert (stored_kwh.max(), stored_kwh[-1]) == pytest.approx((10, 5), abs=0.01)


@slow
def test_a_simulation_counts_and_bills_a_broken_commitment():
    case = case_of(FARM, SHOP | {"demand_profile": "own"}, sun=(1, 1, 1), own=1.0)
    actual = pd.DataFrame({"own": [1, 0.6, 1.2]}, pd.date_range(NOON, periods=3, freq="h", name="time"))
    result = gridclear.simulate(case, actual=actual, horizon=1, engine="fast")
    summary = result.summary
    assert (summary["commitments_made"], summary["broken_commitments"]) == (3, 1)
    assert "The sites broke 1 of their 3 commitments." in summary["headline"]
    assert any("broke its commitment once" in note for note in summary["notes"])
    assert summary["broken_commitments_mwh"] == pytest.approx(0.012, abs=1e-5)
    assert result.settlement.commitment_charge.to_numpy() == pytest.approx([0, 50 * 0.012], rel=2e-3)
    assert list(result.violations.time.unique()) == [actual.index[1]]


def village_case(control=None, **keys):
    sites = [
        {"name": "farm", "bus": 5, "renewable_kw": 70, "renewable_profile": "sun"},
        {"name": "dairy", "bus": 4, "demand_kw": 8},
        {"name": "store", "bus": 5, "battery_kw": 4, "battery_kwh": 40},
    ]
    return gridclear.Case(
        mechanism="envelope-trading",
        feeder={"source": villages.village(control), "profiles": villages.profiles()},
        series=pd.DataFrame({"sun": villages.SUN}, villages.HOURS),
        participants=sites,
        tariff=villages.TARIFF,
        envelopes={"commitments": True},
        **keys,
    )


@slow
def test_pandapower_finds_no_violation_on_any_path_of_a_tap():
    result = gridclear.compare(village_case("discrete"), engine="fast")
    held, plain = (result.regimes[name] for name in ("envelopes", "no_commitments"))
    assert (result.verdict, result.summary["envelope_proof"]) == ("safe", "proved")
    assert held.summary["cost"] < plain.summary["cost"] - 1
    assert not any("commitments" in result.regimes[name].summary for name in ("no_commitments", "static_limit"))
    found = villages.extremes_in_envelopes(villages.village("discrete"), villages.profiles(), held.envelopes, True)
    assert found.v_max_pu.max() == pytest.approx(1.05, abs=1e-4)
    assert found.v_min_pu.min() > 0.9499


@slow
@pytest.mark.parametrize("solve", ["central", "distributed"])
def test_commitments_hold_at_both_ends_of_a_margin(solve):
    result = gridclear.run(village_case(margins={"slack_vm_pu": 0.01}), solve=solve, engine="fast")
    assert (result.verdict, result.summary["envelope_proof"]) == ("safe", "proved")
    assert result.summary["commitments"]
    extremes = []
    for vm_pu in (0.99, 1.01):
        net = villages.village()
        net.ext_grid["vm_pu"] = vm_pu
        extremes.append(villages.extremes_in_envelopes(net, villages.profiles(), result.envelopes))
    assert extremes[0].v_min_pu.min() > 0.9499
    assert extremes[1].v_max_pu.max() == pytest.approx(1.05, abs=1e-4)


@slow
def test_commitments_beside_volt_var_are_safe():
    result = gridclear.run(village_case(inverters={"volt_var": [[1.0, 0], [1.06, -0.4]]}), engine="fast")
    assert (result.verdict, result.summary["commitments"] > 0) == ("safe", True)


@slow
def test_commitments_on_single_phases_hold_in_pandapowers_three_phase_flow():
    sites = [FARM | {"bus": 3, "phase": "a"}, SHOP | {"bus": 3, "phase": "a", "demand_kw": 4}]
    sites += [SHOP | {"name": "home", "bus": 2, "phase": "b", "demand_kw": 2}]
    case = case_of(*sites, net=unbalanced.street())
    central, agreed = (gridclear.run(case, solve=solve, engine="fast") for solve in ("central", "distributed"))
    assert agreed.summary["objective"] == pytest.approx(central.summary["objective"], rel=1e-3)
    for result in (central, agreed):
        assert (result.verdict, result.summary["envelope_proof"]) == ("safe", "proved")
    rows = central.envelopes
    assert rows.export_limit_mw[1] == pytest.approx(-0.004, abs=1e-6)
    highest = []
    for corner in itertools.product(*zip(-rows.import_limit_mw, rows.export_limit_mw, strict=True)):
        net = unbalanced.street()
        for bus, phase, p_mw in zip(rows.bus, rows.phase, corner, strict=True):
            pp.create_asymmetric_load(net, bus, **{f"p_{phase}_mw": -p_mw})
        unbalanced.runpp_3ph(net)
        highest.append(net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].max(axis=None))
    assert max(highest) == pytest.approx(1.05, abs=2e-4)
