"""The columns of a sweep's tables, and how to read them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

SCALE = "renewable_scale"
# Every sweep has these columns, blank where the mechanism has no such figure. They add up over days.
MEASURES = ("cost", "participants_cost", "curtailed_mwh", "loss_mwh", "hours_in_violation")
# Below this there is only the noise of solvers.
DECIMALS = 6
JUDGED = ("safe", "violations")


def describe(labels: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {label_text(label)}" for key, label in labels.items())


def label_text(label: Any) -> str:
    if isinstance(label, bool | np.bool_):
        return str(label).lower()
    return f"{label:.12g}" if isinstance(label, float) else str(label)


def regimes_of(runs: pd.DataFrame) -> list[str]:
    """The network-aware ones last."""
    return list(runs.sort_values("judged", kind="stable").regime.unique())


def groups(table: pd.DataFrame, keys: Sequence[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """In the table's order. With no keys, the table is one group."""
    for values, rows in table.groupby(list(keys), sort=False) if keys else [((), table)]:
        yield dict(zip(keys, values, strict=True)), rows
