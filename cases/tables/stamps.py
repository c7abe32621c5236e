"""Reading dates and times in their usual spellings."""

import contextlib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone
from itertools import pairwise

import pandas as pd

MONTH_NAMES = (
    "january januar janvier enero", "february februar février febrero", "march märz mrz mars marzo",
    "april avril abril", "may mai mayo", "june juni juin junio", "july juli juillet julio", "august août agosto",
    "september septembre septiembre", "october oktober octobre octubre", "november novembre noviembre",
    "december dezember décembre diciembre",
)  # fmt: skip
# Only abbreviations with one meaning: CST, IST and BST each name several zones.
ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3,
    "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11, "jst": 9,
}  # fmt: skip
SPREADSHEET_EPOCH = datetime(1899, 12, 30)
LONGEST_STAMP = 100
YEARS = range(1900, 2200)
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
CLOCK = re.compile(
    r"(?P<date>.*?)(?:[ ,_]+|(?<=\d)t|^)(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?|uhr)? ?\(?(?P<zone>[a-z][a-z/_]*)?\)? ?(?P<offset>[-+]\d{1,2}(?::?\d\d)?)?(?:\[.*\])?"
)
CLOCK_RANGE = re.compile(r"(?<![\d:])((\d\d?):(\d\d))[-\u2013](\d\d?):(\d\d)$")
# Rarer spellings, each rewritten as a date and then a clock time with a colon.
REWRITES = (
    (re.compile(r"(?<=:\d\d) [-\u2013] .*\d:\d\d( \(.*\))?$"), ""),  # a range is named by its start
    (WEEKDAY, ""),
    (re.compile(r"^(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?),? (.*\d)$"), r"\2 \1"),
    (re.compile(r"^(\D+ \d\d?) (\d\d:\d\d:\d\d) (\d{4})$"), r"\1 \3 \2"),
    (re.compile(r"^(\d+[-./]\d+[-./]\d+)[ _](\d\d?)[-.](\d\d)(?:[-.]00)?$"), r"\1 \2:\3"),
    (re.compile(r"^(\d+[-./]\d+[-./]\d+) (\d\d?) ?(?:h|uhr)?$"), r"\1 \2:00"),
)
NOT_A_TIME = "is not a date and time; write it like 2026-03-04 13:15"


def parse_stamps(
    texts: Sequence[str], zone: timezone | None = None, as_written: bool = False
) -> tuple[pd.DatetimeIndex, dict[int, str]]:
    """The stamps of one column, NaT where unreadable, and the cause for each of those by position.

    `zone` is for the stamps that name none. `as_written` drops every zone and leaves the clock times.
    """
    readings = [_readings(text) for text in _without_range_ends(texts)]
    causes = {position: reading for position, reading in enumerate(readings) if isinstance(reading, str)}
    pairs = {position: reading for position, reading in enumerate(readings) if not isinstance(reading, str)}
    order = _day_month_order(list(pairs.values()))
    stamps: dict[int, datetime] = {}
    for position, pair in pairs.items():
        stamp = pair[order] if order is not None else pair[0] if pair[0] == pair[1] else None
        if stamp is not None:
            stamps[position] = stamp.replace(tzinfo=zone) if zone and stamp.tzinfo is None else stamp
        elif order is None:
            causes[position] = (
                "could have the day or the month first, and nothing settles it; write dates as YYYY-MM-DD"
            )
        else:
            causes[position] = "has day and month in another order than the other rows; write dates as YYYY-MM-DD"
    if as_written:
        stamps = {position: stamp.replace(tzinfo=None) for position, stamp in stamps.items()}
    offsets = {stamp.utcoffset() for stamp in stamps.values()} - {None}
    if offsets:
        for position in [position for position, stamp in stamps.items() if stamp.tzinfo is None]:
            causes[position] = "has no time zone, though other rows have one; give all a zone, or none"
            del stamps[position]
    index = pd.to_datetime([stamps.get(position) for position in range(len(texts))], utc=bool(offsets)).as_unit("ns")
    if len(offsets) == 1:
        index = index.tz_convert(timezone(offsets.pop() or timedelta()))
    # Filling a spreadsheet's column by dragging leaves stamps that drift off the minute by fractions of a second.
    drifting = (index.microsecond > 0).any() and index.round("min").nunique() == index.round("s").nunique()
    return index.round("min" if drifting else "s"), causes


def zone_in_header(header: str) -> timezone | None:
    """The zone of a header such as time_utc or Time (UTC+1)."""
    named = re.search(r"(?<![a-z])(?P<zone>utc|gmt)(?![a-z]) ?(?P<offset>[-+][01]?\d(:?[0-5]\d)?)?", header.casefold())
    return _zone(named) if named else None


def _without_range_ends(texts: Sequence[str]) -> Sequence[str]:
    """In 04:00-05:00 the second time is an offset from UTC, unless it keeps a step ahead of the first."""
    ranges = [[int(part) for part in found.groups()[1:]] for text in texts if (found := CLOCK_RANGE.search(text))]
    minutes = [((end_hour - hour) * 60 + end_minute - minute) % 1440 for hour, minute, end_hour, end_minute in ranges]
    if len({tuple(parts[2:]) for parts in ranges}) < 2:
        return texts
    step, count = Counter(minutes).most_common(1)[0]
    return [CLOCK_RANGE.sub(r"\1", text) for text in texts] if step <= 60 and 2 * count > len(texts) else texts


