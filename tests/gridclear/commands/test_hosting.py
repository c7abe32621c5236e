"""Hosting capacity against closed forms, bisections in pandapower, and the judge of envelopes."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import networks
from pandapower.control import DiscreteTapControl
from scipy.optimize import brentq

import gridclear
from benchmarks.hosting import bisected, in_pandapower
from gridclear import Case, InfeasibleError, InputError
from tests import unbalanced
from tests.feeders import case33bw, empty_network, random_feeder
from tests.gridclear.support import command
from tests.villages import TARIFF, profiles, village

pytestmark = pytest.mark.usefixtures("no_second_engine")
BOTH = ["export_mw", "import_mw"]
HOURS = pd.date_range("2026-06-01", periods=3, freq="h", name="time")
# At 10 kV, a line of 5 ohms reaches 1.05 pu and 0.95 pu at V (V - 1) * 100 / 5 MW.
EXPORT_MW, IMPORT_MW = 1.05, 0.95


def two_buses(r_ohm=5.0, x_ohm=1e-6, load_mw=0.0, max_i_ka=np.nan):
    net = empty_network()
    pp.create_buses(net, 2, 10.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, r_ohm, x_ohm, 0.0, max_i_ka)
    pp.create_load(net, 1, load_mw)
    return net


def far_pu(p_mw, q_mvar, r_ohm, x_ohm):
    """The voltage at the far end of one line at 10 kV, where this power is injected."""
    r, x = r_ohm / 100, x_ohm / 100
    half = 0.5 + r * p_mw + x * q_mvar
    return np.sqrt(half + np.sqrt(half**2 - (r**2 + x**2) * (p_mw**2 + q_mvar**2)))


def hosting(feeder, **keywords):
    return gridclear.hosting(feeder, engine="fast", **keywords)


def at(result, bus=1):
    return result.hosting.set_index("bus").loc[bus]


def just_below(*true_mw):
    return [pytest.approx(mw * (1 - 1e-4), rel=1.1e-4) for mw in true_mw]


def test_the_band_binds_as_by_hand_and_a_source_has_no_limit():
    result = hosting(two_buses(load_mw=0.2))
    assert at(result)[BOTH].tolist() == just_below(EXPORT_MW + 0.2, IMPORT_MW - 0.2)
    assert at(result)[["export_limit", "import_limit"]].tolist() == ["overvoltage of bus 1", "undervoltage of bus 1"]
    assert at(result, 0)[BOTH].tolist() == [np.inf, np.inf] and pd.isna(at(result, 0).export_time)
    assert result.verdict == "safe" and "No limit binds at bus 0" in result.summary["notes"][0]


def test_a_rating_binds_as_by_hand():
    amps_mva = np.sqrt(3) * 10 * 0.02
    found = at(hosting(two_buses(max_i_ka=0.02)))
    assert found[BOTH].tolist() == just_below(amps_mva * (1 + 0.05 * amps_mva), amps_mva * (1 - 0.05 * amps_mva))
    assert found.export_limit == "overload of line 0 (0-1)"


def test_each_direction_binds_in_its_own_interval():
    found = at(hosting(two_buses(), profiles=pd.DataFrame({"load.0.p_mw": [0.3, 0.1, 0.5]}, HOURS)))
    assert found[BOTH].tolist() == just_below(EXPORT_MW + 0.1, IMPORT_MW - 0.5)
    assert [found.export_time, found.import_time] == [HOURS[1], HOURS[2]]


def test_margins_take_their_worst_corner():
    result = hosting(two_buses(load_mw=0.2), slack_margin=0.01, load_margin=50)
    assert at(result)[BOTH].tolist() == just_below(1.05 * 0.04 * 20 + 0.1, 0.95 * 0.04 * 20 - 0.3)
    assert any("±50 % on each load" in each for each in result.summary["assumptions"])


def test_a_current_is_worst_at_a_mixed_corner():
    """Export overloads the line soonest with the load low, and the head voltage low too."""
    amps_mva = np.sqrt(3) * 10 * 0.02
    result = hosting(two_buses(load_mw=0.1, max_i_ka=0.02), slack_margin=0.02, load_margin=50)
    assert [at(result).export_mw] == just_below(amps_mva * (0.98 + 0.05 * amps_mva) + 0.05)


def test_a_load_that_exports_is_worst_at_its_other_end():
    table = pd.DataFrame({"load.0.p_mw": [0.3, -0.4, -0.3]}, HOURS)
    found = at(hosting(two_buses(), profiles=table, load_margin=50))
    assert found[BOTH].tolist() == just_below(EXPORT_MW - 0.6, IMPORT_MW - 0.45)


def test_the_worst_corner_may_lie_in_an_interval_that_looks_safer():
    """In the second hour two loads cancel, in their effect on the voltage, unless each errs its own way."""
    net = two_buses(5.0, 5.0)
    pp.create_load(net, 1, 0.0)
    columns = {"load.0.p_mw": [-0.1, 0.01, 0.3], "load.0.q_mvar": [0, -0.21, 0], "load.1.p_mw": [0, 0.2, 0]}
    found = at(hosting(net, profiles=pd.DataFrame(columns, HOURS), load_margin=50))
    assert [found.export_mw] == just_below(brentq(lambda mw: far_pu(mw - 0.115, 0.315, 5, 5) - 1.05, 0, 3))
    assert found.export_time == HOURS[1]


def test_margins_that_break_a_limit_are_the_feeders_own_violation():
    result = hosting(two_buses(load_mw=0.9), load_margin=20)
    assert result.verdict == "violations" and "within its margins: undervoltage of bus 1" in result.summary["headline"]
    assert at(result)[BOTH].tolist() == [*just_below(EXPORT_MW + 0.72), 0]


@pytest.mark.parametrize("v_max", [1.0196, 1.01975])
def test_a_peak_on_the_way_binds_though_the_far_side_is_safe(v_max):
    """The voltage peaks at 1.0198 pu at 4 MW, and falls to 0.95 pu beyond 10 MW."""
    found = at(hosting(two_buses(1.0, 5.0), v_max=v_max))
    assert [found.export_mw] == just_below(brentq(lambda mw: far_pu(mw, 0, 1, 5) - v_max, 0, 4))


def test_export_that_clears_its_peak_ends_in_undervoltage():
    found = at(hosting(two_buses(1.0, 5.0)))
    assert [found.export_mw] == just_below(brentq(lambda mw: far_pu(mw, 0, 1, 5) - 0.95, 4, 11))
    assert found.export_limit == "undervoltage of bus 1"


def test_a_peak_binds_in_another_interval_than_the_end():
    table = pd.DataFrame({"ext_grid.0.vm_pu": [1.0, 1.0, 1.0], "load.0.q_mvar": [0.1, -0.05, 0.0]}, HOURS)
    found = at(hosting(two_buses(1.0, 5.0), profiles=table.assign(**{"load.0.p_mw": [0, 0.1, 0.1]}), v_max=1.022))
    assert [found.export_mw] == just_below(brentq(lambda mw: far_pu(mw - 0.1, 0.05, 1, 5) - 1.022, 0, 4))


def test_a_new_plant_keeps_its_power_factor():
    found = at(hosting(two_buses(5.0, 5.0), power_factor=-0.95))
    mvar_per_mw = -np.tan(np.arccos(0.95))
    assert [found.export_mw] == just_below(brentq(lambda mw: far_pu(mw, mvar_per_mw * mw, 5, 5) - 1.05, 0, 3))


def test_a_new_plant_follows_volt_var():
    """At 1.05 pu this curve absorbs 0.22 of the plant's size. A new load has no curve."""
    found = at(hosting(two_buses(5.0, 5.0), volt_var="ieee1547-b"))
    export_mw = brentq(lambda mw: far_pu(mw, -0.22 * mw, 5, 5) - 1.05, 0, 3)
    assert found[BOTH].tolist() == just_below(export_mw, brentq(lambda mw: far_pu(-mw, 0, 5, 5) - 0.95, 0, 2))


