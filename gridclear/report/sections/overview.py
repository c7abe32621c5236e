"""The figures, how they were reached, and what they rest on."""

from gridclear.figures import figure_rows, label
from gridclear.report.blocks import Block, Bullets, Table, Text
from gridclear.report.charts import DASHES, PALETTE, as_text, chart, compact
from gridclear.report.view import View
from gridclear.results.result import Result

ENGINES = {"pypsa": "PyPSA", "fast": "power-grid-model, and the worst of them again by PyPSA"}


def figures(view: View) -> list[Block]:
    return [Table(["", *view.regimes], figure_rows(view.summaries), numeric=range(1, len(view.regimes) + 1))]


def convergence(view: View) -> list[Block]:
    return view.per_regime("convergence", _history)


def _history(regime: Result) -> list[Block]:
    history = regime.convergence
    rounds, axis = history.iloc[:, 0].tolist(), {"title": {"text": "Round"}}

    def lines(word: str) -> list[dict]:
        return [
            {"name": as_text(label(name)), "x": rounds, "y": compact(history[name]), "mode": "lines"}
            | {"line": {"color": PALETTE[at % len(PALETTE)], "dash": DASHES[at % len(DASHES)]}}
            for at, name in enumerate(name for name in history if word in name)
        ]

    charts = [
        chart(lines("residual"), "Residual (relative)", xaxis=axis, yaxis={"type": "log", "exponentformat": "power"}),
        chart(lines("messages"), "Messages (count)", xaxis=axis, yaxis={"rangemode": "tozero"}),
    ]
    return [drawn for drawn in charts if drawn.data]


def assumptions(view: View) -> list[Block]:
    settings, summary = view.summary["settings"], view.summaries[view.main]
    lines = [
        f"Each interval is one balanced, steady-state AC power flow, solved by {ENGINES[settings['engine']]}.",
        f"A violation is a voltage more than {settings['tolerance_voltage_pu']:g} pu outside its band, a loading above "
        f"{100 + settings['tolerance_loading_percent']:g} %, or power at a bus with no supply.",
        f"A branch with no rating has no limit; that is {summary['unrated_branches']:,} of {settings['branches']:,}.",
        "Not checked: unbalance between phases, swings within an interval, outages, fault currents, protection "
        "and harmonics. Taps and switches stay as the network stores them.",
    ]
    if any("envelope_verdict" in each for each in view.summaries.values()):
        lines.append(
            "Envelopes are searched at unity power factor, at their corners and at points inside: strong evidence, "
            "but no proof. The feeder's own load is taken as known."
        )
    rows = [[label(key), f"{value:g}" if isinstance(value, float) else str(value)] for key, value in settings.items()]
    notes: list[Block] = [Text("Notes on this result:"), Bullets(view.summary["notes"])]
    return [
        *(notes if view.summary["notes"] else []),
        Text("As for any result:"),
        Bullets(lines),
        Table(["Setting", "Value"], rows),
    ]
