"""The price of energy at each bus, and its parts."""

import numpy as np
import pandas as pd

from gridclear.contents.contents import Contents
from gridclear.contents.long_table import LongTable
from gridclear.report.blocks import Block, Choice, Text
from gridclear.report.charts import BLACK, BLUE, SHADE, chart, compact, steps
from gridclear.report.sections.money import PARTS
from gridclear.report.view import View, per_regime
from netsim.timeline import format_time

TITLE = "Nodal price (per MWh)"
MOST_TIMES = 24
# The charts of single intervals share this many buses in each regime.
MOST_BARS = 2_000


@per_regime("prices")
def prices(view: View, regime: Contents) -> list[Block]:
    table = regime.tables.stored["prices"]
    columns = {part: f"{part}_price_per_mwh" for part in PARTS}
    if not {"bus", "price_per_mwh", *columns.values()} <= set(table.head().columns):
        return []
    if "phase" in table.head().columns:
        rows = pd.concat(table.blocks())
        table = LongTable.of(rows.assign(bus=rows.bus.astype(str) + " " + rows.phase))
    price = table.wide("price_per_mwh", "bus")
    parts = {part: table.wide(column, "bus") for part, column in columns.items()}
    buses = [str(bus) for bus in price.columns]

    def by_bus(row: int) -> list[Block]:
        bars = [
            {"type": "bar", "name": part, "x": buses, "y": compact(values.iloc[row]), "marker": {"color": PARTS[part]}}
            for part, values in parts.items()
        ]
        total = {"name": "price", "x": buses, "y": compact(price.iloc[row]), "mode": "markers"}
        axis = {"type": "category", "title": {"text": "Bus"}}
        return [chart([*bars, total | {"marker": {"color": BLACK}}], TITLE, xaxis=axis, barmode="relative")]

    widest = np.argsort(-np.ptp(price.to_numpy(), axis=1), kind="stable")
    widest = widest[: np.clip(MOST_BARS // len(buses), 1, MOST_TIMES)]
    some = (
        "" if len(widest) == len(price) else f" The menu holds the {len(widest)} intervals in which they differ most."
    )
    blocks: list[Block] = [Text(f"What one more MWh of demand costs at each bus, and why.{some}")]
    if len(price) == 1:
        return blocks + by_bus(0)
    over_time = [
        steps("lowest", view.points(price.min(axis=1), "min"), BLUE, width=1),
        steps("highest", view.points(price.max(axis=1), "max"), BLUE, "dash", 1, **SHADE),
        steps("at the grid", view.points(parts["energy"].mean(axis=1)), BLACK),
    ]
    options = {format_time(price.index[row]): by_bus(row) for row in np.sort(widest)}
    return [*blocks, chart(over_time, TITLE), Choice("Interval", options, format_time(price.index[widest[0]]))]