def test_the_feeders_own_violation_leaves_no_room_that_way():
    result = hosting(two_buses(load_mw=1.2))
    assert at(result)[BOTH].tolist() == [*just_below(EXPORT_MW + 1.2), 0]
    assert result.verdict == "violations" and "no room to import" in result.summary["headline"]
    cause = "undervoltage of bus 1, reached already"
    assert at(result).import_limit == cause and f"No room to import at bus 1: {cause}." in result.summary["notes"]


def test_a_bus_with_no_supply_has_no_room():
    net = two_buses()
    pp.create_bus(net, 10.0)
    assert at(hosting(net), 2)[[*BOTH, "export_limit"]].tolist() == [0, 0, "the bus has no supply"]


@pytest.mark.slow
def test_a_feeder_with_no_power_flow_has_no_room():
    result = hosting(two_buses(load_mw=6.0))
    assert result.verdict == "unresolved"
    assert at(result)[[*BOTH, "export_limit"]].tolist() == [0, 0, "the power flow has no solution"]


def test_with_the_band_at_customers_only_its_own_connection_bands_a_bus():
    net = two_buses()
    pp.create_bus(net, 10.0, min_vm_pu=0.99, max_vm_pu=1.01)
    pp.create_line_from_parameters(net, 1, 2, 1.0, 5.0, 1e-6, 0.0, np.nan)
    net.bus.loc[:1, ["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    found = hosting(net, band_at="customers").hosting
    assert found.export_mw[1:].tolist() == just_below(EXPORT_MW, 1.01 * 0.01 * 10)


def case_of(net, **keys):
    sites = [{"name": "farm", "bus": 1, "demand_mw": 1, "demand_profile": "demand"}]
    sites[0] |= {"renewable_mw": 0.4, "renewable_profile": "sun"}
    series = pd.DataFrame({"sun": [0, 1, 0.5], "demand": [0.3, 0.1, 0.1]}, HOURS)
    keys = {"feeder": {"source": net}, "participants": sites, "series": series} | keys
    return Case(mechanism="envelope-trading", tariff=TARIFF, **keys)


def test_a_cases_participants_take_their_room_first():
    case = case_of(two_buses())
    assert at(hosting(case))[BOTH].tolist() == just_below(EXPORT_MW - 0.3, IMPORT_MW - 0.3)
    found = at(hosting(case, set={"margins.generation_percent": 50, "margins.load_percent": 10}))
    assert found[BOTH].tolist() == just_below(EXPORT_MW - 0.6 + 0.09, IMPORT_MW - 0.33)


def test_a_cases_vehicles_charge_on_arrival():
    stay = {"participant": "farm", "arrival": HOURS[1], "departure": HOURS[2], "charger_mw": 0.9, "energy_mwh": 0.8}
    found = at(hosting(case_of(two_buses(), ev_sessions=[stay])))
    assert [found.import_mw] == just_below(IMPORT_MW + 0.3 - 0.8) and found.import_time == HOURS[1]


def test_a_cases_inverters_hold_for_its_plants_and_for_the_new_one():
    found = at(hosting(case_of(two_buses(5.0, 5.0), inverters={"volt_var": "ieee1547-b"})))
    # The farm's circle cuts its output while it absorbs.
    farm_mw = 0.4 * np.sqrt(1 - 0.22**2) - 0.1
    expected = brentq(lambda mw: far_pu(mw + farm_mw, -0.22 * (mw + 0.4), 5, 5) - 1.05, 0, 3)
    assert [found.export_mw] == just_below(expected)


def test_a_case_may_refuse_its_feeders_own_violations():
    with pytest.raises(InfeasibleError, match="own_violations"):
        hosting(case_of(None, feeder={"source": two_buses(load_mw=1.2), "own_violations": "refuse"}))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"buses": [1, 7]}, "has no bus 7"),
        ({"buses": []}, "buses is empty"),
        ({"set": {"margins.load_percent": 5}}, "this is a feeder"),
        ({"volt_var": "ieee1547-b", "power_factor": 0.9}, "either volt-var or"),
        ({"load_margin": 120}, "load_margin is 120"),
    ],
)
def test_bad_options_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        hosting(two_buses(), **keywords)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "band", "buses"),
    [(case33bw, (0.9, 1.05), [1, 17, 32]), (networks.create_cigre_network_mv, (0.95, 1.05), [6, 14])],
)
def test_published_feeders_match_a_bisection_in_pandapower(build, band, buses):
    """CIGRE's first feeder breaks its limits by itself, and its second does not."""
    found = hosting(build(), v_min=band[0], v_max=band[1]).hosting.set_index("bus").loc[buses, BOTH]
    assert found.to_numpy() == pytest.approx(in_pandapower(build(), buses, band), rel=2e-3, abs=1e-5)


