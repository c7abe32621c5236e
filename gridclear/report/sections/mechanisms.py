"""One community under several mechanisms."""

from itertools import cycle

from gridclear.contents.figure_labels import denoised, label
from gridclear.contents.mechanism_figures import brief_columns
from gridclear.report.blocks import Block, Table, Text
from gridclear.report.charts import PALETTE, as_text, chart, compact
from gridclear.report.view import View

MOST_BARS = 60


def side_by_side(view: View) -> list[Block]:
    if "gains" not in view.result.tables:
        return []
    columns = brief_columns(view.result)
    rows = list(zip(view.result.comparison.regime, *columns.values(), strict=True))
    caption = f"Gainers and losers are counted against {next(iter(view.regimes))}."
    return [Table(["Mechanism", *map(label, columns)], rows, range(2, len(columns) + 1), caption)]


def gains(view: View) -> list[Block]:
    if "gains" not in view.result.tables or len(view.regimes) < 2:
        return []
    first, *others = view.regimes
    table = view.result.gains.set_index(["mechanism", "participant"])
    table = table.assign(participant_cost=denoised("participant_cost", table.participant_cost))
    everyone = table.index.unique("participant")
    cost, gain = (table[name].unstack(0).reindex(everyone) for name in ("participant_cost", "gain"))
    shown = gain[everyone.isin(gain.abs().max(axis=1).nlargest(MOST_BARS).index)]
    bars = [
        {"type": "bar", "name": as_text(name), "x": [as_text(who) for who in shown.index], "y": compact(shown[name])}
        | {"marker": {"color": colour}}
        for name, colour in zip(others, cycle(PALETTE), strict=False)
    ]
    some = "" if len(shown) == len(gain) else f" Only the {len(shown)} most affected are drawn."
    bills = Table.of(cost[list(view.regimes)].rename(columns=" {}".format).reset_index(), "gains.csv")
    return [
        Text(f"How much less each participant pays than under {first}.{some}"),
        chart(bars, "Gain (money)", xaxis={"type": "category", "title": {"text": "Participant"}}, barmode="group"),
        Text("Each participant's bill. A negative cost is income."),
        Table(["Participant", *view.regimes], bills.rows, bills.numeric, bills.caption),
    ]
