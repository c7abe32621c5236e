"""Finding a table's header among titles, and folding a header of several rows into one."""

import re
from collections.abc import Collection, Sequence
from itertools import groupby, zip_longest

import pandas as pd

from cases.tables.columns import UNIT_WORDS, header_words, squash
from cases.tables.sheet import NUMBER_START, Sheet
from cases.tables.stamps import is_stamp
from cases.tables.units import bare_unit

HEADER_SEARCH_ROWS = 100
LONGEST_UNIT = 40
PLAIN_NUMBER = re.compile(r"[-+]?[\d.,]+")
# A line of a legend.
ENTRY = re.compile(r"[# ]{0,9}([^\W\d][^:=]{0,60}?) {0,9}[:=]\s{1,9}(\S.*)")
NAMES_A_POWER = re.compile(r".+[km](w|var)")
UNIT_WITH_DIGITS = re.compile(r"/m\^?2|(utc|gmt) ?[-+] ?[\d:.]+", re.IGNORECASE)
OTHER_UNITS = re.compile(
    rf"\W*|\W*(p\.?u|h|°c|\w*\W?/[\w^]+|[ymdh]{{2,4}}([-./: ]+[ymdhs]{{2,4}})+|{UNIT_WITH_DIGITS.pattern})\W*",
    re.IGNORECASE,
)

COMMENT = re.compile(r"```|#\s|#$")
NAME_THE_HEADER = "give the header's row as header_row in a case or with --header-row, or delete the rows above it"

Row = Sequence[str]


def find_header(rows: Sequence[Row], known: Collection[str]) -> tuple[tuple[int, int], int]:
    """The likeliest header's score and position: the most known names, then the widest, then the first."""
    top = rows[:HEADER_SEARCH_ROWS]
    scores = [_score(row, known) for row in top]
    # A blank row more often follows a title than a header.
    followed = [bool("".join(row).strip()) for row in top[1:]] + [False]
    position = max(range(len(top)), key=lambda row: (scores[row], followed[row] and scores[row][0] > 0), default=0)
    return scores[position] if scores else (0, 0), _below_preamble(top, position) if "time" in known else position


def _below_preamble(rows: Sequence[Row], likeliest: int) -> int:
    """A preamble can be wider than the header, or have better known names. But the data follows the header."""
    forms = {at: stamp_form(row) for at, row in enumerate(rows) if at > likeliest and _is_filled(row)}
    runs = [list(run) for form, run in groupby(forms, forms.__getitem__) if form]
    if not runs:
        return likeliest
    first = max(reversed(runs), key=len)[0]
    between = [at for at in forms if at < first]
    named = [at for at in between if not _only_units(rows[at], stamp_positions(rows[first]))]
    if not named or any(forms[at] == forms[first] for at in between):
        return likeliest
    is_header = _could_head(rows[named[-1]], rows[first], rows[likeliest])
    return named[-1] if is_header else likeliest


def _could_head(row: Row, data: Row, rival: Row) -> bool:
    """As opposed to a row of data with a faulty stamp, or a second row of the `rival` header."""
    if stamp_form(row) or any(PLAIN_NUMBER.fullmatch(cell.strip()) for cell in row) or list(row) == list(rival):
        return False
    if not _width(row) >= _width(data) > 1:
        return False
    over_stamps = [row[position].strip() for position in stamp_positions(data)]
    return not any(map(NUMBER_START.match, over_stamps)) and (all(over_stamps) or _width(rival) != _width(data))


def _is_filled(row: Row) -> bool:
    return _width(row) > 0 and not (_width(row) == 1 and COMMENT.match(row[0]))


def _width(row: Row) -> int:
    return max((number for number, cell in enumerate(row, 1) if cell.strip()), default=0)


def _only_units(row: Row, times: Collection[int]) -> bool:
    return all(at in times or is_unit_cell(cell.strip()) for at, cell in enumerate(row))


def is_unit_cell(cell: str) -> bool:
    """Whether it may stand in a row of units, as a blank may too."""
    return len(cell) <= LONGEST_UNIT and bool(
        squash(cell) in UNIT_WORDS | {"utc"} or OTHER_UNITS.fullmatch(cell) or bare_unit(cell)
    )


def legend_entry(row: Row, headers: Collection[str]) -> re.Match[str] | None:
    """The header and the text of a line such as `P: PV system power (W)`."""
    entry = ENTRY.match(", ".join(cell.strip() for cell in row[:20] if cell.strip())[:500])
    return entry if entry and entry[1] in headers else None


def stamp_form(row: Row) -> tuple[tuple[int, bool], ...]:
    """Where a row has stamps, and whether each has a clock time. Rows of data agree in this."""
    return tuple((position, ":" in row[position]) for position in sorted(stamp_positions(row)))


def stamp_positions(row: Row) -> set[int]:
    """Among the first cells of a row, where a table has its time."""
    likely = ((position, cell) for position, cell in enumerate(row[:6]) if len(cell) < 60)
    return {position for position, cell in likely if re.search(r"\d", cell[:12]) and is_stamp(cell.strip(' \n"'))}


def _score(row: Row, known: Collection[str]) -> tuple[int, int]:
    width = _width(row)
    if stamp_positions(row):
        return 0, 1
    cells = [cell for cell in row[:200] if len(cell) < 200]
    # Brackets may hold a format or a zone, as in Date (MM/DD/YYYY).
    keys = {key if (key := squash(cell)) in known else _without_brackets(cell, known) or key for cell in cells}
    if row and ENTRY.match(row[0]) and keys.isdisjoint(known):
        return 0, min(width, 1)
    return len(keys.intersection(known)) + any(NAMES_A_POWER.fullmatch(key) for key in keys.difference(known)), width


def _without_brackets(cell: str, known: Collection[str]) -> str | None:
    key = squash(cell.partition("(")[0])
    return key if key in known else None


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
    # Beside a unit, the cell over the stamps may say anything of them.
    times = {at for below in body[position + 1 :][:2] for at in stamp_positions(below)}
    if not _only_units(row, times if any(map(bare_unit, row)) else ()):
        return
    # A lone letter or n/a is as likely to be data.
    numbered = any(re.search(r"\d|n/a", UNIT_WITH_DIGITS.sub("", cell), re.IGNORECASE) for cell in row)
    if numbered or ({"a", "v", "w"} >= set(units) - {""} != set() and not any(map(stamp_positions, body[:5]))):
        return
    body[position] = []
    for column, (header, unit) in enumerate(zip(sheet.headers, units, strict=False)):
        stated = (header_words(header) or [""])[-1]
        if unit and stated in UNIT_WORDS and stated != unit:
            sheet.report_column(column, f"the row of units says {row[column]}, which contradicts the header")
        elif unit and stated != unit:
            sheet.headers[column] = f"{header} ({row[column].strip('[]()')})"
        elif not unit and row[column]:
            sheet.legend[header] = f"({row[column].strip('[]()')})"