@pytest.mark.slow
def test_three_phases_match_a_bisection_in_pandapower():
    net = unbalanced.street()
    pp.create_asymmetric_load(net, 3, p_a_mw=0.006, p_b_mw=0.001)
    found = at(hosting(net, v_min=0.9, v_max=1.03, buses=["3"]), 3)
    plant = pp.create_sgen(net, 3, 0.0, type="wye")

    def is_safe(mw):
        net.sgen.loc[plant, "p_mw"] = mw
        return unbalanced.runpp_3ph(net).max() <= 1.03

    assert found.export_mw == pytest.approx(bisected(is_safe, start_mw=0.016), rel=2e-3)
    assert found.phase == "abc" and found.export_limit.startswith("overvoltage of bus 3 on phase")


def many_hours(net, count, seed):
    """Loads that each go their own way, some of them exporting, and a head voltage that wanders."""
    rng = np.random.default_rng(seed)
    columns = {f"load.{at}.p_mw": rng.normal(0.1, 0.2, count) for at in net.load.index}
    columns |= {f"load.{at}.q_mvar": rng.normal(0, 0.05, count) for at in net.load.index}
    columns["ext_grid.0.vm_pu"] = rng.uniform(0.99, 1.02, count)
    return pd.DataFrame(columns, pd.date_range("2026-01-01", periods=count, freq="h", name="time"))


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "margin"), [(0, None), (2, 20)])
def test_screening_finds_what_solving_every_interval_does(monkeypatch, seed, margin):
    net = random_feeder(seed)
    keywords = {"profiles": many_hours(net, 200, seed), "load_margin": margin, "slack_margin": margin and 0.004}
    screened = hosting(net, **keywords)
    monkeypatch.setattr("validation.hosting.intervals.SHORT_SERIES", 400)
    solved = hosting(net, **keywords)
    assert screened.hosting[BOTH].to_numpy() == pytest.approx(solved.hosting[BOTH].to_numpy(), rel=2e-4)
    assert screened.hosting.export_time.nunique() > 2
    assert len(screened.summary["assumptions"]) == len(solved.summary["assumptions"]) + 1


