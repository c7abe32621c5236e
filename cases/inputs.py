"""One reading of a case: its tables and values, with every fault and note gathered along the way."""

import datetime
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cases.conversions import for_key
from cases.days import describe_days, split_days
from cases.documents import locate
from cases.keys import key_fault
from cases.series import read_series
from cases.tables import Column, Table
from cases.tables.buses import BusFinder
from cases.tables.sheet import Sheet, input_error
from cases.tables.sources import open_sheet
from cases.tables.table import parse_table
from cases.tables.time_columns import Side
from cases.varying import Series
from netsim.errors import Fault, InputError
from netsim.feeder import Feeder

if TYPE_CHECKING:
    from cases.taken_elements import TakenElements


@dataclass(eq=False)
class Inputs:
    """A faulty value reads as NaN and a faulty table as None, so that reading can go on and find the other faults.

    `kept` maps the dotted key of each file or table that was read to a private copy that can take its place.
    `series` is the chosen day of `whole_series`, or all of it. `network` is the feeder with its band and ratings,
    `taken` are the participants made of its elements, and `reactive_mvar` what participants inject with their demand.
    """

    source: str
    folder: Path
    series: Series = field(default_factory=Series.absent)
    whole_series: Series = field(default_factory=Series.absent)
    renewable_scale: float = 1.0
    has_renewables: bool = False
    stamps: Side | None = None
    network: Feeder | None = None
    taken: "TakenElements | None" = None
    reactive_mvar: list[pd.DataFrame] = field(default_factory=list)
    kept: dict[str, Any] = field(default_factory=dict)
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

    def read_series(self, given: Any, stamps: Side | None = None) -> None:
        self.stamps = stamps
        if given is None:
            return
        self._series_failed = True
        with self.gathering("series"):
            self.series = self.whole_series = self.timed("series", given)
            self.note(*self.series.frame.attrs.get("notes", ()))
            self._series_failed = False

    def timed(self, key: str, given: Any) -> Series:
        """A table with a column of times."""
        if not isinstance(given, Series):
            table, name = self.located(key, given)
            source = str(table) if isinstance(table, Path) else f"the {key.rpartition('.')[2]}"
            given = Series(read_series(table, name, stretches=True, stamps=self.stamps), source)
        self.kept[key] = given = given.stamped(self.stamps)
        return given

    def default_series(self, intervals: Series) -> None:
        if self.series.source is None and not self._series_failed:
            self.series = self.whole_series = intervals

    def choose_day(self, date: datetime.date | None, start_hour: float | None) -> None:
        if date is None or self._series_failed:
            return
        whole, days = self.whole_series, split_days(self.whole_series, start_hour)
        if day := next((day for day in days if day.date == date), None):
            self.series = whole.between(whole.frame.index[day.first], day.hours)
        else:
            self.report("day", f"the series has no day {date}; it covers {describe_days(days)}")

    def over_whole_series(self) -> "Inputs":
        """For a second look at what was read already: its faults and notes are dropped."""
        return Inputs(self.source, self.folder, self.whole_series, self.whole_series)

    def resolve(self, key: str, value: float | str, *, signed: bool) -> np.ndarray:
        """As `Series.resolve`, but NaN where the fault is the series' own, and so is reported already."""
        if not (self._series_failed and isinstance(value, str)):
            with self.gathering(key):
                return self.series.resolve(value, signed=signed)
        return self.unknown()

    def varying(self, key: str, value: float | str, *, signed: bool = False) -> np.ndarray:
        """A key's value in each interval, in the key's own unit."""
        try:
            values = self.resolve(key, value, signed=signed)
        except ValueError as error:
            self.report(key, str(error))
            return self.unknown()
        if np.isnan(values).any():
            return values
        conversion = for_key(self.series, value, key)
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

    def table(self, key: str, given: Any, columns: Sequence[Column], feeder: Feeder | None = None) -> Table | None:
        """Faults reported to the table later are gathered too."""
        if (kept := self.sheet(key, given, columns)) is None:
            return None
        self._sheets.append(sheet := replace(kept, faults=list(kept.faults), notes=list(kept.notes)))
        with self.gathering(key):
            return parse_table(sheet, columns, buses=BusFinder(feeder.net.bus) if feeder else None)
        return None
