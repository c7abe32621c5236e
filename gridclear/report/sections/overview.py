"""The figures, how they were reached, and what they rest on."""

from itertools import cycle

from gridclear.contents.contents import Contents
from gridclear.contents.figure_labels import figure_rows, label
from gridclear.report.blocks import Block, Bullets, Table, Text
from gridclear.report.charts import PALETTE, Trace, as_text, chart, compact
from gridclear.report.view import View, per_regime
from netsim import microgrid_connections

ENGINES = {"pypsa": "PyPSA", "fast": "power-grid-model, and the worst of them again by PyPSA"}


def figures(view: View) -> list[Block]:
    return [Table(["", *view.regimes], figure_rows(view.summaries), numeric=range(1, len(view.regimes) + 1))]


@per_regime("convergence")
def convergence(view: View, regime: Contents) -> list[Block]:
    """From a row for each round and topic."""
    topics, axis = list(regime.convergence.groupby("topic", sort=False)), {"title": {"text": "Round"}}

    def lines(**names: str) -> list[Trace]:
        return [
            {"name": as_text(f"{topic}{name}"), "x": rows.iteration.tolist(), "y": compact(rows[column])}
            | {"mode": "lines", "line": {"color": colour, "dash": dash, "width": 1.6}}
            for (topic, rows), colour in zip(topics, cycle(PALETTE), strict=False)
            for (column, name), dash in zip(names.items(), ("solid", "dot"), strict=False)
        ]

    residuals = lines(primal_residual=", primal", dual_residual=", dual")
    return [
        Text("How far the sides are from agreeing (primal), and how much the agreement still moves (dual)."),
        chart(residuals, "Residual (relative)", xaxis=axis, yaxis={"type": "log", "exponentformat": "power"}),
        chart(lines(messages=""), "Messages so far (count)", xaxis=axis, yaxis={"rangemode": "tozero"}),
    ]


def assumptions(view: View) -> list[Block]:
    settings, summary = view.summary["settings"], view.summaries[view.main]
    kind, unbalance = ("three-phase", "") if view.in_three_phases else ("balanced", "unbalance between phases, ")
    engine = ENGINES.get(settings["engine"], settings["engine"])
    lines = [
        f"Each interval is one {kind}, steady-state AC power flow, solved by {engine}.",
        f"A violation is a voltage more than {settings['tolerance_voltage_pu']:g} pu outside its band, a loading above "
        f"{100 + settings['tolerance_loading_percent']:g} %, or power at a bus with no supply.",
        f"A branch with no rating has no limit; that is {summary['unrated_branches']:,} of {settings['branches']:,}.",
        f"Not checked: {unbalance}swings within an interval, outages, fault currents, protection "
        "and harmonics. Switches stay as the network stores them, and so do taps with no controller or profile.",
    ]
    if (
        view.network_table(microgrid_connections.TABLE)
        .reindex(columns=microgrid_connections.LIMITS)
        .notna()
        .any(axis=None)
    ):
        lines.insert(2, "So is power past a limit of a grid connection, losses included.")
    if view.in_three_phases:
        most = summary["settings"].get("unbalance_limit_percent")
        limit = "has no limit" if most is None else f"is limited to {most:g} %"
        lines.insert(2, f"Every phase and the neutral are judged by themselves. Voltage unbalance {limit}.")
    if any("envelope_verdict" in each for each in view.summaries.values()):
        lines.append(
            "Envelopes are searched at their corners and at points inside, with no reactive power but that of each "
            "site's own demand. That is strong evidence, and a proof only for the intervals listed as proved."
        )
    if "margins" in settings and any("envelope_verdict" in each for each in view.summaries.values()):
        lines.append(f"Envelopes are judged for {settings['margins']}, and schedules at the forecast.")
    elif "margins" in settings and "hosting" in view.result.tables:
        lines.append(f"Capacities hold for {settings['margins']}. The feeder by itself is shown at the forecast.")
    elif not any("chance_verdict" in each for each in view.summaries.values()):
        lines.append("Loads and renewable output are taken as known: there is no margin for forecast errors.")
    rows = [[label(key), f"{value:g}" if isinstance(value, float) else str(value)] for key, value in settings.items()]
    return small_print("result", view.summary["notes"], lines, rows)


def small_print(kind: str, notes: list[str], lines: list[str], settings: list[list[str]]) -> list[Block]:
    own: list[Block] = [Text("Notes on this result:"), Bullets(notes)] if notes else []
    return [*own, Text(f"As for any {kind}:"), Bullets(lines), Table(["Setting", "Value"], settings)]
