"""The sections of a sweep's report."""

import math
from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any

import numpy as np
import pandas as pd

from gridclear.contents.contents import Contents
from gridclear.contents.figure_labels import denoised, label
from gridclear.contents.sweep_tables import DECIMALS, JUDGED, MEASURES, SCALE, describe, groups, label_text, regimes_of
from gridclear.report.blocks import Block, Choice, Panels, Table, Text
from gridclear.report.charts import DASHES, PALETTE, Trace, as_text, chart, compact
from gridclear.report.sections.curtailment import most_curtailed
from gridclear.report.sections.overview import small_print

MOST_CHOICES = 60
MOST_MARKED_DAYS = 62
MOST_TICKS = 8
# Hours in violation count the schedule alone, and this the envelopes too.
NOT_SAFE = "days_not_safe"
TITLES = {"hours_in_violation": "In violation (h)", "loss_mwh": "Losses (MWh)"}
FROM_ZERO = {"rangemode": "tozero", "exponentformat": "none"}
SYMBOLS = ("circle", "square", "diamond", "triangle-up", "triangle-down")


def sweep_sections(result: Contents) -> list[tuple[str, list[Block]]]:
    runs, totals, parameters = result.runs, result.totals, list(result.facts["parameters"])
    regimes = regimes_of(runs)
    sections = {
        "By parameter": _by_parameter(totals, parameters, regimes),
        "By day": _by_day(runs, parameters, regimes),
        "Who is curtailed most": most_curtailed(result.participants, parameters)
        if "participants" in result.tables
        else [],
        "Runs that are not safe": _unsafe_runs(runs, parameters),
        "Largest safe renewable scale": _safe_scales(result, parameters),
        "Totals": [_table(totals, parameters, "totals.csv"), *_on_missing_days(totals)],
        "Assumed and not checked": _assumptions(result),
    }
    return [(title, blocks) for title, blocks in sections.items() if blocks]


def _title(column: str) -> str:
    return TITLES.get(column, label(column))


def _measures(table: pd.DataFrame) -> list[str]:
    """A sweep that an earlier version stored may lack some."""
    return [name for name in MEASURES if name in table]


def _table(frame: pd.DataFrame, parameters: Sequence[str], file: str) -> Table:
    """Keys and their values are shown as they were given."""
    exact = [name for name in frame if name in parameters or name.endswith("_scale")]
    texts = {name: ["-" if pd.isna(value) else label_text(value) for value in frame[name]] for name in exact}
    table = Table.of(frame.assign(**texts), file)
    header = [name if name in parameters else _title(name) for name in frame]
    right = [at for at, name in enumerate(frame) if at in table.numeric or name in exact or name.endswith("verdict")]
    return Table(header, table.rows, right, table.caption)


def _on_missing_days(totals: pd.DataFrame) -> list[Block]:
    text = "Sums leave out the days without a result, so they compare only where the same days are missing."
    return [Text(text)] if totals.days_without_result.any() else []


def _safe_scales(result: Contents, parameters: Sequence[str]) -> list[Block]:
    if SCALE not in parameters:
        return []
    text = (
        "Of the scales tried, every one from the smallest safe to the largest safe is safe on every day. Where there "
        "is a next scale, the edge lies before it. A regime may stay safe by curtailing, so read the curtailment too."
    )
    return [Text(text), _table(result.safe_scales, parameters, "safe_scales.csv")]


def _by_parameter(totals: pd.DataFrame, parameters: Sequence[str], regimes: Sequence[str]) -> list[Block]:
    blocks: list[Block] = []
    for key in (key for key in parameters if totals[key].nunique() > 1):
        numeric = totals[key].dtype.kind in "if"
        axis = {"title": {"text": as_text(key)}, "type": "linear" if numeric else "category"}
        shown = totals.assign(
            x=totals[key] if numeric else totals[key].map(as_text), whole=totals.days_without_result == 0
        )
        shown[NOT_SAFE] = totals.days - totals.safe_days
        if numeric:
            shown = shown.sort_values("x", kind="stable")
        others = [other for other in parameters if other != key]
        blocks.append(Text(f"Sums over the days, by {key}. An open marker lacks days."))
        blocks += _menu(shown, others, regimes, axis, "lines+markers" if numeric else "markers")
    return blocks


