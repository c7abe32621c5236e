"""A table as headers and untyped cells, with the place of each in its source."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cases.tables.cells import Cells
from netsim.errors import MOST_FAULTS_SHOWN, Fault, InputError

TableSource: TypeAlias = str | PathLike[str] | pd.DataFrame | Sequence[Mapping[str, Any]] | Mapping[str, Sequence[Any]]
MOST_FAULTS_OF_A_KIND = 8
MOST_FLAWED_ROWS = 5000
TOO_MANY_CELLS = "more cells than the header has; put quotes round a decimal comma, or text with the separator in it"
NUMBER_START = re.compile(r"[-+]?[.,]?\d")


@dataclass(eq=False)
class Sheet:
    """`rows` are numbered as a spreadsheet shows them. Readers add to `faults` and `notes` as they go."""

    source: str
    headers: list[str]
    cells: list[Cells]
    rows: np.ndarray
    # A comma-separated file cannot well write a thousand as 1.000, and typed data never does.
    decimal_point_is_usual: bool = True
    # Numbers in a workbook or in memory have no decimal mark, so they say nothing about text such as 1,250.
    typed: bool = False
    faults: list[Fault] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # The headers of the columns that no reader took.
    unused: list[str] = field(default_factory=list)
    # What a legend or a row of units says of a column, by its header.
    legend: dict[str, str] = field(default_factory=dict)
    # Titles, comments and footnotes, by their row.
    remarks: dict[int, Sequence[str]] = field(default_factory=dict)
    # What the file has, or should have, and the rows do not. Each entry completes "Not judged:" in a headline.
    lost: tuple[str, ...] = ()
    # The numbers of the rows that have more cells than the header, for a reader that asked to keep them.
    overlong: Sequence[int] = ()
    # To be raised with the faults of a table whose header may be another row.
    header_doubts: list[Fault] = field(default_factory=list)
    # The rows were made from a meter's intervals: the first column has their starts, which name them in faults.
    of_intervals: bool = False
    # Where this is set, `report` puts the faults of a few rows here, by row, and leaves the table usable.
    row_faults: dict[int, Fault] | None = None

    def keep_rows(self, keep: np.ndarray) -> None:
        self.cells, self.rows = [cells.select(keep) for cells in self.cells], self.rows[keep]

    def label(self, column: int) -> str:
        return self.headers[column] or str(column + 1)

    def fault(self, position: int, header: str, cause: str) -> Fault:
        row = self.cells[0].text(position) if self.of_intervals else f"row {self.rows[position]}"
        return Fault(self.source, f"{row}, column {header}", cause)

    def report(
        self, positions: np.ndarray, header: str, cause: Callable[[int], str], codes: np.ndarray | None = None
    ) -> None:
        """Record a fault at each row position. Of many, the first for each of the rows' `codes` are shown first."""
        if self.row_faults is not None and len(positions) < min(len(self.rows) / 2, MOST_FLAWED_ROWS):
            for position in positions:
                self.row_faults.setdefault(self.rows[position], self.fault(position, header, cause(position)))
            return
        shown = positions[:MOST_FAULTS_OF_A_KIND]
        if codes is not None and len(positions) > len(shown):
            repeats = pd.Index(codes[positions]).duplicated()
            shown = np.sort(positions[np.argsort(repeats, kind="stable")[:MOST_FAULTS_OF_A_KIND]])
        self.faults += [self.fault(position, header, cause(position)) for position in shown]
        if len(rest := positions[~np.isin(positions, shown)]):
            rows = (
                "later intervals" if self.of_intervals else f"rows {self.rows[rest.min()]} to {self.rows[rest.max()]}"
            )
            place = f"{rows}, column {header}"
            self.faults.append(Fault(self.source, place, f"{cause(rest[0])} (the first of {len(rest):,} more)"))

    def report_column(self, column: int, cause: str) -> None:
        self.faults.append(Fault(self.source, f"column {self.label(column)}", cause))

    def missing_column(self, name: str, advice: str = "") -> Fault:
        present = ", ".join(header[:40] for header in self.headers[:15] if header) or "none"
        return Fault(self.source, "", f"the column {name} is missing (found: {present}){advice}")

    def holds_numbers(self, column: int) -> bool:
        """Whether the column has numbers in it, as opposed to words and dates alone."""
        sample = self.cells[column].texts[:1000]
        return any(NUMBER_START.match(text) and not re.search(r"\d[-/:]\d|[^\W\deE]", text) for text in sample)


def input_error(faults: Iterable[Fault]) -> InputError:
    """One error for all faults. Where its message cannot list them all, each kind gets its turn."""
    faults = list(faults)
    if len(faults) <= MOST_FAULTS_SHOWN:
        return InputError(faults)
    seen: Counter[tuple[str, ...]] = Counter()
    turns = []
    for fault in faults:
        kind = (fault.source, *re.findall(r"[a-z]{2,}", re.sub(r"'.*'|(?<=gap).*", "", fault.cause))[:3])
        turns.append(seen[kind])
        seen[kind] += 1
    return InputError(faults[position] for position in np.argsort(turns, kind="stable"))
