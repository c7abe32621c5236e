"""A result's tables as CSV. polars writes and reads the floats exactly, and many times faster than pandas."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from cases.tables import protect_text, unprotect_text
from gridclear.contents.long_table import LongTable
from netsim.timeline import format_time

# A column as the Table Schema standard describes it: its name, its type, and here a time column's zone.
Field = dict[str, str]
TYPES = {"boolean": pl.Boolean, "integer": pl.Int64, "number": pl.Float64, "datetime": pl.String, "string": pl.String}


def write_csv(table: LongTable, path: Path) -> list[Field]:
    fields = [_describe(column) for _, column in table.head().items()]
    with path.open("wb") as file:
        for number, block in enumerate(table.blocks()):
            columns = {
                protect_text(field["name"]): _encode(block.iloc[:, at], field) for at, field in enumerate(fields)
            }
            file.write(pl.DataFrame(columns).write_csv(include_header=number == 0).encode())
    return fields


def read_csv(path: Path, fields: list[Field]) -> LongTable:
    schema = {protect_text(field["name"]): TYPES[field["type"]] for field in fields}
    with path.open("rb") as file:
        stored = pl.read_csv(file, schema_overrides=schema)
    columns = {field["name"]: _decode(stored[protect_text(field["name"])], field) for field in fields}
    return LongTable.of(pd.DataFrame(columns, copy=False))


def _describe(column: pd.Series) -> Field:
    kinds = {"b": "boolean", "i": "integer", "u": "integer", "f": "number", "M": "datetime"}
    field = {"name": str(column.name), "type": kinds.get(column.dtype.kind, "string")}
    if zone := getattr(column.dtype, "tz", None):
        field["timezone"] = str(zone)
    return field


def _encode(column: pd.Series, field: Field) -> pl.Series:
    if field["type"] == "number":
        return pl.Series(column.to_numpy(float, na_value=np.nan), nan_to_null=True)
    codes, distinct = pd.factorize(column)
    if field["type"] == "datetime":
        values: list[Any] = [format_time(time) for time in distinct]
    elif field["type"] == "string":
        values = [protect_text(str(text)) or None for text in distinct]
    else:
        values = distinct.tolist()
    # A missing value has the code -1, which picks the null at the end.
    return pl.Series([*values, None], dtype=TYPES[field["type"]]).gather(codes % (len(values) + 1))


def _decode(column: pl.Series, field: Field) -> Any:
    if field["type"] in ("integer", "boolean") and column.has_nulls():
        return pd.array(column.to_list(), "Int64" if field["type"] == "integer" else "boolean")
    if column.dtype != pl.String:
        return column.to_numpy(writable=True)
    column = column.fill_null("")
    texts = column.unique().sort()
    codes = texts.search_sorted(column).to_numpy()
    if field["type"] == "string":
        return np.array([unprotect_text(text) for text in texts], object)[codes]
    times = pd.to_datetime(texts.to_list(), format="ISO8601", utc="timezone" in field)
    return _in_zone(times, field.get("timezone"))[codes]


def _in_zone(times: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    try:
        return times.tz_convert(zone) if zone else times
    except (KeyError, ValueError):
        return times  # the same instants in UTC, where this machine does not know the zone
