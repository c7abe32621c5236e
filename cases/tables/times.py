"""Finding a table's time column, which may be a date column and a clock column."""

import numpy as np
import pandas as pd

from cases import size_limits
from cases.tables.cells import TEXT, Cells
from cases.tables.columns import DATE_HEADERS, TIME_HEADERS, Column, header_words, squash
from cases.tables.sheet import Sheet
from cases.tables.stamps import is_stamp, parse_stamps
from netsim.errors import InputError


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
    if clocks or dates:
        return (clocks or dates)[:1]
    # Stamps under another name, or none as in a saved index. An end of interval would shift every row.
    found = [position for position, cells in enumerate(sheet.cells) if _holds_stamps(cells)]
    return [position for position in found if not {"end", "ending", "to"} & set(header_words(sheet.headers[position]))][
        :1
    ]


def require_time_columns(sheet: Sheet, column: Column) -> list[int]:
    positions = find_time_columns(sheet, column)
    if not positions:
        raise InputError([sheet.missing_column(column.name)])
    return positions


def read_times(sheet: Sheet, positions: list[int]) -> pd.DatetimeIndex:
    """A stamp for each row, NaT where a fault was reported."""
    cells = (
        _date_with_clock(*(sheet.cells[position] for position in positions))
        if positions[1:]
        else sheet.cells[positions[0]]
    )
    codes, texts = cells.distinct()
    size_limits.require_at_most(len(texts), size_limits.MOST_INTERVALS, "intervals", sheet.source)
    header = sheet.label(positions[-1])
    stamps, causes = parse_stamps(texts, in_utc="utc" in header_words(header))

    def cause(row: int) -> str:
        return f"{texts[codes[row]]!r} {causes[codes[row]]}" if texts[codes[row]] else "the cell is empty"

    sheet.report(np.flatnonzero(stamps.isna()[codes]), header, cause)
    return stamps.take(codes)


def _holds_stamps(cells: Cells) -> bool:
    sample = [text for text in cells.texts[:20] if text]
    return 2 * sum(map(is_stamp, sample)) > len(sample)


def _date_with_clock(dates: Cells, clocks: Cells) -> Cells:
    (date_codes, date_texts), (clock_codes, clock_texts) = dates.distinct(), clocks.distinct()
    codes, pairs = pd.factorize(date_codes.astype(np.int64) * len(clock_texts) + clock_codes)
    parts = [(date_texts[pair // len(clock_texts)], clock_texts[pair % len(clock_texts)]) for pair in pairs]
    # Half a stamp must not pass for midnight. A workbook's dates arrive with a midnight of their own.
    texts = [f"{date.removesuffix('T00:00:00')} {clock}" if date and clock else "" for date, clock in parts]
    return Cells(codes, np.array(texts, dtype=TEXT))
