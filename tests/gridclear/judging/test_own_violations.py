"""Markets carry on where the feeder breaks a limit by itself, and say who adds what."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridclear
from cases.case import market_of
from gridclear import Case, InfeasibleError
from netsim.envelopes import Envelopes
from tests.villages import (
    HOURS,
    SUN,
    TARIFF,
    at_time,
    extremes_in_envelopes,
    profiles,
    solved,
    tariff_of,
    through_the_day,
    village,
)
from validation.search.envelopes import sample_envelopes

EVENING = profiles(evening_kw=27.0)
ROOF = {"name": "roof", "bus": 5, "renewable_kw": 40, "renewable_profile": "sun"}
BATTERY = {"battery_kw": 2, "battery_kwh": 40}


@pytest.fixture(scope="module")
def own_lowest():
    lowest = through_the_day(village(), EVENING)[0].min(axis=1)
    assert lowest[-1] < 0.94 < 0.96 < lowest[:-1].min()
    return lowest[-1]


def case(mechanism="envelope-trading", sites=(ROOF | BATTERY,), **keys):
    feeder = {"source": village(), "profiles": EVENING} | keys.pop("feeder", {})
    series = keys.pop("series", pd.DataFrame({"sun": SUN}, HOURS))
    sites = sites if isinstance(sites, str) else list(sites)
    return Case(
        mechanism=mechanism, feeder=feeder, series=series, participants=sites, tariff=tariff_of(mechanism), **keys
    )


@pytest.mark.slow
def test_every_rule_leaves_the_limit_no_worse_and_the_other_intervals_alone(own_lowest):
    result = gridclear.envelopes(case(sites=[ROOF, ROOF | {"name": "other", "bus": 3}]), engine="fast")
    assert result.verdict == "violations" and result.summary["worsened_violations"] == 0
    for regime in result.regimes.values():
        assert regime.summary["verdict"] == regime.summary["envelope_verdict"] == "violations"
        assert regime.envelopes.import_limit_mw.iloc[-2:].max() < 5e-6
        notes = " ".join(regime.summary["notes"])
        assert "In 1 of 4 intervals no site may import even 10 W" in notes and "no site may export" not in notes
        assert "What binds: the lower voltage limit" in notes and "upper voltage" not in notes
    found = extremes_in_envelopes(village(), EVENING, result.regimes["equal"].envelopes)
    assert found.v_min_pu.to_numpy() == pytest.approx([0.95, 0.95, 0.95, own_lowest], abs=2e-5)
    assert found.v_max_pu.to_numpy() == pytest.approx(1.05, abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mechanism", "solve"),
    [
        ("envelope-trading", "central"),
        ("envelope-trading", "distributed"),
        ("vpp-bargaining", "central"),
        ("flexibility-trading", "central"),
    ],
)
def test_a_battery_bridges_the_bad_interval(mechanism, solve, own_lowest):
    result = gridclear.run(case(mechanism, [ROOF | BATTERY | {"demand_kw": 1}]), solve=solve, engine="fast")
    assert result.verdict == "violations" and result.summary["worsened_violations"] == 0
    assert result.summary["envelope_figures"]["v_min_pu"] == pytest.approx(own_lowest, abs=1e-5)
    assert "as it does with no schedule, and the participants make none worse" in result.summary["headline"]
    assert abs(result.summary["participants_cost"]) < 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mechanism", "solve"),
    [
        ("envelope-trading", "central"),
        ("envelope-trading", "distributed"),
        ("vpp-bargaining", "central"),
        ("dispatch", "central"),
    ],
)
def test_firm_demand_with_no_other_source_is_served_and_counted(mechanism, solve, own_lowest):
    result = gridclear.run(case(mechanism, [ROOF | {"demand_kw": 1}]), solve=solve, engine="fast")
    at_time(net := village(), EVENING.iloc[-1])
    worst = result.violations.sort_values("value").iloc[0]
    assert worst.value == pytest.approx(solved(net, [(5, -0.001, 0)])[0].min(), abs=1e-5)
    assert worst.own_value == pytest.approx(own_lowest, abs=1e-7) and worst.worsened and worst.without_schedule
    assert (
        f"the participants cause or worsen {result.summary['worsened_violations']} violation"
        in result.summary["headline"]
    )
    assert abs(result.summary["participants_cost"]) < 100
    if "envelopes" in result.tables:
        assert result.envelopes.import_limit_mw.iloc[-1] == pytest.approx(0.001, abs=5e-6)
        assert any("firm demand is served all the same" in note for note in result.summary["notes"])


@pytest.mark.parametrize("model", ["ac", "socp"])
@pytest.mark.slow
def test_a_dispatch_relieves_as_far_as_it_can_even_at_a_loss(model, own_lowest):
    diesel = [{"name": "diesel", "bus": 5, "p_max_kw": 3, "cost_per_mwh": 900}]
    result = gridclear.run(case("dispatch", [ROOF], generators=diesel), model=model, engine="fast")
    output = result.schedule.query("participant == 'diesel'").p_mw.to_numpy()
    assert output == pytest.approx([0, 0, 0, 0.003], abs=2e-5)
    assert result.verdict == "violations" and result.summary["worsened_violations"] == 0
    assert own_lowest + 0.004 < result.summary["v_min_pu"] < 0.95
    assert result.prices.price_per_mwh.max() < 1000


@pytest.mark.slow
@pytest.mark.parametrize("solve", ["central", "distributed"])
def test_energy_sharing_sheds_what_it_can(solve, own_lowest):
    user = ROOF | {"elastic_max_kw": 40, "disutility_quadratic": 1e4, "disutility_linear": -1000}
    result = gridclear.run(case("energy-sharing", [user]), solve=solve, engine="fast")
    assert result.summary["v_min_pu"] == pytest.approx(own_lowest, abs=3e-5)
    assert result.summary["worsened_violations"] == 0


@pytest.mark.slow
def test_a_region_that_cannot_mend_the_limit_makes_it_no_worse():
    user = ROOF | {"elastic_max_kw": 10, "disutility_quadratic": 1e4}
    study = case("energy-sharing", [user], feeder={"v_max_pu": 1.04, "slack_vm_pu": 1.045})
    result = gridclear.region(study, time=HOURS[0], samples=20, engine="fast")
    assert result.verdict == "violations" and result.summary["worsened_violations"] == 0
    assert result.region.contains([0.005]) and not result.region.contains([0.02])


@pytest.mark.slow
def test_microgrids_carry_on_too(own_lowest):
    net = village()
    other = pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, other)
    keys = {
        "microgrids": [{"name": "village", "bus": 0}, {"name": "farm", "bus": other}],
        "soft_open_points": [{"name": "link", "from_bus": 5, "to_bus": other, "rating_kva": 3, "loss_factor": 0.01}],
    }
    result = gridclear.run(case("microgrid-bargaining", [ROOF], feeder={"source": net}, **keys), engine="fast")
    assert result.verdict == "violations" and result.summary["worsened_violations"] == 0
    assert own_lowest + 0.004 < result.summary["v_min_pu"] < 0.95


def test_a_key_keeps_the_refusal():
    for mechanism in ("envelope-trading", "dispatch"):
        with pytest.raises(
            InfeasibleError, match="2026-06-15T18:00: the feeder's own load and generation already break"
        ):
            gridclear.run(case(mechanism, feeder={"own_violations": "refuse"}))


@pytest.mark.slow
def test_a_new_violation_is_found_beside_a_graver_one_of_the_feeders_own():
    network = market_of(case(sites=[ROOF])).network
    export_mw = gridclear.envelopes(
        case(sites=[ROOF]), rule="equal", engine="fast"
    ).envelopes.export_limit_mw.to_numpy()
    too_much = network.table((export_mw * [1, 1, 1, 1.02])[:, None])
    found = sample_envelopes(network.feeder, Envelopes(0 * too_much, too_much)).violations
    assert set(found.kind[found.worsened]) == {"overvoltage"} and found.excess.max() < 0.003


def test_a_check_tells_what_was_there_from_what_is_added():
    schedule = pd.DataFrame({"time": HOURS, "bus": 5, "p_kw": [-40, 0, 0, 1]})
    found = gridclear.check(village(), schedule, profiles=EVENING, engine="fast").violations
    assert np.array_equal(found.worsened, found.time == HOURS[0]) and np.array_equal(
        found.without_schedule, ~found.worsened
    )


@pytest.mark.slow
def test_demand_that_participants_took_over_is_still_the_feeders_own(own_lowest):
    result = gridclear.compare(case(sites="all"), engine="fast")
    summary = result.regimes["envelopes"].summary
    assert summary["verdict"] == "violations" and summary["worsened_violations"] == 0
    assert summary["envelope_figures"]["v_min_pu"] == pytest.approx(own_lowest, abs=0.002)
    assert 0 < summary["participants_cost"] < 2 * summary["cost"]


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["envelope-trading", "vpp-bargaining", "dispatch"])
def test_an_interval_that_firm_demand_takes_over_the_edge_does_not_stop_such_a_day_either(mechanism):
    near = EVENING.assign(**{"load.3.p_mw": [0.028, 0.001, 0.002, 0.027]})
    home = [{"name": "home", "bus": 5, "demand_kw": 4}]
    found = gridclear.run(case(mechanism, home, feeder={"profiles": near}), engine="fast").violations
    assert not found[found.time == HOURS[0]].without_schedule.any() and set(found.time) == {HOURS[0], HOURS[-1]}
    with pytest.raises(InfeasibleError):
        gridclear.run(case(mechanism, home, series=pd.DataFrame({"sun": 0}, HOURS[:2]), feeder={"profiles": near}))


@pytest.mark.slow
def test_a_negotiation_carries_on_where_firm_demand_leaves_no_room():
    sites = [{"name": "firm", "bus": 5, "demand_kw": 5}, {"name": "roof", "bus": 4, "renewable_kw": 3, "demand_kw": 2}]
    feeder = {"source": village(), "profiles": profiles(evening_kw=30)}
    study = gridclear.Case(mechanism="envelope-trading", feeder=feeder, participants=sites, tariff=TARIFF)
    central, negotiated = (gridclear.run(study, solve=way, engine="fast").summary for way in ("central", "distributed"))
    assert central["verdict"] == negotiated["verdict"] == "violations"
    assert (negotiated["cost"], negotiated["v_min_pu"]) == pytest.approx((central["cost"], central["v_min_pu"]), 1e-3)


def test_plants_that_energy_sharing_cannot_curtail_are_still_the_feeders_own():
    net = village()
    net.sgen["p_mw"] = 0.08
    study = gridclear.Case(mechanism="energy-sharing", feeder=net, participants="generation", tariff=TARIFF)
    summary = gridclear.run(study, engine="fast").summary
    assert (summary["verdict"], summary["worsened_violations"]) == ("violations", 0)
    assert summary["v_max_pu"] == pytest.approx(solved(net)[0].max(), abs=1e-7)
