"""When each row of a table stops to hold, by its duration, its end time, or the range in its time cell."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from cases.tables.clock import ONE_DAY, Clock
from cases.tables.columns import Column
from cases.tables.sheet import Sheet
from cases.tables.stamp_parts import stamp_texts
from cases.tables.stamps import parse_stamps, without_range_ends
from cases.tables.table import Table
from cases.tables.time_columns import CLOCK_TIME, TimeColumns, find_time_columns, side_in_header
from cases.tables.zones import zone_in_header

SECONDS_IN = {"seconds": 1, "minutes": 60, "hours": 3600}
SHORT_FORMS = {"seconds": ("s", "sec"), "minutes": ("min",), "hours": ("h",)}
# Far above any real record, and far below what a time stamp can hold.
LONGEST_SECONDS = 10**9
DURATIONS = {
    Column(
        f"duration_{unit}",
        "number",
        default=None,
        above=0,
        maximum=LONGEST_SECONDS / seconds,
        aliases=tuple(f"duration_{short}" for short in SHORT_FORMS[unit]),
        sign="a duration may be in duration_seconds, duration_minutes or duration_hours",
    ): seconds
    for unit, seconds in SECONDS_IN.items()
}
HAS_TIME_OF_DAY = re.compile(r"\d[:h]\d\d|\d ?[ap]\.?m|^\d{10}|^\d{5}([.,]|$)", re.IGNORECASE)
RANGE_MARK = re.compile(r"^\s*([-\u2013]|to)\s*", re.IGNORECASE)


def peek_time_columns(sheet: Sheet) -> TimeColumns:
    """Before `read_clock`, which reports their faults."""
    return find_time_columns(replace(sheet, faults=[]))


def end_columns(sheet: Sheet, columns: TimeColumns) -> list[int]:
    """The columns that give each row's end beside its start: one, or a date and a clock time."""
    if side_in_header(sheet.headers[columns.main]) == "end":
        return []
    ends = [position for position in columns.spare if side_in_header(sheet.headers[position]) == "end"]
    clocks = [position for position in ends if CLOCK_TIME.match(sheet.cells[position].text(0))]
    dates = [position for position in ends if not HAS_TIME_OF_DAY.search(sheet.cells[position].text(0))]
    if clocks and dates and dates[0] != clocks[0]:
        return [dates[0], clocks[0]]
    return [position for position in ends if position not in dates][:1] or ends[:1]


def states_lengths(table: Table, clock: Clock) -> bool:
    return any(column.name in table.headers for column in DURATIONS) or bool(_end_texts(table.sheet, clock))


def stated_lengths(table: Table, clock: Clock, starts: pd.DatetimeIndex) -> pd.TimedeltaIndex:
    """How long each row holds. Faults are left in the table's sheet."""
    sheet = table.sheet
    lengths = {
        table.headers[column.name]: pd.to_timedelta(np.round(table.frame[column.name].to_numpy() * seconds), "s")
        for column, seconds in DURATIONS.items()
        if column.name in table.headers
    }
    for header, texts in _end_texts(sheet, clock).items():
        lengths[header] = _ends(sheet, header, texts, clock, starts) - starts
    first_header, first = next(iter(lengths.items()))
    for header, length in lengths.items():
        table.report(length <= pd.Timedelta(0), header, "the record must end after it starts")
        differs = (length != first) & length.notna() & first.notna()
        table.report(differs, header, f"this ends the record at another time than {first_header} does; delete one")
    return first


def _end_texts(sheet: Sheet, clock: Clock) -> dict[str, np.ndarray]:
    """Each row's end as it is written, by the header of the column that gives it."""
    found = {}
    if positions := end_columns(sheet, clock.columns):
        ends = stamp_texts(sheet, TimeColumns((positions[0],), positions[1] if positions[1:] else None))
        found[sheet.label(positions[-1])] = np.array(ends.texts, object)[ends.codes]
    stamps = stamp_texts(sheet, clock.columns)
    pairs = zip(stamps.texts, without_range_ends(stamps.texts), strict=True)
    range_ends = [RANGE_MARK.sub("", whole.removeprefix(start)) for whole, start in pairs]
    if any(range_ends):
        found[clock.header] = np.array(range_ends, object)[stamps.codes]
    return found


def _ends(sheet: Sheet, header: str, texts: np.ndarray, clock: Clock, starts: pd.DatetimeIndex) -> pd.DatetimeIndex:
    codes, distinct = pd.factorize(texts)
    undated = all(CLOCK_TIME.match(text) for text in distinct if text)
    written = [f"2000-01-01 {text}" if undated and text else text for text in distinct]
    try:
        zone = zone_in_header(header)
    except ValueError as error:
        sheet.report_column(sheet.headers.index(header), f"the header {error}")
        return starts.where(np.zeros(len(starts), bool))
    read, causes = parse_stamps(written, None if zone.region else zone.offset, header=f"{header} {clock.header}")
    causes |= {code: "has no time of day" for code, text in enumerate(written) if not HAS_TIME_OF_DAY.search(text)}
    if (read.tz or zone.region) and starts.tz is None:
        causes = dict.fromkeys(range(len(distinct)), "has a time zone, but the start has none; give both one")
    if causes:

        def cause(row: int) -> str:
            return f"{texts[row][:100]!r} {causes[codes[row]]}" if texts[row] else "the record has no end"

        sheet.report(np.flatnonzero(np.isin(codes, list(causes))), header, cause, codes)
        return starts.where(np.zeros(len(starts), bool))
    ends = _as_exclusive(read).take(codes)
    if ends.tz is not None and not undated:
        return ends.tz_convert(starts.tz)
    local_starts = starts.tz_convert(ends.tz or zone.region) if ends.tz or zone.region else _as_written(starts, clock)
    wall = ends.tz_localize(None)
    if undated:
        wall = local_starts.tz_localize(None).normalize() + (wall - wall.normalize())
        wall += ONE_DAY * (wall <= local_starts.tz_localize(None))
    if local_starts.tz is None:
        return starts + (wall - local_starts)
    # Of an hour that the clocks repeat, the end is the first that follows the start.
    summer, winter = (
        wall.tz_localize(local_starts.tz, np.full(len(wall), on), "shift_forward") for on in (True, False)
    )
    return summer.where(summer > starts, winter).tz_convert(starts.tz)


def _as_written(starts: pd.DatetimeIndex, clock: Clock) -> pd.DatetimeIndex:
    """Stamps of several offsets are held in UTC, but an end with no offset is on the clock of its start."""
    return starts if clock.utc_offsets is None else starts.tz_localize(None) + pd.to_timedelta(clock.utc_offsets)


def _as_exclusive(ends: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Ends such as 12:29:59 or 12:29 name the last second or minute that a record includes."""
    if (ends.second == 59).all():
        return ends + pd.Timedelta(seconds=1)
    if ((ends.second == 0) & (ends.minute % 5 == 4)).all():
        return ends + pd.Timedelta(minutes=1)
    return ends
