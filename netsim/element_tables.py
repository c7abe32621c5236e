"""Reading the columns of pandapower's element tables, whatever their types."""

from typing import Any

import numpy as np
import pandas as pd

SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
# A branch such as "trafo3w 2 mv". The first group is its transformer.
WINDING = r"^(trafo3w \S+) .*"
_ELEMENT_OF_SWITCH = {"b": "bus", **SWITCHED_TABLES}


def in_service(net: Any, table: str) -> pd.DataFrame:
    """For reading only: where all rows are in service, this is the network's own table."""
    rows = net[table] if table in net else pd.DataFrame()
    if not len(rows) or "in_service" not in rows:
        return rows
    live = rows["in_service"].to_numpy(bool)
    return rows if live.all() else rows[live]


def numbers(rows: pd.DataFrame, column: str) -> np.ndarray:
    """A column as floats. NaN where it is absent, empty or not a number."""
    if not len(rows) or column not in rows:
        return np.full(len(rows), np.nan)
    values = rows[column]
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values.to_numpy(float, copy=True)
    return pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)


def flags(rows: pd.DataFrame, column: str, default: bool) -> np.ndarray:
    values = numbers(rows, column)
    return np.where(np.isnan(values), default, values != 0)


def words(rows: pd.DataFrame, column: str) -> np.ndarray:
    """A column as lower-case text. Empty where it is absent, or holds one of the ways in which nothing is written."""
    texts = (str(cell).strip().lower() for cell in rows.get(column, [""] * len(rows)))
    return np.array(["" if text in ("none", "nan", "<na>") else text for text in texts], object)


def acting_switches(net: Any) -> pd.DataFrame:
    """All but those on a branch, or at a coupled bus, that is out of service."""
    switches, idle = net.switch, np.zeros(len(net.switch), bool)
    for kind, table, end in (("b", "bus", "bus"), *((*pair, "element") for pair in _ELEMENT_OF_SWITCH.items())):
        if len(off := net[table].index.difference(in_service(net, table).index)):
            idle |= (switches.et.eq(kind) & switches[end].isin(off)).to_numpy(bool)
    return switches[~idle]
