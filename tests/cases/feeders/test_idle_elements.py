"""An element that is out of service changes nothing, whatever it holds."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridclear
from cases.feeders import load_feeder
from cases.feeders.network_checks import CHECKED
from cases.magnitudes import most_power_mw, most_total_mw
from tests.cases.reading import refusal, saved, street
from tests.solving import judges_phasors, optimisers_voltages
from validation.circuit.grid import Grid

pytestmark = pytest.mark.filterwarnings("ignore")


def with_idle_rows(value, bus):
    """A row in every table of elements, with `value` for each number, and an open switch on each branch."""
    net = copy.deepcopy(street().net)
    for name in set(CHECKED) - {"switch", "bus"}:
        table = net[name]
        row = {column: bus if "bus" in column else value for column in table if table[column].dtype != object}
        net[name] = pd.concat([table, pd.DataFrame([row | {"in_service": False}], [50])])
    net.switch = pd.DataFrame({"bus": bus, "element": 50, "et": ["l", "t", "t3"], "closed": False})
    return net


@pytest.mark.parametrize(("value", "bus"), [(np.nan, 0), (5000.0, 3), (-1.0, 99), ("to do", np.nan)])
def test_idle_rows(value, bus):
    feeder, plain = load_feeder(with_idle_rows(value, bus)), street()
    assert Grid.from_feeder(feeder).notes == ()
    for find in (judges_phasors, optimisers_voltages):
        pd.testing.assert_series_equal(find(feeder), find(plain), atol=1e-12, rtol=0)
    for guard in (most_power_mw, most_total_mw):
        pd.testing.assert_series_equal(guard(feeder.net), guard(plain.net))


@pytest.mark.slow
def test_a_market_clears_beside_unfinished_rows():
    prosumers = [{"name": "a", "bus": 3, "renewable_kw": 5}, {"name": "b", "bus": 4, "demand_kw": 1}]
    case = {"mechanism": "envelope-trading", "prosumers": prosumers, "tariff": {"buy_per_mwh": 100, "sell_per_mwh": 40}}
    assert gridclear.run(gridclear.Case(**case, feeder=with_idle_rows(np.nan, 3)), engine="fast").verdict == "safe"


def test_an_idle_bus_needs_no_voltage_or_band():
    finished = copy.deepcopy(street().net)
    bus = pp.create_bus(finished, 0.4, in_service=False)
    pp.create_line(finished, bus, 4, 5, "NAYY 4x50 SE")
    unfinished = copy.deepcopy(finished)
    unfinished.bus.loc[bus, ["vn_kv", "min_vm_pu", "max_vm_pu"]] = np.nan, 1.2, 0.8
    pd.testing.assert_series_equal(
        *(judges_phasors(load_feeder(net)) for net in (unfinished, finished)), atol=1e-12, rtol=0
    )


def test_idle_branches_in_a_folder_may_be_unfinished(tmp_path):
    saved(tmp_path, "bus,vn_kv,is_slack\n1,11,1\n2,11,0\n3,0.4,0\n", "buses.csv")
    rows = "from_bus,to_bus,r_ohm,x_ohm,max_i_ka,in_service\n1,9,1,1,,0\n2,3,,-,400,0\n1,2,1,1,,1\n"
    saved(tmp_path, rows, "branches.csv")
    assert Grid.from_feeder(load_feeder(tmp_path)).branches.element.tolist() == ["line 2"]
    saved(tmp_path, rows.replace(",0\n", ",1\n"), "branches.csv")
    assert "row 3, column r_ohm" in refusal(load_feeder, tmp_path)


def test_an_idle_branch_does_not_stand_in_the_way_of_a_rating():
    net = copy.deepcopy(street().net)
    pp.create_impedance(net, 1, 2, 0.1, 0.1, 1, in_service=False)
    pp.create_line(net, 1, 2, 1, "NAYY 4x50 SE", parallel=2, in_service=False)
    assert load_feeder(net, ratings={"from_bus": [1], "to_bus": [2], "max_i_ka": [0.05]}).net.line.max_i_ka[0] == 0.05


def test_an_idle_load_does_not_excuse_a_wrong_unit():
    net = copy.deepcopy(street().net)
    pp.create_load(net, 2, 1.0, in_service=False)
    schedule = pd.DataFrame({"time": ["2026-06-01 12:00"], "bus": 2, "p_mw": 0.05})
    assert "times the feeder's own load of 0.003 MW" in " ".join(
        gridclear.check(net, schedule, engine="fast").summary["notes"]
    )
