"""A Parquet file as a DataFrame. polars reads it, since pandas would need pyarrow."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cases import size_limits
from cases.tables.text import file_start
from netsim.errors import InputError

PARQUET_START = b"PAR1"
# Parquet's readers know named zones only, so a column at a fixed offset has its own zone under this key.
ZONE_KEY = "timezone of {}"
PANDAS_INDEX = "__index_level_"


def is_parquet(path: Path) -> bool:
    return file_start(path, size_limits.MOST_TABLE_BYTES).startswith(PARQUET_START)


def read_parquet_input(path: Path) -> pd.DataFrame:
    """A user's table. Its size is checked first, since a small file can unpack to any size."""
    import polars as pl

    try:
        with path.open("rb") as file:
            stored = pl.scan_parquet(file)
            cells = stored.select(pl.len()).collect().item() * len(stored.collect_schema())
        size_limits.require_at_most(cells, size_limits.MOST_CELLS, "cells", str(path))
        frame = read_parquet(path)
    except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path}: this is not a readable Parquet file ({cause}); save it again, or as CSV") from error
    unnamed = [name for name in frame if name.startswith(PANDAS_INDEX)]
    return frame.set_index(unnamed).rename_axis([None] * len(unnamed)) if unnamed else frame


def read_parquet(path: Path) -> pd.DataFrame:
    import polars as pl

    with path.open("rb") as file:
        notes = pl.read_parquet_metadata(file)
        file.seek(0)
        stored = pl.read_parquet(file)
    return pd.DataFrame(
        {each.name: as_pandas(each, notes.get(ZONE_KEY.format(each.name))) for each in stored}, copy=False
    )


def as_pandas(column: Any, zone: str | None = None) -> Any:
    """The values of a polars column. A missing text is empty, and equal texts are one object, which saves memory."""
    import polars as pl

    if isinstance(column.dtype, pl.Datetime):
        times = pd.DatetimeIndex(column.to_numpy()).as_unit("ns")
        stored = column.dtype.time_zone
        return in_zone(times.tz_localize("UTC"), zone or stored) if stored else times
    if column.dtype in (pl.String, pl.Categorical, pl.Enum):
        column = column.cast(pl.String).fill_null("")
        texts = column.unique().sort()
        return np.array(texts.to_list(), object)[texts.search_sorted(column).to_numpy()]
    is_whole = column.dtype.is_integer() or column.dtype == pl.Boolean
    if is_whole and column.has_nulls():
        return pd.array(column.to_list(), "boolean" if column.dtype == pl.Boolean else "Int64")
    return (
        column.to_numpy(writable=True)
        if is_whole or column.dtype.is_float()
        else pd.Series(column.to_list(), dtype=object)
    )


def in_zone(times: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    try:
        return times.tz_convert(zone) if zone else times
    except (KeyError, ValueError):
        return times  # the same instants in UTC, where this machine does not know the zone
