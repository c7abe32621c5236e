"""From the records of all runs to one result."""

import re
from collections.abc import Mapping
from typing import Any, cast

import pandas as pd

from gridclear.commands.mechanisms import left_out_caveat
from gridclear.commands.sweep.journal import DOCUMENT, sealed
from gridclear.commands.sweep.plan import Plan
from gridclear.commands.sweep.records import UNRESOLVED, Record
from gridclear.commands.sweep.tables import BY_SEVERITY, runs_table, safe_scales_table, totals_table
from gridclear.contents.figure_labels import count
from gridclear.contents.long_table import LongTable
from gridclear.contents.summary import Settings, Summary, opening, with_headline, worst_verdict
from gridclear.contents.sweep_tables import JUDGED, SCALE, describe
from gridclear.results.result import Result

MOST_NOTES = 30


def sweep_result(plan: Plan, records: Mapping[str, Record], options: Mapping[str, Any]) -> Result:
    """The verdict is the worst of the network-aware regime in any run. It depends on no order of finishing."""
    runs, parameters = runs_table(plan, records), list(plan.parameters)
    tables = {"runs": runs, "totals": totals_table(runs, parameters)}
    if SCALE in parameters:
        tables["safe_scales"] = safe_scales_table(tables["totals"], parameters)
    judged = runs[runs.judged]
    verdict = worst_verdict(each if each in JUDGED else UNRESOLVED for each in judged.verdict)
    verdicts = {each: int(judged.verdict.eq(each).sum()) for each in BY_SEVERITY}
    regimes = list(judged.regime.unique())
    summary: Summary = {
        **opening("sweep", plan.name),
        "verdict": verdict,
        "judged": regimes,
        "not_judged": [each for run in plan.runs for each in records[run.fingerprint].get("not_judged", ())],
        "refuted": [],
        "notes": [*plan.notes, *_notes_of_runs(plan, records)],
        "runs": len(judged),
        "days": runs.day.nunique(),
        "verdicts": verdicts,
        "parameters": plan.parameters,
        "settings": cast(Settings, {**options, **({"changes": describe(plan.fixed)} if plan.fixed else {})}),
    }
    said = _headline(verdict, verdicts, regimes, runs) + left_out_caveat(summary["notes"])
    summary = with_headline(summary, said)
    in_order = {run.fingerprint: records[run.fingerprint] for run in plan.runs}
    stored = {name: LongTable.of(table) for name, table in tables.items()}
    return Result(summary, stored, {DOCUMENT: sealed(in_order)}, {})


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
