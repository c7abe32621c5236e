"""Pairing a table's headers with the declared columns."""

import re
from collections.abc import Collection, Sequence

from cases.tables.columns import REMARK_HEADERS, REQUIRED, Column, squash
from cases.tables.hints import advice_on_missing, suspect
from cases.tables.sheet import Sheet

ROW_NUMBER_HEADER = re.compile(r"|unnamed\d+|index|level0")


def match_columns(
    sheet: Sheet, columns: Sequence[Column], strict: bool, taken: Collection[int] = ()
) -> dict[str, list[int]]:
    """The positions of each declared column that is there. Missing, doubled and suspect headers are reported."""
    keys = [squash(header) for header in sheet.headers]
    found = {column.name: positions for column in columns if (positions := _find(sheet, keys, column))}
    absent = [column for column in columns if column.name not in found]
    taken = {*taken, *(position for positions in found.values() for position in positions)}
    unknown = [position for position in range(len(keys)) if position not in taken and not is_filler(sheet, position)]
    explained = set()
    for position in unknown:
        suspicion = suspect(sheet, position, [column for column in absent if not column.seldom_given], strict)
        if suspicion:
            explained.add(suspicion[0])
            sheet.report_column(position, suspicion[1])
        else:
            sheet.unused.append(sheet.label(position))
            sheet.notes.append(f"{sheet.source}: the column {sheet.label(position)} was not used")
    for column in absent:
        if column.default is REQUIRED and column.name not in explained:
            sheet.faults.append(sheet.missing_column(column.name, advice_on_missing(column)))
    return found


def is_filler(sheet: Sheet, position: int) -> bool:
    """Whether a column is remarks, an unnamed blank one, or the row numbers that pandas and R save."""
    key, cells = squash(sheet.headers[position]), sheet.cells[position]
    if not key and not cells.filled().any():
        return True
    if ROW_NUMBER_HEADER.fullmatch(key):
        leading = all(ROW_NUMBER_HEADER.fullmatch(squash(header)) for header in sheet.headers[:position])
        return leading and all(text.isdecimal() for text in cells.texts[:1000])
    return key in REMARK_HEADERS


def _find(sheet: Sheet, keys: list[str], column: Column) -> list[int]:
    own = Column(column.name, column.kind).spellings()
    positions = [position for position, key in enumerate(keys) if key in own]
    positions = positions or [position for position, key in enumerate(keys) if key in column.spellings()]
    if column.kind in ("text", "bus") and len({keys[position] for position in positions}) == len(positions):
        # An export may well give both a label and a number, such as bus_name and bus_id.
        return sorted(positions, key=lambda position: list(column.spellings()).index(keys[position]))[:1]
    for position in positions[1:]:
        sheet.report_column(position, f"this gives {column.name} again, after {sheet.label(positions[0])}; delete one")
    return positions[:1]
