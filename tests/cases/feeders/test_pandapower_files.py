import copy
import json
import pickle
import sys
from dataclasses import replace

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl, SplineCharacteristic
from pandapower.io_utils import to_dict_of_dfs

from cases.feeders import load_feeder, network_json
from netsim.feeder import Tolerance
from tests.cases.reading import refusal, saved, solved, street
from tests.feeders import random_feeder


@pytest.fixture
def net():
    return copy.deepcopy(street().net)


@pytest.fixture(scope="module")
def document():
    return pp.to_json(street().net)


@pytest.fixture(scope="module")
def workbook(tmp_path_factory):
    """The sheets of pandapower's to_excel, which itself needs a writer that is not installed."""
    net, path = copy.deepcopy(street().net), tmp_path_factory.mktemp("excel") / "street.xlsx"
    pp.create_switch(net, 3, 2, "l")
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        for name, table in to_dict_of_dfs(net, include_empty_tables=False, include_std_types=False).items():
            table.to_excel(book, sheet_name=name)
    return path


def edited(workbook, folder, sheet, title=None, **first_row):
    book = openpyxl.load_workbook(workbook)
    headers = [cell.value for cell in book[sheet][1]]
    for column, value in first_row.items():
        book[sheet].cell(2, headers.index(column) + 1).value = value
    if title:
        book[sheet].title = "renaming"  # openpyxl takes a change of case for a clash
        book["renaming"].title = title
    book.save(folder / "edited.xlsx")
    return folder / "edited.xlsx"


def assert_same_flow(first, second):
    pd.testing.assert_frame_equal(solved(first).res_bus.sort_index(), solved(second).res_bus.sort_index(), atol=1e-9)


def test_json_gives_the_same_power_flow(tmp_path):
    net = random_feeder(0)
    assert_same_flow(load_feeder(saved(tmp_path, pp.to_json(net), "net.json", "utf-16")).net, net)


def test_a_file_from_an_earlier_release_gives_the_published_losses():
    net = load_feeder(f"{pp.pp_dir}/networks/power_system_test_case_jsons/case33bw.json").net
    assert 1000 * solved(net).res_line.pl_mw.sum() == pytest.approx(202.68, abs=0.01)


def test_version_one_was_in_kilowatts_with_generation_negative(tmp_path):
    def table(**columns):
        return {name: dict(enumerate(values)) for name, values in columns.items()}

    old = {
        "parameters": {"parameter": {"version": 1.4, "f_hz": 50, "sn_kva": 1000, "name": "old"}},
        "bus": table(name=["a", "b"], vn_kv=[0.4, 0.4], type=["b", "b"], zone=[None, None], in_service=[True, True]),
        "load": table(bus=[], p_kw=[], q_kvar=[]),
        "gen": table(bus=[], p_kw=[]),
        "ext_grid": table(bus=[0], vm_pu=[1.0], va_degree=[0.0], in_service=[True]),
        "sgen": table(
            type=["PV"], bus=[1], p_kw=[-20.0], q_kvar=[0.0], sn_kva=[25.0], scaling=[1.0], in_service=[True]
        ),
    }
    assert list(load_feeder(saved(tmp_path, json.dumps(old), "old.json")).net.sgen.p_mw) == [0.02]


def test_a_stored_curve_still_interpolates(tmp_path, net):
    SplineCharacteristic(net, [0, 1, 2], [0, 1, 4])
    loaded = load_feeder(saved(tmp_path, network_json(net), "net.json")).net
    assert loaded.characteristic.object[0](1.5) == pytest.approx(2.25)


def test_a_result_folders_network_comes_back_whole(tmp_path, net):
    DiscreteTapControl(net, 0, 0.98, 1.02)
    net.line.loc[0, "max_i_ka"] = np.nan
    ratings = {"from_bus": [1], "to_bus": [2], "rating_mva": [0.07]}
    feeder = replace(load_feeder(net, v_min_pu=0.9, v_max_pu=1.1, ratings=ratings), tolerance=Tolerance(0.002, 1.5))
    text = network_json(feeder.net_without_loads())
    back = load_feeder(saved(tmp_path, text, "network.json"))
    assert back.tolerance == feeder.tolerance
    assert back.net.bus[["min_vm_pu", "max_vm_pu"]].to_numpy().tolist() == [[0.9, 1.1]] * 5
    pd.testing.assert_frame_equal(*(each.net.line[["max_i_ka", "rating_mva"]] for each in (back, feeder)))
    assert back.net.load.empty
    assert list(back.net.controller.object) == ["DiscreteTapControl"]
    assert network_json(back.net_without_loads()) == text
    assert_same_flow(pp.from_json(str(tmp_path / "network.json")), feeder.net_without_loads())


