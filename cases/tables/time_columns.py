"""Finding the columns that give a table's time: one of full stamps, or several of their parts."""

import re
from dataclasses import dataclass, replace
from typing import Literal

from cases.tables.cells import Cells
from cases.tables.columns import DATE_HEADERS, TIME_HEADERS, header_words, squash
from cases.tables.sheet import Sheet
from cases.tables.stamps import is_stamp
from cases.tables.units import unit_in_header
from netsim.errors import Fault, InputError

Side = Literal["start", "end"]

START_WORDS = frozenset({"start", "starting", "begin", "beginning", "from", "von", "ab", "beginn", "van", "début"})
END_WORDS = frozenset({"end", "ending", "ends", "ended", "until", "till", "stop", "bis", "ende", "fin", "he"})
# AEMO defines its SETTLEMENTDATE as an end.
END_INSIDE = re.compile(r"(hour|interval|period|time)end|^end(time|date|zeit)|^settlementdate$")
HOUR_HEADERS = frozenset(
    {"hour", "hourofday", "hr", "stunde", "he", "hourending", "hourend", "endhour", "hourbeginning",
     "hourstarting", "starthour", "deliveryhour", "oprhr"}
)  # fmt: skip
PART_HEADERS = {
    "year": ("year", "yr", "jahr"),
    "month": ("month", "mo", "monat"),
    "day": ("day", "dy", "tag", "dayofmonth"),
    "minute": ("minute", "minutes", "min"),
    "period": ("period", "settlementperiod", "tradingperiod", "periodid", "interval", "deliveryinterval"),
    "repeated": ("dstflag", "repeatedhourflag"),
}
# Stamps and clock times that are about a row, but are not its interval.
OTHER_TIMES = re.compile(r"updat|publi|creat|chang|modif|issue|duration|dauer|sunrise|sunset")
MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)?$| 12:00(:00)? ?AM$")
CLOCK_TIME = re.compile(r"\d\d?(:\d\d| ?[ap]m$|\s+-\s+\d\d?$)", re.IGNORECASE)
TIME_RANKS = {squash(name): rank for rank, name in reversed(list(enumerate(TIME_HEADERS)))}
MOST_COLUMNS_SEARCHED = 200


@dataclass(frozen=True)
class TimeColumns:
    """Positions in a sheet. `date` is one column of dates or full stamps, or those of year, month and day.

    `repeated` flags the second of two hours when the clocks go back. `spare` columns only say the time again.
    """

    date: tuple[int, ...]
    clock: int | None = None
    minute: int | None = None
    period: int | None = None
    repeated: int | None = None
    spare: tuple[int, ...] = ()

    @property
    def used(self) -> list[int]:
        return [position for position in (*self.date, self.clock, self.minute, self.period) if position is not None]

    @property
    def main(self) -> int:
        """The column under whose name faults are reported."""
        return next(position for position in (self.clock, self.period, self.date[-1]) if position is not None)


def side_in_header(header: str) -> Side | None:
    """The end of its interval that a header says its stamps mark."""
    words = header_words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))
    if START_WORDS.intersection(words):
        return "start"
    at_edge = {"to", "tot"}.intersection(words[:1] + words[-1:])
    return "end" if END_WORDS.intersection(words) or at_edge or END_INSIDE.search(_key(header)) else None


