"""The ways to share an alliance's gain, side by side."""

from collections.abc import Iterator
from itertools import cycle

import pandas as pd

from gridclear.contents.contents import Contents
from gridclear.contents.figure_labels import denoised
from gridclear.report.blocks import Block, Bullets, Table, Text
from gridclear.report.charts import PALETTE, as_text, chart, compact, steps
from gridclear.report.view import View, per_regime
from netsim.wording import some

PRICE = "_price_per_mwh"
MOST_NAMED = 6


@per_regime("settlement_methods")
def side_by_side(view: View, regime: Contents) -> Iterator[Block]:
    methods = list(regime.tables["settlement_methods"].groupby("method", sort=False))
    names = methods[0][1].participant
    bars = [
        {"type": "bar", "name": as_text(method), "x": [as_text(name) for name in names], "y": compact(rows.saving)}
        | {"marker": {"color": colour}}
        | ({"error_y": {"array": compact(rows.standard_error)}} if rows.standard_error.notna().any() else {})
        for (method, rows), colour in zip(methods, cycle(PALETTE), strict=False)
    ]
    caption = "What each participant saves against staying alone."
    if billed := regime.facts.get("settlement_method"):
        caption += f" The bills are those of {billed}."
    if any("error_y" in bar for bar in bars):
        caption += " A whisker is the standard error of a sampled value."
    yield Text(caption)
    yield chart(bars, "Saving (money)", xaxis={"type": "category", "title": {"text": "Participant"}}, barmode="group")
    savings = {"participant": names.tolist()} | {method: denoised("saving", rows.saving) for method, rows in methods}
    yield Table.of(pd.DataFrame(savings), "settlement_methods.csv")
    coalitions = regime.tables.get("coalitions")
    yield Bullets([_verdict(method, rows, coalitions) for method, rows in methods])
    if "trade_prices" in regime.tables and len(trades := regime.tables["trade_prices"]):
        volume, prices = trades.p_mw.groupby(trades.time).sum(), [name for name in trades if name.endswith(PRICE)]
        means = {name: (trades[name] * trades.p_mw).groupby(trades.time).sum() / volume for name in prices}
        lines = [
            steps(name.removesuffix(PRICE).replace("_", " "), view.points(mean), colour)
            for (name, mean), colour in zip(means.items(), cycle(PALETTE), strict=False)
        ]
        yield Text("The mean price of trades, by volume, under each method that has prices.")
        yield chart(lines, "Trade price (per MWh)")


def _verdict(method: str, rows: pd.DataFrame, coalitions: pd.DataFrame | None) -> str:
    line = f"{method}: worse off than alone: {_listed(rows.participant[rows.worse_off], 'nobody')}."
    if coalitions is None:
        return f"{line} Coalitions were not checked."
    leaving = coalitions.coalition[(coalitions.method == method) & coalitions.would_leave]
    return f"{line} Would gain by leaving: {_listed(leaving, 'no coalition')}."


def _listed(names: pd.Series, none: str) -> str:
    return some(names, MOST_NAMED, "; ") or none