def is_stamp(text: str) -> bool:
    """Whether a text is a date that could not as well be a quantity."""
    return not re.fullmatch(r"[-+]?\d*[.,]?\d*", text) and not isinstance(_readings(text), str)


def _day_month_order(pairs: list[tuple[datetime | None, datetime | None]]) -> int | None:
    """0 for day first, 1 for month first, None where the stamps do not say."""
    failures = [sum(pair[order] is None for pair in pairs) for order in (0, 1)]
    if any(failures):
        return int(failures[1] < failures[0])
    # Read the wrong way round, a run past midnight jumps by a month.
    runs = [sorted({stamp.replace(tzinfo=None) for stamp in reading if stamp}) for reading in zip(*pairs, strict=True)]
    unbroken = [all(after - before < timedelta(days=1) for before, after in pairwise(run)) for run in runs]
    return unbroken.index(True) if sum(unbroken) == 1 else None


def _readings(text: str) -> tuple[datetime | None, datetime | None] | str:
    """The stamp read with the day first and with the month first, or why there is none."""
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    if len(text) > LONGEST_STAMP:
        return NOT_A_TIME
    with contextlib.suppress(ValueError, OverflowError):
        if re.fullmatch(r"\d+([.,]\d+)?", text):
            stamp = _from_number(text)
        elif re.match(r"\d{4}-?\d\d-?\d\d([T ]\d\d[:\d]|$)", text) and " " not in text[11:]:
            stamp = datetime.fromisoformat(text)
        else:
            raise ValueError
        return (stamp, stamp) if stamp.year in YEARS else NOT_A_TIME
    text = text.casefold()
    for spelling, usual in REWRITES:
        text = spelling.sub(usual, text)
    clock = CLOCK.fullmatch(text)
    if clock and not clock["date"]:
        return "has no date; write it like 2026-03-04 13:15, or add a column named date"
    if clock and clock["zone"] and clock["zone"] not in ZONE_HOURS:
        return "has a time zone that is not recognised or has several meanings; give an offset such as +01:00"
    first, second = (_combine(date, clock) for date in _dates(clock["date"] if clock else text))
    return (first, second) if first or second else NOT_A_TIME


def _from_number(text: str) -> datetime:
    number = float(text.replace(",", "."))
    if 20_000 < number < 80_000:
        return SPREADSHEET_EPOCH + timedelta(minutes=round(number * 24 * 60))
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e9 <= number / per_second < 1.9e9:  # any higher and it could be a year, month, day and hour
            return datetime.fromtimestamp(number / per_second, UTC)
    if len(text) not in (8, 10, 12, 14):
        raise ValueError
    return datetime.strptime(text.ljust(14, "0"), "%Y%m%d%H%M%S")


def _dates(text: str) -> list[tuple[int, int, int] | None]:
    """Year, month and day, read with the day first and with the month first."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|[年月日]", " ", text)
    numbers, words = re.findall(r"\d+", text), re.findall(r"[^\W\d_]+", text)
    if len(words) == 1 and len(numbers) == 2 and len(words[0]) >= 3:
        months = [number for number, names in enumerate(MONTH_NAMES, 1) if f" {words[0]}" in f" {names}"]
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return [(_year(year), months[0], int(day)) if len(months) == 1 else None] * 2
    if words or len(numbers) != 3 or ":" in text or max(map(len, numbers)) > 4:
        return [None, None]
    first, second, third = map(int, numbers)
    if len(numbers[0]) == 4:
        return [(first, second, third)] * 2
    year = _year(numbers[2])
    # No country writes the month first with points.
    return [(year, second, first), (year, second, first) if "." in text else (year, first, second)]


def _year(text: str) -> int:
    return int(text) + (2000 if len(text) == 2 else 0)


def _combine(date: tuple[int, int, int] | None, clock: re.Match[str] | None) -> datetime | None:
    if date is None or date[0] not in YEARS:
        return None
    try:
        midnight = datetime(*date)
        return midnight.replace(tzinfo=_zone(clock)) + _time_of_day(clock) if clock else midnight
    except (ValueError, OverflowError):
        return None


def _time_of_day(clock: re.Match[str]) -> timedelta:
    hour, minute, second = (
        int(clock["hour"]),
        int(clock["minute"] or 0),
        float((clock["second"] or "0").replace(",", ".")),
    )
    if minute > 59 or second >= 60 or (hour, minute, second) > ((12, 59, 60) if clock["half"] else (24, 0, 0)):
        raise ValueError
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    return timedelta(hours=hour, minutes=minute, seconds=second)


def _zone(clock: re.Match[str]) -> timezone | None:
    if offset := clock["offset"]:
        digits = offset[1:].replace(":", "")
        hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
        return timezone(timedelta(hours=int(hours), minutes=int(minutes)) * (-1 if offset[0] == "-" else 1))
    return timezone(timedelta(hours=ZONE_HOURS[clock["zone"]])) if clock["zone"] else None
