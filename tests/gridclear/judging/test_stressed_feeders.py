"""On a feeder at or past its own limits, no job refuses wrongly, and none worsens a limit without saying why."""

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridclear
from cases.case import market_of
from gridclear import InfeasibleError
from netsim.allocation import allocate
from netsim.allocation.rules import NO_OPTIMUM
from netsim.errors import ConvergenceError
from netsim.models import Problem, minimise_on
from netsim.solvers import Solver
from tests.stressed_feeders import JOBS, street, stressed_case
from tests.villages import TARIFF, solved

ROOF = {"name": "roof", "bus": 4, "demand_kw": 2, "renewable_kw": 20}


def own_street(taps=None, **kind):
    return street(np.random.default_rng(1), 3, taps, **kind)[0]


def lowest_pu(net, *injections, control=False):
    return solved(net, injections, control)[0].min()


def case(net, sites, series=None, envelopes=None, **feeder):
    keys = {"series": series, "envelopes": envelopes}
    given = {name: value for name, value in keys.items() if value is not None}
    return gridclear.Case(
        mechanism="envelope-trading", feeder={"source": net, **feeder}, participants=sites, tariff=TARIFF, **given
    )


def notes_of(result):
    return " ".join(result.summary["notes"])


@pytest.mark.parametrize("own_room_pu", [-0.01, pytest.param(1e-4, marks=pytest.mark.slow)])
def test_reactive_demand_is_named_where_it_worsens_or_breaks_a_limit(own_room_pu):
    net = own_street()
    site = ROOF | {"demand_kw": 5, "power_factor": 0.8}
    result = gridclear.run(case(net, [site], v_min_pu=lowest_pu(net) - own_room_pu), engine="fast")
    assert result.summary["envelope_figures"]["v_min_pu"] == pytest.approx(lowest_pu(net, (4, 0, -0.00375)), abs=1e-5)
    worsened = result.summary["worsened_violations"]
    assert f"reactive demand, which no limit on active power holds back, accounts for {worsened} of" in notes_of(result)
    assert "none of them worse" not in notes_of(result)


@pytest.mark.slow
def test_a_floor_is_named_and_reactive_demand_that_harms_nothing_is_not():
    net = own_street()
    site = ROOF | {"power_factor": 0.999999}
    study = case(net, [site], envelopes={"import_floor_mw": 0.002}, v_min_pu=lowest_pu(net) + 0.01)
    notes = notes_of(gridclear.envelopes(study, rule="equal", engine="fast"))
    assert "The floor under the import limits accounts for" in notes and "reactive demand" not in notes


def test_a_bound_that_misses_a_limit_by_a_rounding_is_no_reason_to_refuse():
    market = market_of(case(own_street(), [ROOF], v_min_pu=0.9))
    edge_mw = allocate(market.network, market.connections, "equal", Solver()).box.high_mw

    def least_from(export_mw):
        share = cp.Variable((1, 1))
        problem = Problem(cp.sum(share), [share >= export_mw / 0.02], 0.02, 50, 0.02 * share)
        return minimise_on(market.network, problem, Solver()).box.high_mw

    assert least_from(1.00002 * edge_mw) == pytest.approx(edge_mw, rel=1e-4)
    with pytest.raises(InfeasibleError, match="upper voltage limit"):
        least_from(1.001 * edge_mw)


@pytest.mark.slow
def test_envelopes_do_not_leave_a_continuous_tap_where_it_worsens_an_overload():
    net = own_street("continuous", medium_voltage=True)
    net.trafo["vkr_percent"] = 1.0
    pp.runpp(net, numba=False)
    net.line.loc[0, "max_i_ka"] = net.res_line.i_ka[0] / 1.1
    own = [0.1, 0.7, 0.1, 1.0]
    series = pd.DataFrame({"own": own}, pd.date_range("2026-06-01", periods=len(own), freq="h", name="time"))
    study = case(net, [{"name": "farm", "bus": 1, "renewable_mw": 4}], series, load_scale="own")
    result = gridclear.envelopes(study, rule="equal", engine="fast")
    assert result.verdict == "violations" and result.summary["worsened_violations"] == 0
    export_mw = result.envelopes.export_limit_mw.to_numpy()
    assert export_mw[0] > 2 * export_mw[-2] > 0

    def last_loading(exports_mw):
        """In pandapower, the farm exports and then stops in each interval. Return the worst of the last one."""
        net.trafo["tap_pos"] = 0.0
        for scale, p_mw in zip(own, exports_mw, strict=True):
            net.load["scaling"] = scale
            before = solved(net)[1]
            solved(net, [(1, p_mw, 0)], control=True)
        return max(before, solved(net)[1])

    assert last_loading(export_mw) < last_loading(0 * export_mw) + 0.1 < last_loading(0 * export_mw + 4)


