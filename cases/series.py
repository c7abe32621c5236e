"""Tables of quantities that vary in time: profiles, prices and scale factors."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cases.tables import Column, TableSource
from cases.tables.columns import header_words
from cases.tables.intervals import place_rows
from cases.tables.matching import is_filler
from cases.tables.numbers import decimal_marks, scan_numbers
from cases.tables.sheet import Sheet, input_error
from cases.tables.sources import open_sheet
from cases.tables.times import read_times, require_time_columns
from cases.tables.values import read_numbers
from netsim.errors import Fault, InputError

TIME = Column("time", "time")
UNUSABLE, CLOCK_OFFSETS = "unusable", "clock_offsets"


def read_series(source: TableSource, name: str = "series", stretches: bool = False) -> pd.DataFrame:
    """Floats on an evenly spaced index named "time". Warnings for the user are in `attrs["notes"]`.

    A column with text or a blank in it is left out, since nobody may need it. `find_column` raises its faults.
    With `stretches`, whole days may be missing.
    """
    sheet = open_sheet(source, [TIME], name)
    time_columns = require_time_columns(sheet, TIME)
    stamps = read_times(sheet, time_columns)
    times, positions = place_rows(sheet, sheet.label(time_columns[-1]), stamps, stretches=stretches)
    others = [position for position in range(len(sheet.headers)) if position not in time_columns]
    for position in others:
        if not sheet.headers[position] and not is_filler(sheet, position):
            sheet.report_column(position, "there are values but no header; name the column or delete it")
    columns, unusable = _read_columns(sheet, [position for position in others if sheet.headers[position]])
    if sheet.faults:
        numeric = {sheet.headers[position] for position in others if sheet.holds_numbers(position)}
        raise input_error([*sheet.faults, *(fault for key in unusable if key in numeric for fault in unusable[key])])
    order = np.argsort(positions)
    series = pd.DataFrame({header: values[order] for header, values in columns.items()}, index=times)
    series.attrs = {"notes": tuple(sheet.notes), UNUSABLE: unusable}
    if str(times.tz) == "UTC":
        # Stamps whose offset changes are held in UTC, but their days still begin at local midnight.
        offsets = read_times(sheet, time_columns, as_written=True).asi8[order] - times.asi8
        changes = [0, *np.flatnonzero(np.diff(offsets)) + 1]
        series.attrs[CLOCK_OFFSETS] = tuple((int(times.asi8[at]), int(offsets[at])) for at in changes)
    return series


def local_clock(series: pd.DataFrame) -> pd.DatetimeIndex:
    """The stamps as they were written, without a zone."""
    clock = series.index.tz_localize(None)
    if CLOCK_OFFSETS not in series.attrs:
        return clock
    since_ns, offset_ns = np.array(series.attrs[CLOCK_OFFSETS]).T
    return clock + pd.to_timedelta(offset_ns[np.searchsorted(since_ns, clock.asi8, "right") - 1])


def find_column(series: pd.DataFrame, name: str) -> pd.Series | None:
    """The column of that name, whatever its case and spacing. Raises `InputError` if its cells were faulty."""
    unusable = series.attrs.get(UNUSABLE, {})
    headers = [*series.columns, *unusable]
    matches = [name] if name in headers else [header for header in headers if _key(header) == _key(name)]
    if len(matches) > 1:
        raise InputError(f"{name!r} could be any of the series columns {', '.join(matches)}; spell it exactly")
    if not matches:
        return None
    if matches[0] in unusable:
        raise InputError(unusable[matches[0]])
    column = series[matches[0]].copy()
    column.attrs = {}
    return column


def _key(header: str) -> list[str]:
    return header_words(str(header))


def _read_columns(sheet: Sheet, positions: list[int]) -> tuple[dict[str, np.ndarray], dict[str, list[Fault]]]:
    scans = [scan_numbers(sheet.cells[position].texts) for position in positions]
    marks = decimal_marks(scans)
    columns, unusable = {}, {}
    for position, scan in zip(positions, scans, strict=True):
        header, own = sheet.headers[position], replace(sheet, faults=[])
        values = read_numbers(own, position, Column("value", "number"), scan, marks)
        if sheet.headers.count(header) > 1:
            own.report_column(position, "the column is there twice; delete or rename one")
        if own.faults:
            unusable[header] = own.faults
        else:
            columns[header] = values
    return columns, unusable
