"""Reading dates and times in their usual spellings."""

import contextlib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone
from itertools import pairwise

import pandas as pd

from cases.tables.zones import OFFSET, UNKNOWN_ZONE, ZONE_HOURS, named_offset, parse_offset

MONTH_NAMES = (
    "january januar janvier enero", "february februar février febrero", "march märz mrz mars marzo",
    "april avril abril", "may mai mayo", "june juni juin junio", "july juli juillet julio", "august août agosto",
    "september septembre septiembre", "october oktober octobre octubre", "november novembre noviembre",
    "december dezember décembre diciembre",
)  # fmt: skip
SPREADSHEET_EPOCH = datetime(1899, 12, 30)
LONGEST_STAMP = 100
YEARS = range(1900, 2200)
PLAIN = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:[0-5]\d(:[0-5]\d)?", re.ASCII)
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
CLOCK = re.compile(
    r"(?P<date>.*?)(?:[ ,_]+|(?<=\d)t|^)(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?|uhr)? ?\(?(?P<zone>[a-z][a-z/_]*)?\)? ?"
    rf"(?P<offset>{OFFSET})?\)?(?:\[.*\])?"
)
CLOCK_RANGE = re.compile(r"(?<![\d:])((\d\d?):(\d\d))[-\u2013](\d\d?):(\d\d)$")
SPACED_RANGE = re.compile(
    r"(:\d\d(?: ?[ap]m)?(?: \(\w+\))?)\s+(?:[-\u2013]|to)\s+.*\d:\d\d(?: ?[ap]m)?(?: \(.*\))?$", re.IGNORECASE
)
# Rarer spellings, each rewritten as a date and then a clock time with a colon.
REWRITES = (
    (re.compile("\u2212"), "-"),
    (re.compile(r"(?<=:00)( dst|\*)$"), ""),  # ERCOT's mark on a repeated hour, which the order of rows shows too
    (re.compile(r"^(\d{4})(\d\d)(\d\d)[:_ ](\d\d?):?(\d\d)\b"), r"\1-\2-\3 \4:\5"),
    (re.compile(r"([-+]\d\d:?\d\d) [a-z]{3,4}$"), r"\1"),
    (WEEKDAY, ""),
    (re.compile(r"^(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?),? (.*\d)$"), r"\2 \1"),
    (re.compile(r"^(\D+ \d\d?) (\d\d:\d\d:\d\d) (\d{4})$"), r"\1 \3 \2"),
    (re.compile(r"^(\d+[-./]\d+[-./]\d+)[ _](\d\d?)[-.](\d\d)(?:[-.]00)?$"), r"\1 \2:\3"),
    (re.compile(r"^(\d+[-./]\d+[-./]\d+) (\d\d?) ?(?:h|uhr)?$"), r"\1 \2:00"),
)
NOT_A_TIME = "is not a date and time; write it like 2026-03-04 13:15"
# How a header states each order: day first, month first, year first.
FORMATS = tuple(
    re.compile(rf"(?<![a-z]){first}+[-./ ]{second}+[-./ ]{third}+(?![a-z])", re.IGNORECASE)
    for first, second, third in (("[dt]", "m", "[yj]"), ("m", "d", "y"), ("[yj]", "m", "[dt]"))
)
YEAR_FIRST = 2

Readings = tuple[datetime | None, ...]


def parse_stamps(
    texts: Sequence[str], zone: timezone | None = None, as_written: bool = False, header: str = ""
) -> tuple[pd.DatetimeIndex, dict[int, str]]:
    """The stamps of one column, NaT where unreadable, and the cause for each of those by position.

    `zone` is for the stamps that name none. `as_written` drops every zone and leaves the clock times.
    A format in the `header`, such as MM/DD/YYYY, settles the order of a date's parts.
    """
    # The usual spelling, which leaves nothing to settle, is read a whole column at a time.
    if zone is None and all(map(PLAIN.fullmatch, texts)):
        index = pd.to_datetime(texts, format="ISO8601", errors="coerce").as_unit("ns")
        if index.year.isin(YEARS).all():
            return index, {}
    readings = [_readings(text) for text in _with_eastern_time(without_range_ends(texts))]
    causes = {position: reading for position, reading in enumerate(readings) if isinstance(reading, str)}
    dated = {position: reading for position, reading in enumerate(readings) if not isinstance(reading, str)}
    orders = _possible_orders(list(dated.values()), header)
    stamps: dict[int, datetime] = {}
    for position, reading in dated.items():
        stamp = reading[orders[0]]
        if any(reading[order] != stamp for order in orders[1:]):
            doubt = "the year first or last" if YEAR_FIRST in orders else "the day or the month first"
            causes[position] = f"could have {doubt}, and nothing settles it; write dates as YYYY-MM-DD"
        elif stamp is None:
            causes[position] = "has day and month in another order than the other rows; write dates as YYYY-MM-DD"
        else:
            stamps[position] = stamp.replace(tzinfo=zone) if zone and stamp.tzinfo is None else stamp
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


