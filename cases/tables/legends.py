"""The text round a table: footnotes to leave out, and what a legend says of a column."""

import re
from collections.abc import Mapping

import numpy as np

from cases.tables.headers import ENTRY, PLAIN_NUMBER, Row, legend_entry, stamp_positions
from cases.tables.sheet import Sheet

PROSE = re.compile(r"\W*[^\W\d_]{2,}\W* +\S")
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
        read_remarks(
            sheet, {int(sheet.rows[at]): [cells.text(at) for cells in sheet.cells] for at in range(start, end)}
        )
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


def read_remarks(sheet: Sheet, rows: Mapping[int, Row]) -> None:
    """Keep these rows by their numbers, and what those of a legend say."""
    sheet.remarks |= rows
    for row in rows.values():
        if entry := legend_entry(row, sheet.headers):
            sheet.legend.setdefault(entry[1], entry[2])
