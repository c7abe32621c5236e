"""From the records of all runs to one result: its runs, their totals, and the renewable scale that stays safe."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from cases.mechanisms import left_out
from gridclear.commands.fingerprint import fingerprint
from gridclear.commands.sweep.plan import Plan
from gridclear.commands.sweep.records import FAILED, INFEASIBLE, UNRESOLVED, Record, is_settled
from gridclear.contents.figure_labels import count
from gridclear.contents.long_table import LongTable
from gridclear.contents.summary import Settings, Summary, opening, with_headline, worst_verdict
from gridclear.contents.sweep_tables import DECIMALS, JUDGED, MEASURES, SCALE, describe, groups, regimes_of
from gridclear.results.destination import Folder
from gridclear.results.result import Result

DOCUMENT = "finished_runs"
MOST_NOTES = 30
BY_SEVERITY = (*JUDGED, INFEASIBLE, UNRESOLVED, FAILED)
# The regime of a run without a result, where no other run shows the name.
NETWORK_AWARE = "network-aware"


def sweep_result(plan: Plan, records: Mapping[str, Record], options: Mapping[str, Any]) -> Result:
    """The verdict is the worst of the network-aware regime in any run. It depends on no order of finishing."""
    runs = runs_table(plan, records)
    parameters = list(plan.parameters)
    tables = {"runs": runs, "totals": totals_table(runs, parameters)}
    if (participants := participants_table(plan, records)) is not None:
        tables["participants"] = participants
    if SCALE in parameters:
        tables["safe_scales"] = safe_scales_table(tables["totals"], parameters)
    judged = runs[runs.judged]
    verdict = worst_verdict(each if each in JUDGED else UNRESOLVED for each in judged.verdict)
    verdicts = {each: int(judged.verdict.eq(each).sum()) for each in BY_SEVERITY}
    regimes = list(judged.regime.unique())
    not_judged = [each for run in plan.runs for each in records[run.fingerprint].get("not_judged", ())]
    summary: Summary = {
        **opening("sweep", plan.name),
        "verdict": verdict,
        "judged": regimes,
        "not_judged": [*left_out(plan.notes), *not_judged],
        "assumptions": list(
            dict.fromkeys(each for run in plan.runs for each in records[run.fingerprint].get("assumptions", ()))
        ),
        "refuted": [],
        "notes": [*plan.notes, *_notes_of_runs(plan, records)],
        "runs": len(judged),
        "days": runs.day.nunique(),
        "verdicts": verdicts,
        "parameters": plan.parameters,
        "settings": cast(Settings, {**options, **({"changes": describe(plan.fixed)} if plan.fixed else {})}),
    }
    summary = with_headline(summary, _headline(verdict, verdicts, regimes, runs))
    in_order = {run.fingerprint: records[run.fingerprint] for run in plan.runs}
    stored = {name: LongTable.of(table) for name, table in tables.items()}
    return Result(summary, stored, {DOCUMENT: _document(in_order)}, {})


def earlier_records(out: Folder | None) -> dict[str, Record]:
    """Return the runs of the result that is in a folder already. A damaged one is left out, and so done again."""
    if out is None:
        return {}
    try:
        entries = json.loads((Path(out).expanduser() / f"{DOCUMENT}.json").read_bytes())
        return {
            key: each["record"] for key, each in entries.items() if each["checksum"] == fingerprint(key, each["record"])
        }
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return {}


def _document(records: Mapping[str, Record]) -> str:
    settled = {key: record for key, record in records.items() if is_settled(record)}
    entries = {key: {"record": record, "checksum": fingerprint(key, record)} for key, record in settled.items()}
    return json.dumps(entries, separators=(",", ":"), allow_nan=False) + "\n"


def _headline(verdict: str, verdicts: Mapping[str, int], regimes: list[str], runs: pd.DataFrame) -> str:
    total = sum(verdicts.values())
    others = [
        f"{amount:,} {'with violations' if each == 'violations' else each}"
        for each, amount in verdicts.items()
        if amount and each != "safe"
    ]
    text = (
        f"{verdict.capitalize()}: under {' and '.join(regimes)}, {verdicts['safe']:,} of {count(total, 'run')} over "
        f"{count(runs.day.nunique(), 'day')} {'is' if verdicts['safe'] == 1 else 'are'} safe"
    )
    text += f" ({', '.join(others)})." if others else "."
    broken = runs[~runs.judged & (runs.verdict == "violations")].groupby("regime", sort=False).size()
    contrasts = [f"in {count(amount, 'run')} under {regime}" for regime, amount in broken.items()]
    return f"{text} Limits are broken {' and '.join(contrasts)}." if contrasts else text


def _notes_of_runs(plan: Plan, records: Mapping[str, Record]) -> list[str]:
    """Notes that differ only in their numbers are one note, worded as in the first run that has it."""

    def kind(note: str) -> str:
        return re.sub(r"[\d.,:-]*\d", "", note)

    # A worker's copy of the case has no name, so a note about the case opens differently there.
    said = {kind(note).partition(",")[2] or kind(note) for note in plan.notes}
    kinds: dict[str, dict[int, str]] = {}
    for number, run in enumerate(plan.runs, 1):
        for note in records[run.fingerprint]["notes"]:
            if (kind(note).partition(",")[2] or kind(note)) not in said:
                kinds.setdefault(kind(note), {}).setdefault(number, note)
    notes = []
    for holders in kinds.values():
        number, note = next(iter(holders.items()))
        if len(holders) < len(plan.runs) or len(set(holders.values())) > 1:
            more = f" (and {count(len(holders) - 1, 'other')} alike)" if len(holders) > 1 else ""
            note = f"Run {number}, {plan.runs[number - 1].day.date}{more}: {note}"
        notes.append(note)
    rest = [f"{len(notes) - MOST_NOTES:,} more notes are in {DOCUMENT}.json."] if notes[MOST_NOTES:] else []
    return notes[:MOST_NOTES] + rest


def runs_table(plan: Plan, records: Mapping[str, Record]) -> pd.DataFrame:
    """A run without a result has one row, that of its network-aware regime."""
    last = [(run.variant, records[run.fingerprint]["rows"][-1]["regime"]) for run in plan.runs]
    aware = {variant: regime for variant, regime in last if regime}
    anywhere = next(iter(aware.values()), NETWORK_AWARE)
    rows = []
    for number, run in enumerate(plan.runs, 1):
        found = records[run.fingerprint]["rows"]
        opening = {"run": number, "day": run.day.date.isoformat(), **run.variant.labels, "hours": run.day.hours}
        for row in found:
            regime = row["regime"] or aware.get(run.variant, anywhere)
            known = opening | {"regime": regime, "judged": row is found[-1], "verdict": row["verdict"]}
            rows.append(dict.fromkeys([*known, *MEASURES]) | row | known)
    table = pd.DataFrame(rows)
    texts = [name for name in table if name.endswith("_verdict")] + ["cause"]
    figures = [name for name in table if name not in (*known, *texts)]
    numbers = {name: _numbers([row.get(name) for row in rows]) for name in figures}
    return pd.concat([table[list(known)], pd.DataFrame(numbers), table[texts].fillna("")], axis=1)


def _numbers(values: list[Any]) -> Any:
    """Counts stay whole, with blanks among them too."""
    if {type(value) for value in values if value is not None} != {int}:
        return np.array(values, float)
    return pd.array(values, "Int64") if None in values else np.array(values, np.int64)


def totals_table(runs: pd.DataFrame, parameters: Sequence[str]) -> pd.DataFrame:
    """Make a row for each combination of values and regime. Sums cover the days with a result."""
    rows = []
    for labels, variant in groups(runs, parameters):
        # A run without a result leaves the regimes that it was to be compared with unknown.
        days = variant.run.nunique()
        for regime in regimes_of(runs):
            own = variant[variant.regime == regime]
            if own.empty and variant.verdict.isin(JUDGED).any():
                continue
            cleared = own[own.verdict.isin(JUDGED)]
            verdicts = [*own.verdict, *[UNRESOLVED] * (len(own) < days)]
            rows.append(
                labels
                | {"regime": regime, "verdict": max(verdicts, key=BY_SEVERITY.index), "days": days}
                | {"safe_days": int(own.verdict.eq("safe").sum()), "days_without_result": days - len(cleared)}
                | {name: round(float(cleared[name].sum(min_count=1)), DECIMALS) for name in MEASURES}
            )
    return pd.DataFrame(rows)


def participants_table(plan: Plan, records: Mapping[str, Record]) -> pd.DataFrame | None:
    """Sum each participant's figures over the days with a result, for each combination of values."""
    found = ((run.variant.labels, records[run.fingerprint].get("participants")) for run in plan.runs)
    if not (days := [pd.DataFrame({**labels, **columns}) for labels, columns in found if columns]):
        return None
    return pd.concat(days).groupby([*plan.parameters, "participant"], sort=False, as_index=False).sum()


def safe_scales_table(totals: pd.DataFrame, parameters: Sequence[str]) -> pd.DataFrame:
    """Find the lowest unbroken range of scales that are safe every day. One above an unsafe scale is no margin."""
    rows = []
    for labels, own in groups(totals, [*(key for key in parameters if key != SCALE), "regime"]):
        own = own.sort_values(SCALE)
        safe = (own.verdict == "safe").to_numpy()
        first = int(safe.argmax())
        end = first + int(np.append(safe[first:], False).argmin())
        within = own.iloc[first:end]
        beyond = own.iloc[end : end + 1]
        rows.append(
            labels
            | {
                "largest_safe_scale": within[SCALE].max(),
                "smallest_safe_scale": within[SCALE].min(),
                "curtailed_mwh": within.curtailed_mwh.iloc[-1] if len(within) else np.nan,
                "next_scale": beyond[SCALE].max(),
                "next_verdict": next(iter(beyond.verdict), ""),
            }
        )
    return pd.DataFrame(rows)
