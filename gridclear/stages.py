"""Later stages of an outcome, as part of its result."""

from dataclasses import replace
from typing import Any

import pandas as pd

from gridclear.figures import numbers_of
from gridclear.results.summary import Summary, overall_verdict, worst_verdict
from netsim.feeder import Feeder


def feeder_at(feeder: Feeder, times: pd.DatetimeIndex) -> Feeder:
    """The feeder's own load holds its value through each of the case's intervals."""
    scale = feeder.load_scale
    return replace(feeder, load_scale=scale.reindex(times, method="ffill")) if isinstance(scale, pd.Series) else feeder


def with_stage(summary: dict[str, Any], stage: Summary) -> dict[str, Any]:
    """`verdict` itself becomes the worse of the two, so that a script that reads nothing else is not misled."""
    name, before, headline = stage["regime"], overall_verdict(summary), summary["headline"]
    if worst_verdict([before, stage["verdict"]]) != before:
        headline = stage["headline"].replace(": ", f": at the {name} stage, ", 1)
    return summary | {
        "verdict": worst_verdict([summary["verdict"], stage["verdict"]]),
        "headline": headline,
        "stages": summary.get("stages", {}) | {name: {"verdict": stage["verdict"], **numbers_of(stage)}},
        "notes": [*summary["notes"], *(f"{name}: {note}" for note in stage["notes"] if note not in summary["notes"])],
    }
