"""Hosting capacities as a result. Its schedule and its verdict are those of the feeder with no new connection."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from gridclear.contents.hosting_figures import DIRECTIONS, bounded, median, power_text
from gridclear.contents.summary import bare_headline, with_headline
from gridclear.contents.violations import UNSCHEDULED
from gridclear.judging.assumptions import hosting_assumptions
from gridclear.judging.judge import Judge
from gridclear.results.amending import amended
from gridclear.results.result import Result
from markets.outcome import Outcome
from netsim.inverters import Inverter
from netsim.schedule import Schedule
from netsim.wording import some
from validation.hosting.capacity import hosting_capacities

SCREENED = "Each bus was solved only in the intervals in which a linear estimate puts it nearest to a limit."
BETWEEN_PHASES = (
    "At a bus with two phases, the connection is between them. The same power from each to the neutral is not covered."
)
CONTROLS_ELSEWHERE = "how a new connection would move the controls in the intervals that were screened out"
RESTED = (
    "The stored positions of the taps and capacitors break a limit, so the series starts where the controls take them."
)


def judged_hosting(
    judge: Judge, existing: Schedule, buses: pd.Index, inverter_at: Callable[[float], Inverter]
) -> Result:
    """`existing` is the participants' power, and `inverter_at` gives a new plant's inverter for a bus's kV."""
    engine = judge.engine
    existing = existing if engine.in_phases else existing.balanced()
    judge.progress(f"Finding the hosting capacity of {judge.name}")
    found = hosting_capacities(engine, existing, buses, inverter_at)
    table = found.table
    if found.rested_taps is not None:
        judge = replace(judge.starting_from(found.rested_taps), notes=(*judge.notes, RESTED))
    unjudged = judge.unjudged + (CONTROLS_ELSEWHERE,) * (found.is_screened and found.controls_act)
    outcome = Outcome(UNSCHEDULED, existing, dict(_figures(table)), tables={"hosting": table}, notes=(*_notes(table),))
    result = replace(judge, unjudged=unjudged).result(outcome)

    summary = result.facts
    said = bare_headline(summary)
    if found.own_fault and summary["verdict"] == "safe":
        summary["margins_verdict"] = "violations"
        said = f"Violations: {judge.feeder.name} breaks a limit by itself within its margins: {found.own_fault}."
    assumed = hosting_assumptions(engine, outcome, inverter_at(float(engine.feeder.net.bus.vn_kv.min())))
    has_two_phases = "phase" in table and bool((table.phase.str.len() == 2).any())
    summary["assumptions"] = assumed + [BETWEEN_PHASES] * has_two_phases + [SCREENED] * found.is_screened
    room = ", and ".join(_room(table, direction) for direction in DIRECTIONS)
    lead = "One bus at a time" if said.startswith("Safe") else "With no limit made worse, one bus at a time"
    return amended(result, with_headline(summary, f"{said} {lead} has {room}."))


def _figures(table: pd.DataFrame) -> Iterator[tuple[str, float | None]]:
    for direction in DIRECTIONS:
        mw = bounded(table, direction)
        for name, value in (("least", mw.min()), ("median", median(mw)), ("most", mw.max())):
            yield f"{name}_{direction}_mw", float(value) if len(mw) else None


def _room(table: pd.DataFrame, direction: str) -> str:
    mw = bounded(table, direction)
    if not mw.any():
        is_unbounded = mw.empty and np.isinf(table[f"{direction}_mw"]).any()
        return f"no limit on {direction}" if is_unbounded else f"no room to {direction}"
    least = f"{power_text(mw.min())} (bus {mw.idxmin()})"
    if len(mw) == 1:
        return f"room to {direction} {least}"
    return f"room to {direction} from {least} up, with a median of {power_text(median(mw))}"


def _notes(table: pd.DataFrame) -> Iterator[str]:
    """Give a note on the buses of the sources, and one for each direction on those with no room."""
    if len(free := table[np.isinf(table.export_mw)]):
        yield f"No limit binds at {_buses(free)}: the external grid holds the voltage there at any power."
    if len(sources := table[table.is_source & table.export_time.notna()]):
        yield (
            f"At {_buses(sources)}, only the source's impedance limits the power, since the wider grid's ratings are "
            "not in the model. Do not plan on that figure."
        )
    for direction in DIRECTIONS:
        if len(full := table[table[f"{direction}_mw"] == 0]):
            causes = full[f"{direction}_limit"].value_counts().index
            others = ", among others" * (len(causes) > 1)
            yield f"No room to {direction} at {_buses(full)}: {causes[0]}{others}."


def _buses(rows: pd.DataFrame) -> str:
    return f"bus{'es' * (len(rows) > 1)} {some(rows.bus)}"
