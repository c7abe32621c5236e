"""A result on the terminal: its notes, figures and verdict."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from gridclear.cli.comparison_figures import show_comparison
from gridclear.cli.hosting_figures import show_hosting
from gridclear.cli.paper_figures import show_papers
from gridclear.cli.sweep_figures import show_sweep
from gridclear.cli.terminal import say, show_figures, warn
from gridclear.contents.contents import Contents
from gridclear.contents.figure_labels import count, figure_rows, figure_texts, label
from gridclear.contents.region_files import power_scale
from gridclear.contents.violations import UNSCHEDULED, added_first, describe
from netsim.wording import some

VERDICT_STYLES = {"safe": "bold green", "violations": "bold red", "unresolved": "bold yellow"}
MOST_VIOLATIONS_SHOWN = 5
MOST_BINDING_SHOWN = 3
MOST_AXES_SHOWN = 10


def show(result: Contents, out: str | None) -> None:
    summary = result.facts
    for note in summary["notes"]:
        warn(f"Note: {note}")
    own_way = {"sweep": show_sweep, "reproduce": show_papers, "hosting": show_hosting}
    own_way.get(summary["command"], _show_regimes)(result)
    say("")
    say("\n".join([summary["headline"], *summary["refuted"]]), VERDICT_STYLES[result.verdict])
    if out is None:
        warn("Nothing was written. Add --out DIR for the tables and the report.")
    else:
        warn(f"The report is {Path(out, 'report.html')}")


def _show_regimes(result: Contents) -> None:
    summary = result.facts
    regimes = result.regimes or {summary["regime"]: result}
    if result.regimes:
        show_comparison(result)
    else:
        show_figures([summary["name"], summary["regime"]], figure_rows({summary["regime"]: summary}, brief=True))
    if "region_ranges" in result.tables and "region_offer" not in result.tables:
        _show_ranges(result.region_ranges)
    for name in summary.get("judged", regimes):
        if lines := [*_binding_lines(regimes[name]), *_violation_lines(regimes[name])]:
            say("\n".join(["", *([f"Under {name}:"] if result.regimes else []), *lines]))


def _show_ranges(ranges: pd.DataFrame) -> None:
    shown = ranges.head(MOST_AXES_SHOWN).set_index("axis")
    street = power_scale(ranges[["min_mw", "max_mw"]].to_numpy())[0] > 1
    rows = [[axis, *figure_texts("output_mw", values.tolist(), street)] for axis, values in shown.iterrows()]
    say("")
    show_figures(["Axis", *(label(key, street=street) for key in shown)], rows)
    if len(ranges) > len(shown):
        say(f"and {len(ranges) - len(shown):,} more in region_ranges.csv")


def _binding_lines(result: Contents) -> Iterator[str]:
    for direction, limits in result.facts.get("binding_limits", {}).items():
        shown = [f"{limit} ({count(intervals, 'interval')})" for limit, intervals in limits.items()]
        yield f"Binding on {direction}: {some(shown, MOST_BINDING_SHOWN)}"


def _violation_lines(result: Contents) -> Iterator[str]:
    worst = added_first(result.violations)
    if worst.empty and result.facts.get("envelope_verdict") == "violations":
        yield "Inside the envelopes:"
        worst = added_first(result.envelope_violations)
    for _, violation in worst.head(MOST_VIOLATIONS_SHOWN).iterrows():
        own = ""
        if violation.without_schedule and result.facts["regime"] != UNSCHEDULED:
            own = "there without the schedule" + (", but made worse" if violation.worsened else "")
        cause = "; ".join(filter(None, [violation.contributors, own]))
        yield f"- {describe(violation)}" + (f"\n    {cause}" if cause else "")
    if len(worst) > MOST_VIOLATIONS_SHOWN:
        yield f"- and {len(worst) - MOST_VIOLATIONS_SHOWN:,} more broken limits"
