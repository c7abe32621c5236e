"""What a section is made of. The page escapes all text, so a section never writes HTML."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gridclear.contents.figure_labels import figure_texts, label
from netsim.timeline import format_time

MOST_ROWS = 300


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Bullets:
    lines: Sequence[str]


@dataclass(frozen=True)
class Table:
    """The columns at the positions in `numeric` are aligned to the right. Cells of `prose` wrap."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[int] = ()
    caption: str = ""
    prose: bool = False

    @classmethod
    def of(cls, frame: pd.DataFrame, file: str, street: bool = False) -> "Table":
        """The first rows of `frame`, which stands in full in `file`. A `street` has kW and kWh."""
        shown = frame.head(MOST_ROWS)
        return cls(
            header=[label(str(name), street=street) for name in shown],
            rows=list(zip(*(_texts(column, street) for _, column in shown.items()), strict=True)),
            numeric=[position for position, dtype in enumerate(shown.dtypes) if dtype.kind in "iuf"],
            caption=f"The first {MOST_ROWS} of {len(frame):,} rows; see {file}." if len(frame) > MOST_ROWS else "",
        )


@dataclass(frozen=True)
class Chart:
    """A Plotly figure. A trace without `x` runs along the report's time axis."""

    data: Sequence[Mapping[str, Any]]
    layout: Mapping[str, Any]


@dataclass(frozen=True)
class Panels:
    """Small charts, as many in a row as the page has room for."""

    charts: Sequence[Chart]


@dataclass(frozen=True)
class Drawing:
    """The feeder with its time slider; see `drawFeeder` in report.js. `menu` labels the choice among its regimes."""

    data: Mapping[str, Any]
    menu: str = "Regime"


@dataclass(frozen=True)
class Choice:
    """A menu that shows one of its options."""

    label: str
    options: Mapping[str, Sequence["Block"]]
    chosen: str = ""


Block = Text | Bullets | Table | Chart | Panels | Drawing | Choice


@dataclass(frozen=True)
class KeyFigure:
    """One of the few under the verdict. `mark` is the verdict whose colour it takes, if any."""

    label: str
    value: str
    remark: str = ""
    mark: str = ""


def _texts(column: pd.Series, street: bool) -> list[str]:
    if column.dtype.kind == "f":
        return figure_texts(str(column.name), column.tolist(), street)
    if column.dtype.kind == "b":
        return ["yes" if flag else "no" for flag in column]
    return ["" if pd.isna(cell) else format_time(cell) if column.dtype.kind == "M" else str(cell) for cell in column]
