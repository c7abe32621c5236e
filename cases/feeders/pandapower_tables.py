"""Assembling a pandapower network from plain tables, as its JSON and Excel files hold them."""

import contextlib
import json
from typing import Any

import pandas as pd

from cases import size_limits
from cases.feeders.empty_network import empty_network
from cases.feeders.older_formats import convert_format
from netsim.band import STORED_BAND
from netsim.errors import InputError
from netsim.feeder import STORED_TOLERANCE

STORED = (STORED_TOLERANCE, STORED_BAND)
SETTINGS = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version", "user_pf_options", *STORED)
# Drawing data in its old layout, and records of a simulation; a power flow needs none of them.
LEFT_OUT = ("bus_geodata", "line_geodata", "output_writer", "dtypes", "parameters")
SAFE_DTYPES = frozenset(
    {"bool", "boolean", "object", "string", "float32", "float64", "Float64", "Int32", "Int64", "UInt32", "UInt64"}
    | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
)


def restore_dtypes(table: pd.DataFrame, dtypes: dict[str, Any]) -> pd.DataFrame:
    """Apply the stored types wherever that changes no value. Other columns are left for the checks to report."""
    columns = {name: _restored(values, dtypes.get(name)) for name, values in table.items()}
    return pd.DataFrame(columns, table.index)


def _restored(values: pd.Series, dtype: Any) -> pd.Series:
    if dtype == "object":
        return values.astype(object).where(values.notna(), None) if len(values) else values.astype(object)
    if isinstance(dtype, str) and dtype in SAFE_DTYPES:
        with contextlib.suppress(ValueError, TypeError, OverflowError):
            typed = values.astype(dtype)
            if values.empty or _same_values(typed, values):
                return typed
    return values.infer_objects()


def _same_values(typed: pd.Series, values: pd.Series) -> bool:
    kept = values.notna()
    return typed.notna().equals(kept) and bool((typed[kept].astype(object) == values[kept]).all())


def assemble_net(entries: dict[str, Any], source: str) -> Any:
    """A network in the current format, from the tables and settings of any format version."""
    if not isinstance(entries.get("bus"), pd.DataFrame):
        raise InputError(f"{source}: this is not a pandapower network, as it has no bus table")
    size_limits.require_at_most(len(entries["bus"]), size_limits.MOST_BUSES, "buses", source)
    net = empty_network()
    for key, value in entries.items():
        if isinstance(net.get(key), pd.DataFrame) and is_input_table(key) and not isinstance(value, pd.DataFrame):
            if value:
                raise InputError(f"{source}: {key} is not a table")
        elif key in SETTINGS or (isinstance(value, pd.DataFrame) and is_input_table(key)):
            net[key] = value
    for kind, types in (entries.get("std_types") or {}).items():
        net.std_types[kind] = dict(types)
    if isinstance(entries.get("profiles"), dict):
        net["profiles"] = entries["profiles"]
    _check_settings(net, source)
    # The conversion expects live controllers, and these are only names.
    controllers = net.controller.rename(columns={"controller": "object"})
    net.controller = controllers.iloc[:0]
    convert_format(net)
    net.controller = controllers
    return net


def is_input_table(key: str) -> bool:
    return not key.startswith(("_", "res_")) and key not in LEFT_OUT


def _check_settings(net: Any, source: str) -> None:
    for key in ("f_hz", "sn_mva"):
        if not _is_number(net[key]) or net[key] <= 0:
            raise InputError(f"{source}: {key} must be a number above zero, not {net[key]!r}")
    stored = net.get(STORED_TOLERANCE)
    if stored is not None and not (
        isinstance(stored, dict)
        and set(stored) == {"voltage_pu", "loading_percent"}
        and all(_is_number(value) and value >= 0 for value in stored.values())
        and {"min_vm_pu", "max_vm_pu"} <= set(net.bus)
    ):
        raise InputError(f"{source}: {STORED_TOLERANCE} is damaged ({json.dumps(stored, default=str)}); delete it")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) < float("inf")
