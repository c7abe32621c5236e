"""Each microgrid's connection to the wider grid, with its limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from netsim.added_tables import rows_of, table_of

# The network's own table of them, which a result's network.json carries too.
TABLE = "microgrid_connection"
LIMITS = ("import_limit_mw", "export_limit_mw", "q_limit_mvar")


@dataclass(frozen=True)
class MicrogridConnection:
    """The slack at `bus`, which supplies the microgrid `name`. No limit is infinity, and an empty cell in the table."""

    name: str
    bus: int
    import_limit_mw: float = inf
    export_limit_mw: float = inf
    q_limit_mvar: float = inf

    @property
    def is_limited(self) -> bool:
        return min(self.import_limit_mw, self.export_limit_mw, self.q_limit_mvar) < inf

    def under_errors(self) -> "MicrogridConnection":
        """Without the limits that leave no range. No reserve follows losses or reactive load, so none can be kept."""
        has_range = self.import_limit_mw or self.export_limit_mw
        kept = self if has_range else replace(self, import_limit_mw=inf, export_limit_mw=inf)
        return kept if self.q_limit_mvar else replace(kept, q_limit_mvar=inf)


def store_connections(net: Any, connections: Sequence[MicrogridConnection]) -> None:
    table = table_of(MicrogridConnection, connections)
    net[TABLE] = table.assign(**{name: table[name].astype(float).replace(inf, np.nan) for name in LIMITS})


def connections_of(net: Any, source: str) -> list[MicrogridConnection]:
    needs = "a bus of this network, and limits that are empty or zero or more"
    return rows_of(net, TABLE, MicrogridConnection, source, needs)
