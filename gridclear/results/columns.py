"""A table's columns as the files describe and hold them, whatever their format."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from gridclear.contents.long_table import LongTable
from netsim.progress import Meter

# A column as the Table Schema standard describes it: its name, its type, and here a time column's zone.
Field = dict[str, str]
TYPES = {"boolean": pl.Boolean, "integer": pl.Int64, "number": pl.Float64, "datetime": pl.String, "string": pl.String}


def describe(table: LongTable) -> list[Field]:
    kinds = {"b": "boolean", "i": "integer", "u": "integer", "f": "number", "M": "datetime"}
    return [
        {"name": str(name), "type": kinds.get(dtype.kind, "string")}
        | ({"timezone": str(zone)} if (zone := getattr(dtype, "tz", None)) else {})
        for name, dtype in table.head().dtypes.items()
    ]


def encoded_blocks(
    table: LongTable, encoder: Callable[[pd.Series, Field], pl.Series], file: str
) -> Iterator[pl.DataFrame]:
    fields, meter = describe(table), Meter(table.count * table.rows_each, f"rows of {file} written")
    for block in table.blocks():
        yield pl.DataFrame({field["name"]: encoder(block.iloc[:, at], field) for at, field in enumerate(fields)})
        meter.add(len(block))


def encode(column: pd.Series, field: Field, as_text: Callable[[Any], str] = str) -> pl.Series:
    """`as_text` is asked once for each distinct text or time. An empty text is no value."""
    dtype = TYPES[field["type"]]
    if field["type"] == "number":
        values = column.to_numpy(float) if column.dtype == float else column.to_numpy(float, na_value=np.nan)
        return pl.Series(values, nan_to_null=True)
    if dtype != pl.String and not column.hasnans:
        return pl.Series(column.to_numpy(np.int64 if dtype == pl.Int64 else bool))
    codes, distinct = pd.factorize(column)
    known = [as_text(value) or None for value in distinct] if dtype == pl.String else distinct.tolist()
    # A missing value has the code -1, which picks the null at the end.
    return pl.Series([*known, None], dtype=dtype).gather(codes)
