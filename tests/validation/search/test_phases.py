"""Envelopes, forecast errors, regions, converters and connections in three phases, against the plain engines."""

import itertools
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

import gridclear
from cases.feeders import load_feeder
from gridclear.judging.judge import Judge, silent
from markets.outcome import Outcome
from netsim.microgrid_connections import MicrogridConnection, store_connections
from netsim.phases import PhaseSettings
from netsim.schedule import Schedule, site_index
from netsim.soft_open_points import SoftOpenPoint, store_soft_open_points
from netsim.uncertainty import LOAD, Exposure, Uncertainty
from netsim.uncertainty.distributions import Gaussian
from tests.opendss.models import BASES, MAIN, REGULATED, STREET, SUPPLY, needs_engine, plain, volts_at, write
from tests.unbalanced import TIMES, Z0_OHM, Z1_OHM, envelopes_kw, one_line, runpp_3ph, sites, street, unbalance_limited
from validation.engines.choice import choose_engine
from validation.engines.opendss.reduction import OpenDssReduction
from validation.points import Coordinates, Points
from validation.replay import FeederJudge
from validation.search.envelopes import sample_envelopes
from validation.search.forecast_errors import judge_out_of_sample
from validation.search.regions import RegionJudge
from validation.search.screening import DISAGREEMENT, Screener

HOUSES = {(3, "a"): (1, 6.5), (3, "b"): (3, 5), (2, "c"): (4, 6), (3, "bc"): (1, 2)}
EVERY_DEVICE = """\
New Load.soft phases=1 bus1=End.1 kv=0.21 kw=8 pf=0.9
New Load.sagging phases=1 bus1=End.2 kv=0.26 kw=6 pf=0.9
New Load.current phases=3 bus1=End conn=delta model=5 kv=0.4 kw=20 pf=0.9 vminpu=0.99 vmaxpu=1.0
New Load.heater phases=1 bus1=End.2.3 conn=delta model=2 kv=0.4 kw=9
New Generator.mill phases=3 bus1=End kv=0.4 kw=12 pf=0.97 vmaxpu=0.98
New PVSystem.roof phases=1 bus1=End.3 kv=0.23 kva=6 pmpp=5 irradiance=0.8
New Storage.battery phases=1 bus1=End.1 kv=0.23 kwrated=3 kwhrated=9 state=discharging
New Capacitor.bank bus1=End kv=0.4 kvar=10
"""


def on_ports_and_by_engine(feeder, envelopes):
    """How far all limits' values differ, in allowances, at random points that each have a load scale of their own."""
    columns, rng = envelopes.export_limit_mw.columns, np.random.default_rng(0)
    engine = choose_engine(feeder, names_phases=True)
    screener = Screener(FeederJudge(engine, Coordinates(columns)))
    limits, reduction = screener.limits, screener.reduction
    conditions = engine.conditions_at(TIMES[:1])[np.zeros(6, int)].scaled(rng.uniform(0.5, 1.5, 6))
    points = Points.of(conditions, limits.coordinates, rng.uniform(-0.015, 0.015, (6, len(columns), 2)) @ [1, 0.3j])
    flow, solution = reduction.at(conditions).solve(points.values), engine.solve(points, "hold")
    source_mva, _ = reduction.supply.of(flow.phasors, flow.power)
    assert not reduction.is_complete or source_mva == pytest.approx(solution.source_mva, abs=1e-7)
    ours = flow.model.quantities.by_limit(flow.model.quantities.read(flow.phasors))
    theirs = limits.read(points, solution).values[:, : limits.monitored]
    return reduction, np.abs(ours - theirs) / limits.allowance


