"""Finding a table's header among titles, and folding a header of several rows into one."""

import re
from collections.abc import Collection, Sequence
from itertools import zip_longest

import pandas as pd

from cases.tables.columns import UNIT_WORDS, header_words, squash
from cases.tables.sheet import Sheet
from cases.tables.stamps import is_stamp

HEADER_SEARCH_ROWS = 100
NAMES_A_POWER = re.compile(r".+[km](w|var)")
OTHER_UNITS = re.compile(r"\W*|\W*(p\.?u|h|\w*\W?/\w+|[ymdh]{2,4}([-./: ]+[ymdhs]{2,4})+)\W*", re.IGNORECASE)

Row = Sequence[str]


def find_header(rows: Sequence[Row], known: Collection[str]) -> tuple[tuple[int, int], int]:
    """The likeliest header's score and position: the most known names, then the widest, then the first."""
    top = rows[:HEADER_SEARCH_ROWS]
    scores = [_score(row, known) for row in top]
    # A blank row more often follows a title than a header.
    followed = [bool("".join(row).strip()) for row in top[1:]] + [False]
    position = max(range(len(top)), key=lambda row: (scores[row], followed[row] and scores[row][0] > 0), default=0)
    return scores[position] if scores else (0, 0), position


def _score(row: Row, known: Collection[str]) -> tuple[int, int]:
    width = max((number for number, cell in enumerate(row, 1) if cell.strip()), default=0)
    if any(is_stamp(cell.strip()) for cell in row[:6] if re.search(r"\d", cell[:12]) and len(cell) < 60):
        return 0, 1
    keys = {squash(cell) for cell in row[:200] if len(cell) < 200}
    return len(keys.intersection(known)) + any(NAMES_A_POWER.fullmatch(key) for key in keys.difference(known)), width


def fold_pivot_header(rows: list[Row]) -> None:
    """pandas saves a pivot by bus as a row of quantities, a row of buses and a row with the index's name."""
    if len(rows) < 4 or min(map(len, rows[:2])) < 2 or not rows[2] or not rows[3]:
        return
    quantities, buses, index = rows[:3]
    if quantities[0] or squash(buses[0]) not in ("bus", "node") or "".join(index[1:]) or not is_stamp(rows[3][0]):
        return
    spread = pd.Series([cell or None for cell in quantities[1:]], dtype="string").ffill().fillna("")  # merged cells
    headers = [f"{bus} {quantity}" for bus, quantity in zip_longest(buses[1:], spread, fillvalue="")]
    rows[:3] = [[], [], [index[0], *headers]]


def fold_units(sheet: Sheet, body: list[Row]) -> None:
    """Move a row of units into the headers, and blank it."""
    position = next((position for position, row in enumerate(body) if "".join(row).strip()), None)
    if position is None:
        return
    # A header merged over both rows appears in each.
    pairs = zip_longest(body[position], sheet.headers, fillvalue="")
    row = ["" if cell.strip() == header else cell.strip() for cell, header in pairs]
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
