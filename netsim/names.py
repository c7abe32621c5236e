"""Networks whose identifiers are names, as those from PyPSA are. pandapower's own functions need numbers."""

import copy
from typing import Any

import numpy as np
import pandas as pd

BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
# A network with names has no others, and so no switch that would refer to a branch.
NAMED_TABLES = ("bus", "line", "trafo", "shunt", "ext_grid", "gen", "sgen", "load", "storage")

Identifier = int | str


def is_named(rows: pd.DataFrame) -> bool:
    """Whether each row's identifier is its name. That tells a bus called "7" from the number 7, in a file too."""
    has_texts = len(rows) > 0 and isinstance(rows.index[0], str)
    return has_texts and "name" in rows and rows["name"].tolist() == rows.index.tolist()


def identifier(label: Any) -> Identifier:
    """Return a table's label as a plain name or number."""
    return str(label) if isinstance(label, str) else int(label)


def numbered(net: Any) -> Any:
    """Return a shallow copy with each row's position in place of its name, or the network itself if it has numbers."""
    if not is_named(net.bus):
        return net
    plain = copy.copy(net)
    for table in NAMED_TABLES:
        rows = net[table]
        ends = {end: net.bus.index.get_indexer(rows[end]) for end in BUS_COLUMNS if end in rows}
        plain[table] = rows.assign(**ends).set_axis(np.arange(len(rows)))
    return plain


def buses_at(net: Any, numbers: Any) -> set[Identifier]:
    """Return the identifiers of these buses of `numbered(net)`."""
    return set(net.bus.index[list(numbers)] if is_named(net.bus) else numbers)