@needs_engine
def test_the_ports_give_what_opendss_gives(tmp_path):
    text = SUPPLY + MAIN.replace("\n", " normamps=200\n") + EVERY_DEVICE + BASES
    feeder = unbalance_limited(load_feeder(write(tmp_path, text)), 2)
    envelopes = envelopes_kw({("End", "a"): (1, 1), ("End", "ca"): (1, 1), ("Grid", "abc"): (1, 1)})
    reduction, gap = on_ports_and_by_engine(feeder, envelopes)
    assert not reduction.uncovered and (gap <= 1 / 5).all()


@needs_engine
def test_the_ports_follow_motors_and_loads_under_voltage_reduction(tmp_path, monkeypatch):
    monkeypatch.setattr("validation.circuit.laws.MANY_VALUES", 0)
    text = STREET + "".join(
        f"New Load.{name} phases=1 bus1=End.{phase} kv={kv} kw=5 pf=0.8 {model} vminpu=0.8 vmaxpu=1.2\n"
        for name, phase, kv, model in (
            ("inside", 1, 0.23, "model=4 cvrwatts=0.8 cvrvars=3"),
            ("above", 2, 0.15, "model=4 cvrwatts=0.8 cvrvars=3"),
            ("below", 3, 0.35, "model=4 cvrwatts=1.4 cvrvars=2.5"),
            ("motor", 3, 0.21, "model=3"),
        )
    )
    reduction, gap = on_ports_and_by_engine(load_feeder(write(tmp_path, text)), envelopes_kw({("End", "a"): (1, 1)}))
    assert reduction.is_complete and not reduction.uncovered and (gap <= 1 / 5).all()


@needs_engine
def test_the_engine_solves_a_point_near_a_step_in_a_loads_law(tmp_path):
    load = "New Load.fan phases=1 bus1=End.2 kv=0.23 kw=3 model=4 vminpu=0.5 vmaxpu="
    vm_pu = abs(volts_at(plain(f"{STREET}{load}2"), "End")[2]) / 230
    for room_pu in (5e-4, 5e-3):
        engine = choose_engine(load_feeder(write(tmp_path, f"{STREET}{load}{vm_pu + room_pu}\n")))
        screener = Screener(FeederJudge(engine, Coordinates(site_index([], []))))
        points = Points(engine.conditions_at(TIMES[:1]), screener.limits.coordinates, np.zeros((1, 0)))
        flow = screener.reduction.at(points.conditions).sample(points.values)
        assert np.isnan(flow.voltage).all() == (room_pu < 1e-3) and screener.screen_at_taps(points).resolved.all()


@pytest.mark.parametrize("windings", [("Dyn", 150), ("YNyn", 0), ("Yzn", 150)])
def test_the_ports_give_what_power_grid_model_gives(windings):
    net = street(*windings)
    net.line["rating_mva"] = [0.05, np.nan]
    pp.create_load(net, 2, 0.01, 0.003, const_z_p_percent=30, const_i_p_percent=50, type="delta")
    pp.create_load(net, 0, 0.02)
    pp.create_asymmetric_sgen(net, 3, p_b_mw=0.004)
    reduction, gap = on_ports_and_by_engine(unbalance_limited(load_feeder(net), 2), envelopes_kw(HOUSES))
    assert not reduction.uncovered and (gap <= 1 / 50).all()


@pytest.mark.parametrize("dense_ports", [600, 0])
def test_the_search_alone_finds_the_worst_of_all_corners(monkeypatch, dense_ports):
    monkeypatch.setattr("validation.circuit.ports.MOST_DENSE_PORTS", dense_ports)
    monkeypatch.setattr("validation.circuit.laws.MANY_VALUES", dense_ports)
    feeder, envelopes = unbalance_limited(load_feeder(street()), 5), envelopes_kw(HOUSES)
    engine = choose_engine(feeder, names_phases=True)
    limits = FeederJudge(engine, Coordinates(envelopes.export_limit_mw.columns)).limits
    corners = np.array(list(itertools.product(*((-low, high) for low, high in HOUSES.values())))) / 1000
    points = Points.of(engine.conditions_at(TIMES[:1])[[0] * 16], limits.coordinates, corners)
    every, verdict = limits.read(points, engine.solve(points, "hold")).summary, sample_envelopes(feeder, envelopes, 0)
    assert not every["failing"][[0, 15]].any() and verdict.status == "violations"
    assert verdict.figures["v_min_pu"] == pytest.approx(every["v_min_pu"].min(), abs=1e-7)
    for name in ("v_max_pu", "max_loading_percent", "max_unbalance_percent"):
        assert verdict.figures[name] == pytest.approx(every[name].max(), rel=1e-6)


