"""Splitting delimited text into rows, without ever holding a row that is too long."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO

from cases import size_limits
from cases.tables.text import BLOCK_BYTES
from netsim.errors import Fault, InputError


def count_lines(file: TextIO) -> int:
    """Leaves the file at its start."""
    count = sum(block.count("\n") for block in iter(lambda: file.read(BLOCK_BYTES), ""))
    file.seek(0)
    return count


def bounded_lines(file: TextIO) -> Iterator[str]:
    """A line that is too long is cut off just past the limit, for `records` to refuse."""
    return iter(lambda: file.readline(size_limits.MOST_ROW_CHARACTERS + 1), "")


def records(lines: Iterable[str], delimiter: str, path: Path) -> Iterator[list[str]]:
    latest, length, finished = "", 0, 0

    def remembered() -> Iterator[str]:
        nonlocal latest, length
        for line in lines:
            latest = line.strip() if delimiter == " " else line
            length += len(line)  # quotes let one row run over many lines
            if length > size_limits.MOST_ROW_CHARACTERS:
                limits = f"{size_limits.MOST_COLUMNS:,} columns or {size_limits.MOST_ROW_CHARACTERS:,} characters"
                raise InputError([Fault(str(path), f"row {finished + 1}", f"the row is over the limit of {limits}")])
            yield latest

    # Strict, because an unclosed quote would otherwise swallow the rows below it.
    reader = csv.reader(remembered(), delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        try:
            for row in reader:
                if len(row) > size_limits.MOST_COLUMNS:
                    size_limits.require_at_most(len(row), size_limits.MOST_COLUMNS, "columns", str(path))
                finished, length = reader.line_num, 0
                yield row
            return
        except csv.Error as error:
            if reader.line_num > finished + 1 or latest.count('"') % 2 or len(latest) > csv.field_size_limit():
                cause = f"a quotation mark is never closed, or a cell is far too long ({error})"
                raise InputError([Fault(str(path), f"row {finished + 1}", cause)]) from error
        finished, length = finished + 1, 0
        yield next(csv.reader([latest], delimiter=delimiter, skipinitialspace=True))  # text after a closing quote
