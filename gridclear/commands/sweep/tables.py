"""A sweep's tables: its runs, their totals, and the renewable scale that stays safe."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gridclear.commands.sweep.plan import Plan
from gridclear.commands.sweep.records import FAILED, INFEASIBLE, UNRESOLVED, Record
from gridclear.contents.sweep_tables import DECIMALS, JUDGED, MEASURES, SCALE, groups, regimes_of

BY_SEVERITY = (*JUDGED, INFEASIBLE, UNRESOLVED, FAILED)
# The regime of a run without a result, where no other run shows the name.
NETWORK_AWARE = "network-aware"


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
    """A row for each combination of values and regime. Sums cover the days with a result."""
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


def safe_scales_table(totals: pd.DataFrame, parameters: Sequence[str]) -> pd.DataFrame:
    """The lowest unbroken range of scales that are safe on every day. A safe scale above an unsafe one is no margin."""
    rows = []
    for labels, own in groups(totals, [*(key for key in parameters if key != SCALE), "regime"]):
        own = own.sort_values(SCALE)
        safe = (own.verdict == "safe").to_numpy()
        first = int(safe.argmax())
        end = first + int(np.append(safe[first:], False).argmin())
        within, beyond = own.iloc[first:end], own.iloc[end : end + 1]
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
