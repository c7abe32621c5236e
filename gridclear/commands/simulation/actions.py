"""Reading what a caller hands to a step. Nothing is carried out until all of it has been read."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from markets.own.market import OwnMarket
from markets.rolling.plans import Bids, Rollable
from netsim.errors import InputError
from netsim.wording import some

AUCTION = "double-auction"
AUCTION_COLUMNS = ("bid_per_mwh", "ask_per_mwh")
# A function reads these from the devices, so a bid cannot replace them.
DEVICE_COLUMNS = (
    "participant", "bus", "phase", "renewable_mw", "battery_mw", "battery_mwh", "battery_efficiency", "start_mwh",
    "end_mwh",
)  # fmt: skip


def by_participant(given: Any, names: pd.Index, what: str) -> np.ndarray:
    """Return a finite number for each participant. A Series or dictionary goes by name, and a list by position."""
    if isinstance(given, Mapping):
        given = np.fromiter(given.values(), object, len(given))[_positions(given, names, what)]
    elif isinstance(given, pd.Series):
        labels = given.index.get_level_values("participant") if "participant" in given.index.names else given.index
        given = given.to_numpy() if labels.equals(names) else given.to_numpy()[_positions(labels, names, what)]
    cells = np.asarray(given, None if isinstance(given, np.ndarray) else object)
    if cells.shape != names.shape:
        raise InputError(
            f"{what} needs one number for each of the {len(names):,} participants: a Series or a dictionary by name, "
            "or a list in the order of the observation"
        )
    values = cells.astype(float) if cells.dtype.kind in "fiu" else np.array([_number(cell) for cell in cells])
    if (wrong := ~np.isfinite(values)).any():
        raise InputError(f"{what} is not a finite number for {some(names[wrong], 5)}")
    return values


def read_bids(given: Any, names: pd.Index, market: Rollable) -> Bids:
    """One price for each participant is its limit either way. A table gives any columns."""
    if not isinstance(market, OwnMarket):
        raise InputError(f'bids need a mechanism that reads them; give mechanism="{AUCTION}", or a function of yours')
    if not isinstance(given, pd.DataFrame):
        return dict.fromkeys(AUCTION_COLUMNS, by_participant(given, names, "bids"))
    columns = [str(column) for column in given.columns]
    if len(set(columns)) < len(columns) or not columns:
        raise InputError("a table of bids needs at least one column, and each only once")
    for column in columns:
        if str(market.mechanism) == AUCTION and column not in AUCTION_COLUMNS:
            raise InputError(f"the auction does not read bids in {column}; give {' or '.join(AUCTION_COLUMNS)}")
        if column in DEVICE_COLUMNS:
            raise InputError(f"the bids cannot have the column {column}, which is the case's; give it another name")
    pairs = zip(columns, given.items(), strict=True)
    return {column: by_participant(values, names, f"{column} of the bids") for column, (_, values) in pairs}


def marked(chosen: Any, names: pd.Index, what: str) -> np.ndarray:
    """Mark all participants for True, none for False, or else those that are named."""
    if isinstance(chosen, bool | np.bool_):
        return np.full(len(names), chosen)
    if not isinstance(chosen, Iterable):
        raise InputError(f"{what} is {chosen!r}, but must be True, False or the names of participants")
    listed = [chosen] if isinstance(chosen, str) else [str(name) for name in chosen]
    _require_known(listed, names, what)
    return np.asarray(names.isin(listed))


def _positions(labels: Iterable[Any], names: pd.Index, what: str) -> list[int]:
    """Return where each participant stands among the labels."""
    listed = [str(label) for label in labels]
    _require_known(listed, names, what)
    position = {name: at for at, name in enumerate(listed)}
    if len(position) < len(listed):
        raise InputError(f"{what} has {next(name for name in listed if listed.count(name) > 1)} twice")
    if missing := [name for name in names if name not in position]:
        raise InputError(f"{what} has no value for {some(missing, 5)}; every participant needs one")
    return [position[name] for name in names]


def _require_known(listed: list[str], names: pd.Index, what: str) -> None:
    if unknown := [name for name in listed if name not in names]:
        raise InputError(f"{what} names {some(unknown, 5)}, but the participants are {some(names, 5)}")


def _number(cell: Any) -> float:
    try:
        return np.nan if np.iscomplexobj(cell) else float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan
