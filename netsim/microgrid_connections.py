"""The connections to the wider grid, with their limits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np
import pandas as pd

from netsim.added_tables import rows_of, table_of
from netsim.names import Identifier

# The network's own table of them, which a result's network.json carries too.
TABLE = "microgrid_connection"
LIMITS = ("import_limit_mw", "export_limit_mw", "q_limit_mvar")
# For each kind of excess: its limit, its unit, and the direction in the complex plane of the supply that it bounds.
SIDES = {
    "excess import": ("import_limit_mw", "MW", 1),
    "excess export": ("export_limit_mw", "MW", -1),
    "excess reactive import": ("q_limit_mvar", "Mvar", 1j),
    "excess reactive export": ("q_export_limit_mvar", "Mvar", -1j),
}


@dataclass(frozen=True)
class MicrogridConnection:
    """The slack at `bus`, which supplies the microgrid `name`, or with no name a dispatch's feeder.

    No limit is infinity, and an empty cell in the table. A negative one asks for at least that much the other way.
    """

    name: str
    bus: Identifier
    import_limit_mw: float = inf
    export_limit_mw: float = inf
    q_limit_mvar: float = inf
    q_export_limit_mvar: float = inf

    @property
    def element(self) -> str:
        return f"microgrid {self.name} (bus {self.bus})" if self.name else f"the grid connection at bus {self.bus}"

    def sides(self) -> Iterator[tuple[str, float, str, complex]]:
        """The kind, limit, unit and direction of each that has a limit."""
        for kind, (key, unit, along) in SIDES.items():
            if (limit := getattr(self, key)) < inf:
                yield kind, limit, unit, along

    def under_errors(self) -> "MicrogridConnection":
        """Without the limits that leave no range. No reserve follows losses or reactive load, so none can be kept."""
        has_range = self.import_limit_mw + self.export_limit_mw
        kept = self if has_range else replace(self, import_limit_mw=inf, export_limit_mw=inf)
        return (
            kept
            if self.q_limit_mvar + self.q_export_limit_mvar
            else replace(kept, q_limit_mvar=inf, q_export_limit_mvar=inf)
        )


def store_connections(net: Any, connections: Sequence[MicrogridConnection]) -> None:
    table = table_of(MicrogridConnection, connections)
    net[TABLE] = table.assign(**{name: table[name].astype(float).replace(inf, np.nan) for name, *_ in SIDES.values()})


def connections_of(net: Any, source: str) -> list[MicrogridConnection]:
    if isinstance(table := net.get(TABLE), pd.DataFrame) and "q_export_limit_mvar" not in table:
        table = table.assign(q_export_limit_mvar=table.get("q_limit_mvar"))
    needs = "a bus of this network, and limits that are empty or leave a range"
    return rows_of(net, table, MicrogridConnection, f"{source}, {TABLE}", needs, _leave_a_range)


def _leave_a_range(rows: pd.DataFrame) -> pd.Series:
    return (rows.import_limit_mw >= -rows.export_limit_mw) & (rows.q_limit_mvar >= -rows.q_export_limit_mvar)
