"""A result's tables as Parquet, with times as times, and text as it is, since no spreadsheet runs it."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from functools import partial
from itertools import chain
from pathlib import Path

import pandas as pd
import polars as pl
from polars.io.plugins import register_io_source

from cases.tables.parquet import ZONE_KEY, read_parquet
from gridclear.contents.long_table import LongTable
from gridclear.results.columns import Field, describe, encode, encoded_blocks

ROWS_PER_GROUP = 250_000
# The zones that are no whole hours from UTC, with those that never change their clocks first.
BETWEEN_HOURS = (
    "Asia/Tehran", "Asia/Kabul", "Asia/Kolkata", "Asia/Kathmandu", "Asia/Yangon", "Australia/Eucla", "Australia/Darwin",
    "Pacific/Marquesas", "Australia/Adelaide", "Australia/Lord_Howe", "America/St_Johns", "Pacific/Chatham",
)  # fmt: skip


def write_parquet(table: LongTable, path: Path) -> list[Field]:
    """polars draws the blocks one by one, and packs each while the next is made."""
    fields, head = describe(table), table.head()
    named = {field["name"]: _zone_name(head[field["name"]]) for field in fields if "timezone" in field}
    frames = encoded_blocks(table, partial(_encode, named), path.name)
    first = next(frames)

    failures: list[BaseException] = []

    def source(*_: object) -> Iterator[pl.DataFrame]:
        try:
            yield from chain([first], frames)
        except (Exception, KeyboardInterrupt) as error:
            # Before version 2, polars would turn a full disk or an interrupt into an error of its own.
            failures.append(error)

    zones = {ZONE_KEY.format(field["name"]): field["timezone"] for field in fields if "timezone" in field}
    with path.open("wb") as file:
        register_io_source(source, schema=first.schema).sink_parquet(
            file, compression="zstd", compression_level=1, row_group_size=ROWS_PER_GROUP, metadata=zones
        )
    if failures:
        raise failures[0]
    return fields


def read_stored_parquet(path: Path, fields: list[Field]) -> pd.DataFrame:
    table = read_parquet(path)
    if list(table) != [field["name"] for field in fields]:
        raise ValueError("it has other columns than were written")
    return table


def _zone_name(times: pd.Series) -> str:
    """Parquet's readers know named zones only. In UTC, a file that is saved again would lose its local clock."""
    zone = times.dt.tz
    if not (offset := zone.utcoffset(None)) or times.empty:
        return str(zone)
    hours, rest = divmod(offset, timedelta(hours=1))
    if not rest:
        return f"Etc/GMT{-hours:+d}"
    return next((name for name in BETWEEN_HOURS if times.iloc[0].tz_convert(name).utcoffset() == offset), "UTC")


def _encode(zone_names: dict[str, str], column: pd.Series, field: Field) -> pl.Series:
    if field["type"] != "datetime":
        return encode(column, field)
    times = pl.Series(column.to_numpy("datetime64[us]"))
    if "timezone" in field:
        times = times.dt.replace_time_zone("UTC")
        with suppress(pl.exceptions.PolarsError):
            times = times.dt.convert_time_zone(zone_names[field["name"]])
    return times
