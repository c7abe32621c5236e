"""Checks on schedules and envelopes: the engines would take a NaN or an unknown bus as zero."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from netsim.envelopes import ROUNDING_MW, Envelopes
from netsim.errors import Fault, InputError
from netsim.feeder import Feeder
from netsim.schedule import Schedule
from netsim.timeline import format_time
from validation.circuit.own_power import POWER_TABLES
from validation.points import Coordinates


def site_values(feeder: Feeder, source: str, by_phase: bool = True, **tables: pd.DataFrame) -> list[np.ndarray]:
    """Return the values of time-by-site tables, which must share their labels, be finite and name known buses."""
    first = next(iter(tables.values()))
    _require_labels(source, first, by_phase)
    if not all(table.index.equals(first.index) and table.columns.equals(first.columns) for table in tables.values()):
        raise InputError(f"{source}: {' and '.join(tables)} must have the same times and sites, in the same order")
    values = [_as_floats(table) for table in tables.values()]
    faults = list(_unknown(feeder, Coordinates(first.columns), source))
    for name, numbers in zip(tables, values, strict=True):
        faults += _cell_faults(source, first, ~np.isfinite(numbers), f"{name} is not a finite number")
    if faults:
        raise InputError(faults)
    return values


def schedule_power(
    feeder: Feeder, schedule: Schedule, source: str, by_phase: bool = True
) -> tuple[Coordinates, np.ndarray]:
    p_mw, q_mvar = site_values(feeder, source, by_phase, p_mw=schedule.p_mw, q_mvar=schedule.q_mvar)
    return Coordinates(schedule.p_mw.columns), p_mw + 1j * q_mvar


def schedule_plants(schedule: Schedule, source: str) -> np.ndarray | None:
    """Return `Points.plant_mw`."""
    if (table := schedule.plant_mw) is None:
        return None
    if not (table.index.equals(schedule.p_mw.index) and table.columns.equals(schedule.p_mw.columns)):
        raise InputError(f"{source}: p_mw and plant_mw must have the same times and sites, in the same order")
    plant_mw = _as_floats(table)
    if faults := list(_cell_faults(source, table, np.isinf(plant_mw), "plant_mw is not a finite number")):
        raise InputError(faults)
    return plant_mw


def envelope_ranges(feeder: Feeder, envelopes: Envelopes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the least and the most active power, and the reactive power."""
    labels = envelopes.export_limit_mw
    tables = {"import_limit_mw": envelopes.import_limit_mw, "export_limit_mw": envelopes.export_limit_mw}
    values = np.array(site_values(feeder, "envelopes", **tables))
    import_mw, export_mw = np.where(values < -ROUNDING_MW, values, np.maximum(values, 0))
    crossed = import_mw + export_mw < -ROUNDING_MW
    if faults := list(_cell_faults("envelopes", labels, crossed, "no injection keeps both limits")):
        raise InputError(faults)
    import_mw, export_mw = np.maximum(import_mw, -export_mw), np.maximum(export_mw, -import_mw)
    if envelopes.q_mvar is None:
        return -import_mw, export_mw, np.zeros(labels.shape)
    return -import_mw, export_mw, site_values(feeder, "envelopes", q_mvar=envelopes.q_mvar)[0]


def require_known(feeder: Feeder, coordinates: Coordinates, source: str) -> None:
    if faults := list(_unknown(feeder, coordinates, source)):
        raise InputError(faults)


def _cell_faults(source: str, labels: pd.DataFrame, wrong: np.ndarray, cause: str) -> Iterator[Fault]:
    """Yield one fault for each site with a wrong cell, placed at its first."""
    for column in np.flatnonzero(wrong.any(axis=0)):
        participant, bus, *_ = labels.columns[column]
        time = format_time(labels.index[int(wrong[:, column].argmax())])
        yield Fault(source, f"participant {participant} at bus {bus}, {time}", cause)


def _unknown(feeder: Feeder, coordinates: Coordinates, source: str) -> Iterator[Fault]:
    for site in np.flatnonzero(feeder.net.bus.index.get_indexer(coordinates.buses) < 0):
        participant, bus, *_ = coordinates.sites.tolist()[site]
        yield Fault(source, f"participant {participant}", f"bus {bus!r} is not in {feeder.name}")
    for number, (table, id_) in enumerate(coordinates.elements):
        if table not in (*POWER_TABLES, "ext_grid") or id_ not in feeder.net[table].index:
            yield Fault(source, f"{table} {id_}", f"{feeder.name} has no such load, plant or source")
        elif (table, id_) in coordinates.elements[:number]:
            yield Fault(source, f"{table} {id_}", "it is given twice")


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