def test_a_mixed_corner_overloads_the_neutral_alone():
    feeder = load_feeder(one_line(), v_min_pu=0.5, v_max_pu=1.5)
    verdict = sample_envelopes(feeder, envelopes_kw({(1, "a"): (0, 16), (1, "b"): (15, 0)}), 0)
    assert verdict.violations.phase.tolist() == ["n"] and verdict.worst.p_mw.iloc[0].tolist() == [0.016, -0.015]


@needs_engine
def test_an_envelope_must_hold_before_a_regulator_reacts(tmp_path):
    feeder = load_feeder(write(tmp_path, REGULATED), v_min_pu=0.9, v_max_pu=1.05)
    verdict = sample_envelopes(feeder, envelopes_kw({("far", "a"): (400, 700)}), 0)
    site = "New Load.site phases=1 bus1=far.1 kv=7.2 pf=1 vminpu=0.5 vmaxpu=1.5 kw="
    settled = abs(volts_at(plain(f"{REGULATED}{site}-700"), "far")[1]) / 7199.56
    jumped = plain(f"{REGULATED}{site}400\nsolve\nset controlmode=off\nload.site.kw=-700")
    assert settled < 1.02 and verdict.status == "violations"
    assert verdict.figures["v_max_pu"] == pytest.approx(abs(volts_at(jumped, "far")[1]) / 7199.56, abs=2e-5)


@needs_engine
def test_what_the_ports_leave_out_is_searched_on_the_engine(tmp_path, monkeypatch):
    text = (
        STREET
        + "New Load.fan phases=1 bus1=End.2 kv=0.23 kw=30 model=8 zipv=[0.5 0 0.5 1 0 0 0.1] vminpu=0.5 vmaxpu=1.5\n"
    )
    corner = plain(text + "New Load.site phases=1 bus1=End.2 kv=0.23 kw=9 pf=1 vminpu=0.5")
    expected = pytest.approx(abs(volts_at(corner, "End")[2]) / 230.94, abs=1e-5)
    feeder, envelopes = load_feeder(write(tmp_path, text)), envelopes_kw({("End", "b"): (9, 9)})
    flow = on_ports_and_by_engine(feeder, envelopes)[0]
    assert "load.fan" in flow.uncovered and sample_envelopes(feeder, envelopes, 0).figures["v_min_pu"] == expected

    # Were the load not known to be of another kind, the engine would still tell.
    start, flows = OpenDssReduction.__init__, []

    def unaware(self, *arguments):
        start(self, *arguments)
        self.is_complete, self.uncovered = True, ""
        flows.append(self)

    monkeypatch.setattr(OpenDssReduction, "__init__", unaware)
    assert sample_envelopes(feeder, envelopes, 0).figures["v_min_pu"] == expected
    assert flows[0].uncovered == DISAGREEMENT
    wide = sample_envelopes(load_feeder(write(tmp_path, text), v_min_pu=0.5, v_max_pu=1.5), envelopes, 0)
    assert wide.proofs[["proof", "reason"]].values.tolist() == [["sampled", DISAGREEMENT]]