def envelope_verdict(net, table, bus, direction, mw, **keywords):
    limits = {"import_limit_mw": 0.0, "export_limit_mw": 0.0, f"{direction}_limit_mw": mw}
    envelopes = pd.DataFrame({"time": table.index, "participant": "new", "bus": bus, **limits})
    return gridclear.check(net, envelopes=envelopes, profiles=table, engine="fast", **keywords).verdict


@pytest.mark.slow
@pytest.mark.parametrize(("control", "margins"), [("discrete", {}), (None, {"load_margin": 30, "slack_margin": 0.005})])
def test_a_capacity_is_the_largest_envelope_that_the_judge_accepts(control, margins):
    net, table = village(control), profiles(3.0)
    found = at(hosting(net, profiles=table, buses=[2], **margins), 2)
    for direction in ("export", "import"):
        mw = found[f"{direction}_mw"]
        verdicts = [envelope_verdict(net, table, 2, direction, share * mw, **margins) for share in (1, 1.02)]
        assert verdicts == ["safe", "violations"]


@pytest.mark.slow
def test_a_peak_binds_in_the_tightest_hour_of_a_long_series():
    """Export at the busbar lifts a far bus past its limit in one hour, long before the transformer overloads."""
    net, margins = random_feeder(7), {"load_margin": 25, "slack_margin": 0.004}
    table, busbar = many_hours(net, 200, 7), net.trafo.lv_bus[0]
    found = at(hosting(net, profiles=table, buses=[busbar], **margins), busbar)
    assert found.export_limit.startswith("overvoltage")
    hours = table[found.export_time :].iloc[:2]
    verdicts = [envelope_verdict(net, hours, busbar, "export", each * found.export_mw, **margins) for each in (1, 2)]
    assert verdicts == ["safe", "violations"]


