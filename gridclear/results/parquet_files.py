"""The tables that are also written as Parquet, for other tools. A result is read back from its CSV files."""

from pathlib import Path

import pandas as pd
import polars as pl

PARQUET_TABLES = ("runs",)


def write_parquet(table: pd.DataFrame, path: Path) -> None:
    with path.open("wb") as file:
        pl.DataFrame({str(name): _encode(column) for name, column in table.items()}).write_parquet(file)


def _encode(column: pd.Series) -> pl.Series:
    if column.dtype == object:
        return pl.Series([text or None for text in column], dtype=pl.String)
    if column.dtype == "Int64":
        return pl.Series(column.to_numpy(object, na_value=None).tolist(), dtype=pl.Int64)
    return pl.Series(column.to_numpy(), nan_to_null=True)
