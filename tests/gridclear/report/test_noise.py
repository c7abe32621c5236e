from dataclasses import replace

import pandas as pd
import pytest

from gridclear.contents.figure_labels import figure_rows, figure_texts
from gridclear.report.blocks import Table
from gridclear.report.charts import BLUE, chart, steps
from gridclear.report.sections.opening import side_by_side
from gridclear.report.view import View


@pytest.mark.parametrize(
    ("key", "value", "text"),
    [
        ("curtailed_mwh", 7.1e-9, "0"),
        ("gain_over_static_limit", -5.8e-7, "0"),
        ("export_price_per_mwh", 2e-11, "0"),
        ("curtailed_mwh", 2e-6, "2.0e-06"),
        ("loss_mwh", 3e-8, "3.0e-08"),
        ("cone_gap_mw", 3e-9, "3.0e-09"),
        ("primal_residual", 3e-9, "3.0e-09"),
        ("region_volume", 1e-12, "1.0e-12"),
    ],
)
def test_noise_is_zero_and_a_small_figure_is_not(key, value, text):
    assert figure_texts(key, [value]) == [text]
    assert Table.of(pd.DataFrame({key: [value]}), "").rows == [(text,)]
    assert figure_rows({"": {"verdict": "safe", key: value}})[1][1] == text


def test_a_chart_draws_no_noise():
    def drawn(title):
        return chart([steps("", [2e-8, 1e-3], BLUE)], title).data[0]["y"]

    assert drawn("Injection (kW)") == drawn("Gain (money)") == [0, 1e-3]
    assert drawn("Residual (relative)") == drawn("Losses (MWh)") == [2e-8, 1e-3]


def test_noise_gets_no_panel_and_a_zero_bar_has_its_label(made_up):
    judge, outcome, _ = made_up
    results = [
        judge.result(replace(outcome, regime=name, envelopes=None, figures={"cost": cost, "curtailed_mwh": 7e-9}))
        for name, cost in (("dear", 4.0), ("free", 1e-9))
    ]
    charts = side_by_side(View(judge.comparison(results, results)))[1].charts
    assert [each.layout["xaxis"]["title"]["text"] for each in charts[:2]] == ["Cost", "Losses (kWh)"]
    bars, zeros = charts[0].data
    assert (bars["x"], zeros["x"], zeros["text"][1].strip()) == ([4, 0], [None, 0], "0.000")
    assert results[0].summary["curtailed_mwh"] == 7e-9
