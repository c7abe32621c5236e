"""The hosting capacity of each bus, on the feeder's map and in a table."""

import math
from typing import Any

import numpy as np
import pandas as pd

from gridclear.contents.hosting_figures import DIRECTIONS, bounded, median, power_text
from gridclear.report.blocks import Block, Drawing, KeyFigure, Table, Text
from gridclear.report.charts import as_text, compact
from gridclear.report.feeder_map import feeder_map, how_drawn
from gridclear.report.view import View
from netsim.timeline import format_time

MOST_TICKS = 8
# The few buses beside a stiff source would take up most of the colours.
TOP_PERCENTILE = 95


def on_the_map(view: View) -> list[Block]:
    if "hosting" not in view.result.tables:
        return []
    table = view.result.hosting
    at_buses = table.set_index(table.bus.astype(str)).reindex(view.buses.index.astype(str))
    # With no room to export anywhere, the map of imports has more to show.
    data = feeder_map(view) | {"times": [""], "regime": int(not bounded(table, "export").any()), "frame": 0}
    data["regimes"] = [{"name": direction, "capacity": _capacity(at_buses, direction)} for direction in DIRECTIONS]
    text = (
        "Each figure is for one further connection at that bus, with all others as they are, so the figures cannot be "
        f"added up. Point at a bus for the limit and the time that bind. {how_drawn(data)}"
    )
    return [Text(text), Drawing(data, menu="Room to")]


def by_bus(view: View) -> list[Block]:
    if "hosting" not in view.result.tables:
        return []
    table = view.result.hosting.sort_values("export_mw", kind="stable").drop(columns="is_source")
    for direction in DIRECTIONS:
        table[f"{direction}_mw"] = table[f"{direction}_mw"].map(power_text)
    table = table.rename(columns=lambda name: name.removesuffix("_mw"))
    return [Text("Those with the least room to export come first."), Table.of(table, "hosting.csv")]


def hosting_key_figures(view: View) -> list[KeyFigure]:
    figures = []
    for direction in DIRECTIONS:
        if len(mw := bounded(view.result.hosting, direction)):
            remark = f"at bus {mw.idxmin()}; the median is {power_text(median(mw))}"
            figures.append(KeyFigure(f"Least room to {direction}", power_text(mw.min()), remark))
    return figures


def _capacity(at_buses: pd.DataFrame, direction: str) -> dict[str, Any]:
    """Capacities span decades, so the colours follow their logarithm."""
    mw = at_buses[f"{direction}_mw"].to_numpy(float)
    is_coloured = at_buses.index.isin(bounded(at_buses, direction).index.astype(str)) & (mw > 0)
    shades = np.log10(np.where(is_coloured, mw, np.nan))
    low, high = np.percentile(shades[is_coloured], [0, TOP_PERCENTILE]) if is_coloured.any() else (0.0, 0.0)
    low, high = low - 0.2, high + 0.2
    ticks = [digit * 10.0**power for power in range(math.floor(low), math.ceil(high)) for digit in (1, 2, 5)]
    ticks = ticks[:: 1 if 3 * (high - low) <= MOST_TICKS else 3]
    limits, times = at_buses[f"{direction}_limit"], at_buses[f"{direction}_time"]
    return {
        "shades": compact(shades),
        "full": np.flatnonzero(mw == 0),
        "range": [low, high],
        "ticks": np.log10(ticks),
        "tickTexts": [f"{1000 * each:g} kW" if each < 1 else f"{each:g} MW" for each in ticks],
        "texts": [_described(*bus) for bus in zip(mw, limits, times, strict=True)],
    }


def _described(mw: float, limit: str, time: pd.Timestamp) -> str:
    if np.isnan(mw):
        return "not asked for"
    return f"{power_text(mw)}<br>{as_text(limit)}" + ("" if pd.isna(time) else f"<br>{format_time(time)}")
