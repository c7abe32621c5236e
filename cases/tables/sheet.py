"""A table as headers and untyped cells, with the place of each in its source."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cases.tables.cells import Cells
from netsim.errors import Fault

TableSource: TypeAlias = str | PathLike[str] | pd.DataFrame | Sequence[Mapping[str, Any]] | Mapping[str, Sequence[Any]]
MOST_FAULTS_OF_A_KIND = 8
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
    faults: list[Fault] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def label(self, column: int) -> str:
        return self.headers[column] or str(column + 1)

    def fault(self, position: int, header: str, cause: str) -> Fault:
        return Fault(self.source, f"row {self.rows[position]}, column {header}", cause)

    def report(self, positions: np.ndarray, header: str, cause: Callable[[int], str]) -> None:
        """Record a fault at each row position. Many are summed up, so that they do not hide faults of other kinds."""
        shown, rest = positions[:MOST_FAULTS_OF_A_KIND], positions[MOST_FAULTS_OF_A_KIND:]
        self.faults += [self.fault(position, header, cause(position)) for position in shown]
        if len(rest):
            place = f"rows {self.rows[rest.min()]} to {self.rows[rest.max()]}, column {header}"
            self.faults.append(Fault(self.source, place, f"{len(rest):,} more like the above"))

    def report_column(self, column: int, cause: str) -> None:
        self.faults.append(Fault(self.source, f"column {self.label(column)}", cause))

    def missing_column(self, name: str) -> Fault:
        present = ", ".join(header[:40] for header in self.headers[:15] if header) or "none"
        return Fault(self.source, "", f"the column {name} is missing (found: {present})")

    def holds_numbers(self, column: int) -> bool:
        """Whether the column has numbers in it, as opposed to words and dates alone."""
        sample = self.cells[column].texts[:1000]
        return any(NUMBER_START.match(text) and not re.search(r"\d[-/:]\d|[^\W\deE]", text) for text in sample)
