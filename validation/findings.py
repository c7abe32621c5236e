"""The figures, tables and notes that a replay gives alike, whether balanced or in three phases."""

from typing import Any

import numpy as np
import pandas as pd

from netsim.timeline import Timeline, format_time


def totals(
    timeline: Timeline,
    resolved: np.ndarray,
    loss_mw: np.ndarray,
    slack_mw: np.ndarray,
    violations: pd.DataFrame,
    unrated: int,
) -> dict[str, Any]:
    """Energies over the resolved intervals, and counts. `loss_mw` is intervals by branches."""
    power_mw = {
        "loss": loss_mw.sum(axis=1),
        "slack_import": np.maximum(slack_mw, 0),
        "slack_export": np.maximum(-slack_mw, 0),
    }
    energies = {
        f"{name}_mwh": float(power[resolved].sum() * timeline.step_hours) if resolved.any() else None
        for name, power in power_mw.items()
    }
    return energies | {
        "violation_count": len(violations),
        "intervals_in_violation": int(violations.time.nunique()),
        "unrated_branches": unrated,
        "unresolved_intervals": int(np.count_nonzero(~resolved)),
    }


def branch_rows(
    times: pd.DatetimeIndex,
    branches: pd.DataFrame,
    at_start: np.ndarray,
    at_end: np.ndarray,
    loss_mw: np.ndarray,
    loading: np.ndarray,
) -> pd.DataFrame:
    """A row per interval and branch. Power is positive into the branch. A star point has no bus id."""
    repeated = np.tile(np.arange(len(branches)), len(times))
    labels = [label for label in ("element", "from_bus", "to_bus", "phase") if label in branches]
    return pd.DataFrame(
        {
            "time": times.repeat(len(branches)),
            **{label: branches[label].array.take(repeated) for label in labels},
            "p_from_mw": at_start.real.ravel(),
            "q_from_mvar": at_start.imag.ravel(),
            "p_to_mw": at_end.real.ravel(),
            "q_to_mvar": at_end.imag.ravel(),
            "loss_mw": loss_mw.ravel(),
            "loading_percent": loading.ravel(),
        },
        copy=False,
    )


def notes_on_taps(times: pd.DatetimeIndex, hunting: np.ndarray, failing: np.ndarray) -> tuple[str, ...]:
    """`failing` are the intervals in which a limit is broken until the taps react, if the verdict leaves that out."""
    notes = []
    if hunting.any():
        notes.append(
            f"A tap controller hunts in {np.count_nonzero(hunting)} of {len(times)} intervals, first at "
            f"{format_time(times[hunting][0])}: it steps to and fro, and no position ends that. The figures "
            "leave them out. Widen its band to more than one step, or use --controllers frozen."
        )
    if len(failing):
        notes.append(
            f"The verdict is on each interval after the taps have reacted. Until they do, a limit is broken in "
            f"{len(failing)} of {len(times)} intervals, first at {format_time(times[failing[0]])}."
        )
    return tuple(notes)


def notes_on_time(timeline: Timeline, resolved: np.ndarray) -> list[str]:
    times, notes = timeline.times, []
    if not resolved.all():
        notes.append(
            f"No trustworthy power flow was found in {np.count_nonzero(~resolved)} of {len(times)} intervals, first at "
            f"{format_time(times[~resolved][0])}; the figures leave them out. The feeder may not carry that much power."
        )
    if (times[1:] - times[:-1]).nunique() > 1:
        notes.append(f"The intervals are not evenly spaced; energies count each as {timeline.step_hours:g} h.")
    return notes
