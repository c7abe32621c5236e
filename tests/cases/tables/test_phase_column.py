from dataclasses import replace

import pandapower as pp
import pandas as pd
import pytest

from cases.schedules import read_schedule
from cases.tables import Column, read_table
from cases.tables.phase_column import PHASE, read_phases
from netsim.feeder import Feeder
from netsim.phases import PHASES, PhaseSettings, as_phase
from netsim.schedule import site_phases
from tests.cases.reading import feeder33, refusal

ROWS = {"time": "2026-06-01 12:00", "participant": ["x", "y", "z"], "bus": 5, "p_kw": 1}


def phases(feeder=None, **columns):
    return list(site_phases(read_schedule(pd.DataFrame(ROWS | columns), feeder or feeder33())[0].p_mw.columns))


@pytest.mark.parametrize(
    ("texts", "phase"),
    [
        (["AN", "a-n", "L1-N", "L1N", "1.0", "Phase A"], "a"),
        (["3", "L3", "phase 3", "CN"], "c"),
        (["ABCN", "3ph", "3-phase", "three phase", "3P+N", "L1 L2 L3 N", "1.2.3.0", ""], "abc"),
        (["n", "NA", "n/a", "nan", "1ph", "2ph", "ABN", "ann", "phase", "-"], None),
    ],
)
def test_spellings_of_phases(texts, phase):
    assert [as_phase(text) for text in texts] == [phase] * len(texts)


def test_spellings_in_the_headers_of_a_wide_schedule():
    wide = [{"time": ROWS["time"], "5_AN_kw": 1, "5 L2-N (kW)": 1, "5_3ph_kw": 1, "6_ABCN_kw": 1}]
    assert list(site_phases(read_schedule(wide, feeder33())[0].p_mw.columns)) == ["a", "b", "abc", "abc"]


@pytest.mark.parametrize("header", ["Phasing", "Ph"])
def test_usual_headers_are_read(header):
    assert phases(**{header: ["c", "AN", ""]}) == ["c", "a", "abc"]


@pytest.mark.parametrize(
    "columns",
    [
        {"connection": ["c", "c", ""]},
        {"x": ["L1", "ab", "typo"]},
        {"connection": [1, 2, 3]},
        {"Fase des Kunden": ["red", "white", "blue"]},
        {"phases": [1, 1, 3], "on": ["b", "c", "abc"]},
    ],
)
def test_an_unused_column_of_phases_is_refused(columns):
    assert f"column {list(columns)[-1]}: unknown column, which seems to hold phases" in refusal(phases, **columns)


def test_a_count_of_phases_is_not_taken_for_their_names():
    assert "may count phases" in refusal(phases, phases=[1, 1, 3])


def test_a_wide_schedule_cannot_have_a_column_of_phases():
    wide = [{"time": ROWS["time"], "5_kw": 1, "phase": "a"}]
    assert "5_a_kw" in refusal(read_schedule, wide, feeder33())


def test_other_unused_columns_pass():
    for columns in (
        {"zone": [1, 2, 2]},
        {"tariff": list("ABA")},
        {"notes": list("abc")},
        {"kind": ["pv", "ev", "a"]},
        {"supply": "3ph"},
    ):
        assert phases(**columns) == ["abc"] * 3
    assert phases(phase="b", tariff=list("ABA")) == ["b"] * 3
    assert phases(replace(feeder33(), phases=PhaseSettings("balanced")), tariff=list("ABA")) == ["abc"] * 3


def test_on_an_unbalanced_feeder_numbers_are_suspect_under_any_header():
    feeder = Feeder.from_net(feeder33().net)
    pp.create_asymmetric_load(feeder.net, 5, p_a_mw=0.001)
    assert "seems to hold phases" in refusal(phases, feeder, zone=[1, 2, 2])


def test_any_table_can_have_phases():
    table = read_table({"name": ["x", "y"], "Ph": ["bc", "q"]}, [Column("name", "text"), PHASE], "sites")
    assert read_phases(table, feeder33()).tolist() == [PHASES.index("bc"), -1]
    assert "column Ph: 'q' is no phase" in refusal(table.raise_faults)