@pytest.mark.slow
def test_the_judge_takes_to_three_phases_by_itself_and_the_tables_carry_them():
    envelopes = envelopes_kw(HOUSES)
    outcome = Outcome("trial", Schedule.at_unity_power_factor(0 * envelopes.export_limit_mw), {}, envelopes=envelopes)
    result = Judge("run", "street", load_feeder(street()), "fast", silent).result(outcome)
    assert (result.summary["verdict"], result.summary["envelope_verdict"]) == ("safe", "violations")
    for table in ("envelopes", "csip_aus", "csip_aus_sites"):
        assert result.tables[table].phase.tolist() == [phase for _, phase in HOUSES]
    feeder = replace(load_feeder(street()), phases=PhaseSettings("balanced"))
    assert Judge("run", "street", feeder, "fast", silent).result(outcome).summary["envelope_verdict"] == "safe"


def test_a_region_names_the_phase_that_fails():
    feeder, columns = load_feeder(street()), envelopes_kw({(3, "b"): (0, 0)}).export_limit_mw.columns
    verdict = RegionJudge(choose_engine(feeder, names_phases=True), columns, TIMES, 1).verdict(
        np.array([[0.002], [0.009]]), 2
    )
    assert verdict.points.safe.tolist() == [True, False]
    assert verdict.failures.cause.tolist() == ["overvoltage of bus 3 on phase b"]


def test_forecast_errors_break_a_phase_and_a_connection_as_often_as_their_thresholds_say():
    net = one_line()
    pp.create_asymmetric_load(net, 1, p_b_mw=0.01)
    store_connections(net, [MicrogridConnection("street", 0, import_limit_mw=0.0105)])
    feeder, uncertainty = load_feeder(net), Uncertainty({"load": Gaussian(0, 0.2)}, samples=400)
    idle = Schedule.at_unity_power_factor(envelopes_kw({(1, "a"): (0, 0)}).export_limit_mw)
    exposure = Exposure.of_own_load(uncertainty, 1, 1)
    rates = judge_out_of_sample(feeder, [(idle, exposure, None)]).rates.set_index("element").broken
    # One phase and its return have the impedance (Z0 + 2 Z1) / 3.
    load_w, ohm, source = (
        1e4 * (1 + uncertainty.draw(exposure.active[0])[:, LOAD]),
        (Z0_OHM + 2 * Z1_OHM) / 3,
        400**2 / 3,
    )
    half = source / 2 - ohm.real * load_w
    square = half + np.sqrt(half**2 - abs(ohm * load_w) ** 2)
    assert rates["bus 1 on phase b"] == np.count_nonzero(square / source < 0.9499**2) > 0
    drawn_w = load_w + ohm.real * load_w**2 / square
    assert rates["microgrid street (bus 0)"] == np.count_nonzero(drawn_w > 10500 * 1.001 + 1) > 0


def test_a_grid_connection_is_held_to_the_sum_of_its_phases():
    net = one_line()
    store_connections(net, [MicrogridConnection("street", 0, import_limit_mw=0.005)])
    result = gridclear.check(net, sites(("car", 1, "a", -5), ("oven", 1, "b", -2), ("roof", 1, "c", 1)))
    pp.create_asymmetric_load(net, 1, 0.005, 0.002, -0.001)
    runpp_3ph(net)
    (found,) = result.violations.itertuples()
    assert found.kind == "excess import" and found.contributors.startswith("car") and found.worsened
    assert found.value == pytest.approx(net.res_ext_grid_3ph.filter(like="p_").sum().sum(), rel=1e-4)


def test_each_phase_of_a_converter_has_a_third_of_its_rating():
    net = street()
    store_soft_open_points(net, [SoftOpenPoint("link", 1, 2, 0.006, 0.006, 0.0)])
    even, lopsided = (sites(("link", 1, "abc", -3), ("link", 2, on, 3), ("roof", 3, "a", 1)) for on in ("abc", "b"))
    assert gridclear.check(net, even).verdict == "safe"
    (found,) = gridclear.check(net, lopsided).violations.itertuples()
    assert (found.kind, found.value, found.contributors) == ("converter overload", pytest.approx(150), "link")
