"""Soft open points: back-to-back converters that pass a chosen power between two buses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from netsim.added_tables import rows_of, table_of
from netsim.names import Identifier

# The network's own table of them, which a result's network.json carries too.
TABLE = "soft_open_point"


@dataclass(frozen=True)
class SoftOpenPoint:
    """In a schedule, its two terminals are the sites of the participant `name` at `from_bus` and at `to_bus`.

    The limits hold at each terminal, and each loses `loss_factor` times its apparent power.
    """

    name: str
    from_bus: Identifier
    to_bus: Identifier
    rating_mva: float
    q_limit_mvar: float
    loss_factor: float

    @property
    def sites(self) -> list[tuple[str, Identifier]]:
        return [(self.name, self.from_bus), (self.name, self.to_bus)]


def store_soft_open_points(net: Any, points: Sequence[SoftOpenPoint]) -> None:
    net[TABLE] = table_of(SoftOpenPoint, points)


def soft_open_points_of(net: Any, source: str) -> list[SoftOpenPoint]:
    needs = "buses of this network, a rating above zero and no negative number"
    return rows_of(net, net.get(TABLE), SoftOpenPoint, f"{source}, {TABLE}", needs, _has_sizes)


def _has_sizes(rows: Any) -> Any:
    return (np.isfinite(rows) & (rows >= 0)).all(axis=1) & (rows.rating_mva > 0)