@pytest.mark.slow
def test_a_region_holds_no_output_where_other_plants_keep_the_tap_from_moving():
    net = own_street("discrete")
    sites = [ROOF, {"name": "farm", "bus": 2, "renewable_kw": 75}]
    net.load["scaling"] = 0.5
    net.ext_grid["vm_pu"] = 1.0
    highest = solved(net, [(2, 0.075, 0)], control=True)[0].max()
    assert net.trafo.tap_pos[0] == 0
    result = gridclear.region(case(net, sites, v_max_pu=highest + 0.005), axes=["roof"], samples=20, engine="fast")
    assert result.verdict == "safe" and result.region.contains([0.0])
    most_mw = result.region.ranges.max_mw.iloc[0]
    reached = solved(net, [(2, 0.075, 0), (4, most_mw - 0.002, 0)], control=True)[0].max()
    assert reached == pytest.approx(highest + 0.005, abs=2e-4)


def test_a_region_in_three_phases_holds_the_output_that_nets_to_zero():
    net = own_street()
    pp.runpp(net, numba=False)
    net.line.loc[0, "max_i_ka"] = net.res_line.i_ka[0] / 1.05
    study = case(net, [ROOF | {"bus": 2, "phase": "a"}], v_min_pu=0.9)
    result = gridclear.region(study, samples=20, engine="fast")
    assert result.region.contains([0.002]) and not result.region.contains([0.001])
    assert result.summary["worsened_violations"] == 0 and "make them no worse" in notes_of(result)


@pytest.mark.slow
def test_a_region_names_the_firm_demand_that_no_output_can_offset():
    net = own_street()
    sites = [ROOF | {"bus": 1}, {"name": "home", "bus": 4, "demand_kw": 30}]
    study = case(net, sites, v_min_pu=lowest_pu(net) + 0.002, v_max_pu=1.001)
    result = gridclear.region(study, samples=20, engine="fast")
    assert result.region.contains([0.002]) and "because of the firm demand of sites" in notes_of(result)
    assert result.summary["v_min_pu"] == pytest.approx(lowest_pu(net, (4, -0.03, 0)), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [21])
def test_no_job_on_a_seeded_feeder_refuses_wrongly_or_worsens_a_limit_in_silence(seed):
    study = stressed_case(seed)
    assert not [(job, *found) for job in JOBS if (found := study.outcome(job))[0].startswith("FAULT")]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "job"), [(3044, "region"), (3051, "max-min")])
def test_a_sliver_of_room_is_no_reason_to_refuse(seed, job):
    assert not stressed_case(seed).outcome(job)[0].startswith("FAULT")


@pytest.mark.slow
def test_a_continuous_tap_that_the_least_export_keeps_at_rest_is_named():
    assert stressed_case(4007).outcome("compare")[0] == "worsened within a continuous tap's tolerance, with a note"


@pytest.mark.slow
def test_a_cause_is_named_that_by_itself_stays_just_within_the_tolerance():
    assert stressed_case(6038).outcome("compare") == ("worsened by reactive demand, with a note", "")


@pytest.mark.slow
def test_a_region_is_not_built_around_an_output_at_which_a_tap_is_about_to_step():
    assert stressed_case(6088).outcome("region") == ("none worsened", "")


@pytest.mark.slow
def test_a_rule_that_has_a_safe_start_does_not_refuse():
    assert not stressed_case(6153).outcome("proportional-fair")[0].startswith("FAULT")


@pytest.mark.slow
def test_export_does_not_trip_a_continuous_tap_that_firm_demand_has_left_near_its_edge():
    assert stressed_case(1022).outcome("compare") == ("worsened by firm demand, with a note", "")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_rule_whose_optimum_is_not_found_in_a_sliver_keeps_its_safe_start(monkeypatch):
    def gives_up(*arguments):
        raise ConvergenceError("no optimum")

    study = stressed_case(1027)
    assert not study.outcome("max-min")[1]
    monkeypatch.setattr("netsim.allocation.rules.minimise_on", gives_up)
    result = study.run("max-min")
    assert NO_OPTIMUM in result.summary["notes"] and "unresolved" not in result.summary["headline"].lower()


def test_a_tap_that_reactive_demand_alone_moves_is_in_the_range_of_the_market():
    net = own_street("discrete")
    net.ext_grid["vm_pu"] = 1.0 + (1.0002 - solved(net)[0][1])
    site = ROOF | {"demand_kw": 5, "power_factor": 0.8, "renewable_kw": 60}
    network = market_of(case(net, [site], v_min_pu=0.9, v_max_pu=1.015)).network
    solved(net, control=True)
    assert net.trafo.tap_pos[0] == 0
    solved(net, [(4, 0, -0.00375)], control=True)
    assert network.ranges.high[0, 0] == net.trafo.tap_pos[0] == -1
