"""The text round a table: footnotes to leave out, and what a legend or a column of units says of a column."""

import re
from collections.abc import Iterable

import numpy as np

from cases.tables.columns import squash
from cases.tables.headers import ENTRY, Row, stamp_positions
from cases.tables.sheet import Sheet

PROSE = re.compile(r"\W*[^\W\d_]{2,}\W* +\S")
PLAIN_NUMBER = re.compile(r"[-+]?[\d.,]+")
UNIT_COLUMNS = frozenset({"unit", "units", "uom", "unitofmeasure", "einheit", "eenheid", "unité", "unidad"})
MOST_FOOTER_ROWS = 60


def drop_footer(sheet: Sheet) -> bool:
    """Take out the text that a blank row sets off below the table, or that begins with a legend."""
    start = end = len(sheet.rows)
    timed = end > 0 and bool(stamp_positions([cells.text(0) for cells in sheet.cells[:6]]))
    for position in range(end - 1, max(end - MOST_FOOTER_ROWS, 0), -1):
        row = [cells.text(position) for cells in sheet.cells]
        if not _is_remark(row, timed):
            break
        entry = ENTRY.match(row[0])
        closing = "END OF REPORT" in row  # AEMO
        if sheet.rows[position] > sheet.rows[position - 1] + 1 or closing or (entry and entry[1] in sheet.headers):
            start = position
    if start < end:
        sheet.notes.append(f"{sheet.source}: the text from row {sheet.rows[start]} on was taken as a footnote")
        read_legend(sheet, ([cells.text(position) for cells in sheet.cells] for position in range(start, end)))
        sheet.keep_rows(np.arange(end) < start)
    return start < end


def _is_remark(row: Row, timed: bool) -> bool:
    first, *others = row
    if not others or stamp_positions(row):
        return False
    if not any(others):
        return bool(PROSE.match(first) or ENTRY.match(first) or (timed and re.match(r"\W*[^\W\d_]{2}", first)))
    # A sentence is split at its commas. Only where each row needs a stamp can that be told from a row of data.
    wordy = re.match(r"\W*[^\W\d_]+\W* +\S", first) and not any(map(PLAIN_NUMBER.fullmatch, others))
    return timed and bool(wordy or ENTRY.match(first) or "END OF REPORT" in row)


def read_legend(sheet: Sheet, rows: Iterable[Row]) -> None:
    """Lines such as `P: PV system power (W)`."""
    for row in rows:
        entry = ENTRY.match(", ".join(cell.strip() for cell in row[:20] if cell.strip())[:500])
        if entry and entry[1] in sheet.headers:
            sheet.legend.setdefault(entry[1], entry[2])


def read_unit_columns(sheet: Sheet) -> dict[int, list[str]]:
    """The units in each column of units, by the position of the numbers beside it."""
    units = {}
    for position, header in enumerate(sheet.headers):
        if squash(header) in UNIT_COLUMNS and not sheet.holds_numbers(position):
            beside = [p for p in (position - 1, position + 1) if 0 <= p < len(sheet.headers) and sheet.holds_numbers(p)]
            if beside:
                units[beside[0]] = sorted(set(sheet.cells[position].distinct()[1]) - {""})
    return units