def _by_day(runs: pd.DataFrame, parameters: Sequence[str], regimes: Sequence[str]) -> list[Block]:
    days = sorted(runs.day.unique())
    if len(days) == 1:
        return []
    shown = runs.round(dict.fromkeys(MEASURES, DECIMALS)).assign(x=runs.day, whole=True)
    shown.loc[~shown.verdict.isin(JUDGED), _measures(runs)] = np.nan
    shown[NOT_SAFE] = (runs.verdict != "safe").astype(int)
    # Days stand side by side, and an empty place breaks the lines between two stretches.
    dates = pd.to_datetime(days)
    gaps = [f"{day} " for day, step in zip(days, dates[1:] - dates[:-1], strict=False) if step.days > 1]
    places = sorted(days + gaps)
    ticks = days[:: math.ceil(len(days) / MOST_TICKS)]
    axis = {"type": "category", "categoryarray": places, "tickvals": ticks, "title": {"text": "Day"}}
    mode = "lines+markers" if len(days) <= MOST_MARKED_DAYS or gaps else "lines"
    return _menu(shown, parameters, regimes, axis, mode)


def _menu(
    table: pd.DataFrame, keys: Sequence[str], regimes: Sequence[str], axis: dict[str, Any], mode: str
) -> list[Block]:
    """A chart of each measure, for each combination of `keys`."""
    options: dict[str, list[Block]] = {}
    for labels, rows in islice(groups(table, keys), MOST_CHOICES + 1):
        charts = [
            chart(_traces(rows, measure, regimes, axis, mode), _title(measure), xaxis=axis, yaxis=FROM_ZERO)
            for measure in [NOT_SAFE] * bool(table[NOT_SAFE].any()) + _measures(rows)
            if rows[measure].notna().any()
        ]
        options[describe(labels)] = [Panels(charts)]
        if rows[_measures(rows)].isna().all(axis=None):
            options[describe(labels)] = [Text("No run has a result.")]
    if len(options) == 1:
        return list(next(iter(options.values())))
    rest: list[Block] = [Text(f"The first {MOST_CHOICES} combinations are drawn; runs.csv has all.")]
    return [Choice("Values", dict(islice(options.items(), MOST_CHOICES))), *rest * (len(options) > MOST_CHOICES)]


def _traces(rows: pd.DataFrame, measure: str, regimes: Sequence[str], axis: dict[str, Any], mode: str) -> list[Trace]:
    places = axis.get("categoryarray") or rows.x.unique().tolist()
    traces = []
    for regime, colour, dash, symbol in zip(reversed(regimes), cycle(PALETTE), cycle(DASHES), cycle(SYMBOLS)):
        own = rows[rows.regime == regime].set_index("x").reindex(places)
        symbols = symbol if own.whole.ne(False).all() else [symbol + "-open" * (not whole) for whole in own.whole]
        style = {"line": {"color": colour, "dash": dash, "width": 1.8}, "marker": {"symbol": symbols, "size": 7}}
        traces.append(
            {"name": as_text(regime), "x": places, "y": compact(denoised(measure, own[measure])), "mode": mode, **style}
        )
    return traces[::-1]


def _unsafe_runs(runs: pd.DataFrame, parameters: Sequence[str]) -> list[Block]:
    unsafe = runs[runs.judged & (runs.verdict != "safe")]
    columns = ["run", "day", *parameters, "regime", "verdict", "cause"]
    text = "Those of the network-aware regime. runs.csv has the cause for every regime."
    return [Text(text), _table(unsafe[columns], parameters, "runs.csv")] if len(unsafe) else []


def _assumptions(result: Contents) -> list[Block]:
    lines = [
        "Each day is cleared by itself, and no stored energy passes from one day to the next.",
        "Limits and envelopes, a static limit too, are set anew for each day.",
        "Each run is judged by balanced AC power flow, and its verdict covers any envelopes that it issues. Hours in "
        "violation count the schedule alone.",
        "Days and values that were not tried are not checked, nor are unbalance, outages, protection and harmonics.",
    ]
    settings = [[label(key), str(value)] for key, value in result.facts["settings"].items()]
    return small_print("sweep", result.facts["notes"], lines, settings)
