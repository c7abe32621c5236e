"""pandapower's JSON format, read as plain data.

pandapower's own decoder imports the modules and opens the files that a document names, so it is never called.
"""

import copy
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cases.feeders.pandapower_tables import SETTINGS, assemble_net, is_input_table, restore_dtypes
from cases.feeders.unread import unread_entries
from cases.profiles.controllers import READ_AS_DATA, Record
from cases.tables import read_text
from netsim.dropped import record_dropped
from netsim.errors import Fault, InputError
from netsim.names import is_named

CHARACTERISTICS = ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic")
CHARACTERISTIC_FIELDS = (
    "index",
    "x_vals",
    "y_vals",
    "_x_vals",
    "_y_vals",
    "kwargs",
    "interpolator_kind",
    "kind",
    "fill_value",
)
# What a malformed document makes pandas and pandapower's format conversion raise.
MALFORMED = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError, UserWarning)


def read_pandapower_json(path: Path) -> Any:
    try:
        return network_of(json.loads(read_text(path)), str(path))
    except json.JSONDecodeError as error:
        cause = f"this is not valid JSON, or a table in it is not ({error.msg})"
        raise InputError([Fault(str(path), f"line {error.lineno}", cause)]) from error
    except MALFORMED as error:
        raise InputError(f"{path}: this is not a readable pandapower network ({error})") from error


def network_of(document: Any, source: str) -> Any:
    """The network that a parsed JSON document holds."""
    entries = _unwrapped(document)
    net = assemble_net(_entries(entries), source)
    record_dropped(net, unread_entries(net, entries))
    return net


def network_json(net: Any) -> str:
    """The network's input tables in pandapower's format. Controllers are stored by name."""
    import pandapower as pp

    stored = copy.copy(net)
    for key, value in net.items():
        if isinstance(value, pd.DataFrame) and is_input_table(key):
            stored[key] = pd.DataFrame(value).apply(_plain_column) if len(value) else value
        elif key not in (*SETTINGS, "std_types"):
            del stored[key]
    return str(pp.to_json(stored, sort_keys=True))


def decode(value: Any) -> Any:
    """A JSON value with pandapower's tagged objects turned into data. An unknown object becomes its class name."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_class" not in value or "_module" not in value:
        return {key: decode(item) for key, item in value.items()}
    name, content = str(value["_class"]), value.get("_object")
    if name == "DataFrame":
        return _table(value)
    if name in CHARACTERISTICS:
        return _characteristic(name, decode(_parsed(content)))
    if name in READ_AS_DATA and str(value["_module"]).startswith("pandapower."):
        return Record(name, dict(decode(_parsed(content))))
    if value["_module"] == "numpy":
        return _numpy_value(name, content)
    return decode(content) if name in ("tuple", "set", "frozenset") or name.endswith("Index") else name


def _unwrapped(document: Any) -> dict[str, Any]:
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        document = _parsed(document["_object"])
    if not isinstance(document, dict):
        raise ValueError("it has no bus table")
    return document


def _entries(document: dict[str, Any]) -> dict[str, Any]:
    if isinstance(document.get("bus"), dict) and "_class" not in document["bus"]:
        return _first_format_entries(document)
    wanted = (*SETTINGS, "std_types", "profiles")
    return {key: decode(value) for key, value in document.items() if key in wanted or _is_input(key)}


def _is_input(key: str) -> bool:
    return is_input_table(key) and key != "profiles"


def _first_format_entries(document: dict[str, Any]) -> dict[str, Any]:
    """Version 1 wrote each table as untagged columns, and the settings as one more table."""
    entries = {key: value for key, value in document.items() if key in SETTINGS}
    settings = document.get("parameters", {})
    entries |= settings.get("parameter") or {key: next(iter(column.values())) for key, column in settings.items()}
    for key, columns in document.items():
        if isinstance(columns, dict) and _is_input(key) and key not in SETTINGS and not key.endswith("std_types"):
            entries[key] = _table({"_object": columns, "orient": "columns"})
    return entries


def _parsed(content: Any) -> Any:
    return json.loads(content) if isinstance(content, str) else content


def _table(tagged: dict[str, Any]) -> pd.DataFrame:
    content = _parsed(tagged["_object"])
    if tagged.get("orient", "split" if "data" in content else "columns") == "split":
        table = pd.DataFrame(decode(content["data"]), content["index"], content["columns"], dtype=object)
    else:
        table = pd.DataFrame(decode(content), dtype=object)
    if not is_named(table) and all(str(label).removeprefix("-").isdecimal() for label in table.index):
        table.index = table.index.astype(np.int64)
    table.columns = table.columns.map(str)
    if not table.columns.is_unique:
        raise ValueError("a table has the same column twice")
    if "geo" in table:
        table["geo"] = [json.dumps(geo) if isinstance(geo, dict) else geo for geo in table.geo]
    dtypes = tagged.get("dtype")
    return restore_dtypes(table, dtypes if isinstance(dtypes, dict) else {})


def _numpy_value(name: str, content: Any) -> Any:
    if name.startswith("bool"):
        return content in (True, "true")
    return float(content) if name.startswith("float") else decode(content)


def _characteristic(name: str, fields: dict[str, Any]) -> Any:
    """Older networks give a transformer's impedance at each tap as such a curve, so it must work again."""
    from pandapower.control.util import characteristic

    stored = {key: fields[key] for key in CHARACTERISTIC_FIELDS if key in fields}
    return getattr(characteristic, name).from_dict(stored | ({"_interpolator": None} if "Spline" in name else {}))


def _plain_column(column: pd.Series) -> pd.Series:
    if column.dtype != object:
        return column
    return pd.Series([_plain_cell(cell) for cell in column], column.index, dtype=object)


def _plain_cell(cell: Any) -> Any:
    name = type(cell).__name__
    is_data = cell is None or pd.api.types.is_scalar(cell) or isinstance(cell, list | tuple | dict | np.ndarray)
    return cell if is_data or name in CHARACTERISTICS else name
