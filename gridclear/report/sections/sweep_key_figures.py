"""The few figures under a sweep's verdict, over the runs that decide it."""

from collections.abc import Iterator, Sequence

import pandas as pd

from gridclear.contents.contents import Contents
from gridclear.contents.figure_labels import REPLAY_LABELS, figure_texts, label, number, unit_of
from gridclear.contents.sweep_tables import JUDGED, describe, label_text
from gridclear.report.blocks import KeyFigure
from gridclear.report.findings import ENVELOPES
from gridclear.report.sections.key_figures import EXTREMES


def sweep_key_figures(result: Contents) -> list[KeyFigure]:
    summary, runs = result.facts, result.runs.query("judged")
    failing = [
        KeyFigure(f"Runs: {verdict}", f"{found:,}", mark=verdict if verdict in JUDGED else "unresolved")
        for verdict, found in summary["verdicts"].items()
        if found and verdict != "safe"
    ]
    extremes = [figure for key in EXTREMES for figure in _extreme(runs, key, list(summary["parameters"]))]
    return [*failing, *_safe_scale(result, runs), *extremes, *_curtailed(result.totals, runs)]


def _safe_scale(result: Contents, runs: pd.DataFrame) -> Iterator[KeyFigure]:
    if "safe_scales" not in result.tables:
        return
    scales = result.safe_scales[result.safe_scales.regime.isin(runs.regime)]
    if scales.empty:
        return
    least = scales.sort_values("largest_safe_scale", na_position="first").iloc[0]
    beyond = f"{least.next_verdict} at {least.next_scale:g}" if pd.notna(least.next_scale) else "the largest tried"
    value = label_text(least.largest_safe_scale) if pd.notna(least.largest_safe_scale) else "none"
    yield KeyFigure("Largest safe scale", value, beyond + f"; the least of {len(scales)}" * (len(scales) > 1))


def _extreme(runs: pd.DataFrame, key: str, parameters: Sequence[str]) -> Iterator[KeyFigure]:
    """With the schedule or inside the envelopes, whichever goes further."""
    (kind, way), inside = EXTREMES[key], f"envelope_{key}"
    values = (way * runs.reindex(columns=[key, inside]).astype(float)).stack().dropna()
    if values.empty:
        return
    row, column = values.idxmax()
    run = runs.loc[row]
    text = number(run[column], unit_of(key))
    remark = [ENVELOPES * (column == inside), run.day, describe({name: run[name] for name in parameters})]
    overloaded = kind == "overload" and float(text) > 100
    if overloaded and run.verdict == "safe":
        remark.append("within the tolerance")
    broken = runs.cause.fillna("").str.contains(f"{kind} of").any() or (overloaded and run.verdict != "safe")
    yield KeyFigure(label(key, REPLAY_LABELS[key]), text, ", ".join(filter(None, remark)), "violations" * bool(broken))


def _curtailed(totals: pd.DataFrame, runs: pd.DataFrame) -> Iterator[KeyFigure]:
    """A regime may stay safe by curtailing."""
    if len(sums := totals.curtailed_mwh[totals.regime.isin(runs.regime)].dropna()):
        (text,) = figure_texts("curtailed_mwh", [sums.max()])
        yield KeyFigure(label("curtailed_mwh"), text, "at most, over all days" if len(sums) > 1 else "over all days")