def find_time_columns(sheet: Sheet) -> TimeColumns:
    """A full stamp wins over its parts, and a start over an end."""
    # A header with a unit, such as Start (kW), is a quantity with an unlucky name.
    keys = ["?" if unit_in_header(header) else _key(header) for header in sheet.headers]
    usual = [p for p, key in enumerate(keys) if p < MOST_COLUMNS_SEARCHED or key in TIME_RANKS or key in DATE_HEADERS]
    ranked = sorted(
        (position for position in usual if keys[position] != "?"),
        key=lambda position: _rank(sheet.headers[position]),
    )
    named = [p for p in ranked if keys[p] in TIME_RANKS or keys[p] in DATE_HEADERS]
    dated = [p for p in ranked if _holds_stamps(sheet.cells[p], p in named or _names_a_time(sheet.headers[p]))]
    full = [p for p in dated if _has_clock_times(sheet.cells[p])]
    clocks = [p for p in ranked if p not in dated and _is_clock(keys[p], sheet.cells[p])]
    parts = {part: keys.index(name) for part, names in PART_HEADERS.items() for name in names[::-1] if name in keys}
    dates = [p for p in dated if p not in full]
    if not dates and not full and not {"month", "day"} <= parts.keys():
        dates = [p for p in named if keys[p] in DATE_HEADERS]  # so that its faults are reported
    found = _from_parts(sheet, dates, clocks, parts)
    # Stamps that tell fewer rows apart than the parts do are something else, such as the time of an export.
    fewest = _count_distinct(sheet, found.used) if found and full else 0
    whole = next((p for p in full if not fewest or _count_distinct(sheet, [p]) >= fewest), None)
    if whole is not None:
        found = TimeColumns((whole,))
    if found is None:
        if {"month", "day"} <= parts.keys():
            raise InputError([Fault(sheet.source, "", "there are months and days but no year; add a column year")])
        if not named:
            raise InputError([sheet.missing_column("time"), *sheet.header_doubts])
        found = TimeColumns((named[0],))
    twins = [p for p in ranked if p != found.main and squash(sheet.headers[p]) == squash(sheet.headers[found.main])]
    if twins and sheet.headers[found.main]:
        sheet.report_column(twins[0], "the column is there twice; delete one")
    spare = {*dated, *clocks, *parts.values()}.difference(found.used)
    return replace(found, repeated=parts.get("repeated"), spare=tuple(sorted(spare)))


def _from_parts(sheet: Sheet, dates: list[int], clocks: list[int], parts: dict[str, int]) -> TimeColumns | None:
    clock = clocks[0] if clocks else None
    if dates:
        side = None if clock is None else side_in_header(sheet.headers[clock])
        alike = [position for position in dates if side and side_in_header(sheet.headers[position]) == side]
        date: tuple[int, ...] = ((alike or dates)[0],)
    elif {"year", "month", "day"} <= parts.keys():
        date = (parts["year"], parts["month"], parts["day"])
    else:
        return None
    if clock is None:
        return TimeColumns(date, period=parts.get("period"))
    if any(CLOCK_TIME.match(text) for text in sheet.cells[clock].texts[:20]):
        return TimeColumns(date, clock)
    found = TimeColumns(date, clock)
    for part in ("minute", "period"):
        # Only a column that divides the hours is part of the time: `min` may as well be a minimum.
        finer = replace(found, **{part: parts.get(part)})  # type: ignore[arg-type]
        if part in parts and (_count_distinct(sheet, finer.used) > _count_distinct(sheet, found.used) or len(date) > 1):
            return finer
    return found


def _key(header: str) -> str:
    """A header without the format or zone in its brackets."""
    return squash(re.sub(r"[(\[].*", "", header))


def _rank(header: str) -> tuple[bool, bool, int]:
    key = _key(header)
    usual = TIME_RANKS.get(squash(header), TIME_RANKS.get(key, len(TIME_HEADERS)))
    unusual = key not in TIME_RANKS and key not in DATE_HEADERS and key not in HOUR_HEADERS
    return bool(OTHER_TIMES.search(key)), side_in_header(header) == "end", usual + unusual


def _names_a_time(header: str) -> bool:
    """Only under such a header is a number such as 46217 a date."""
    return bool(re.fullmatch(r"(.*(timestamp|time|date|epoch))|((interval|period)?(start|end))", _key(header)))


def _holds_stamps(cells: Cells, numbers_too: bool) -> bool:
    sample = [text for text in cells.texts[:20] if text]
    return 2 * sum(is_stamp(text, numbers_too) for text in sample) > len(sample)


def _has_clock_times(cells: Cells) -> bool:
    return any(
        re.search(r"\d[:h]\d\d|\d ?[ap]m|^\d{10}|^\d{5}[.,]\d|^\S+[ _T]\d\d?([-.]\d\d|h|$)", text, re.IGNORECASE)
        for text in (MIDNIGHT.sub("", text) for text in cells.texts[:20])
    )


def _is_clock(key: str, cells: Cells) -> bool:
    if key in TIME_RANKS or key in HOUR_HEADERS:
        return True
    return bool(CLOCK_TIME.match(cells.text(0))) and not OTHER_TIMES.search(key)


def _count_distinct(sheet: Sheet, positions: list[int]) -> int:
    return len(Cells.combine([sheet.cells[position] for position in positions])[1])