def regulated(tap_pos=0):
    """A tap holds bus 1. Bus 2 is loaded to just above its floor, on a line of its own."""
    net = village("discrete", tap_pos=tap_pos)
    net.load["p_mw"] = [0.0, 0.0, 0.0, 0.0]
    net.sgen["p_mw"] = 0.0
    far = pp.create_bus(net, 0.4)
    pp.create_line(net, 1, far, 0.6, "NAYY 4x50 SE")
    pp.create_load(net, far, 0.016)
    return net


def test_a_tap_that_export_drives_down_must_be_safe_when_the_export_stops():
    found = at(hosting(regulated(), buses=[1]))
    net = regulated()
    plant = pp.create_sgen(net, 1, 0.0)

    def lowest_after(mw):
        net.trafo["tap_pos"] = 0
        net.sgen.loc[plant, "p_mw"] = mw
        pp.runpp(net, numba=False, run_control=True)
        net.sgen.loc[plant, "p_mw"] = 0.0
        pp.runpp(net, numba=False)
        return net.res_bus.vm_pu.min()

    assert found.export_limit == "undervoltage of bus 6"
    assert lowest_after(found.export_mw) > 0.95 > lowest_after(1.003 * found.export_mw)


def test_stored_taps_that_break_a_limit_are_only_a_start():
    result = hosting(regulated(tap_pos=4), buses=[1])
    assert result.verdict == "safe" and at(result).import_mw > 0
    assert any("stored positions" in note for note in result.summary["notes"])


@pytest.mark.slow
def test_controls_in_a_screened_series_are_named():
    net = random_feeder(0, buses=4)
    DiscreteTapControl(net, 0, 0.98, 1.03)
    result = hosting(net, profiles=many_hours(net, 60, 0), buses=net.load.bus[:1])
    assert result.summary["headline"].endswith("the controls in the intervals that were screened out.")


@pytest.mark.slow
def test_the_command_writes_a_folder_that_loads_again(tmp_path):
    pp.to_json(two_buses(), str(tmp_path / "net.json"))
    days = pd.date_range("2026-06-01", periods=4, freq="12h", name="time", tz="Europe/Berlin")
    pd.DataFrame({"load.0.p_mw": [0.0, 0.9, 0.2, 0.3]}, days).to_csv(tmp_path / "profiles.csv")
    options = "--profiles", tmp_path / "profiles.csv", "--days", "2026-06-02", "--out", tmp_path / "out"
    done = command("hosting", tmp_path / "net.json", *options)
    assert done.exit_code == 0 and "1.250 MW" in done.stdout and "649.9" in done.stdout
    loaded = gridclear.load_result(tmp_path / "out")
    assert at(loaded, 0).export_mw == np.inf and pd.isna(at(loaded, 0).import_time)
    assert at(loaded).import_time == days[3]
    assert "Hosting capacity by bus" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
