"""What a reader found in a feeder's source and could not put into its tables.

It is stored with the network, so that a result's network.json and a feeder that is joined to another still name it.
"""

from collections.abc import Iterable
from typing import Any

import pandas as pd

TABLE = "gridclear_not_judged"


def dropped_from(net: Any) -> list[str]:
    """Each entry completes "Not judged:" in a headline."""
    table = net.get(TABLE)
    return [str(cell) for cell in table.to_numpy().ravel()] if isinstance(table, pd.DataFrame) else []


def record_dropped(net: Any, phrases: Iterable[str]) -> None:
    if entries := list(dict.fromkeys([*dropped_from(net), *phrases])):
        net[TABLE] = pd.DataFrame({"what": entries})
