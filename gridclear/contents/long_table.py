"""Tables that are built a block at a time, because a year of them does not fit in memory at once."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from netsim.schedule import long_table

BLOCK_ROWS = 250_000


@dataclass(frozen=True, eq=False)
class LongTable:
    """`part` returns the rows of a slice of `count` units, such as intervals, with `rows_each` rows to a unit.

    Where a unit has several rows, it is an interval, and every interval has the same labels in the same order.
    `at_hand` are columns that exist as time-by-component tables too, so that `wide` need not build the rows.
    """

    part: Callable[[slice], pd.DataFrame]
    count: int
    rows_each: int = 1
    at_hand: Mapping[str, pd.DataFrame] | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "LongTable":
        """An index with a name becomes a column."""
        if any(frame.index.names):
            frame = frame.reset_index()
        return cls(partial(_rows, frame), len(frame))

    @classmethod
    def from_wide(cls, **tables: pd.DataFrame) -> "LongTable":
        """From time-by-component tables with equal labels."""
        count, rows_each = next(iter(tables.values())).shape
        return cls(partial(_intervals, tables), count, rows_each, tables)

    def blocks(self) -> Iterator[pd.DataFrame]:
        """At least one block, so that an empty table keeps its columns. Blocks may be views: do not change them."""
        step = max(1, BLOCK_ROWS // max(1, self.rows_each))
        return (self.part(slice(start, start + step)) for start in range(0, max(1, self.count), step))

    def head(self) -> pd.DataFrame:
        return self.part(slice(0, 1))

    def shared(self) -> pd.DataFrame:
        """All rows as one block, which must not be changed either."""
        return self.part(slice(None))

    def whole(self) -> pd.DataFrame:
        """A new copy each time."""
        return self.shared().reset_index(drop=True).copy()

    def wide(self, value: str, by: str) -> pd.DataFrame:
        """Time by the labels in column `by`. Rows with the same time and label are added up."""
        if (table := (self.at_hand or {}).get(value)) is not None and table.columns.names == [by]:
            return table.rename_axis(index=None, columns=None)
        labels = pd.Index(self.head()[by]).rename(None)
        if len(labels) > 1 and labels.is_unique:
            return pd.concat([_folded(block, value, labels) for block in self.blocks()])
        parts = [_spread(block, value, by) for block in self.blocks()]
        joined = pd.concat(parts)
        return joined if joined.index.is_unique else joined.groupby(level=0).sum(min_count=1)


def _rows(frame: pd.DataFrame, rows: slice) -> pd.DataFrame:
    return frame.iloc[rows]


def _intervals(tables: Mapping[str, pd.DataFrame], intervals: slice) -> pd.DataFrame:
    return long_table(**{name: table.iloc[intervals] for name, table in tables.items()})


def _folded(block: pd.DataFrame, value: str, labels: pd.Index) -> pd.DataFrame:
    times = pd.Index(block.time.iloc[:: len(labels)]).rename(None)
    return pd.DataFrame(block[value].to_numpy(float).reshape(-1, len(labels)), times, labels, copy=True)


def _spread(block: pd.DataFrame, value: str, by: str) -> pd.DataFrame:
    (rows, times), (columns, labels) = pd.factorize(block.time), pd.factorize(block[by])
    cells, size = rows * len(labels) + columns, len(times) * len(labels)
    sums = np.where(np.bincount(cells, minlength=size), np.bincount(cells, block[value].to_numpy(float), size), np.nan)
    return pd.DataFrame(sums.reshape(len(times), len(labels)), times, labels)
