"""The power that passes between microgrids, and the reactive power that the converters give."""

from itertools import cycle

import pandas as pd

from gridclear.contents.contents import Contents
from gridclear.report.blocks import Block, Table, Text
from gridclear.report.charts import PALETTE, chart, steps
from gridclear.report.view import View, per_regime

MOST_DRAWN = 7


@per_regime("soft_open_points")
def flows(view: View, regime: Contents) -> list[Block]:
    points = [rows.set_index("time") for _, rows in regime.soft_open_points.groupby("name", sort=False)]
    busiest = sorted(points, key=lambda rows: -rows.loss_mw.sum())[:MOST_DRAWN]
    drawn = [rows for rows in points if any(rows is each for each in busiest)]
    active, reactive = [], []
    for rows, colour in zip(drawn, cycle(PALETTE), strict=False):
        first = rows.iloc[0]
        route = f"{first['name']}: {first.from_microgrid} to {first.to_microgrid}"
        active.append(steps(route, view.points(rows.link_mw).round(6), colour))
        for end, dash in (("from", "solid"), ("to", "dash")):
            terminal = f"{first['name']} at bus {first[f'{end}_bus']}"
            reactive.append(steps(terminal, view.points(-rows[f"q_{end}_mvar"]).round(6), colour, dash))
    some = "" if len(drawn) == len(points) else f" The {MOST_DRAWN} busiest are drawn."
    return [
        Text(f"The power through each soft open point. Negative is against the direction named.{some}"),
        chart(active, "Power in the DC link (MW)"),
        Text("The reactive power that each terminal gives to its own microgrid. Positive raises the voltage."),
        chart(reactive, "Reactive power (Mvar)"),
        Table.of(pd.DataFrame([_totals(rows, view.step_hours) for rows in points]), "soft_open_points.csv"),
    ]


def _totals(rows: pd.DataFrame, hours: float) -> dict[str, object]:
    first = rows.iloc[0]
    return {
        "name": first["name"],
        **{end: f"{first[f'{end}_microgrid']}, bus {first[f'{end}_bus']}" for end in ("from", "to")},
        "forward_mwh": hours * rows.link_mw.clip(lower=0).round(6).sum(),
        "backward_mwh": hours * (-rows.link_mw).clip(lower=0).round(6).sum(),
        "loss_mwh": hours * rows.loss_mw.round(7).sum(),
        "highest_loading_percent": rows.loading_percent.max(),
    }
