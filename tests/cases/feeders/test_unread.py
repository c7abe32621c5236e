"""What a reader cannot put into the network is named as not judged, and a result's network goes on naming it."""

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import gridclear
from cases.case import market_of
from cases.feeders import load_feeder
from netsim.dropped import dropped_from
from tests.cases.reading import saved
from tests.feeders import street_feeder
from tests.markets.microgrid_cases import LINK, line, pair
from tests.network_files import matpower_branch, matpower_bus, matpower_gen, matpower_text


def dropped(source, **options):
    return dropped_from(load_feeder(source, **options).net)


@pytest.mark.parametrize("form", ["memory", "json", pytest.param("xlsx", marks=pytest.mark.slow)])
def test_options_entries_tables_and_ignored_taps_are_named_in_every_form(form, tmp_path):
    source = net = street_feeder(2)
    pp.set_user_pf_options(net, trafo_model="pi", enforce_q_lims=False, tolerance_mva=1e-4)
    net["contract_mw"] = 0.01
    net["author"] = "Ann"
    net["fuse"] = pd.DataFrame({"amps": [100]})
    net.trafo = net.trafo.assign(tap_pos=2.0, tap_changer_type=None)
    if form != "memory":
        source = tmp_path / f"street.{form}"
        (pp.to_json if form == "json" else pp.to_excel)(net, str(source))
    named = [
        "the network's entry contract_mw",
        "trafo_model = pi in user_pf_options",
        "the table fuse",
        "tap_pos of trafo 0",
    ]
    assert gridclear.check(source, engine="fast", out=tmp_path / "out").summary["not_judged"] == named
    again = gridclear.check(tmp_path / "out/network.json", tmp_path / "out/schedule.csv", engine="fast")
    assert again.summary["headline"].endswith(f"Not judged: {'; '.join(named)}.")


def test_an_entry_of_a_json_file_that_is_no_table_is_named(tmp_path):
    net = street_feeder(2)
    net["limits"] = pd.Series([1.0])
    pp.to_json(net, str(tmp_path / "street.json"))
    assert dropped(tmp_path / "street.json") == ["the network's entry limits"]


def test_an_unknown_sheet_is_named_unless_it_is_prose(tmp_path):
    sheets = {
        "bus": {"vn_kv": [0.4]},
        "ext_grid": {"bus": [0]},
        "Heat pumps": {"bus": [0]},
        "Notes": {"text": ["From the survey"]},
    }
    with pd.ExcelWriter(tmp_path / "street.xlsx") as workbook:
        for name, columns in sheets.items():
            pd.DataFrame(columns).to_excel(workbook, sheet_name=name)
    assert dropped(tmp_path / "street.xlsx") == ["the sheet heat_pumps"]


def test_equal_voltage_limits_are_named_away_from_a_source():
    net = street_feeder(2)
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = 1.02
    assert dropped(net) == []
    net.bus.loc[2, ["min_vm_pu", "max_vm_pu"]] = 1.02
    assert dropped(net) == ["min_vm_pu and max_vm_pu where they are equal, at a bus with no source"]


def test_stored_profiles_that_nothing_can_follow_are_named():
    net = street_feeder(2)
    net["profiles"] = {"load": pd.DataFrame({"time": ["01.01.2016 00:00"], "H0_pload": 1.0, "H0_qload": 1.0})}
    assert dropped(net) == ["the network's entry profiles"]
    net.load["profile"] = "H0"
    assert dropped(net) == []
    # The controllers' data takes the place of all of SimBench's.
    ConstControl(net, "load", "p_mw", 0, "first", DFData(pd.DataFrame({"first": [0.001]})))
    assert dropped(net) == ["the network's entry profiles"]


@pytest.fixture
def folder(tmp_path):
    buses = {"bus": [1, 2], "name": "stop", "vn_kv": 11, "is_slack": [1, 0], "p_mw": 0, "q_mvar": 0, "shunt_q_mvar": 0}
    branches = {"from_bus": [1], "to_bus": 2, "name": "cable", "r_ohm": 1, "x_ohm": 1, "rating_mva": 5, "max_i_ka": 1}
    pd.DataFrame(buses).assign(v_max_pu=1.02, x=5, town="Aue").to_csv(tmp_path / "buses.csv", index=False)
    further = {"in_service": 1, "b_us": 40, "g_us": 0, "locked": "yes"}
    pd.DataFrame(branches | further).to_csv(tmp_path / "branches.csv", index=False)
    return tmp_path


def test_columns_and_files_of_a_folder_are_named_unless_they_are_labels_or_zero(folder):
    columns = [
        "the column v_max_pu of buses.csv",
        "the column b_us of branches.csv",
        "the column locked of branches.csv",
    ]
    saved(folder, "bus,p_mw\n2,1\n", "generators.csv")
    assert dropped(folder) == [*columns, "generators.csv as a part of the feeder"]
    saved(folder, 'generators = "generators.csv"\n', "case.toml")
    assert dropped(folder) == columns


def test_a_further_column_of_a_ratings_table_is_named(tmp_path):
    ratings = saved(tmp_path, "from_bus,to_bus,rating_mva,max_i_ka,derating\n1,2,1,1,0.5\n", "ratings.csv")
    assert dropped("feeder33", ratings=ratings) == ["the column derating of ratings.csv"]
    assert dropped("feeder33") == []


@pytest.mark.parametrize(
    ("ending", "named"),
    [
        ("mpc.branch(1, 7) = 9;", []),
        ("mpc.branch(1, 7) = 1;", ["RATE_B of mpc.branch"]),
        ("mpc.branch(1, 6) = 0; mpc.branch(1, 8) = 9;", ["RATE_C of mpc.branch"]),
        ("mpc.branch(1, 13) = 1;", ["ANGMAX of mpc.branch"]),
        ("mpc.gen(1, 12) = 5;", ["the capability curves (PC1 to QC2MAX) of mpc.gen"]),
        ("mpc.if.lims = [1 -1 1];", ["mpc.if.lims"]),
        ("mpc.gen(1, 9) = 0.6;", []),
        ("mpc.gen(:, 9) = 0.4;", ["max_p_mw of sgen 0, which is exceeded"]),
        ("mpc.gen(1, 9) = 0.2; mpc.gen(2, 9) = 0.2;", ["max_p_mw of ext_grid 0, which is exceeded"]),
    ],
)
def test_what_a_matpower_case_states_is_kept_or_named(ending, named, tmp_path):
    case = {
        "baseMVA": 10,
        "bus": [matpower_bus(1, 3), matpower_bus(2, 1, 1.0)],
        "gen": [matpower_gen(1), matpower_gen(1), matpower_gen(2, 0.5)],
        "branch": [matpower_branch(1, 2, 0.01, 0.01, rating=5)],
    }
    path = saved(tmp_path, matpower_text(case) + ending, "case.m")
    assert gridclear.check(path, engine="fast").summary["not_judged"] == named


def test_feeders_that_are_joined_keep_what_each_dropped():
    own, second = line(), line()
    second["contract_mw"] = 1.0
    pp.set_user_pf_options(own, tdpf=True)
    microgrids = [{"name": "west", "bus": 0}, {"name": "east", "bus": 5}, {"name": "far", "bus": 10}]
    case = pair().replace(
        {
            "feeder.source": own,
            "added_feeders": [{"source": second, "bus_offset": 10}],
            "microgrids": microgrids,
            "soft_open_points": [LINK, LINK | {"name": "far link", "to_bus": 15}],
        }
    )
    named = ["tdpf = True in user_pf_options", "the network's entry contract_mw"]
    assert dropped_from(market_of(case).network.feeder.net) == named
