"""Soft open points: back-to-back converters that pass a chosen power between two buses."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from netsim.errors import InputError

# The network's own table of them, which a result's network.json carries too.
TABLE = "soft_open_point"


@dataclass(frozen=True)
class SoftOpenPoint:
    """In a schedule, its two terminals are the sites of the participant `name` at `from_bus` and at `to_bus`.

    The limits hold at each terminal, and each loses `loss_factor` times its apparent power.
    """

    name: str
    from_bus: int
    to_bus: int
    rating_mva: float
    q_limit_mvar: float
    loss_factor: float

    @property
    def sites(self) -> list[tuple[str, int]]:
        return [(self.name, self.from_bus), (self.name, self.to_bus)]


def store_soft_open_points(net: Any, points: Sequence[SoftOpenPoint]) -> None:
    net[TABLE] = pd.DataFrame(map(asdict, points), columns=[field.name for field in fields(SoftOpenPoint)])


def soft_open_points_of(net: Any, source: str) -> list[SoftOpenPoint]:
    if not isinstance(table := net.get(TABLE), pd.DataFrame) or table.empty:
        return []
    names = [field.name for field in fields(SoftOpenPoint)]
    numbers = table.reindex(columns=names[1:]).apply(pd.to_numeric, errors="coerce").astype(float)
    usable = (np.isfinite(numbers) & (numbers >= 0)).all(axis=1) & (numbers.rating_mva > 0) & ("name" in table)
    usable &= numbers[["from_bus", "to_bus"]].isin(set(net.bus.index)).all(axis=1)
    if not usable.all():
        raise InputError(
            f"{source}, {TABLE} {usable.idxmin()}: it needs {', '.join(names)}, with buses of this network, "
            "a rating above zero and no negative number"
        )
    return [
        SoftOpenPoint(str(name), int(start), int(end), *limits)
        for name, (start, end, *limits) in zip(table["name"], numbers.to_numpy().tolist(), strict=True)
    ]
