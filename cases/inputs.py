"""One reading of a case: its tables and values, with every fault and note gathered along the way."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cases.conversions import for_key
from cases.days import Ranges, choose_days, describe_days, rows_of, split_days
from cases.documents import locate
from cases.keys import key_fault, suggest
from cases.series import HEADER_ROW, LOST, cut_to, find_header, headers_of, read_series, time_faults, with_units
from cases.tables import Column, Table
from cases.tables.buses import BusFinder
from cases.tables.sheet import Sheet, input_error
from cases.tables.sources import open_sheet
from cases.tables.table import parse_table
from cases.tables.time_columns import Side
from cases.tables.unread_text import unread_remarks
from cases.varying import Series
from netsim.errors import Fault, InputError
from netsim.feeder import Feeder
from netsim.inverters import Inverter
from netsim.wording import some

if TYPE_CHECKING:
    from cases.taken_elements import TakenElements


@dataclass(eq=False)
class Inputs:
    """A faulty value reads as NaN and a faulty table as None, so that reading can go on and find the other faults.

    `kept` maps the dotted key of each file or table that was read to a private copy that can take its place.
    `series` is the chosen days of `whole_series`, or all of it. `network` is the feeder with its band and ratings,
    `taken` are the participants made of its elements, and `reactive_mvar` what participants inject with their demand.
    `inverters` are those of the participants, by name.
    With `only_days`, each table of times is cut to those as it is read. `day` is the one that the case will choose,
    unless a command has asked for `days`.
    `unjudged` has phrases for the headline, on what the tables of times hold and their reader did not apply.
    """

    source: str
    folder: Path
    series: Series = field(default_factory=Series.absent)
    whole_series: Series = field(default_factory=Series.absent)
    renewable_scale: float = 1.0
    has_renewables: bool = False
    stamps: Side | None = None
    day_start_hour: float | None = None
    day: datetime.date | None = None
    days: Ranges | None = None
    only_days: Ranges | None = None
    network: Feeder | None = None
    taken: "TakenElements | None" = None
    reactive_mvar: list[pd.DataFrame] = field(default_factory=list)
    inverters: dict[str, Inverter] = field(default_factory=dict)
    kept: dict[str, Any] = field(default_factory=dict)
    unjudged: list[str] = field(default_factory=list)
    _faults: list[Fault] = field(default_factory=list)
    _notes: list[str] = field(default_factory=list)
    _sheets: list[Sheet] = field(default_factory=list)
    _series_failed: bool = False

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self._notes, *(note for sheet in self._sheets for note in sheet.notes)]))

    def note(self, *notes: str) -> None:
        self._notes += notes

    def report(self, key: str, cause: str) -> None:
        self._faults.append(key_fault(self.source, key, cause))

    @property
    def not_judged(self) -> list[str]:
        return [*self.unjudged, *(phrase for sheet in self._sheets for phrase in unread_remarks(sheet))]

    def failure(self) -> InputError | None:
        faults = dict.fromkeys([*self._faults, *(fault for sheet in self._sheets for fault in sheet.faults)])
        return input_error(faults) if faults else None

    @contextmanager
    def gathering(self, key: str) -> Iterator[None]:
        """Record a reader's error. One that names no place of its own is placed at `key`."""
        try:
            yield
        except InputError as error:
            cause = str(error).removeprefix(f"{self.source}, {key}: ")
            self._faults += error.faults or [key_fault(self.source, key, cause)]
        except OSError as error:
            self.report(key, f"the file cannot be read ({error.strerror or error})")

    def located(self, key: str, given: Any) -> tuple[Any, str]:
        """A table as the readers take it, and their name for it: of its worksheet in a file, else in messages."""
        if isinstance(given, str | PathLike):
            return locate(given, self.folder), key.rpartition(".")[2]
        return given, f"{self.source}, {key}"

    def read_series(
        self,
        given: Any,
        stamps: Side | None = None,
        header_row: int | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self.stamps = stamps
        if given is None:
            if header_row or units:
                self.report("header_row" if header_row else "units", "this is for the case's series, and there is none")
            return
        self._series_failed = True
        with self.gathering("series"):
            series = self.timed("series", given, header_row)
            self.kept["series"] = self.series = self.whole_series = self._with_units(series, units or {})
            self.note(*self.series.frame.attrs.get("notes", ()))
            self._series_failed = False

    def timed(self, key: str, given: Any, header_row: int | None = None) -> Series:
        """A table with a column of times. Its flaws are faults only on the days that are used."""
        if not isinstance(given, Series):
            table, name = self.located(key, given)
            source = str(table) if isinstance(table, Path) else f"the {key.rpartition('.')[2]}"
            frame = read_series(
                table,
                name,
                stretches=True,
                stamps=self.stamps,
                header_row=header_row,
                with_flaws=True,
                days=self.dates_used(),
            )
            given = Series(frame, source)
        elif header_row not in (None, given.frame.attrs.get(HEADER_ROW)):
            self.report("header_row", f"{given.source} has been read already; give {key} again with it")
        given = given.stamped(self.stamps)
        if self.only_days is not None:
            days = choose_days(split_days(given, self.day_start_hour), self.only_days, str(given.source))
            given = replace(given, frame=cut_to(given.frame, rows_of(days), str(given.source)))
        elif self.day is None or self.day_start_hour:
            # A calendar day that is chosen is either there or refused, whatever other days the file lacks.
            self.unjudged += given.frame.attrs.get(LOST, ())
        self.kept[key] = given
        return given

    def dates_used(self) -> Ranges:
        """Empty where all are. A day that starts after midnight ends on the next date."""
        ranges = self.days or self.only_days or ([(self.day, self.day)] if self.day else [])
        spill = datetime.timedelta(days=bool(self.day_start_hour))
        return [(first, min(last, datetime.date.max - spill) + spill) for first, last in ranges]

    def _with_units(self, series: Series, units: Mapping[str, str]) -> Series:
        by_header = {}
        for name, unit in units.items():
            if (header := find_header(series.frame, name)) is None:
                hint = suggest(name, headers_of(series.frame), "columns")
                self.report("units", f"{name!r} is not a column of {series.source}; {hint}")
            else:
                by_header[header] = unit
        return replace(series, frame=with_units(series.frame, by_header))

    def default_series(self, intervals: Series) -> None:
        if self.series.source is None and not self._series_failed:
            self.series = self.whole_series = intervals

    def cut_series(self) -> None:
        """Keep the days that were chosen, or with none the whole series. Its flaws are faults from here on."""
        if self._series_failed:
            return
        whole = self.whole_series
        if self.days is not None:
            days = choose_days(split_days(whole, self.day_start_hour), self.days, "the case")
            self.series = Series(whole.frame.iloc[rows_of(days)], whole.source)
        elif (date := self.day) is not None:
            days = split_days(whole, self.day_start_hour)
            if not (day := next((day for day in days if day.date == date), None)):
                lost = "".join(f", without {phrase}" for phrase in whole.frame.attrs.get(LOST, ()))
                self.report("day", f"the series has no day {date}; it covers {describe_days(days)}{lost}")
                self._series_failed = True
                return
            self.series = whole.between(whole.frame.index[day.first], day.hours)
        self._faults += time_faults(self.series.frame)

    def over_whole_series(self) -> "Inputs":
        """For a second look at what was read already: its faults and notes are dropped."""
        return Inputs(self.source, self.folder, self.whole_series, self.whole_series)

    def resolve(self, key: str, value: float | str, *, signed: bool) -> np.ndarray:
        """As `Series.resolve`, but NaN where the fault is the series' own, and so is reported already."""
        if not (self._series_failed and isinstance(value, str)):
            with self.gathering(key):
                # A misread price changes the schedule, but not whether that schedule is safe.
                if not key.endswith("_per_mwh"):
                    self.unjudged += self.series.unread_text(value)
                return self.series.resolve(value, signed=signed)
        return self.unknown()

    def varying(self, key: str, value: float | str, *, signed: bool = False) -> np.ndarray:
        """A key's value in each interval, in the key's own unit."""
        try:
            values = self.resolve(key, value, signed=signed)
            if np.isnan(values).any():
                return values
            conversion = for_key(self.series, value, key)
        except ValueError as error:
            self.report(key, str(error))
            return self.unknown()
        self.note(*conversion.notes)
        return values * conversion.factor

    def unknown(self) -> np.ndarray:
        return np.full(len(self.series.frame), np.nan)

    def sheet(self, key: str, given: Any, columns: Sequence[Column]) -> Sheet | None:
        """A table's cells, untyped, so that they can be read again against another feeder or series."""
        with self.gathering(key):
            if not isinstance(given, Sheet):
                table, name = self.located(key, given)
                given = open_sheet(table, columns, name)
            self.kept[key] = given
            return given
        return None

    def table_in_full(self, key: str, given: Any, columns: Sequence[Column]) -> Table | None:
        """Read a table in which any further column could change the result, so that the headline must name it."""
        table = None if given is None else self.table(key, given, columns)
        if table is not None and table.sheet.unused:
            plural = "s" * (len(table.sheet.unused) > 1)
            self.unjudged.append(f"the column{plural} {some(table.sheet.unused)} of {key}")
        return table

    def table(self, key: str, given: Any, columns: Sequence[Column], feeder: Feeder | None = None) -> Table | None:
        """Faults reported to the table later are gathered too."""
        if (kept := self.sheet(key, given, columns)) is None:
            return None
        self._sheets.append(sheet := replace(kept, faults=list(kept.faults), notes=list(kept.notes), unused=[]))
        with self.gathering(key):
            return parse_table(sheet, columns, buses=BusFinder(feeder.net.bus) if feeder else None)
        return None
