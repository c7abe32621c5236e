"""Reading the time of each row of a table."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from cases.tables.clock import NO_SHIFT, ONE_DAY, Clock, Marking, find_marking, step_of
from cases.tables.clock_changes import skipped_rows
from cases.tables.columns import squash
from cases.tables.sheet import Sheet
from cases.tables.stamp_parts import StampTexts, stamp_texts
from cases.tables.stamps import parse_stamps, without_range_ends
from cases.tables.time_columns import Side, TimeColumns, find_time_columns, side_in_header
from cases.tables.values import parse_flag
from cases.tables.zones import Zone, zone_in_header
from netsim.errors import Fault, InputError

END_OF_DAY = re.compile(r"[ T_]24[:h.]?00|^\d{8}:?2400$|^24:00")
# Spellings that are read in their usual way, though a few countries mean something else by them.
ASSUMPTIONS = (
    (re.compile(r"\b[MP]ST\b"), "the zone was read as the North American one; if that is wrong, give an offset"),
    (re.compile(r"^\d\d\.\d\d\.[0-2]\d\b"), "dates were read as day.month.year; if that is wrong, write YYYY-MM-DD"),
)


def read_clock(sheet: Sheet, stamps: Side | None = None, values: Collection[int] | None = None) -> Clock:
    """`stamps` overrules what the table shows of the side of an interval that they mark.

    Rows of the hour that the clocks skip are taken out of the sheet, if they hold no number in the columns `values`,
    which are by default all but those of the time.
    """
    columns = find_time_columns(sheet)
    header, zone = sheet.label(columns.main), _zone(sheet, columns)
    place, parts = f"{sheet.source}, column {header}", stamp_texts(sheet, columns)
    date_header = f"{sheet.headers[columns.date[0]]} {sheet.legend.get(sheet.headers[columns.date[0]], '')}"
    read, causes = parse_stamps(parts.texts, None if zone.region else zone.offset, header=date_header)
    written = read.tz_localize(None)
    if str(read.tz) == "UTC" or (read.tz and zone.region and causes):
        written, own_causes = parse_stamps(parts.texts, as_written=True, header=date_header)
        if zone.region and causes:  # ENTSO-E names the zone in a cell only beside a clock change
            read, causes = written, own_causes
    late = ONE_DAY * _midnights_of_the_day_before(written)
    read, written = read + late, written + late
    marking = _marking(sheet, columns, parts, written, bool(late.any()))
    settled = marking.settled(stamps, sheet.source)
    shift = step_of(read) if settled.ends else NO_SHIFT
    sheet.notes += settled.notes
    sheet.notes += [f"{place}: {note}" for spelling, note in ASSUMPTIONS if spelling.search(parts.texts[0])]

    codes = parts.codes
    if read.tz is None and not causes:
        others = set(range(len(sheet.headers))).difference(columns.used, columns.spare)
        codes = codes[_drop_skipped_hour(sheet, read.take(codes), shift, zone, others if values is None else values)]

    def cause(row: int) -> str:
        text = parts.texts[codes[row]]
        return f"{text[:100]!r} {causes[codes[row]]}" if text else "the cell is empty"

    if read.isna()[codes[0]]:
        sheet.faults += sheet.header_doubts
    sheet.report(np.flatnonzero(read.isna()[codes]), header, cause, codes)
    offsets = (written.asi8 - read.asi8)[codes] if str(read.tz) == "UTC" else None
    return Clock(columns, header, read.take(codes), marking, shift, zone, _flags(sheet, columns.repeated), offsets)


def _zone(sheet: Sheet, columns: TimeColumns) -> Zone:
    for position in columns.used[::-1]:
        header = sheet.headers[position]
        try:
            if (zone := zone_in_header(f"{header} {sheet.legend.get(header, '')}")) != Zone():
                return zone
        except ValueError as error:
            raise InputError([Fault(sheet.source, f"column {header}", f"the header {error}")]) from None
    return Zone()


def _marking(sheet: Sheet, columns: TimeColumns, parts: StampTexts, written: pd.DatetimeIndex, late: bool) -> Marking:
    header = sheet.headers[columns.main]
    place = f"{sheet.source}, column {sheet.label(columns.main)}"
    if parts.counted:
        note = f"{place}: the day's intervals are counted from 1, so the first was read as starting at midnight"
        return Marking(beyond_doubt=True, notes=(note,))
    if sheet.of_intervals or list(without_range_ends(parts.texts[:100])) != parts.texts[:100]:
        return Marking(beyond_doubt=True)
    side = side_in_header(header) or side_in_header(sheet.legend.get(header, ""))
    # As in End date, Time. A settlement date beside a clock time is only the trading day.
    if side is None and squash(dates := sheet.headers[columns.date[0]]) != "settlementdate":
        side = side_in_header(dates)
    return find_marking(place, side, written, late or any(map(END_OF_DAY.search, parts.texts)))


def _midnights_of_the_day_before(written: pd.DatetimeIndex) -> np.ndarray:
    """Marks a 00:00 that closes its date, as meters write 24:00. Sorting would move it to the start of the day."""
    steps = written[1:] - written[:-1]
    late = np.append(False, (written[1:] == written[:-1].normalize()) & (steps == step_of(written) - ONE_DAY))
    mended = written + ONE_DAY * late
    # Two rows could as well be in falling order, and the clocks go back by an hour at most.
    in_order = len(written) > 2 and (mended[1:] - mended[:-1] >= -pd.Timedelta(hours=1)).all()
    return np.asarray(late & in_order)


def _drop_skipped_hour(
    sheet: Sheet, stamps: pd.DatetimeIndex, shift: pd.Timedelta, zone: Zone, values: Collection[int]
) -> np.ndarray:
    """Marks the rows that stay."""
    empty = np.ones(len(stamps), bool)
    for cells in (sheet.cells[position] for position in values):
        if empty.any():
            digits = np.strings.isdecimal(np.strings.lstrip(cells.texts, "+-.,('\u2212\u2013").astype("U1"))
            empty &= ~digits[cells.codes]
    skipped = skipped_rows(stamps, shift, zone, empty) if empty.any() else empty
    if skipped.any():
        cause = "was left out: it is empty, and stands for the hour that the clocks skip"
        sheet.notes.append(f"{sheet.source}: row {sheet.rows[skipped][0]} {cause}")
        sheet.keep_rows(~skipped)
    return ~skipped


def _flags(sheet: Sheet, position: int | None) -> np.ndarray | None:
    if position is None:
        return None
    cells = sheet.cells[position]
    return np.array([bool(parse_flag(text)) for text in cells.texts])[cells.codes]
