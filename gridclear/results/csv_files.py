"""A result's tables as CSV. polars writes and reads the floats exactly, and many times faster than pandas."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from cases.tables import protect_text, unprotect_text
from cases.tables.parquet import as_pandas, in_zone
from gridclear.contents.long_table import LongTable
from gridclear.results.columns import TYPES, Field, describe, encode, encoded_blocks
from netsim.timeline import format_time


def write_csv(table: LongTable, path: Path) -> list[Field]:
    with path.open("wb") as file:
        for number, block in enumerate(encoded_blocks(table, _encode, path.name)):
            file.write(block.rename(protect_text).write_csv(include_header=number == 0).encode())
    return describe(table)


def read_csv(path: Path, fields: list[Field]) -> pd.DataFrame:
    schema = {protect_text(field["name"]): TYPES[field["type"]] for field in fields}
    with path.open("rb") as file:
        stored = pl.read_csv(file, schema_overrides=schema)
    columns = {field["name"]: _decode(stored[protect_text(field["name"])], field) for field in fields}
    return pd.DataFrame(columns, copy=False)


def _encode(column: pd.Series, field: Field) -> pl.Series:
    return encode(column, field, format_time if field["type"] == "datetime" else lambda text: protect_text(str(text)))


def _decode(column: pl.Series, field: Field) -> Any:
    if column.dtype != pl.String:
        return as_pandas(column)
    codes, texts = pd.factorize(as_pandas(column))
    if field["type"] == "string":
        return np.array([unprotect_text(text) for text in texts], object)[codes]
    times = pd.to_datetime(texts.tolist(), format="ISO8601", utc="timezone" in field)
    return in_zone(times, field.get("timezone"))[codes]
