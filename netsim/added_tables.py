"""Tables that gridclear adds to a network. A row is a dataclass of a name, buses (an `Identifier`) and numbers."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd

from netsim.errors import InputError
from netsim.names import Identifier, identifier, is_named


def table_of(kind: type, rows: Sequence[Any]) -> pd.DataFrame:
    return pd.DataFrame(map(asdict, rows), columns=[field.name for field in fields(kind)])


def rows_of(
    net: Any, table: Any, kind: type, place: str, needs: str, valid: Callable[[pd.DataFrame], Any]
) -> list[Any]:
    """An empty cell is infinity. `valid` marks the rows whose numbers keep the table's own rules."""
    if not isinstance(table, pd.DataFrame) or table.empty:
        return []
    types: dict[str, Any] = {field.name: field.type for field in fields(kind)}
    given = table.reindex(columns=list(types)[1:])
    buses = [column for column in given if types[column] == Identifier]
    names = given[buses] if is_named(net.bus) else given[[]]
    given = given.drop(columns=names.columns)
    numbers = given.apply(pd.to_numeric, errors="coerce").astype(float).mask(given.isna(), np.inf)
    cells = numbers.join(names)
    usable = numbers.notna().all(axis=1) & cells[buses].isin(set(net.bus.index)).all(axis=1) & valid(numbers)
    if not (usable := usable & (set(types) <= set(table))).all():
        raise InputError(f"{place} {usable.idxmin()}: it needs {', '.join(types)}, with {needs}")
    types |= dict.fromkeys(buses, identifier)
    rows = cells.assign(name=table["name"]).to_dict("records")
    return [kind(**{column: types[column](value) for column, value in row.items()}) for row in rows]
