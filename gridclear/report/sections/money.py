"""Prices and payments."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np
import pandas as pd

from gridclear.contents.contents import Contents
from gridclear.contents.figure_labels import label, stem_of
from gridclear.contents.long_table import LongTable
from gridclear.contents.noise import FLOORS, MONEY
from gridclear.report.blocks import Block, Chart, Choice, Table, Text
from gridclear.report.charts import BLACK, BLUE, GREY, PALETTE, PURPLE, VERMILION, as_text, chart, compact, steps
from gridclear.report.view import View, per_regime

PARTS = {"energy": PURPLE, "loss": GREY, "congestion": VERMILION, "voltage": BLUE}
# The charts of single participants share this many points in each regime.
MOST_POINTS = 2_000
MOST_PAYERS = 30
LONGEST_TICK = 20
GAIN = "gain_over_"


@per_regime("schedule")
def prices(view: View, regime: Contents) -> Iterator[Block]:
    if "envelopes" in regime.tables:
        table = regime.tables.stored["envelopes"]
        for price, parts in _price_columns(table.head().columns).items():
            yield from _split_price(view, table, price, parts)
    if "trades" in regime.tables and len(trades := regime.trades):
        paid = trades.assign(paid=trades.p_mw * trades.price_per_mwh).groupby("time")
        traces = [
            steps("lowest", view.points(paid.price_per_mwh.min(), "min"), BLUE, width=1),
            steps("highest", view.points(paid.price_per_mwh.max(), "max"), BLUE, "dash", 1),
            steps("mean, by volume", view.points(paid.paid.sum() / paid.p_mw.sum()), BLACK),
        ]
        yield Text("The prices of trades between participants. A gap is a time with no trade.")
        yield chart(traces, "Trade price (per MWh)")


def _price_columns(columns: pd.Index) -> dict[str, dict[str, str]]:
    """Each price's column with the columns of its parts: `export_price_per_mwh` has `export_loss_per_mwh`."""
    families: dict[tuple[str, ...], dict[str, str]] = {}
    for column in columns:
        words = stem_of(column).split("_")
        if role := next((word for word in (*PARTS, "price") if word in words), None):
            families.setdefault(tuple(word for word in words if word not in (role, "price")), {})[role] = column
    return {family.pop("price"): family for family in families.values() if "price" in family}


def _split_price(view: View, table: LongTable, price: str, parts: dict[str, str]) -> list[Block]:
    values = {name: table.wide(column, "participant") for name, column in {**parts, "price": price}.items()}
    size, name = values["price"].abs().mean(), stem_of(price).replace("_", " ")
    if not (size > FLOORS["per MWh"]).any():
        return [Text(f"The {name} of the envelopes is zero throughout.")]

    def drawn(series: dict[str, pd.Series]) -> list[Block]:
        bars = [
            {"type": "bar", "name": name, "y": compact(view.points(series[name])), "marker": {"color": PARTS[name]}}
            for name in parts
        ]
        return [chart([*bars, steps("price", view.points(series["price"]), BLACK)], label(price), barmode="relative")]

    dearest = size.sort_values(ascending=False, kind="stable").index[: MOST_POINTS * view.stride // len(view.times)]
    options = {f"mean of all {len(size)}": drawn({name: each.mean(axis=1) for name, each in values.items()})}
    options |= {str(who): drawn({name: each[who] for name, each in values.items()}) for who in dearest}
    some = "" if len(dearest) == len(size) else f" The menu holds the {len(dearest)} who face the highest prices."
    return [
        Text(f"The {name} of the envelopes{', and its parts' if parts else ''}.{some}"),
        Choice("Participant", options),
    ]


@per_regime("schedule")
def payments(view: View, regime: Contents) -> Iterator[Block]:
    if "trades" in regime.tables and len(trades := regime.trades):
        money = trades.p_mw * trades.price_per_mwh * view.step_hours
        paid = money.groupby([trades.buyer, trades.seller], sort=False).sum().unstack(fill_value=0.0)
        paid = paid.mask(paid.abs() < FLOORS[MONEY], 0.0)
        shown = paid.loc[_largest(paid.abs().sum(axis=1)), _largest(paid.abs().sum())]
        some = "" if shown.shape == paid.shape else f" Only the {MOST_PAYERS} largest on each side are drawn."
        yield Text(f"What each buyer paid each seller for energy, over all intervals.{some}")
        yield _matrix(shown)
    if "settlement" in regime.tables:
        yield from _gains(regime.settlement)
        yield Text("Each participant's bill. A negative cost is income.")
        yield Table.of(regime.settlement, "settlement.csv")


def _gains(bills: pd.DataFrame) -> Iterator[Block]:
    gains = bills.set_index("participant").filter(regex=f"^{GAIN}")
    if gains.columns.empty:
        return
    shown = gains.loc[_largest(gains.abs().max(axis=1))].sort_values(gains.columns[0], kind="stable")
    some = "" if len(shown) == len(gains) else f" Only the {MOST_PAYERS} largest changes are drawn."
    bars = [
        {"type": "bar", "name": f"against {column.removeprefix(GAIN)}", "y": compact(shown[column])}
        | {"x": [as_text(name) for name in shown.index], "marker": {"color": colour}}
        for column, colour in zip(shown, cycle(PALETTE), strict=False)
    ]
    yield Text(f"Who gains and who loses against a static limit, after all payments and refunds.{some}")
    yield chart(bars, "Gain (money)", xaxis={"title": {"text": ""}, "tickangle": -45, **_name_axis(shown.index)})


def _largest(totals: pd.Series) -> pd.Index:
    return totals.sort_values(ascending=False, kind="stable").index[:MOST_PAYERS]


def _matrix(paid: pd.DataFrame) -> Chart:
    largest, signed = float(np.abs(paid.to_numpy()).max()) or 1.0, bool((paid.to_numpy() < 0).any())
    cells = {
        "type": "heatmap",
        "x": [as_text(name) for name in paid.columns],
        "y": [as_text(name) for name in paid.index],
        "z": [compact(row) for row in paid.to_numpy()],
        "zmin": -largest if signed else 0,
        "zmax": largest,
        "colorscale": [[0, "#8c3500"], [0.5, "#f4f4f4"], [1, "#053061"]] if signed else [[0, "#f4f4f4"], [1, BLUE]],
        "colorbar": {"title": {"text": "Paid (money)", "side": "right"}, "thickness": 12, "outlinewidth": 0},
        "xgap": 1,
        "ygap": 1,
        "hovertemplate": "%{y} paid %{x} %{z}<extra></extra>",
    }
    return chart(
        [cells],
        "Buyer",
        xaxis={"title": {"text": "Seller"}, "tickangle": -45, **_name_axis(paid.columns)},
        yaxis={"autorange": "reversed", **_name_axis(paid.index)},
        height=max(320, 160 + 18 * len(paid)),
        hovermode="closest",
        showlegend=False,
    )


def _name_axis(names: pd.Index) -> dict[str, object]:
    ticks = [as_text(name if len(name) <= LONGEST_TICK else f"{name[:LONGEST_TICK]}...") for name in names.map(str)]
    return {"type": "category", "showgrid": False, "tickvals": list(range(len(names))), "ticktext": ticks}
