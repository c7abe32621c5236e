"""Results on standard output; progress, notes and errors on standard error."""

import os
import re
import sys
import textwrap
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import Console
    from rich.table import Table

    from gridclear.results.result import Result

# A name in a user's file must not be able to move the cursor or recolour the terminal.
CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
VERDICT_STYLES = {"safe": "bold green", "violations": "bold red", "unresolved": "bold yellow"}
SECONDS_BETWEEN_LOGGED_LINES = 2.0
MOST_VIOLATIONS_SHOWN = 5
MOST_BINDING_SHOWN = 3
MOST_AXES_SHOWN = 10
WIDEST_PROSE = 100


def say(text: str, style: str = "") -> None:
    _print(sys.stdout, _printable(text), style=style, soft_wrap=not sys.stdout.isatty())


def warn(text: str) -> None:
    _print(sys.stderr, _printable(text), soft_wrap=True)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A spinner on a terminal. In a log, plain lines, with those that differ only in their numbers thinned out."""
    if sys.stderr.isatty():
        from rich.text import Text

        with _console(sys.stderr).status("Starting") as status:
            yield lambda text: status.update(Text(_printable(text)))
        return
    last_logged: dict[str, float] = {}

    def log(text: str) -> None:
        kind, now = re.sub(r"\S*\d\S*", "", text), time.monotonic()
        if kind not in last_logged or now - last_logged[kind] >= SECONDS_BETWEEN_LOGGED_LINES:
            last_logged[kind] = now
            warn(text)

    yield log


def show_catalogue(catalogue: "pd.DataFrame") -> None:
    rows = [[name, entry.kind, entry.description] for name, entry in catalogue.iterrows()]
    _print(sys.stdout, _table(["Name", "Kind", "Description"], rows, "left"))


def show_result(result: "Result", out: str | None) -> None:
    from gridclear.contents.figure_labels import figure_rows

    summary = result.summary
    regimes = result.regimes or {summary["regime"]: result}
    for note in summary["notes"]:
        warn(f"Note: {note}")
    rows = figure_rows({name: regime.summary for name, regime in regimes.items()}, brief=True)
    _print(sys.stdout, _table([summary["name"], *(name.replace("-", "-\n") for name in regimes)], rows, "right"))
    if "region_ranges" in result.tables:
        _show_ranges(result.region_ranges)
    for name in summary.get("judged", regimes):
        if lines := [*_binding_lines(regimes[name]), *_violation_lines(regimes[name])]:
            say("\n".join(["", *([f"Under {name}:"] if result.regimes else []), *lines]))
    show_conclusion(result, out)


def show_figures(header: list[str], rows: list[list[str]]) -> None:
    _print(sys.stdout, _table(header, rows, "right"))


def say_wrapped(text: str) -> None:
    say(textwrap.fill(text, min(_console(sys.stdout).width, WIDEST_PROSE)))


def show_wrapped(shares: dict[str, int], rows: list[list[str]]) -> None:
    """A table of phrases. `shares` has each column's title and its share of the width."""
    table = _table(list(shares), rows, "left")
    table.width = min(_console(sys.stdout).width, WIDEST_PROSE)
    for column, share in zip(table.columns, shares.values(), strict=True):
        column.ratio = share
    _print(sys.stdout, table)


def show_conclusion(result: "Result", out: str | None) -> None:
    summary = result.summary
    say("")
    say("\n".join([summary["headline"], *summary["refuted"]]), VERDICT_STYLES[result.verdict])
    if out is None:
        warn("Nothing was written. Add --out DIR for the tables and the report.")
    else:
        warn(f"The report is {Path(out, 'report.html')}")


def _show_ranges(ranges: "pd.DataFrame") -> None:
    from gridclear.contents.figure_labels import label, numbers

    shown = ranges.head(MOST_AXES_SHOWN).set_index("axis")
    rows = [[axis, *numbers(values.tolist())] for axis, values in shown.iterrows()]
    say("")
    _print(sys.stdout, _table(["Axis", *map(label, shown)], rows, "right"))
    if len(ranges) > len(shown):
        say(f"and {len(ranges) - len(shown):,} more in region_ranges.csv")


def _binding_lines(result: "Result") -> Iterator[str]:
    from gridclear.contents.figure_labels import count

    for direction, limits in result.summary.get("binding_limits", {}).items():
        shown = [f"{limit} ({count(intervals, 'interval')})" for limit, intervals in limits.items()]
        rest = f" and {len(shown) - MOST_BINDING_SHOWN} more" if len(shown) > MOST_BINDING_SHOWN else ""
        yield f"Binding on {direction}: {', '.join(shown[:MOST_BINDING_SHOWN])}{rest}"


def _violation_lines(result: "Result") -> Iterator[str]:
    from gridclear.contents.violations import UNSCHEDULED, added_first, describe

    worst = added_first(result.violations)
    if worst.empty and result.summary.get("envelope_verdict") == "violations":
        yield "Inside the envelopes:"
        worst = added_first(result.envelope_violations)
    for _, violation in worst.head(MOST_VIOLATIONS_SHOWN).iterrows():
        own = ""
        if violation.without_schedule and result.summary["regime"] != UNSCHEDULED:
            own = "there without the schedule" + (", but made worse" if violation.worsened else "")
        cause = "; ".join(filter(None, [violation.contributors, own]))
        yield f"- {describe(violation)}" + (f"\n    {cause}" if cause else "")
    if len(worst) > MOST_VIOLATIONS_SHOWN:
        yield f"- and {len(worst) - MOST_VIOLATIONS_SHOWN:,} more broken limits"


def _table(header: list[str], rows: list[list[str]], justify: Any) -> "Table":
    from rich import box
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for position, title in enumerate(header):
        # Where the terminal is narrow, labels wrap and figures stay whole.
        figures = position > 0 and justify == "right"
        table.add_column(_printable(title), justify=justify if position else "left", overflow="fold", no_wrap=figures)
    for row in rows:
        table.add_row(*map(_printable, row))
    return table


def _printable(text: str) -> str:
    return CONTROL_CHARACTERS.sub("?", text)


def _console(stream: TextIO) -> "Console":
    from rich.console import Console

    console = Console(file=stream, markup=False, emoji=False, highlight=False)
    # Rich would cut digits off to fit a narrower window.
    console.width = max(console.width, 80)
    return console


def _print(stream: TextIO, content: Any, **settings: Any) -> None:
    console = _console(stream)
    with console.capture() as captured:
        console.print(content, **settings)
    try:
        stream.write(captured.get())
        stream.flush()
    except BrokenPipeError:
        # A reader such as `head` has left. Rich and Typer would exit with 1, which means violations.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
