"""What a report shows first."""

import re

import numpy as np
import pandas as pd
import pytest

import gridclear
from gridclear.contents.long_table import LongTable
from gridclear.report.feeder_map import located
from gridclear.report.page import _page
from gridclear.report.sections import feeder, opening
from gridclear.report.view import View


def changed(result, tables=(), without=(), **figures):
    summary = {key: value for key, value in result.summary.items() if not key.startswith(without)} | figures
    stored = result.tables.stored | {name: LongTable.of(table) for name, table in dict(tables).items()}
    return gridclear.Result(summary, stored, result.documents.stored, {})


def opened(result):
    """The key figures by label, and the first section's title and blocks."""
    page = _page(result)
    return {figure.label: figure for figure in page.key_figures}, *next(iter(page.sections.items()))


def pointer(drawing):
    return drawing.data["regimes"][0]["pointers"][drawing.data["frame"]]


@pytest.mark.parametrize("compared", [False, True])
def test_envelopes_that_fail_lead_a_safe_schedule(made_up, compared):
    judge, _, result = made_up
    other = changed(result, without="envelope", regime="other")
    whole = judge.comparison([other, result], [result]) if compared else result
    figures, title, (text, drawing) = opened(whole)
    inside, broken = result.summary["envelope_figures"], result.envelope_violations
    highest = figures["Highest voltage (pu)"]
    assert (result.summary["verdict"], title) == ("safe", "The worst place and time")
    assert (highest.value, highest.mark) == (f"{inside['v_max_pu']:.4f}", "violations")
    assert f"{result.summary['v_max_pu']:.4f} with the schedule" in highest.remark
    element, time = re.search(r" of (bus \d+) at (\S+),", result.summary["headline"]).groups()
    assert f"{element} at {time}" in text.text and pointer(drawing)["text"].startswith(element)
    assert pd.Timestamp(drawing.data["times"][drawing.data["frame"]]) == pd.Timestamp(time)
    marked = np.array(drawing.data["regimes"][0]["voltage"][drawing.data["frame"]], float) < 0
    expected = broken.element[(broken.time == time) & (broken.unit == "pu")]
    assert {f"bus {bus}" for bus in View(whole).buses.index[marked]} == set(expected)
    assert "This is the schedule alone" in feeder.drawing(View(whole))[0].text
    if compared:
        dots, rings = opening.side_by_side(View(whole))[1].charts[-2].data[2:]
        assert (dots["text"][1], rings["text"]) == ("", ["", highest.value])


def test_envelopes_with_no_answer_do_not_open_with_the_safe_schedule(made_up):
    result = made_up[2]
    inside = result.summary["envelope_figures"] | {"unresolved_points": 2, "v_max_pu": 1.04, "max_loading_percent": 9}
    tables = {"envelope_violations": result.violations}
    figures, _, (text,) = opened(changed(result, tables, envelope_verdict="unresolved", envelope_figures=inside))
    assert "no trustworthy answer at 2 of" in text.text
    assert (figures["Highest voltage (pu)"].value, figures["Highest voltage (pu)"].mark) == ("1.0400", "unresolved")


def test_of_two_that_fail_the_graver_leads(made_up, checked):
    mild, grave = made_up[2].envelope_violations, checked.violations
    for own, inside, leads in ((mild, grave, True), (grave, mild, False), (grave, grave, False)):
        result = changed(made_up[2], {"violations": own, "envelope_violations": inside}, violation_count=len(own))
        assert opened(result)[2][0].text.startswith("Inside the envelopes") == leads


def test_a_later_stage_that_fails_leads(made_up, checked):
    stages, tables = {"intraday": checked.summary}, {"intraday_violations": checked.violations}
    figures, _, (text, _) = opened(changed(made_up[2], tables, "envelope", verdict="violations", stages=stages))
    assert text.text.startswith("At the intraday stage")
    assert figures["Highest loading (%)"].value == f"{checked.summary['max_loading_percent']:.1f}"


def test_forecast_errors_that_fail_lead(made_up):
    rates = {"worst_rate_percent": 12.0, "promised_rate_percent": 5.0}
    rates["chance_figures"] = {"samples": 100, "drawn_from": "test"}
    tables = dict.fromkeys(("violation_rates", "error_fits"), pd.DataFrame())
    figures, title, _ = opened(changed(made_up[2], tables, "envelope", chance_verdict="violations", **rates))
    assert title == "Forecast errors" and "12.0 %" in figures["Chance verdict"].remark


def test_the_worst_element_is_labelled_and_only_broken_limits_are_coloured(checked):
    figures, _, (_, drawing) = opened(checked)
    marks = [figures[name].mark for name in ("Lowest voltage (pu)", "Highest voltage (pu)", "Highest loading (%)")]
    assert marks == ["", "violations", "violations"]
    label = pointer(drawing)
    name = drawing.data["buses"][label["bus"]] if label["branch"] < 0 else drawing.data["branches"][label["branch"]]
    element = label["text"].partition("<br>")[0]
    assert label["broken"] and f"of {element} at" in checked.summary["headline"]
    assert element.split()[:2] == name.replace(":", "").split()[:2]
    assert not drawing.data["regimes"][0]["pointers"][0]["broken"]


def test_any_element_is_found_on_the_map_or_left_off(checked):
    names = ["bus 3", "microgrid bus 1 (bus 3)", "soft open point a at bus 3", "soft open point a", "line 2 (3-4)"]
    view = View(checked)
    found = located(view, pd.DataFrame({"element": names}))
    assert found.bus.tolist() == [view.buses.index.get_loc(3)] * 3 + [-1, -1]
    assert found.branch.tolist() == [-1] * 4 + [view.branches.index.get_loc("line 2")]


def test_a_repair_opens_with_its_cut_and_names_the_tolerance(made_up):
    figures = opened(changed(made_up[2], without="envelope", cut_mwh=1.5, max_loading_percent=100.09))[0]
    assert (next(iter(figures)), figures["Cut (MWh)"].value) == ("Cut (MWh)", "1.500")
    loading = figures["Highest loading (%)"]
    assert (loading.value, loading.remark, loading.mark) == ("100.1", "within the tolerance of 0.1 %", "")


def test_earnings_are_worded_as_in_the_headline(made_up):
    assert opened(changed(made_up[2], participants_cost=-245.77))[0]["Participants earn"].value == "245.77"


@pytest.mark.slow
def test_a_region_says_how_much_it_absorbs_in_one_unit(street):
    user = {"elastic_max_mw": 0.01, "renewable_mw": 0.003, "disutility_quadratic": 100}
    users = [{"name": name, "bus": bus, **user} for name, bus in (("a", 3), ("b", 5))]
    case = gridclear.Case(mechanism="energy-sharing", feeder={"source": street, "model": "ac"}, users=users)
    result = gridclear.region(case, samples=10, engine="fast")
    figures, _, (_, picture, _, table) = opened(result)
    most_mw = np.sum(result.documents["region"]["vertices"], axis=1).max()
    assert float(figures["Most absorbed (kW)"].value) == pytest.approx(1000 * most_mw, abs=0.01)
    assert figures["Own output (kW)"].value == "6.000"
    assert (picture.layout["xaxis"]["title"]["text"], table.header[2]) == ("a (kW)", "Max (kW)")
    assert float(table.rows[0][2]) == pytest.approx(max(picture.data[0]["x"]), abs=0.01)
