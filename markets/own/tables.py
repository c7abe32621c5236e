"""Reading the tables that a user's mechanism hands back."""

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from netsim.errors import InputError
from netsim.timeline import format_time


class OutcomeError(InputError):
    """Its text lacks the name of the mechanism."""


def values_of(given: Any, like: pd.DataFrame, name: str) -> np.ndarray:
    """Finite numbers in the order of `like`. A DataFrame is matched by its labels, and anything else by position."""
    if isinstance(given, cp.Expression):
        if given.value is None:
            raise OutcomeError(f"{name} is a cvxpy expression with no value; solve its problem first")
        given = given.value
    if isinstance(given, pd.DataFrame):
        for labels, own, kind in ((given.columns, like.columns, "participant"), (given.index, like.index, "time")):
            _require_labels(labels, own, name, kind)
        given = given.reindex_like(like)
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise OutcomeError(f"{name} must be a table of numbers, times by participants") from None
    if values.shape != like.shape:
        raise OutcomeError(f"{name} has the shape {values.shape}, but times by participants is {like.shape}")
    if (unknown := ~np.isfinite(values)).any():
        raise OutcomeError(f"{name} is not a finite number {first_of(unknown, like)[1]}")
    return values


def first_of(wrong: np.ndarray, like: pd.DataFrame) -> tuple[tuple[int, int], str]:
    """The earliest marked cell, and words that place it and count the rest."""
    (interval, site), others = np.argwhere(wrong)[0], np.count_nonzero(wrong) - 1
    more = f" (and in {others:,} more cells)" if others else ""
    return (interval, site), f"for {like.columns[site]} at {format_time(like.index[interval])}{more}"


def _require_labels(labels: pd.Index, own: pd.Index, name: str, kind: str) -> None:
    side, given, known = "columns" if kind == "participant" else "rows", set(labels), set(own)
    for wrong, cause in (
        ([label for label in labels if label not in known], f"is no {kind} of the community"),
        ([label for label in own if label not in given], "is missing"),
        (labels[labels.duplicated()], "is there twice"),
    ):
        if len(wrong):
            label = format_time(wrong[0]) if isinstance(wrong[0], pd.Timestamp) else repr(wrong[0])
            raise OutcomeError(f"among the {side} of {name}, {label} {cause}; label it like community.demand_mw")
