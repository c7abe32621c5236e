"""Taking a table's data from a file's rows, without the blank rows and remarks among them."""

import re
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, count, islice

import numpy as np

from cases import size_limits
from cases.tables.cells import Cells
from cases.tables.columns import squash
from cases.tables.headers import HEADER_SEARCH_ROWS, Row, find_header, fold_pivot_header, fold_units
from cases.tables.sheet import NUMBER_START, Sheet
from cases.tables.stamps import is_stamp
from netsim.errors import MOST_FAULTS_SHOWN, Fault, InputError

CELLS_PER_BLOCK = 100_000
TOTAL_LABELS = frozenset({"total", "totals", "grandtotal", "sum", "summe", "gesamt"})
COMMENT = re.compile(r"```|#\s|#$")
PROSE = re.compile(r"\W*[^\W\d_]{2,}\W* +\S")
MOST_FOOTER_ROWS = 20


def build_sheet(source: str, rows: Iterable[Row], known: Collection[str]) -> Sheet:
    remaining = iter(rows)
    top = list(islice(remaining, HEADER_SEARCH_ROWS))
    fold_pivot_header(top)
    (_, width), position = find_header(top, known)
    if width == 0:
        raise InputError(f"{source}: the table is empty")
    headers = [" ".join(cell.strip("\ufeff").split()) for cell in top[position]]
    size_limits.require_at_most(len(headers), size_limits.MOST_COLUMNS, "columns", source)
    sheet = Sheet(source, headers, [], np.empty(0, np.int32))
    for number, row in enumerate(top[:position], 1):
        filled = [cell.strip() for cell in row if cell.strip()]
        if len(filled) >= width and sum(bool(NUMBER_START.match(cell)) for cell in filled) > 1:
            cause = f"this looks like data, but stands above the header in row {position + 1}"
            raise InputError([Fault(source, f"row {number}", cause)])
    body = top[position + 1 :]
    fold_units(sheet, body)
    _take_cells(sheet, chain(body, remaining), first_row=position + 2)
    _refuse_totals(sheet)
    _drop_footer(sheet)
    return sheet


def _blocks(rows: Iterator[Row], width: int, overlong: list[int]) -> Iterator[np.ndarray]:
    """Arrays of texts, `width` wide. The positions of rows with more values than that are added to `overlong`."""
    rows_per_block = max(CELLS_PER_BLOCK // width, 500)
    for start in count(0, rows_per_block):
        # One flat list, as a list kept for each row makes the garbage collector double the time.
        texts: list[str] = []
        for row in islice(rows, rows_per_block):
            if len(row) != width:
                if "".join(row[width:]).strip():
                    overlong.append(start + len(texts) // width)
                row = [*row[:width], *[""] * (width - len(row))]
            texts += row
        yield np.array(texts, dtype=object).reshape(-1, width)
        if len(texts) < rows_per_block * width or len(overlong) > MOST_FAULTS_SHOWN:
            return


def _take_cells(sheet: Sheet, rows: Iterator[Row], first_row: int) -> None:
    width = len(sheet.headers)
    parts: list[list[Cells]] = [[] for _ in range(width)]
    numbers: list[np.ndarray] = []
    overlong: list[int] = []
    next_row = first_row
    for block in _blocks(rows, width, overlong):
        size_limits.require_at_most((next_row + len(block)) * width, size_limits.MOST_CELLS, "cells", sheet.source)
        columns = [Cells.from_texts(texts) for texts in block.T]
        keep = _data_rows(columns) & ~_repeated_headers(columns, sheet.headers)
        for part, cells in zip(parts, columns, strict=True):
            part.append(cells if keep.all() else cells.select(keep))
        numbers.append((next_row + np.flatnonzero(keep)).astype(np.int32))
        next_row += len(block)
    if overlong:
        cause = "more cells than the header has; put quotes round a decimal comma, or text with the separator in it"
        raise InputError(
            Fault(sheet.source, f"row {first_row + offset}", cause) for offset in overlong[:MOST_FAULTS_SHOWN]
        )
    sheet.rows = np.concatenate(numbers)
    while parts:  # one column at a time, to free its parts early
        sheet.cells.append(Cells.join(parts.pop(0)))


def _data_rows(columns: list[Cells]) -> np.ndarray:
    """Marks the rows that are neither blank nor a comment on a line of its own."""
    filled = np.sum([cells.filled() for cells in columns], axis=0)
    keep = filled > 0
    for position in np.flatnonzero(filled == 1):
        keep[position] = not COMMENT.match(columns[0].text(int(position)))
    return keep


def _repeated_headers(columns: list[Cells], headers: list[str]) -> np.ndarray:
    """Marks the header where it recurs, as in a file that was written by appending."""
    same = np.ones(len(columns[0].codes), bool)
    for cells, header in zip(columns, headers, strict=True):
        same &= (cells.texts == header)[cells.codes]
        if not same.any():
            break
    return same


def _drop_footer(sheet: Sheet) -> None:
    """Lines of prose that a blank row sets off below the table."""
    start = end = len(sheet.rows)
    for position in range(end - 1, max(end - MOST_FOOTER_ROWS, 0), -1):
        first, *others = (cells.text(position) for cells in sheet.cells)
        if not others or any(others) or not PROSE.match(first) or is_stamp(first):
            break
        if sheet.rows[position] > sheet.rows[position - 1] + 1:
            start = position
    if start < end:
        sheet.notes.append(f"{sheet.source}: the text from row {sheet.rows[start]} on was taken as a footnote")
        sheet.cells = [cells.select(np.arange(end) < start) for cells in sheet.cells]
        sheet.rows = sheet.rows[:start]
        _refuse_totals(sheet)


def _refuse_totals(sheet: Sheet) -> None:
    """A row of totals could pass for a participant, and a participant could be called Total."""
    last = [cells.text(-1) for cells in sheet.cells] if len(sheet.rows) > 1 else []
    if squash(next(filter(None, last), "")) in TOTAL_LABELS:
        cause = "this looks like a row of totals; delete it, or rename it if it is data"
        raise InputError([Fault(sheet.source, f"row {sheet.rows[-1]}", cause)])
