"""A limit that no verdict counts is named, unless the replay sees that it is kept. pandapower gives the true flows."""

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import gridclear
from tests.feeders import case33bw
from tests.unbalanced import one_line
from tests.validation.support import run_pandapower

TIMES = ["2026-01-01 12:00", "2026-01-01 13:00"]
pytestmark = pytest.mark.filterwarnings("ignore")


def loaded_line():
    net = one_line()
    pp.create_load(net, 1, 0.004, 0.002)
    pp.create_switch(net, 0, 0, "l")
    return net


def checked(net, in_phases=False):
    schedule = pd.DataFrame({"time": TIMES, "bus": 1, "p_kw": 0.0, **({"phase": "a"} if in_phases else {})})
    summary = gridclear.check(net, schedule, engine="fast", v_min=0.8).summary
    assert summary["verdict"] == "safe"
    return summary


@pytest.mark.parametrize("in_phases", [False, True])
@pytest.mark.parametrize("share", [0.99, 1.01])
def test_a_limit_is_named_just_where_the_flow_passes_it(share, in_phases):
    net = loaded_line()
    flow = run_pandapower(net)
    net.line["max_loading_percent"] = share * flow.res_line.loading_percent
    net.switch["in_ka"] = share * flow.res_line.i_ka
    net.ext_grid["max_p_mw"] = share * flow.res_ext_grid.p_mw
    net.ext_grid["min_q_mvar"] = flow.res_ext_grid.q_mvar / share
    passed = [
        "max_loading_percent of line 0, which is exceeded",
        "max_p_mw of ext_grid 0, which is exceeded",
        "min_q_mvar of ext_grid 0, which is exceeded",
        "in_ka of switch 0",
    ]
    summary = checked(net, in_phases)
    assert summary["not_judged"] == (passed if share < 1 else [])
    assert ("line 0: max_loading_percent is exceeded, but is no limit of the verdict." in summary["notes"]) == (
        share < 1
    )


@pytest.mark.parametrize("share", [0.99, 1.01])
def test_a_generators_reactive_limit_is_named_where_holding_its_voltage_passes_it(share):
    net = loaded_line()
    pp.create_gen(net, 1, 0.003, 1.0)
    net.gen["max_q_mvar"] = share * run_pandapower(net).res_gen.q_mvar
    assert net.gen.max_q_mvar[0] > 0
    assert checked(net)["not_judged"] == ["max_q_mvar of gen 0, which is exceeded"] * (share < 1)


def test_sources_at_one_bus_cannot_be_told_apart():
    net = loaded_line()
    pp.create_gen(net, 0, 0.0, 1.0, max_q_mvar=5)
    assert checked(net)["not_judged"] == ["max_q_mvar of gen 0"]


@pytest.mark.parametrize(("peak_kw", "named"), [(1.9, []), (2.1, ["sn_mva of sgen 0, which is exceeded"])])
def test_a_plant_is_held_against_its_nameplate_over_its_profile(peak_kw, named):
    net = loaded_line()
    pp.create_sgen(net, 1, 0.005, sn_mva=0.002)
    profiles = pd.DataFrame({"time": TIMES, "sgen.0.p_mw": [0, peak_kw / 1000]})
    assert gridclear.check(net, profiles=profiles, engine="fast").summary["not_judged"] == named


@pytest.mark.parametrize("command", ["envelopes", "region", "compare"])
@pytest.mark.slow
def test_a_limit_that_the_schedule_keeps_is_named_where_the_verdict_covers_other_points(command):
    net = loaded_line()
    net.line["max_loading_percent"] = 90.0
    net.switch["in_ka"] = net.line.max_i_ka
    case = gridclear.Case(
        mechanism="envelope-trading",
        feeder=net,
        series=pd.DataFrame({"time": TIMES, "sun": [1.0, 0.5]}),
        participants=pd.DataFrame({"name": ["roof"], "bus": 1, "renewable_kw": 2, "renewable_profile": "sun"}),
        tariff={"buy_per_mwh": 300, "sell_per_mwh": 80},
    )
    summary = getattr(gridclear, command)(case, engine="fast").summary
    assert summary["not_judged"] == ["max_loading_percent of line 0"]


def test_unbalance_is_named_where_it_is_judged_in_balance_by_choice():
    net = one_line()
    pp.create_asymmetric_load(net, 1, 0.001, 0.001, 0.001)
    pp.create_asymmetric_load(net, 1, 0.001)
    summary = gridclear.check(net, balanced=True, engine="fast").summary
    assert summary["not_judged"] == ["the unbalance of asymmetric_load 1"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [case33bw, pn.create_cigre_network_mv, pn.create_cigre_network_lv, pn.create_kerber_dorfnetz, pn.mv_oberrhein],
)
def test_an_ordinary_network_is_judged_whole(build):
    assert gridclear.check(build(), engine="fast").summary["not_judged"] == []
