"""Results on standard output; notes and errors on standard error."""

import os
import re
import sys
import textwrap
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import Console
    from rich.table import Table

# A name in a user's file must not be able to move the cursor or recolour the terminal.
CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
WIDEST_PROSE = 100
NARROWEST_LABELS = 12
LONGEST_UNBROKEN_WORD = 24


def say(text: str, style: str = "") -> None:
    _print(sys.stdout, printable(text), style=style, soft_wrap=not sys.stdout.isatty())


def warn(text: str) -> None:
    _print(sys.stderr, printable(text), soft_wrap=True)


def show_catalogue(catalogue: "pd.DataFrame") -> None:
    rows = [[name, entry.kind, entry.description] for name, entry in catalogue.iterrows()]
    _print(sys.stdout, _table(["Name", "Kind", "Description"], rows, "left"))


def show_figures(header: list[str], rows: list[list[str]]) -> None:
    """Columns that do not fit beside the labels go on in a further table, since Rich would drop the labels."""
    widths = [
        1 + max(len(line) for cell in column for line in printable(cell).split("\n"))
        for column in zip(header, *rows, strict=True)
    ]
    longest_word = max((len(word) for row in rows for word in row[0].split()), default=0)
    narrowest = max(NARROWEST_LABELS, min(longest_word, LONGEST_UNBROKEN_WORD))
    room, parts = console_on(sys.stdout).width - min(widths[0], narrowest), [[0]]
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
    say(textwrap.fill(text, min(console_on(sys.stdout).width, WIDEST_PROSE)))


def show_wrapped(shares: dict[str, int], rows: list[list[str]]) -> None:
    """A table of phrases. `shares` has each column's title and its share of the width."""
    table = _table(list(shares), rows, "left")
    table.width = min(console_on(sys.stdout).width, WIDEST_PROSE)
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
        table.add_column(printable(title), justify=justify if position else "left", overflow="fold", no_wrap=figures)
    for row in rows:
        table.add_row(*map(printable, row))
    return table


def printable(text: str) -> str:
    return CONTROL_CHARACTERS.sub("?", text)


def console_on(stream: TextIO) -> "Console":
    from rich.console import Console

    console = Console(file=stream, markup=False, emoji=False, highlight=False)
    # Rich would cut digits off to fit a narrower window.
    console.width = max(console.width, 80)
    return console


def _print(stream: TextIO, content: Any, **settings: Any) -> None:
    console = console_on(stream)
    with console.capture() as captured:
        console.print(content, **settings)
    try:
        stream.write(captured.get())
        stream.flush()
    except BrokenPipeError:
        # A reader such as `head` has left. Rich and Typer would exit with 1, which means violations.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
