"""Later stages of an outcome, as part of its result."""

from typing import cast

from gridclear.contents.figure_labels import numbers_of
from gridclear.contents.summary import Summary, bare_headline, overall_verdict, with_headline, worst_verdict


def with_stage(summary: Summary, stage: Summary) -> Summary:
    """`verdict` itself becomes the worse of the two, so that a script that reads nothing else is not misled."""
    name, before, headline = stage["regime"], overall_verdict(summary), bare_headline(summary)
    if worst_verdict([before, stage["verdict"]]) != before:
        headline = bare_headline(stage).replace(": ", f": at the {name} stage, ", 1)
    summary = summary | {
        "verdict": worst_verdict([summary["verdict"], stage["verdict"]]),
        "worsened_violations": summary["worsened_violations"] + stage["worsened_violations"],
        "not_judged": [*summary["not_judged"], *stage["not_judged"]],
        "stages": summary.get("stages", {}) | {name: cast(Summary, {"verdict": stage["verdict"], **numbers_of(stage)})},
        "notes": [*summary["notes"], *(f"{name}: {note}" for note in stage["notes"] if note not in summary["notes"])],
    }
    return with_headline(summary, headline)
