"""Reading a table against its declared columns."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cases.tables.buses import BusFinder
from cases.tables.columns import REQUIRED, Column
from cases.tables.matching import match_columns
from cases.tables.numbers import decimal_marks, scan_numbers
from cases.tables.sheet import Sheet, TableSource, input_error
from cases.tables.sources import open_sheet
from cases.tables.values import read_numbers, read_words
from netsim.errors import Fault
from netsim.feeder import Feeder


@dataclass(frozen=True, eq=False)
class Table:
    """`frame` has the declared columns in their declared units. `headers` maps those present to the user's spelling."""

    frame: pd.DataFrame
    headers: dict[str, str]
    sheet: Sheet

    @property
    def source(self) -> str:
        return self.sheet.source

    @property
    def notes(self) -> tuple[str, ...]:
        """Warnings for the user, such as columns that were not used."""
        return tuple(self.sheet.notes)

    def fault(self, row_position: int, column: str, cause: str) -> Fault:
        """A fault at a position in `frame`, placed by the source's own row number and header."""
        return self.sheet.fault(row_position, self.headers.get(column, column), cause)

    def report(self, wrong: pd.Series | np.ndarray, column: str, cause: str) -> None:
        """Record the same fault in every row marked in `wrong`."""
        self.sheet.report(np.flatnonzero(wrong), self.headers.get(column, column), lambda _: cause)

    def raise_faults(self) -> None:
        if self.sheet.faults:
            raise input_error(self.sheet.faults)


def read_table(
    source: TableSource, columns: Sequence[Column], name: str, *, feeder: Feeder | None = None, strict: bool = True
) -> Table:
    """Read a file, a DataFrame or inline data, and raise one `InputError` with every fault in it.

    An unknown column that resembles an absent one is a fault. With `strict`, so is one that merely holds the same
    sort of values as an absent optional column. Other unknown columns are left out, with a note.
    """
    buses = BusFinder(feeder.net.bus) if feeder else None
    table = parse_table(open_sheet(source, columns, name), columns, buses=buses, strict=strict)
    table.raise_faults()
    return table


def parse_table(
    sheet: Sheet,
    columns: Sequence[Column],
    *,
    buses: BusFinder | None = None,
    strict: bool = True,
    taken: Collection[int] = (),
) -> Table:
    """As `read_table`, but faulty cells are left missing and their faults in the sheet, so that more can be added.

    The columns at the positions `taken` are left alone, as are those of the time once `read_clock` has read them.
    """
    found = match_columns(sheet, columns, strict, taken)
    present = [column for column in columns if column.name in found]
    scans = {
        column.name: scan_numbers(sheet.cells[found[column.name][0]].texts)
        for column in present
        if column.kind in ("number", "integer")
    }
    frame = pd.DataFrame(index=pd.RangeIndex(len(sheet.rows)))
    for column in columns:
        positions = found.get(column.name)
        if positions is None:
            frame[column.name] = np.nan if column.default is None and column.kind == "number" else column.default
        elif column.name in scans:
            values = read_numbers(sheet, positions[0], column, scans[column.name], decimal_marks(scans.values()))
            whole = column.kind == "integer" and not np.isnan(values).any()
            frame[column.name] = values.astype(np.int64) if whole else values
        else:
            frame[column.name] = read_words(sheet, positions[0], column, buses)
        if positions and column.unique:
            _report_repeats(sheet, positions[-1], frame[column.name])
    if buses and buses.doubts:
        sheet.notes.append(f"{sheet.source}: {buses.doubts[0]}")
    if any(column.default is REQUIRED and column.name not in found for column in columns):
        raise input_error(sheet.faults)
    return Table(frame, {name: sheet.label(positions[-1]) for name, positions in found.items()}, sheet)


def _report_repeats(sheet: Sheet, position: int, values: pd.Series) -> None:
    def cause(row: int) -> str:
        first = sheet.rows[values.isin([values[row]]).argmax()]
        return f"{sheet.cells[position].text(row)!r} is already in row {first}; each must be different"

    sheet.report(np.flatnonzero(values.duplicated() & values.notna()), sheet.label(position), cause)
