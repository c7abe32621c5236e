"""Two-stage flexibility trading: the tariff, leases and scenarios, and the calls within the day."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import pandas as pd

from gridclear.contents.contents import Contents
from gridclear.contents.figure_labels import count
from gridclear.contents.noise import FLOORS
from gridclear.contents.violations import describe, worst_by_limit
from gridclear.report.blocks import MOST_ROWS, Block, Bullets, Table, Text
from gridclear.report.charts import BLACK, BLUE, GREEN, GREY, PALETTE, as_text, chart, compact, steps
from gridclear.report.view import MOST_POINTS, View, per_regime

TABLES = {
    "leases": "Each microgrid's lease of the shared storage, and the standard deviation of its net load.",
    "scenarios": "The day-ahead stage in each scenario, at this tariff. Energies are the microgrids'.",
    "accounts": "What each party pays over both stages. A negative amount is income.",
}
MOST_NAMED = len(PALETTE)


@per_regime("tariff")
def day_ahead(view: View, regime: Contents) -> Iterator[Block]:
    tariff = regime.tariff.set_index("time")
    traces = [
        steps("the operator sells at", view.points(tariff.buy_per_mwh), BLUE),
        steps("it buys back at", view.points(tariff.sell_per_mwh), GREEN, "dash"),
        steps("wholesale", view.points(tariff.wholesale_per_mwh), GREY, "dot"),
    ]
    yield Text("The operator's tariff.")
    yield chart(traces, "Price (per MWh)")
    if "tariff_search" in regime.tables:
        history = regime.tariff_search
        best = steps("best so far", history.operator_profit, BLUE, x=history.generation.tolist())
        flat = {regime.facts["flat_tariff_profit"]: "flat"}
        yield Text("The operator's profit during its search, against a flat tariff at the cap.")
        yield chart([best], "Profit (money)", flat, xaxis={"title": {"text": "Generation"}})
    for name, words in TABLES.items():
        if name in regime.tables:
            yield Text(words)
            yield Table.of(regime.tables[name], f"{name}.csv")


@per_regime("calls")
def intraday(view: View, regime: Contents) -> Iterator[Block]:
    requests, verdict = regime.requests, regime.facts["stages"]["intraday"]["verdict"]
    yield Text(f"The AC verdict on the schedule after the calls: {verdict}.")
    if len(violations := regime.intraday_violations):
        yield Bullets([describe(row) for _, row in worst_by_limit(violations).head(MOST_ROWS).iterrows()])
    shown = requests.head(MOST_POINTS)
    some = f" The first {MOST_POINTS} of {len(requests):,} slots are drawn." if len(shown) < len(requests) else ""
    yield Text(f"The operator's requests for more injection, and who answered them.{some}")
    yield _answers(shown, regime.calls)
    if len(short := requests[requests.shortfall_mw.abs() >= FLOORS["MW"]]):
        yield Text(f"{count(len(short), 'request')} could not be met in full:")
        yield Table.of(short[["time", "request_mw", "delivered_mw", "shortfall_mw"]], "requests.csv")


def _answers(requests: pd.DataFrame, calls: pd.DataFrame) -> Block:
    given = calls.pivot(index="time", columns="participant", values="p_mw").iloc[: len(requests)]
    largest = given.abs().sum().sort_values(ascending=False, kind="stable").index
    series = [(name, given[name]) for name in largest[:MOST_NAMED]]
    if len(largest) > MOST_NAMED:
        series[-1] = ("all others", given[largest[MOST_NAMED - 1 :]].sum(axis=1))
    slots: dict[str, Any] = {"x": list(range(1, len(requests) + 1))}
    bars = [
        {"type": "bar", "name": as_text(name), "y": compact(power_mw), "marker": {"color": colour}, **slots}
        for (name, power_mw), colour in zip(series, cycle(PALETTE), strict=False)
    ]
    asked = {"name": "request", "y": compact(requests.request_mw), "mode": "markers", "marker": {"color": BLACK}}
    return chart([*bars, asked | slots], "Extra injection (MW)", barmode="relative", xaxis={"title": {"text": "Slot"}})
