"""What a rolling horizon planned, and what came of it."""

from gridclear.report.blocks import Block, Text
from gridclear.report.charts import BLACK, BLUE, GREEN, ORANGE, chart, steps
from gridclear.report.view import View


def against_plan(view: View) -> list[Block]:
    if view.summary["command"] != "simulate":
        return []
    devices = view.result.tables.stored["devices"]
    planned, curtailed, stored = (
        devices.wide(name, "participant") for name in ("planned_mw", "curtailed_mw", "stored_mwh")
    )
    realised = view.result.tables.stored["schedule"].wide("p_mw", "participant")[planned.columns]
    scale, unit = (1000, "kW") if realised.sum(axis=1).abs().max() < 0.5 else (1, "MW")
    lines = (
        ("planned", planned, BLUE, "dash"),
        ("realised", realised, BLACK, "solid"),
        ("curtailed", curtailed, ORANGE, "dot"),
    )
    traces = [steps(name, scale * view.points(table.sum(axis=1)), *style) for name, table, *style in lines]
    blocks: list[Block] = [
        Text("All participants together: what was cleared on the forecasts for each interval, and what they then did."),
        chart(traces, f"Injection ({unit})"),
    ]
    if stored.any(axis=None):
        blocks.append(chart([steps("stored", scale * view.points(stored.sum(axis=1)), GREEN)], f"Stored ({unit}h)"))
    return blocks