def test_a_file_cannot_import_a_module(tmp_path, monkeypatch, document, workbook):
    saved(tmp_path, "class Planted: pass", "planted_module.py")
    monkeypatch.syspath_prepend(tmp_path)
    tagged = {"_module": "planted_module", "_class": "Planted", "_object": "{}"}
    content = json.loads(document)
    buses = json.loads(content["_object"]["bus"]["_object"])
    buses["data"][0][buses["columns"].index("name")] = tagged
    content["_object"]["bus"].update(_object=json.dumps(buses), _module="planted_module")
    content["_object"]["extra"] = [tagged]
    assert load_feeder(saved(tmp_path, json.dumps(content), "net.json")).net.bus.name[0] == "Planted"
    assert load_feeder(edited(workbook, tmp_path, "bus", geo=json.dumps(tagged))).net.bus.geo[0] == "Planted"
    assert "planted_module" not in sys.modules


def test_a_file_cannot_read_another(tmp_path, document):
    content = json.loads(document)
    content["_object"]["load"]["_object"] = str(saved(tmp_path, content["_object"]["load"]["_object"], "loads.json"))
    assert "not valid JSON" in refusal(load_feeder, saved(tmp_path, json.dumps(content), "net.json"))


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (pickle.dumps({}), "net.json", "a pickle can run code"),
        (pickle.dumps({}, protocol=0), "net.p", "a pickle can run code"),
        ('{\n"bus": ', "net.json", "line 2: this is not valid JSON"),
        ('{"verdict": "safe"}', "net.json", "no bus table"),
        ("[" * 100_000, "net.json", "not a readable pandapower network"),
    ],
    ids=["pickle", "text pickle", "cut short", "other JSON", "endless nesting"],
)
def test_files_that_are_no_network(tmp_path, content, name, message):
    assert message in refusal(load_feeder, saved(tmp_path, content, name))


@pytest.mark.parametrize(
    ("entry", "message"),
    [({"f_hz": 0}, "f_hz must be"), ({"gridclear_tolerance": {"x": 1}}, "is damaged"), ({"load": 5}, "not a table")],
)
def test_damaged_settings(tmp_path, document, entry, message):
    content = json.loads(document)
    content["_object"].update(entry)
    assert message in refusal(load_feeder, saved(tmp_path, json.dumps(content), "net.json"))


def test_a_sheet_called_load_with_a_capital_keeps_its_loads(tmp_path, workbook, net):
    assert_same_flow(load_feeder(edited(workbook, tmp_path, "load", "Load")).net, net)


def test_a_switch_typed_as_open_is_open(tmp_path, workbook):
    assert list(load_feeder(edited(workbook, tmp_path, "switch", closed="open")).net.switch.closed) == [False]


@pytest.mark.parametrize(
    ("sheet", "changes", "message"),
    [
        ("line", {"in_service": None}, "line 0, column in_service: the cell is empty"),
        ("load", {"p_mw": "0,5 kW"}, "load 0, column p_mw: this is not a number"),
        ("load", {"title": "loads"}, "did you mean load"),
    ],
)
def test_edits_that_pandapower_would_misread(tmp_path, workbook, sheet, changes, message):
    assert message in refusal(load_feeder, edited(workbook, tmp_path, sheet, **changes))


@pytest.mark.parametrize(
    ("element", "column", "value", "message"),
    [
        ("load", "p_mw", np.nan, "load 0, column p_mw: the cell is empty"),
        ("load", "bus", 99, "load 0, column bus: there is no such bus"),
        ("line", "length_km", 0, "line 0, column length_km: the value must be above zero"),
        ("ext_grid", "in_service", False, "nothing supplies the network"),
    ],
)
def test_a_faulty_net_in_memory(net, element, column, value, message):
    net[element].loc[0, column] = value
    assert message in refusal(load_feeder, net)


def test_doubtful_values_are_noted_and_the_callers_net_is_untouched(net):
    pp.set_user_pf_options(net, trafo_model="pi")
    net.line["max_i_ka"] = [99999, 142, 0.142]
    net.load.loc[0, "p_mw"] = 5
    before = pp.to_json(net)
    feeder = load_feeder(net)
    assert pp.to_json(net) == before
    assert np.isnan(feeder.net.line.max_i_ka[0])
    for note in ("too large on line 1", "too large at load 0"):
        assert note in " ".join(feeder.notes)
