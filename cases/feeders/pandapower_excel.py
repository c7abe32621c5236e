"""pandapower's Excel format, read as plain data and with an eye for edits made by hand."""

import difflib
import json
from pathlib import Path
from typing import Any

import pandas as pd

from cases.feeders.optional_columns import defaults_of
from cases.feeders.pandapower_json import MALFORMED, decode
from cases.feeders.pandapower_tables import assemble_net, is_input_table, restore_dtypes
from cases.feeders.sheet_columns import check_columns
from cases.feeders.unread import unread_entries
from cases.tables.cells import cell_text
from cases.tables.columns import REMARK_HEADERS, header_words
from cases.tables.workbook import read_workbook
from netsim.dropped import record_dropped
from netsim.errors import Fault, InputError
from netsim.taps import CHANGERS

JSON_COLUMNS = ("object", "geo", "q_max_characteristic", "q_min_characteristic")
# Sheets for the reader of the workbook.
PROSE = (*REMARK_HEADERS, "readme", "read_me", "about", "info", "sources")
EXTRA_TABLES = (
    "characteristic",
    "trafo_characteristic_table",
    "shunt_characteristic_table",
    "q_capability_curve_table",
)


def read_pandapower_excel(path: Path) -> tuple[Any, list[str]]:
    """The network, and notes for the user."""
    sheets: dict[str, list[list[Any]]] = {}
    for title, rows in read_workbook(path).items():
        if _key(title) in sheets:
            raise InputError(f"{path}: two sheets are called {_key(title)}; delete one")
        if any(cell is not None for row in rows for cell in row):
            sheets[_key(title)] = rows
    try:
        dtypes = _saved_dtypes(sheets, str(path))
        entries, unknown = _entries(sheets, dtypes, str(path))
        notes = [f"{path}: the sheet {key} is no pandapower table and was not used" for key in unknown]
        notes += _assume_ratio_changers(entries, str(path))
        net = assemble_net(entries, str(path))
        record_dropped(net, unread_entries(net, entries))
        record_dropped(net, (f"the sheet {key}" for key in unknown if key not in PROSE and len(sheets[key]) > 1))
        for key, table in entries.items():
            if isinstance(table, pd.DataFrame) and len(table):
                # The columns of an older format have their new names by now.
                written = [column for column in table if column in net[key]]
                typed = [column for column in written if column not in map(_key, dtypes.get(key, {}))]
                notes += check_columns(key, typed, written, f"{path}, sheet {key}")
        return net, notes
    except MALFORMED as error:
        raise InputError(f"{path}: this is not a readable pandapower network ({error})") from error


def _key(label: Any) -> str:
    return "_".join(header_words(cell_text(label)))


def _saved_dtypes(sheets: dict[str, list[list[Any]]], source: str) -> dict[str, dict[str, str]]:
    dtypes: dict[str, dict[str, str]] = {}
    if "dtypes" in sheets:
        for row in _table(sheets["dtypes"], f"{source}, sheet dtypes").itertuples():
            dtypes.setdefault(row.element, {})[row.column] = row.dtype
    return dtypes


def _entries(
    sheets: dict[str, list[list[Any]]], dtypes: dict[str, dict[str, str]], source: str
) -> tuple[dict[str, Any], list[str]]:
    """The network's settings and tables, and the sheets that are neither."""
    from pandapower.network_structure import get_structure_dict

    known = [key for key, columns in get_structure_dict().items() if isinstance(columns, dict)]
    entries = _settings(sheets, source)
    unknown = []
    for key, rows in sheets.items():
        place = f"{source}, sheet {key}"
        if not is_input_table(key) or key == "user_pf_options" or key.endswith("std_types"):
            continue
        if key.endswith("_profiles"):
            entries.setdefault("profiles", {})[key.removesuffix("_profiles")] = pd.DataFrame(rows[1:], columns=rows[0])
        elif key in known or key in dtypes or key in EXTRA_TABLES:
            table = _element_table(rows, place)
            if table.index.name in defaults_of(key):
                cause = "the first column holds the identifiers; insert one before this"
                raise InputError([Fault(place, f"column {table.index.name}", cause)])
            entries[key] = restore_dtypes(table.rename_axis(None), dtypes.get(key, {}))
        elif close := difflib.get_close_matches(key, [name for name in known if is_input_table(name)], 1, 0.7):
            raise InputError(f"{place}: pandapower has no such table; did you mean {close[0]}? If not, rename it")
        else:
            unknown.append(key)
    return entries, unknown


def _settings(sheets: dict[str, list[list[Any]]], source: str) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    if "parameters" in sheets:
        table = _table(sheets["parameters"], f"{source}, sheet parameters")
        settings |= (table["parameter"] if "parameter" in table else table.iloc[0]).dropna().to_dict()
    if "user_pf_options" in sheets:
        settings["user_pf_options"] = _table(sheets["user_pf_options"], source).iloc[0].to_dict()
    return settings


def _table(rows: list[list[Any]], place: str) -> pd.DataFrame:
    """A sheet whose first column is the index."""
    frame = pd.DataFrame(rows, index=range(1, len(rows) + 1), dtype=object)
    frame = frame.where(frame.map(cell_text) != "", None).dropna(how="all").dropna(how="all", axis=1)
    headers, body = [_key(cell) for cell in frame.iloc[0]], frame.iloc[1:]
    if len(body) == 0:
        return pd.DataFrame(columns=[header for header in headers if header], dtype=object)
    if len(set(headers[1:]) - {""}) < len(headers) - 1:
        raise InputError([Fault(place, f"row {frame.index[0]}", "each column needs a header of its own in this row")])
    if (unnumbered := body.iloc[:, 0].isna()).any():
        raise InputError(
            Fault(place, f"row {row}", "the first cell needs an identifier") for row in body.index[unnumbered]
        )
    index = pd.Index(list(body.iloc[:, 0]), name=headers[0])
    return pd.DataFrame(body.iloc[:, 1:].to_numpy(), index, headers[1:], dtype=object)


def _element_table(rows: list[list[Any]], place: str) -> pd.DataFrame:
    table = _table(rows, place)
    for column in set(JSON_COLUMNS) & set(table):
        cells = [decode(json.loads(cell)) if isinstance(cell, str) else cell for cell in table[column]]
        table[column] = pd.Series(cells, table.index, dtype=object)
    return table


def _assume_ratio_changers(entries: dict[str, Any], source: str) -> list[str]:
    """Taps written by hand are meant to act, as they did before pandapower had a column for their type."""
    notes = []
    for key, tap in () if {"version", "format_version"} & set(entries) else CHANGERS:
        columns = set(entries.get(key, ()))
        if f"{tap}_step_percent" in columns and not {f"{tap}_changer_type", f"{tap}_phase_shifter"} & columns:
            entries[key][f"{tap}_phase_shifter"] = False
            notes.append(f"{source}, sheet {key}: there is no column {tap}_changer_type, so Ratio is assumed")
    return notes
