"""How often limits break under forecast errors, beside the promise."""

from itertools import cycle

from gridclear.contents.contents import Contents
from gridclear.report.blocks import Block, Table, Text
from gridclear.report.charts import PALETTE, chart, steps
from gridclear.report.view import View, per_regime

DRAWN_FROM = {
    "test": "the test table",
    "history": "the history that they were fitted to",
    "distributions": "their own distributions",
}


@per_regime("violation_rates")
def rates(view: View, regime: Contents) -> list[Block]:
    figures, table = regime.facts["chance_figures"], regime.tables["violation_rates"]
    found = "No sample broke a limit." if table.empty else "Each limit is listed in its worst interval."
    blocks: list[Block] = [
        Text(
            f"{figures['samples']:,} AC power flows, with errors drawn from {DRAWN_FROM[figures['drawn_from']]} and "
            f"any reserves called. {found} The low and the high rate bound a 95 % confidence interval."
        )
    ]
    if len(table):
        worst = table.pivot_table("rate_percent", "time", "kind", "max", observed=True).reindex(view.times).fillna(0)
        kinds = zip(worst.items(), cycle(PALETTE), strict=False)
        traces = [steps(str(kind), view.points(rate, "max"), colour) for (kind, rate), colour in kinds]
        promise = {regime.facts["promised_rate_percent"]: "promised"}
        if len(view.times) > 1:
            blocks.append(chart(traces, "Highest rate of any limit (%)", promise, yaxis={"rangemode": "tozero"}))
        blocks.append(Table.of(table.drop_duplicates(["kind", "element"]), "violation_rates.csv"))
    fits = Text("The errors, as shares of the forecast. The schedule withstands each from low to high.")
    return [*blocks, fits, Table.of(regime.tables["error_fits"], "error_fits.csv")]
