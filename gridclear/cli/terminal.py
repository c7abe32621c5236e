"""Results on standard output; progress, notes and errors on standard error."""

import os
import re
import sys
import textwrap
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import Console
    from rich.table import Table

# A name in a user's file must not be able to move the cursor or recolour the terminal.
CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
SECONDS_BETWEEN_LOGGED_LINES = 2.0
WIDEST_PROSE = 100
NARROWEST_LABELS = 12
COUNT = re.compile(r"\b(\d[\d,]*) of (\d[\d,]*)")
BAR_WIDTH = 40


def say(text: str, style: str = "") -> None:
    _print(sys.stdout, _printable(text), style=style, soft_wrap=not sys.stdout.isatty())


def warn(text: str) -> None:
    _print(sys.stderr, _printable(text), soft_wrap=True)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Shows a command's lines of progress, and those of the long loops under it."""
    from netsim.progress import reporting_to

    with _live() if sys.stderr.isatty() else nullcontext(_logged()) as show, reporting_to(show):
        yield show


@contextmanager
def _live() -> Iterator[Callable[[str], None]]:
    """A spinner with the step. A line that counts, as in "3 of 10", gets a bar. A note stays on the screen."""
    from rich.console import Group
    from rich.progress_bar import ProgressBar
    from rich.text import Text

    console, step, noted = _console(sys.stderr), Text("Starting"), False

    def show(line: str) -> None:
        nonlocal step, noted
        text, counted = Text(_printable(line)), COUNT.search(line)
        if line.startswith("Note: "):
            if not noted:  # each regime of a comparison would say it again
                console.print(text)
            noted = True
            return
        # A bare count belongs to the step before it.
        step = step if counted and counted.start() == 0 else text
        if counted is None:
            status.update(step)
            return
        done, total = (int(number.replace(",", "")) for number in counted.groups())
        status.update(Group(step, ProgressBar(total, done, BAR_WIDTH), "", *[text] * (text is not step)))

    with console.status(step) as status:
        yield show


def _logged() -> Callable[[str], None]:
    """Plain lines, with those that differ only in their numbers thinned out."""
    last_logged: dict[str, float] = {}

    def log(text: str) -> None:
        kind, now = re.sub(r"\S*\d\S*", "", text), time.monotonic()
        if kind not in last_logged or now - last_logged[kind] >= SECONDS_BETWEEN_LOGGED_LINES:
            last_logged[kind] = now
            warn(text)

    return log


def show_catalogue(catalogue: "pd.DataFrame") -> None:
    rows = [[name, entry.kind, entry.description] for name, entry in catalogue.iterrows()]
    _print(sys.stdout, _table(["Name", "Kind", "Description"], rows, "left"))


def show_figures(header: list[str], rows: list[list[str]]) -> None:
    """Columns that do not fit beside the labels go on in a further table, since Rich would drop the labels."""
    widths = [
        1 + max(len(line) for cell in column for line in _printable(cell).split("\n"))
        for column in zip(header, *rows, strict=True)
    ]
    room, parts = _console(sys.stdout).width - min(widths[0], NARROWEST_LABELS), [[0]]
    for column in range(1, len(header)):
        if len(parts[-1]) > 1 and sum(widths[each] + 1 for each in (*parts[-1][1:], column)) > room:
            parts.append([0])
        parts[-1].append(column)
    for number, part in enumerate(parts):
        if number:
            say("")
        titles, *cells = ([row[each] for each in part] for row in (header, *rows))
        _print(sys.stdout, _table(titles, cells, "right"))


def say_wrapped(text: str) -> None:
    say(textwrap.fill(text, min(_console(sys.stdout).width, WIDEST_PROSE)))


def show_wrapped(shares: dict[str, int], rows: list[list[str]]) -> None:
    """A table of phrases. `shares` has each column's title and its share of the width."""
    table = _table(list(shares), rows, "left")
    table.width = min(_console(sys.stdout).width, WIDEST_PROSE)
    for column, share in zip(table.columns, shares.values(), strict=True):
        column.ratio = share
    _print(sys.stdout, table)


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
