import copy
import json
import re
from dataclasses import replace

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridclear
from gridclear.report.layout import geographic_positions, tree_positions
from gridclear.report.page import report_html
from gridclear.report.sections import feeder, limits, money, opening
from gridclear.report.sections.key_figures import key_figures
from gridclear.report.view import View
from tests.gridclear.support import street_schedule
from tests.unbalanced import TIMES, one_line, sites


def test_names_stay_text_in_the_page_and_the_notebook(made_up):
    for page in (report_html(made_up[2]), made_up[2]._repr_html_()):
        assert "<img src=x" not in page
        assert "&lt;img src=x" in page


def test_payments_carry_the_length_of_an_interval(made_up):
    matrix = money.payments(View(made_up[2]))[1].data[0]
    assert matrix["z"][matrix["y"].index("NA")][matrix["x"].index("007")] == pytest.approx(0.002 * 100 * 0.5)


def test_a_long_series_is_thinned_without_losing_its_worst_interval(street):
    schedule = street_schedule(0.001, pd.date_range("2026-01-01", periods=2000, freq="15min"))
    schedule.loc[1234, "p_mw"] = 0.05
    result = gridclear.check(street, schedule, engine="fast")
    view = View(result)
    highest, drawing = limits.voltage(view)[1].data[0]["y"], feeder.drawing(view)[1].data
    assert len(highest) < 400
    assert max(highest) == pytest.approx(result.summary["v_max_pu"], abs=1e-4)
    assert len(drawing["times"]) < 100
    assert pd.Timestamp(drawing["times"][drawing["frame"]]) == schedule.time[1234]
    marked = view.buses.index[np.array(drawing["regimes"][0]["voltage"][drawing["frame"]]) < 0]
    assert [f"bus {bus}" for bus in marked] == result.violations.element.tolist()


@pytest.mark.parametrize("seed", range(5))
def test_the_tree_layout_has_no_overlap(seed):
    graph = nx.disjoint_union(nx.random_labeled_tree(300, seed=seed), nx.path_graph(2000))
    positions = tree_positions(graph, [0])
    ends = [sorted(positions[node] for node in edge) for edge in graph.edges]
    drops = {(x, y) for (x, top), (_, bottom) in ends for y in range(bottom, top)}
    assert len(set(positions.values())) == len(graph)
    assert not drops & set(positions.values())


def test_geodata_is_used_only_where_it_places_every_bus():
    points = [json.dumps({"type": "Point", "coordinates": place}) for place in ([500, 0], [900, 0], [900, 200])]
    graph = nx.path_graph(3)
    assert geographic_positions(graph, pd.DataFrame({"geo": points})) == {0: (0, 0), 1: (1, 0), 2: (1, 0.5)}
    assert geographic_positions(graph, pd.DataFrame({"geo": [*points[:2], None]})) is None
    assert geographic_positions(graph, pd.DataFrame({"geo": points[:1] * 3})) is None


def test_the_drawing_marks_unbalance_and_starts_at_it():
    schedule = sites(("roof", 1, "a", [0, 4, 0]), ("shop", 1, "abc", [-50, 0, 0]), times=TIMES[:3])
    result = gridclear.check(one_line(), schedule, max_unbalance=0.1)
    assert result.violations[["kind", "element"]].to_numpy().tolist() == [["unbalance", "bus 1"]]
    drawing = feeder.drawing(View(result))[1].data
    assert (np.array(drawing["regimes"][0]["voltage"]) < 0).tolist() == [[False, False], [False, True], [False, False]]
    assert (drawing["frame"], drawing["ringed"]) == (1, "outside its band or unbalanced")


def headings(result):
    return re.findall("<h2>(.*)</h2>", report_html(result))


def test_a_check_opens_with_its_key_figures_and_its_worst_place(checked):
    assert headings(checked)[:2] == ["The worst place and time", "Figures"]
    view, worst = View(checked), checked.voltages.loc[checked.voltages.vm_pu.idxmax()]
    shown = {figure.label: (figure.value, figure.mark) for figure in key_figures(view)}
    assert shown["Highest voltage (pu)"] == (f"{worst.vm_pu:.4f}", "violations")
    assert shown["Violations"] == (str(len(checked.violations)), "violations")
    assert f"{worst.vm_pu:.4f} pu at bus {worst.bus}" in feeder.drawing(view)[0].text


def test_a_comparison_opens_with_its_regimes_side_by_side(made_up):
    judge, outcome, first = made_up
    second = judge.result(replace(outcome, regime="other", envelopes=None))
    both = judge.comparison([first, second], [second])
    assert headings(both)[:2] == ["Side by side", "Figures"]
    panels = {chart.layout["xaxis"]["title"]["text"]: chart for chart in opening.side_by_side(View(both))[1].charts}
    dots, rings = panels["Highest loading (%)"].data
    assert dots["x"] == pytest.approx([each.summary["max_loading_percent"] for each in (first, second)], rel=1e-4)
    assert rings["x"] == [pytest.approx(first.summary["envelope_figures"]["max_loading_percent"], rel=1e-4), None]


def test_the_worst_interval_is_one_with_a_violation_that_no_voltage_shows(street):
    net, times = copy.deepcopy(street), pd.date_range("2026-06-01", periods=2, freq="h")
    dead = pp.create_bus(net, 0.4)
    schedule = pd.DataFrame({"9_kw": [1.0, 0.0], f"{dead}_kw": [0.0, -1.0]}, times.rename("time"))
    text, drawing = feeder.drawing(View(gridclear.check(net, schedule)))
    assert drawing.data["frame"] == 1
    assert f"unsupplied at bus {dead}" in text.text


@pytest.mark.parametrize("how", ["mean", "min", "max"])
@pytest.mark.parametrize("intervals", [5, 1001])
def test_the_points_of_a_chart_are_those_that_pandas_finds(checked, how, intervals):
    view, random = View(checked), np.random.default_rng(0)
    view.times = pd.date_range("2026-01-01", periods=intervals, freq="30min")
    whole = pd.Series(random.normal(size=intervals), view.times).mask(random.random(intervals) < 0.5)
    for series in (whole, whole.dropna().iloc[::-1]):
        expected = whole.groupby(np.arange(intervals) // view.stride).agg(how)
        np.testing.assert_allclose(view.points(series, how), expected, rtol=1e-12)
