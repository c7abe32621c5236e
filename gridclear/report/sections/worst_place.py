"""The worst place and time where that is not the schedule's: inside the envelopes, or at a later stage."""

from typing import Any

import numpy as np
import pandas as pd

from gridclear.contents.violations import added_first, describe, severity
from gridclear.report.blocks import Block, Drawing, Text
from gridclear.report.feeder_map import (
    LOADING_STEP_PERCENT,
    VOLTAGE_STEP_PU,
    feeder_map,
    how_drawn,
    located,
    packed,
    pointer,
    pointers,
    worst_of_periods,
)
from gridclear.report.findings import ENVELOPES, Finding, gravest
from gridclear.report.view import View
from netsim.timeline import format_time


def beyond_the_schedule(view: View) -> list[Block]:
    if (finding := gravest(view.findings)) is view.findings[0]:
        return []
    where = f"Under {view.main}, {finding.where}" if view.result.regimes else finding.where.capitalize()
    blocks: list[Block] = []
    if finding.verdict == "unresolved":
        blocks.append(Text(f"{where}, {_unanswered(finding)}, so the worst place and time are not known."))
    if len(finding.violations):
        worst = located(view, added_first(finding.violations).head(1)).iloc[0]
        data = feeder_map(view) | _frames(view, finding.violations, worst)
        point = ", each at its worst point" * (finding.where == ENVELOPES)
        text = (
            f"{where}, the worst found is {describe(worst)}. The slider starts there, and stops at intervals with a "
            f"violation{point}. Only what breaks a limit is marked. {how_drawn(data)}"
        )
        blocks += [Text(text), Drawing(data)]
    return blocks


def schedule_only(view: View) -> str:
    """For the end of the text over a picture of the schedule, which must not pass for the whole verdict."""
    others = " and ".join(f"{each.verdict} {each.where}" for each in view.findings[1:] if each.verdict != "safe")
    return f" This is the schedule alone: the verdict is {others}." if others else ""


def _unanswered(finding: Finding) -> str:
    if finding.figures.get("hunting_intervals"):
        return "a tap controller hunts"
    if points := finding.figures.get("unresolved_points"):
        return f"the power flow has no trustworthy answer at {points:,} of {finding.figures['points']:,} points"
    return "not all could be judged"


def _frames(view: View, violations: pd.DataFrame, worst: pd.Series) -> dict[str, Any]:
    """A result keeps no more of these power flows than their violations."""
    stress = pd.Series(severity(violations), pd.Index(violations.time)).groupby(level=0).max()
    stress[worst.time] = np.inf
    times = stress.index[worst_of_periods(view, stress.to_numpy())]
    shown = located(view, violations[violations.time.isin(times)])
    shown = shown.assign(frame=times.get_indexer(shown.time)).sort_values("excess")
    labels = pointers(shown) | {worst.time: pointer(worst)}

    def marks(rows: pd.DataFrame, column: str, count: int, step: float) -> list[list[int | None]]:
        values, rows = np.full((len(times), count), np.nan), rows[rows[column] >= 0]
        values[rows.frame, rows[column]] = rows.value
        return packed(values / step, np.isfinite(values))

    at_buses = shown[(shown.bus >= 0) & (shown.unit != "pu")]
    states = {
        "name": view.main,
        "voltage": marks(shown[shown.unit == "pu"], "bus", len(view.buses), VOLTAGE_STEP_PU),
        "loading": marks(shown, "branch", len(view.branches), LOADING_STEP_PERCENT),
        "rings": [at_buses.bus[at_buses.frame == frame].tolist() for frame in range(len(times))],
        "pointers": [labels[time] for time in times],
    }
    return {
        "onlyBroken": True,
        "ringed": "breaks a limit",
        "times": [format_time(time).replace("T", " ") for time in times],
        "regimes": [states],
        "regime": 0,
        "frame": times.get_loc(worst.time),
    }
