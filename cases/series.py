"""Tables of quantities that vary in time: profiles, prices and scale factors."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cases.tables import Column, TableSource
from cases.tables.clock import Marking, step_of
from cases.tables.columns import header_words
from cases.tables.intervals import place_rows
from cases.tables.legends import read_unit_columns
from cases.tables.matching import is_filler
from cases.tables.numbers import decimal_marks, scan_numbers
from cases.tables.sheet import Sheet, input_error
from cases.tables.sources import open_sheet
from cases.tables.time_columns import Side
from cases.tables.times import read_clock
from cases.tables.units import Unit, unit_in_header
from cases.tables.values import read_numbers
from netsim.errors import Fault, InputError

TIME = Column("time", "time")
UNUSABLE, CLOCK_OFFSETS, LEGEND, MARKINGS = "unusable", "clock_offsets", "legend", "markings"
# A column such as roof_w that stays below this is a profile that faces west, and is not in watts.
LARGEST_FACTOR = 1.5


@dataclass(frozen=True, eq=False)
class _Unusable:
    """A column with faults. Its `values`, NaN where faulty, may still serve for a day that has none."""

    faults: list[Fault]
    values: pd.Series | None

    def __deepcopy__(self, memo: Any) -> "_Unusable":
        return self  # pandas copies a frame's attrs at every step


def read_series(
    source: TableSource, name: str = "series", stretches: bool = False, stamps: Side | None = None
) -> pd.DataFrame:
    """Floats as they stand, on an evenly spaced index of starts named "time". Warnings are in `attrs["notes"]`.

    A column with text or a blank in it is left out, since nobody may need it. `find_column` raises its faults.
    With `stretches`, whole days may be missing. `stamps` says which end of its interval a stamp marks.
    """
    sheet = open_sheet(source, [TIME], name)
    clock = read_clock(sheet, stamps)
    times, positions = place_rows(sheet, clock, stretches=stretches)
    others = sorted(set(range(len(sheet.headers))).difference(clock.columns.used))
    for position in others:
        if not sheet.headers[position] and not is_filler(sheet, position) and position not in clock.columns.spare:
            sheet.report_column(position, "there are values but no header; name the column or delete it")
    columns, faults = _read_columns(sheet, [position for position in others if sheet.headers[position]])
    if sheet.faults:
        numeric = {sheet.headers[position] for position in others if sheet.holds_numbers(position)}
        raise input_error([*sheet.faults, *(fault for key in faults if key in numeric for fault in faults[key])])
    order = np.argsort(positions)
    series = pd.DataFrame({key: values[order] for key, values in columns.items() if key not in faults}, index=times)
    unusable = {
        key: _Unusable(found, pd.Series(columns[key][order], times, name=key) if key in columns else None)
        for key, found in faults.items()
    }
    markings = (clock.marking, clock.marking.settled(stamps, sheet.source))
    series.attrs = {"notes": tuple(sheet.notes), UNUSABLE: unusable, LEGEND: sheet.legend, MARKINGS: markings}
    if clock.utc_offsets is not None:
        # Stamps whose offset changes are held in UTC, but their days still begin at local midnight.
        offsets = clock.utc_offsets[order]
        changes = [0, *np.flatnonzero(np.diff(offsets)) + 1]
        series.attrs[CLOCK_OFFSETS] = tuple((int(times.asi8[at]), int(offsets[at])) for at in changes)
    return series


def restamp(series: pd.DataFrame, stamps: Side | None, source: str) -> pd.DataFrame:
    """The series as `read_series` would have given it with these `stamps`."""
    shown, applied = series.attrs.get(MARKINGS, (Marking(), Marking()))
    wanted = shown.settled(stamps, source)
    if wanted.ends == applied.ends and len(wanted.notes) == len(applied.notes):
        return series
    shift = step_of(series.index) * (applied.ends - wanted.ends)
    moved = series.set_axis(series.index + shift)
    moved.attrs = series.attrs | {
        "notes": (*(note for note in series.attrs.get("notes", ()) if note not in applied.notes), *wanted.notes),
        MARKINGS: (shown, wanted),
        UNUSABLE: {
            key: column if column.values is None else replace(column, values=column.values.shift(freq=shift))
            for key, column in series.attrs.get(UNUSABLE, {}).items()
        },
    }
    if CLOCK_OFFSETS in series.attrs:
        moved.attrs[CLOCK_OFFSETS] = tuple((at + shift.value, offset) for at, offset in series.attrs[CLOCK_OFFSETS])
    return moved


def local_clock(series: pd.DataFrame) -> pd.DatetimeIndex:
    """The stamps as they were written, without a zone."""
    clock = series.index.tz_localize(None)
    if CLOCK_OFFSETS not in series.attrs:
        return clock
    since_ns, offset_ns = np.array(series.attrs[CLOCK_OFFSETS]).T
    return clock + pd.to_timedelta(offset_ns[np.searchsorted(since_ns, clock.asi8, "right") - 1])


def find_column(series: pd.DataFrame, name: str) -> pd.Series | None:
    """The column of that name, whatever its case, spacing and (unit). Raises `InputError` if its cells are faulty."""
    unusable = series.attrs.get(UNUSABLE, {})
    headers = [*series.columns, *unusable]
    matches = [name] if name in headers else [header for header in headers if _key(header) == _key(name)]
    if not matches and name[:1].isalpha():
        matches = [header for header in headers if _key(str(header).replace("[", "(").rpartition("(")[0]) == _key(name)]
    if len(matches) > 1:
        raise InputError(f"{name!r} could be any of the series columns {', '.join(matches)}; spell it exactly")
    if not matches:
        return None
    if faulty := unusable.get(matches[0]):
        column = None if faulty.values is None else faulty.values.reindex(series.index, method="ffill")
        if column is None or column.hasnans:
            raise InputError(faulty.faults)
        return column
    column = series[matches[0]].copy()
    column.attrs = {}
    return column


def column_unit(series: pd.DataFrame, column: pd.Series) -> Unit | None:
    """The unit in a column's header, or else in the table's legend."""
    header = str(column.name)
    unit = unit_in_header(header) or unit_in_header(series.attrs.get(LEGEND, {}).get(header, ""))
    if unit and unit.name == "W" and header[-2:].casefold() in ("_w", " w", "-w"):
        return unit if column.abs().max() > LARGEST_FACTOR or "p" in _key(header) or "power" in _key(header) else None
    return unit


def _key(header: str) -> list[str]:
    return header_words(str(header))


def _read_columns(sheet: Sheet, positions: list[int]) -> tuple[dict[str, np.ndarray], dict[str, list[Fault]]]:
    """The values of each column that has any, NaN where faulty, and the faults."""
    scans = [scan_numbers(sheet.cells[position].texts) for position in positions]
    marks, counts, units = decimal_marks(scans), Counter(sheet.headers), read_unit_columns(sheet)
    columns, faults = {}, {}
    for position, scan in zip(positions, scans, strict=True):
        header, own = sheet.headers[position], replace(sheet, faults=[])
        values = read_numbers(own, position, Column("value", "number"), scan, marks)
        stated = units.get(position, [])
        if counts[header] > 1:
            own.report_column(position, "the column is there twice; delete or rename one")
        elif len(stated) > 1:
            own.report_column(position, f"the rows are in several units ({', '.join(stated[:3])}); give all in one")
        elif not np.isnan(values).all():
            columns[header] = values
            if stated:
                sheet.legend[header] = f"({stated[0]})"
        if own.faults:
            faults[header] = own.faults
    return columns, faults
