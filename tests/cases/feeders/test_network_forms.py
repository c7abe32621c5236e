"""One network in each accepted form: old and current files, and workbooks made by hand."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cases.feeders import load_feeder, network_json
from tests.cases.reading import refusal, saved
from tests.network_files import OLD_VERSIONS, write_json, write_workbook
from tests.solving import judges_phasors
from tests.validation.support import schedule_of
from validation.replay import replay

pytestmark = pytest.mark.filterwarnings("ignore")

SEEDED = settings(max_examples=3, derandomize=True, database=None, deadline=None)
FORMS = {
    "workbook by hand": (write_workbook, "net.xlsx", None),
    "workbook 2.14": (write_workbook, "net.xlsx", OLD_VERSIONS["2.14"]),
    "workbook 3.1": (write_workbook, "net.xlsx", OLD_VERSIONS["3.1"]),
    "JSON 2.14": (write_json, "net.json", OLD_VERSIONS["2.14"]),
    "JSON": (write_json, "net.json", {"version": pp.__version__, "format_version": pp.__format_version__}),
}
STREET = {
    "bus": {"vn_kv": [0.4, 0.4]},
    "ext_grid": {"bus": [0]},
    "line": {"from_bus": [0], "to_bus": 1, "length_km": 0.1, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.1}
    | {"c_nf_per_km": 0, "max_i_ka": 0.1},
    "load": {"bus": [1], "p_mw": 0.02},
}
NAMEPLATE = {"hv_bus": [0], "lv_bus": 1, "sn_mva": 0.4, "vn_hv_kv": 20, "vn_lv_kv": 0.4, "vk_percent": 4}
NAMEPLATE |= {"vkr_percent": 1, "pfe_kw": 0, "i0_percent": 0}


def written(folder, form, tables):
    write, name, version = FORMS[form]
    return write(folder / name, tables, version)


def street_with(**changes):
    return STREET | {name: STREET.get(name, {}) | columns for name, columns in changes.items()}


@st.composite
def random_tables(draw):
    count = draw(st.integers(2, 5))
    ids = draw(st.lists(st.integers(0, 500), min_size=count + 1, max_size=count + 1, unique=True))

    def column(values):
        return draw(st.lists(values, min_size=count, max_size=count))

    def numbers(low, high):
        return column(st.integers(round(1000 * low), round(1000 * high)).map(lambda value: value / 1000))

    line = {
        "from_bus": ids[:-1],
        "to_bus": ids[1:],
        "parallel": column(st.integers(1, 3)),
        "in_service": column(st.booleans()),
    }
    line |= {name: numbers(0.1, 2) for name in ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka")}
    load = {"bus": ids[1:], "p_mw": numbers(-2, 2), "q_mvar": numbers(-1, 1), "in_service": column(st.booleans())}
    return {
        "bus": pd.DataFrame({"vn_kv": draw(st.sampled_from([11.0, 12.47]))}, ids),
        "ext_grid": pd.DataFrame({"bus": ids[:1]}),
        "line": pd.DataFrame(line),
        "load": pd.DataFrame(load | {"scaling": numbers(0, 2), "const_z_p_percent": numbers(0, 50)}, ids[1:]),
        "shunt": pd.DataFrame({"bus": ids[1:], "q_mvar": numbers(-1, 1), "step": column(st.integers(0, 3))}),
        "switch": pd.DataFrame({"bus": ids[1:], "element": range(count), "et": "l", "closed": column(st.booleans())}),
    }


def assert_holds(net, tables):
    for name, table in tables.items():
        pd.testing.assert_frame_equal(net[name][table.columns], table, check_dtype=False, check_index_type=False)


# pandapower takes half a second to convert an older format.
@pytest.mark.parametrize(
    "form", [pytest.param(form, marks=pytest.mark.slow) if form[-1].isdigit() else form for form in FORMS]
)
@SEEDED
@given(random_tables(), st.sampled_from([("yes", "no"), (True, False), (1, 0), ("TRUE", "FALSE"), ("closed", "open")]))
def test_a_random_network_reads_back(tmp_path_factory, form, tables, spelling):
    words = dict(zip((True, False), spelling, strict=True))
    typed = {
        name: table.apply(lambda column: column.map(words) if column.dtype == bool else column)
        for name, table in tables.items()
    }
    assert_holds(load_feeder(written(tmp_path_factory.mktemp("net"), form, typed)).net, tables)


@SEEDED
@given(random_tables())
def test_a_random_network_reads_back_from_a_result(tmp_path_factory, tables):
    folder = tmp_path_factory.mktemp("net")
    text = network_json(load_feeder(written(folder, "JSON", tables)).net)
    assert_holds(load_feeder(saved(folder, text, "network.json")).net, tables)


@SEEDED
@given(random_tables(), st.sampled_from([(",", "."), (";", ","), ("\t", ".")]))
def test_a_random_network_reads_back_from_a_folder(tmp_path_factory, tables, marks):
    folder, lines = (
        tmp_path_factory.mktemp("net"),
        tables["line"].drop(columns=["length_km", "c_nf_per_km", "parallel"]),
    )
    buses = tables["bus"].assign(
        is_slack=tables["bus"].index == tables["ext_grid"].bus[0], p_kw=1000 * tables["load"].p_mw
    )
    layout = {"sep": marks[0], "decimal": marks[1], "float_format": "%.6f"}
    buses.fillna(0).to_csv(folder / "buses.csv", index_label="bus", **layout)
    lines.rename(columns=lambda name: name.removesuffix("_per_km")).to_csv(
        folder / "branches.csv", index=False, **layout
    )
    net = load_feeder(folder).net
    assert_holds(net, {"bus": tables["bus"], "line": lines})
    assert net.load.groupby("bus").p_mw.sum().reindex(tables["load"].bus, fill_value=0).tolist() == pytest.approx(
        tables["load"].p_mw.tolist()
    )


@pytest.mark.parametrize(
    "form", ["workbook by hand", "workbook 3.1", pytest.param("JSON 2.14", marks=pytest.mark.slow)]
)
def test_every_form_gets_the_same_checks(tmp_path, form):
    tables = street_with(load={"in_service": None}, ext_grid={"bus": [0.5]}, svc={"bus": [1], "in_service": None})
    message = refusal(load_feeder, written(tmp_path, form, tables))
    for fault in (
        "load 0, column in_service: the cell is empty",
        "ext_grid 0, column bus: there is no",
        "svc 0, column",
    ):
        assert fault in message


def test_a_switch_typed_as_open_in_an_older_workbook_overloads_the_other_line(tmp_path):
    switch = {"bus": [0], "element": 1, "et": "l", "closed": "open"}
    tables = street_with(line={"from_bus": [0, 0]}, load={"p_mw": 0.1}, switch=switch)
    verdict = replay(load_feeder(written(tmp_path, "workbook 3.1", tables)), schedule_of(), "fast")
    assert verdict.violations.element.tolist() == ["line 0 (0-1)"]


def test_old_and_absent_columns_in_a_workbook_made_by_hand(tmp_path):
    tables = street_with(load={"const_z_percent": 50, "const_i_percent": 0, "owner": "Ann"})
    verdict = replay(load_feeder(written(tmp_path, "workbook by hand", tables)), schedule_of(), "fast")
    assert verdict.status == "safe"
    assert verdict.figures["v_min_pu"] == pytest.approx(0.997493, abs=5e-7)
    assert verdict.figures["max_loading_percent"] == pytest.approx(28.94, abs=0.005)
    unknown, old = verdict.notes
    assert unknown.endswith("unknown and were not used: owner")
    assert old.startswith("load 0: const_z_percent is not read")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"load": {"q_kvar": 5}}, "sheet load, column q_kvar: unknown column; did you mean q_mvar"),
        ({"line": {"paralel": 2}}, "did you mean parallel"),
        ({"sgen": {"bus": [1]}}, "sgen: these columns are missing: p_mw"),
    ],
)
def test_a_default_never_hides_a_typing_error(tmp_path, changes, message):
    assert message in refusal(load_feeder, written(tmp_path, "workbook by hand", street_with(**changes)))


def test_a_number_as_a_header_can_be_stored_again(tmp_path):
    feeder = load_feeder(written(tmp_path, "JSON", street_with(load={2030: 0.03})))
    assert "2030" in network_json(feeder.net)


def test_a_column_with_a_default_is_not_taken_for_the_identifiers(tmp_path):
    with pd.ExcelWriter(tmp_path / "net.xlsx") as book:
        pd.DataFrame({"in_service": [1, 0], "vn_kv": 0.4}).to_excel(book, sheet_name="bus", index=False)
    assert "column in_service: the first column holds the identifiers" in refusal(load_feeder, tmp_path / "net.xlsx")


@pytest.mark.parametrize(
    ("form", "flag", "factor"),
    [
        ("workbook by hand", {}, 0.95),
        ("workbook by hand", {"tap_phase_shifter": "no"}, 0.95),
        pytest.param("workbook 2.14", {"tap_phase_shifter": False}, 0.95, marks=pytest.mark.slow),
        ("JSON 2.14", {"tap_phase_shifter": True}, np.exp(-2j * np.arcsin(0.025))),
        pytest.param("workbook 3.1", {}, 1, marks=pytest.mark.slow),
    ],
)
def test_taps_without_a_column_for_their_type(tmp_path, form, flag, factor):
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": -2, "tap_step_percent": 2.5}
    tables = {"bus": {"vn_kv": [20, 0.4]}, "ext_grid": {"bus": [0]}, "trafo": NAMEPLATE | tap | flag}
    assert judges_phasors(load_feeder(written(tmp_path, form, tables)))[1] == pytest.approx(1 / factor)
