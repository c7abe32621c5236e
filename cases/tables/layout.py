"""Finding the table among a file's rows: its header, its row of units and its data."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice, zip_longest

import numpy as np

from cases import size_limits
from cases.tables.cells import Cells
from cases.tables.columns import UNIT_WORDS, header_words, squash
from cases.tables.sheet import NUMBER_START, Sheet
from netsim.errors import Fault, InputError

HEADER_SEARCH_ROWS = 100
CELLS_PER_BLOCK = 100_000
OTHER_UNITS = re.compile(r"\W*|\W*(p\.?u|h|\w*\W?/\w+|[ymdh]{2,4}([-./: ]+[ymdhs]{2,4})+)\W*", re.IGNORECASE)
TOTAL_LABELS = frozenset({"total", "totals", "grandtotal", "sum", "summe", "gesamt"})
COMMENT = re.compile(r"```|#\s|#$")

Row = Sequence[str]


def find_header(rows: Sequence[Row], known: Collection[str]) -> tuple[tuple[int, int], int]:
    """The likeliest header's score and position: the most known names, then the most cells, then the first."""
    scores = [
        (len({squash(cell) for cell in row[:200]}.intersection(known)), sum(bool(cell.strip()) for cell in row))
        for row in rows[:HEADER_SEARCH_ROWS]
    ]
    best = max(scores, default=(0, 0))
    if best[0] == 0 and best[1] > 1:
        # No name is known. The header may leave one cell blank, above an index.
        return best, next(position for position, score in enumerate(scores) if score[1] >= max(best[1] - 1, 1))
    return best, scores.index(best) if scores else 0


def build_sheet(source: str, rows: Iterable[Row], known: Collection[str]) -> Sheet:
    remaining = iter(rows)
    top = list(islice(remaining, HEADER_SEARCH_ROWS))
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
    _take_units(sheet, body)
    _take_cells(sheet, _blocks(body, remaining, len(headers)), first_row=position + 2)
    _refuse_totals(sheet)
    return sheet


def _take_units(sheet: Sheet, body: list[Row]) -> None:
    """Move a row of units into the headers, and blank it."""
    position = next((position for position, row in enumerate(body) if "".join(row).strip()), None)
    if position is None:
        return
    row = [cell.strip() for cell in body[position]]
    units = [squash(cell) if squash(cell) in UNIT_WORDS | {"utc"} and "/" not in cell else "" for cell in row]
    if not all(unit or OTHER_UNITS.fullmatch(cell) for unit, cell in zip(units, row, strict=True)):
        return
    # A lone letter or n/a is as likely to be data.
    if any(re.search(r"\d|n/a", cell, re.IGNORECASE) for cell in row) or {"a", "v", "w"} >= set(units) - {""} != set():
        return
    body[position] = []
    for column, (header, unit) in enumerate(zip(sheet.headers, units, strict=False)):
        stated = (header_words(header) or [""])[-1]
        if unit and stated in UNIT_WORDS and stated != unit:
            sheet.report_column(column, f"the row of units says {row[column]}, which contradicts the header")
        elif unit and stated != unit:
            sheet.headers[column] = f"{header} ({row[column].strip('[]()')})"


def _blocks(first: list[Row], remaining: Iterator[Row], width: int) -> Iterator[list[Row]]:
    yield first or [[]]
    while block := list(islice(remaining, max(CELLS_PER_BLOCK // width, 500))):
        yield block


def _take_cells(sheet: Sheet, blocks: Iterable[list[Row]], first_row: int) -> None:
    width = len(sheet.headers)
    parts: list[list[Cells]] = [[] for _ in range(width)]
    numbers, overlong = [], []
    for block in blocks:
        size_limits.require_at_most((first_row + len(block)) * width, size_limits.MOST_CELLS, "cells", sheet.source)
        if max(map(len, block)) > width:
            overlong += [first_row + offset for offset, row in enumerate(block) if "".join(row[width:]).strip()]
        columns = [Cells.from_texts(texts) for texts in islice(zip_longest(*block, fillvalue=""), width)]
        columns += [Cells.from_texts([""] * len(block))] * (width - len(columns))
        keep = _data_rows(columns)
        for part, cells in zip(parts, columns, strict=True):
            part.append(cells if keep.all() else cells.select(keep))
        numbers.append((first_row + np.flatnonzero(keep)).astype(np.int32))
        first_row += len(block)
    if overlong:
        cause = "more cells than the header has; put quotes round a decimal comma, or text with the separator in it"
        raise InputError(Fault(sheet.source, f"row {number}", cause) for number in overlong[:100])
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


def _refuse_totals(sheet: Sheet) -> None:
    """A row of totals could pass for a participant, and a participant could be called Total."""
    last = [cells.text(-1) for cells in sheet.cells] if len(sheet.rows) > 1 else []
    if squash(next(filter(None, last), "")) in TOTAL_LABELS:
        cause = "this looks like a row of totals; delete it, or rename it if it is data"
        raise InputError([Fault(sheet.source, f"row {sheet.rows[-1]}", cause)])