def without_range_ends(texts: Sequence[str]) -> Sequence[str]:
    """A range is named by its start.

    In 04:00-05:00 the second time is an offset from UTC, unless it keeps a step ahead of the first.
    """
    texts = [SPACED_RANGE.sub(r"\1", text) if len(text) <= LONGEST_STAMP else text for text in texts]
    ranges = [[int(part) for part in found.groups()[1:]] for text in texts if (found := CLOCK_RANGE.search(text))]
    minutes = [((end_hour - hour) * 60 + end_minute - minute) % 1440 for hour, minute, end_hour, end_minute in ranges]
    if len({tuple(parts[2:]) for parts in ranges}) < 2:
        return texts
    step, count = Counter(minutes).most_common(1)[0]
    return [CLOCK_RANGE.sub(r"\1", text) for text in texts] if step <= 60 and 2 * count > len(texts) else texts


def _with_eastern_time(texts: Sequence[str]) -> Sequence[str]:
    """EST is Australian too, but beside EDT it is the American one."""
    return [re.sub(r"\bEST\b", "UTC-5", text) for text in texts] if any("EDT" in text for text in texts) else texts


def is_stamp(text: str, numbers_too: bool = False) -> bool:
    """Whether a text is meant as a date. One that could as well be a quantity counts only with `numbers_too`."""
    if not numbers_too and re.fullmatch(r"[-+]?\d*[.,]?\d*", text):
        return False
    reading = _readings(without_range_ends([text])[0])
    return not isinstance(reading, str) or reading.startswith(UNKNOWN_ZONE)


def _possible_orders(readings: list[Readings], header: str) -> list[int]:
    """The orders of day, month and year that the stamps leave open."""
    failures = [sum(reading[order] is None for reading in readings) for order in range(len(FORMATS))]
    orders = [order for order, count in enumerate(failures) if count == min(failures)]
    if stated := [order for order in orders if FORMATS[order].search(header)]:
        return stated[:1]
    if all(reading[order] == reading[orders[0]] for reading in readings for order in orders[1:]):
        return orders[:1]
    if min(failures):
        return orders[:1]
    runs = {order: sorted({s.replace(tzinfo=None) for r in readings if (s := r[order])}) for order in orders}
    jumps = {order: [after - before for before, after in pairwise(run)] for order, run in runs.items()}
    # Read the wrong way round, a run past midnight jumps by a month or a year.
    if unbroken := [order for order in orders if all(jump < timedelta(days=1) for jump in jumps[order])]:
        return unbroken
    return [order for order in orders if max(jumps[order]) < timedelta(days=364)] or orders


def _readings(text: str) -> Readings | str:
    """The stamp read in each order of `FORMATS`, or why there is none."""
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    if len(text) > LONGEST_STAMP:
        return NOT_A_TIME
    with contextlib.suppress(ValueError, OverflowError):
        if re.fullmatch(r"\d+([.,]\d+)?", text):
            stamp = _from_number(text)
        elif re.match(r"\d{4}-?\d\d-?\d\d([T ]\d\d[:\d]|$)", text) and not re.search("[ |;]", text[11:]):
            stamp = datetime.fromisoformat(text)
        else:
            raise ValueError
        return (stamp,) * len(FORMATS) if stamp.year in YEARS else NOT_A_TIME
    text = text.casefold()
    for spelling, usual in REWRITES:
        text = spelling.sub(usual, text)
    clock = CLOCK.fullmatch(text)
    if clock and not clock["date"]:
        return "has no date; write it like 2026-03-04 13:15, or add a column named date"
    if clock and clock["zone"] and clock["zone"] not in ZONE_HOURS:
        return f"{UNKNOWN_ZONE} +01:00" if any(_dates(clock["date"])) else NOT_A_TIME
    dates = _dates(clock["date"] if clock else text)
    stamps = {date: _combine(date, clock) for date in set(dates)}
    return tuple(stamps[date] for date in dates) if any(stamps.values()) else NOT_A_TIME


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
    """Year, month and day, read in each order of `FORMATS`."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|[年月日]", " ", text)
    numbers, words = re.findall(r"\d+", text), re.findall(r"[^\W\d_]+", text)
    if len(words) == 1 and len(numbers) == 2 and len(words[0]) >= 3:
        months = [number for number, names in enumerate(MONTH_NAMES, 1) if f" {words[0]}" in f" {names}"]
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return [(_year(year), months[0], int(day)) if len(months) == 1 else None] * 3
    if words or len(numbers) != 3 or ":" in text or max(map(len, numbers)) > 4:
        return [None] * 3
    first, second, third = map(int, numbers)
    if len(numbers[0]) == 4:
        return [(first, second, third)] * 3
    year = _year(numbers[2])
    if "." in text:  # with points, the day comes first
        return [(year, second, first), (year, second, first), None]
    two_digits = all(len(number) == 2 for number in numbers)
    return [(year, second, first), (year, first, second), (_year(numbers[0]), second, third) if two_digits else None]


def _year(text: str) -> int:
    return int(text) + (0 if len(text) != 2 else 2000 if int(text) < 70 else 1900)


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
    if clock["offset"]:
        return parse_offset(clock["offset"])
    return named_offset(clock["zone"]) if clock["zone"] else None
