"""Pieces of Plotly figures, in one style."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from gridclear.contents.noise import without_noise
from gridclear.report.blocks import Chart

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY, BLACK = (
    "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#7a7a7a", "#1c1c1c"
)  # fmt: skip
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY)
DASHES = ("solid", "dash", "dot", "dashdot", "longdash")
# Shades the space between a trace and the one before it.
SHADE: dict[str, Any] = {"fill": "tonexty", "fillcolor": f"{BLUE}1a"}
DIGITS = 5

Trace = dict[str, Any]


def as_text(name: object) -> str:
    """Plotly reads tags and templates in any label."""
    return escape(str(name), quote=False).replace("%{", "%&#123;")


def compact(values: Any) -> list[float | None]:
    """To the digits that a reader can use."""
    return [float(f"{value:.{DIGITS}g}") if np.isfinite(value) else None for value in np.asarray(values, float)]


def steps(name: str, values: Any, colour: str, dash: str = "solid", width: float = 2, **more: Any) -> Trace:
    """A quantity that holds for each interval."""
    line = {"color": colour, "dash": dash, "width": width}
    return {"name": as_text(name), "y": compact(values), "mode": "lines", "line": line, **more}


def chart(traces: Sequence[Trace], y_title: str, limits: Mapping[float, str] | None = None, **layout: Any) -> Chart:
    """`limits` are drawn as labelled level lines. The unit in brackets that ends `y_title` tells what is noise."""
    unit = "" if y_title.startswith("Losses") else y_title.rpartition("(")[2].removesuffix(")")
    across = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "line": {"color": BLACK, "width": 1}}
    beside = {"xref": "paper", "x": 1, "xanchor": "left", "showarrow": False}
    levels = (limits or {}).items()
    return Chart(
        [trace | {"y": without_noise(trace["y"], unit)} for trace in traces],
        layout
        | {
            "yaxis": {"title": {"text": as_text(y_title)}, **layout.get("yaxis", {})},
            "shapes": [across | {"y0": level, "y1": level} for level, _ in levels],
            "annotations": [beside | {"y": level, "text": words} for level, words in levels],
        },
    )
