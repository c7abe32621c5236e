"""Later stages of an outcome, as part of its result."""

from typing import cast

from gridclear.contents.figure_labels import numbers_of
from gridclear.contents.summary import Summary, overall_verdict, worst_verdict


def with_stage(summary: Summary, stage: Summary) -> Summary:
    """`verdict` itself becomes the worse of the two, so that a script that reads nothing else is not misled."""
    name, before, headline = stage["regime"], overall_verdict(summary), summary["headline"]
    if worst_verdict([before, stage["verdict"]]) != before:
        headline = stage["headline"].replace(": ", f": at the {name} stage, ", 1)
    return summary | {
        "verdict": worst_verdict([summary["verdict"], stage["verdict"]]),
        "worsened_violations": summary["worsened_violations"] + stage["worsened_violations"],
        "headline": headline,
        "stages": summary.get("stages", {}) | {name: cast(Summary, {"verdict": stage["verdict"], **numbers_of(stage)})},
        "notes": [*summary["notes"], *(f"{name}: {note}" for note in stage["notes"] if note not in summary["notes"])],
    }
