"""Finding a table's time column, which may be a date column and a clock column."""

import re
from itertools import islice

import numpy as np
import pandas as pd

from cases import size_limits
from cases.tables.cells import TEXT, Cells
from cases.tables.columns import DATE_HEADERS, TIME_HEADERS, Column, header_words, squash
from cases.tables.sheet import Sheet
from cases.tables.stamps import is_stamp, parse_stamps, zone_in_header
from netsim.errors import InputError

END_WORDS = frozenset({"end", "ending", "to", "until", "bis", "ende", "fin"})
HOUR_HEADERS = ("hour", "hourofday", "hr", "stunde")
MIDNIGHT = re.compile(r"[T ]0?0:00(:00)?$")
CLOCK_TIME = re.compile(r"\d\d?:\d\d")


def find_time_columns(sheet: Sheet, column: Column) -> list[int]:
    """The position of the stamps, or of the date and then the clock time. Empty if there are none."""
    keys = [squash(header) for header in sheet.headers]
    clocks, dates = (
        [position for name in dict.fromkeys(map(squash, names)) for position, key in enumerate(keys) if key == name]
        for names in ((column.name, *column.aliases, *TIME_HEADERS), DATE_HEADERS)
    )
    if clocks and keys.count(keys[clocks[0]]) > 1:
        sheet.report_column(clocks[1], "the column is there twice; delete one")
    if clocks and dates and not _holds_stamps(sheet.cells[clocks[0]]):
        return [dates[0], clocks[0]]
    # An end of interval would shift every row.
    starts = [position for position, header in enumerate(sheet.headers) if not END_WORDS & set(header_words(header))]
    if dates and not clocks:
        hours = (p for p in starts if keys[p] in HOUR_HEADERS or CLOCK_TIME.match(sheet.cells[p].text(0)))
        return [dates[0], *islice(hours, 0 if _has_clock_times(sheet.cells[dates[0]]) else 1)]
    # Stamps under another name, or under none as in a saved index.
    return clocks[:1] or list(islice((position for position in starts if _holds_stamps(sheet.cells[position])), 1))


def require_time_columns(sheet: Sheet, column: Column) -> list[int]:
    positions = find_time_columns(sheet, column)
    if not positions:
        raise InputError([sheet.missing_column(column.name)])
    return positions


def read_times(sheet: Sheet, positions: list[int], as_written: bool = False) -> pd.DatetimeIndex:
    """A stamp for each row, NaT where a fault was reported."""
    cells = (
        _date_with_clock(*(sheet.cells[position] for position in positions))
        if positions[1:]
        else sheet.cells[positions[0]]
    )
    codes, texts = cells.distinct()
    size_limits.require_at_most(len(texts), size_limits.MOST_INTERVALS, "intervals", sheet.source)
    header = sheet.label(positions[-1])
    stamps, causes = parse_stamps(texts, zone_in_header(header), as_written)

    def cause(row: int) -> str:
        return f"{texts[codes[row]]!r} {causes[codes[row]]}" if texts[codes[row]] else "the cell is empty"

    sheet.report(np.flatnonzero(stamps.isna()[codes]), header, cause, codes)
    return stamps.take(codes)


def _holds_stamps(cells: Cells) -> bool:
    sample = [text for text in cells.texts[:20] if text]
    return 2 * sum(map(is_stamp, sample)) > len(sample)


def _has_clock_times(cells: Cells) -> bool:
    return any(re.search(r"\d:\d\d", MIDNIGHT.sub("", text)) for text in cells.texts[:20])


def _date_with_clock(dates: Cells, clocks: Cells) -> Cells:
    (date_codes, date_texts), (clock_codes, clock_texts) = dates.distinct(), clocks.distinct()
    if all(text.isdecimal() or not text for text in clock_texts) and max(map(len, clock_texts)) <= 2:
        first_hour = int("24" in clock_texts and not {"0", "00"} & set(clock_texts))  # markets count 1 to 24
        clock_texts = [text and f"{int(text) - first_hour:02}:00" for text in clock_texts]
    codes, pairs = pd.factorize(date_codes.astype(np.int64) * len(clock_texts) + clock_codes)
    parts = [(date_texts[pair // len(clock_texts)], clock_texts[pair % len(clock_texts)]) for pair in pairs]
    # Half a stamp must not pass for midnight. A workbook's dates arrive with a midnight of their own.
    texts = [f"{MIDNIGHT.sub('', date)} {clock}" if date and clock else "" for date, clock in parts]
    return Cells(codes, np.array(texts, dtype=TEXT))
