"""The regimes side by side."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gridclear.contents.figure_labels import (
    OF_A_SCHEDULE,
    REPLAY_LABELS,
    denoised,
    label,
    numbers,
    numbers_of,
    shown_values,
    unit_of,
)
from gridclear.contents.summary import Summary, is_of_worst_points, overall_verdict
from gridclear.report.blocks import Block, Chart, Panels, Text
from gridclear.report.charts import BLUE, GREY, ORANGE, VERMILION, Trace, as_text, compact
from gridclear.report.view import View

# What was gained, in the order of choice.
GAINS = (
    "export_capacity_mwh",
    "import_capacity_mwh",
    "participants_cost",
    "cost",
    "curtailed_mwh",
    "loss_mwh",
)
MOST_GAINS = 2
KEY = {
    "safe": (BLUE, "blue is safe"),
    "violations": (VERMILION, "red has violations"),
    "unresolved": (ORANGE, "yellow is unresolved"),
}


def gains(*summaries: Summary) -> list[str]:
    """`cost` stands in only for a result with no bills."""
    keys = [key for key in GAINS if any(denoised(key, (numbers_of(summary).get(key) for summary in summaries)))]
    keys = [key for key in keys if key not in OF_A_SCHEDULE or not all(map(is_of_worst_points, summaries))]
    return [key for key in keys if key != "cost" or "participants_cost" not in keys]


def side_by_side(view: View) -> list[Block]:
    if len(view.regimes) < 2:
        return []
    summaries, band = view.summaries, view.buses[["min_vm_pu", "max_vm_pu"]].agg(["min", "max"]).to_numpy()
    panels = [
        _panel(summaries, _bars(summaries, key, view.is_street), label(key, REPLAY_LABELS.get(key), view.is_street))
        for key in gains(*summaries.values())[:MOST_GAINS]
    ]
    voltages = [*_dots(summaries, "v_min_pu", "top left"), *_dots(summaries, "v_max_pu", "top right")]
    panels.append(_panel(summaries, voltages, "Lowest and highest voltage (pu)", np.unique(band)))
    if any(summary.get("max_loading_percent") is not None for summary in summaries.values()):
        loadings = _dots(summaries, "max_loading_percent", "top right")
        panels.append(_panel(summaries, loadings, "Highest loading (%)", [100], rangemode="tozero"))
    found = set(map(overall_verdict, summaries.values()))
    text = f"{', '.join(words for verdict, (_, words) in KEY.items() if verdict in found)}. A line is a limit."
    if any("envelope_figures" in summary for summary in summaries.values()):
        text += " A dot is the schedule, and a ring the worst point tried inside the envelopes."
    return [Text(text[0].upper() + text[1:]), Panels(panels)]


def _bars(summaries: Mapping[str, Summary], key: str, street: bool) -> list[Trace]:
    """Plotly labels no bar without length, which would make a zero look like a figure that is missing."""
    values = shown_values(key, (numbers_of(summary).get(key) for summary in summaries.values()), street)
    bars = _trace(summaries, values, key)
    side = "right" if any(value and value > 0 for value in values) else "left"
    zeros = {"x": [None if value else 0 for value in values], "mode": "text", "textposition": f"middle {side}"}
    zeros["text"] = [f" {text} " for text in bars["text"]]
    bars["text"] = [text if value else "" for value, text in zip(values, bars["text"], strict=True)]
    return [bars | {"type": "bar", "orientation": "h"}, zeros | {"hoverinfo": "skip"}]


def _dots(summaries: Mapping[str, Summary], key: str, text_at: str) -> list[Trace]:
    own = [numbers_of(summary).get(key) for summary in summaries.values()]
    inside = [summary.get("envelope_figures", {}).get(key) for summary in summaries.values()]
    # Where the envelopes fail, their figure is the one to read.
    failing = [summary.get("envelope_verdict", "safe") != "safe" for summary in summaries.values()]
    traces = [_trace(summaries, own, key, size=9)]
    if any(value is not None for value in inside):
        traces.append(_trace(summaries, inside, key, size=13, symbol="circle-open"))
    for ring, trace in enumerate(traces):
        texts = [text if fails == ring else "" for text, fails in zip(trace["text"], failing, strict=True)]
        trace |= {"mode": "markers+text", "textposition": text_at, "text": texts}
    return traces


def _trace(summaries: Mapping[str, Summary], values: list[Any], key: str, **marker: Any) -> Trace:
    marker["color"] = [KEY[overall_verdict(summary)][0] for summary in summaries.values()]
    texts = numbers(values, unit_of(key))
    return {"x": compact(values), "marker": marker, "text": texts, "hovertext": texts, "hoverinfo": "text"}


def _panel(
    summaries: Mapping[str, Summary], traces: list[Trace], title: str, limits: Iterable[float] = (), **axis: Any
) -> Chart:
    """A row for each regime. One that is not safe says so, for readers who cannot tell the colours apart."""
    verdicts = {as_text(name): overall_verdict(summary) for name, summary in summaries.items()}
    names = [name if verdict == "safe" else f"{name}<br>({verdict})" for name, verdict in verdicts.items()]
    upright = {"type": "line", "yref": "paper", "y0": 0, "y1": 1, "line": {"color": GREY, "width": 1}, "layer": "below"}
    layout = {
        "xaxis": {"title": {"text": as_text(title)}, "nticks": 5, "tickangle": 0, **axis},
        "yaxis": {"type": "category", "range": [len(names) - 0.5, -0.7], "ticklabelstandoff": 6},
        "shapes": [upright | {"x0": level, "x1": level} for level in limits],
        "height": 70 + 38 * len(names),
        "margin": {"l": 10, "r": 30, "t": 8, "b": 46},
        "showlegend": False,
        "hovermode": "closest",
    }
    return Chart([trace | {"y": names, "cliponaxis": False} for trace in traces], layout)
