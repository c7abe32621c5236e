"""Checks on schedules and envelopes: the engines would take a NaN or an unknown bus as zero."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from netsim.errors import Fault, InputError
from netsim.feeder import Feeder
from netsim.timeline import format_time


def site_values(feeder: Feeder, source: str, by_phase: bool = False, **tables: pd.DataFrame) -> list[np.ndarray]:
    """The values of time-by-site tables that share their labels, are finite, and name only buses of the feeder."""
    first = next(iter(tables.values()))
    _require_labels(source, first, by_phase)
    if not all(table.index.equals(first.index) and table.columns.equals(first.columns) for table in tables.values()):
        raise InputError(f"{source}: {' and '.join(tables)} must have the same times and sites, in the same order")
    values = [_as_floats(table) for table in tables.values()]
    faults = [
        Fault(source, f"participant {participant}", f"bus {bus!r} is not in {feeder.name}")
        for (participant, bus, *_), position in zip(
            first.columns, feeder.net.bus.index.get_indexer(sites(first)[1]), strict=True
        )
        if position < 0
    ]
    for name, numbers in zip(tables, values, strict=True):
        faults += cell_faults(source, first, ~np.isfinite(numbers), f"{name} is not a finite number")
    if faults:
        raise InputError(faults)
    return values


def sites(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The participant and the bus of each column."""
    if table.columns.empty:
        return np.zeros(0, object), np.zeros(0, int)
    return table.columns.get_level_values(0).to_numpy(object), table.columns.get_level_values(1).to_numpy()


def cell_faults(source: str, labels: pd.DataFrame, wrong: np.ndarray, cause: str) -> Iterator[Fault]:
    """One fault for each site with a wrong cell, placed at its first."""
    for column in np.flatnonzero(wrong.any(axis=0)):
        participant, bus, *_ = labels.columns[column]
        time = format_time(labels.index[int(wrong[:, column].argmax())])
        yield Fault(source, f"participant {participant} at bus {bus}, {time}", cause)


def _require_labels(source: str, table: pd.DataFrame, by_phase: bool) -> None:
    times = table.index
    if not isinstance(times, pd.DatetimeIndex) or times.empty or times.hasnans:
        raise InputError(f"{source}: needs at least one interval, and a time stamp for each")
    if not (times.is_monotonic_increasing and times.is_unique):
        raise InputError(f"{source}: the time stamps must rise, with none repeated")
    if "phase" in table.columns.names and not by_phase:
        raise InputError(f"{source}: its sites have phases, which a balanced power flow cannot tell apart")
    if len(table.columns) and [name for name in table.columns.names if name != "phase"] != ["participant", "bus"]:
        raise InputError(f"{source}: the columns must be labelled by participant and bus")


def _as_floats(table: pd.DataFrame) -> np.ndarray:
    if not all(pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes):
        table = table.apply(pd.to_numeric, errors="coerce")
    return table.to_numpy(float, na_value=np.nan)
