"""Putting stamps together from columns of their parts."""

import re
from dataclasses import dataclass

import numpy as np

from cases import size_limits
from cases.tables.cells import Cells
from cases.tables.columns import squash
from cases.tables.sheet import Sheet
from cases.tables.time_columns import MIDNIGHT, TimeColumns, side_in_header
from netsim.errors import Fault, InputError

WHOLE = re.compile(r"([0-9]{1,4})(?:[.,]0+)?")
HOUR_RANGE = re.compile(r"^(\d\d?)\s*[-\u2013]\s*(\d\d?)$")
# A spreadsheet holds 24:00 as the first day of its calendar.
SPREADSHEET_24 = "1900-01-01T00:00:00"
PERIODS_OF_A_DAY, PERIODS_OF_AN_HOUR = (24, 48, 96, 144, 288), (2, 4, 6, 12)


@dataclass(frozen=True, eq=False)
class StampTexts:
    """Row `i` has the stamp `texts[codes[i]]`. `counted` stamps are starts, from intervals numbered 1 and up."""

    codes: np.ndarray
    texts: list[str]
    counted: bool = False


def stamp_texts(sheet: Sheet, columns: TimeColumns) -> StampTexts:
    codes, firsts = Cells.combine([sheet.cells[position] for position in columns.used])
    size_limits.require_at_most(len(firsts), size_limits.MOST_INTERVALS, "intervals", sheet.source)
    parts: dict[int | None, list[str]] = {
        position: sheet.cells[position].texts[sheet.cells[position].codes[firsts]].tolist() for position in columns.used
    }
    dates = parts[columns.date[0]]
    if len(columns.date) > 1:
        dates = ["-".join(map(_plain, date)) for date in zip(*map(parts.__getitem__, columns.date), strict=True)]
    if columns.clock is None and columns.period is None:
        return StampTexts(codes, dates)
    first_hour = _first_hour(sheet.headers[columns.main], parts.get(columns.clock), columns.minute is not None)
    if columns.period is None:
        clocks, counted = _clock_times(parts[columns.clock], parts.get(columns.minute), first_hour)
    else:
        clocks, counted = _period_starts(sheet, columns, parts, first_hour), True
    # Half a stamp must not pass for midnight. A workbook's dates arrive with a midnight of their own.
    days = {date: _day(date) for date in set(dates)}
    texts = [f"{days[date]} {clock}" if date and clock else "" for date, clock in zip(dates, clocks, strict=True)]
    return StampTexts(codes, texts, counted)


def _plain(text: str) -> str:
    return str(int(found[1])) if (found := WHOLE.fullmatch(text)) else text


def _day(text: str) -> str:
    if re.fullmatch(r"[0-9]{5}", text):  # a spreadsheet's serial number
        return str(np.datetime64("1899-12-30") + int(text))
    return re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", MIDNIGHT.sub("", text))


def _numbers(texts: list[str] | None) -> list[int | None]:
    return [int(found[1]) if (found := WHOLE.fullmatch(text)) else None for text in texts or ()]


def _first_hour(header: str, clocks: list[str] | None, has_minutes: bool) -> int:
    """The number of the hour that starts at midnight. Markets count from 1."""
    hours = set(_numbers(clocks))
    numbered_by_end = (side_in_header(header) == "end" and not has_minutes) or squash(header) == "deliveryhour"
    return int(bool(hours - {None}) and 0 not in hours and (24 in hours or numbered_by_end))


def _clock_times(clocks: list[str], minutes: list[str] | None, first_hour: int) -> tuple[list[str], bool]:
    """Hours, with or without minutes, as clock times, and whether they were counted from 1."""
    hours, past = _numbers(clocks), _numbers(minutes or ["0"] * len(clocks))
    military = minutes is None and any(hour and hour >= 100 for hour in hours)  # 0030 to 2400
    counted = bool(first_hour) and not military

    def clock_time(text: str, hour: int | None, minute: int | None) -> str:
        if hour is None:
            return "24:00" if text == SPREADSHEET_24 else HOUR_RANGE.sub(r"\1:00 - \2:00", text)
        if minute is None or minute > 60:
            return f"{hour:02}:??"
        hour, minute = divmod(hour, 100) if military else (hour - counted + minute // 60, minute % 60)
        return f"{hour:02}:{minute:02}"

    # A count of the minutes that reaches 60, as in weather files, makes ends of the stamps.
    return list(map(clock_time, clocks, hours, past)), counted and 60 not in past


def _period_starts(
    sheet: Sheet, columns: TimeColumns, parts: dict[int | None, list[str]], first_hour: int
) -> list[str]:
    """The periods are numbered from 1 within each hour, or within the day where there are no hours."""
    clocks, periods = parts.get(columns.clock), parts[columns.period]
    hours, numbers = _numbers(clocks or ["0"] * len(periods)), _numbers(periods)
    count = max(filter(None, numbers), default=0)
    if count not in (PERIODS_OF_AN_HOUR if clocks else PERIODS_OF_A_DAY) or 0 in numbers:
        cause = "the periods do not run from 1 to a number that shows their length; give a column of clock times"
        raise InputError([Fault(sheet.source, f"column {sheet.label(columns.period or 0)}", cause)])
    length = (60 if clocks else 1440) // count
    return [
        "??:??"
        if hour is None or number is None
        else "{:02}:{:02}".format(*divmod((hour - first_hour) * 60 + (number - 1) * length, 60))
        for hour, number in zip(hours, numbers, strict=True)
    ]
