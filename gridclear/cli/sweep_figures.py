"""A sweep's totals and unsafe runs on the terminal."""

import pandas as pd

from gridclear.cli import terminal
from gridclear.contents.contents import Contents
from gridclear.contents.figure_labels import figure_texts
from gridclear.contents.sweep_tables import MEASURES, describe, groups

MOST_COMBINATIONS_SHOWN = 8
MOST_CAUSES_SHOWN = 3
HEADERS = {
    "regime": "Regime",
    "safe_days": "Safe\ndays",
    "cost": "Cost",
    "participants_cost": "Own\nbills",
    "curtailed_mwh": "Curtailed\n(MWh)",
    "loss_mwh": "Losses\n(MWh)",
    "hours_in_violation": "In violation\n(h)",
}


def show_sweep(result: Contents) -> None:
    runs, parameters = result.runs, list(result.facts["parameters"])
    _show_totals(result.totals, parameters)
    if "safe_scales" in result.tables:
        _show_safe_scales(result.safe_scales, parameters)
    if len(unsafe := runs[runs.judged & (runs.verdict != "safe")]):
        terminal.say("")
        for run in unsafe.head(MOST_CAUSES_SHOWN).to_dict("records"):
            where = ", ".join(filter(None, [run["day"], describe({key: run[key] for key in parameters})]))
            terminal.say(f"- {where} ({run['verdict']}): {run['cause']}")
        if len(unsafe) > MOST_CAUSES_SHOWN:
            terminal.say(f"- and {len(unsafe) - MOST_CAUSES_SHOWN:,} more in runs.csv")


def _show_totals(totals: pd.DataFrame, parameters: list[str]) -> None:
    texts = totals.assign(
        safe_days=[f"{row.safe_days} of {row.days}" for row in totals.itertuples()],
        regime=totals.regime + totals.days_without_result.map(lambda days: " *" if days else ""),
        **{name: figure_texts(name, totals[name].tolist()) for name in MEASURES},
    )
    combinations, rows = list(groups(texts, parameters)), []
    for labels, own in combinations[:MOST_COMBINATIONS_SHOWN]:
        rows += [[describe(labels), *[""] * (len(HEADERS) - 1)]] * bool(labels)
        rows += [["  " * bool(labels) + regime, *rest] for regime, *rest in own[list(HEADERS)].to_numpy().tolist()]
    terminal.show_figures(list(HEADERS.values()), rows)
    if len(combinations) > MOST_COMBINATIONS_SHOWN:
        terminal.say(f"and {len(combinations) - MOST_COMBINATIONS_SHOWN:,} more combinations in totals.csv")
    if totals.days_without_result.any():
        terminal.say("* The sums leave out days without a result.")


def _show_safe_scales(scales: pd.DataFrame, parameters: list[str]) -> None:
    combinations = list(groups(scales, [key for key in parameters if key in scales]))
    for labels, own in combinations[:MOST_COMBINATIONS_SHOWN]:
        terminal.say(f"\nLargest safe renewable scale{' with ' * bool(labels)}{describe(labels)}:")
        for row in own.itertuples():
            largest = f"{row.largest_safe_scale:g}" if row.largest_safe_scale >= 0 else "none"
            beyond = f"{row.next_verdict} at {row.next_scale:g}" if row.next_verdict else "the largest tried"
            terminal.say(f"  {row.regime}: {largest} ({beyond})")
