"""Settlements side by side. `splits` maps the name of each method to its result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from markets.settlement.alliance import Alliance, Split
from markets.settlement.coalitions import Game
from netsim.models import Network


def method_table(names: Sequence[str], alliance: Alliance, splits: Mapping[str, Split]) -> pd.DataFrame:
    """A row for each method and member."""
    tables = []
    for method, split in splits.items():
        saving = alliance.gain - split.payment
        columns = {
            "method": method,
            "participant": list(names),
            "cost_before": alliance.cost_alone,
            "payment": split.payment,
            "cost_after": alliance.cost_together + split.payment,
            "saving": saving,
            "standard_error": np.nan if split.standard_error is None else split.standard_error,
            "worse_off": saving < -alliance.rounding,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def coalition_table(
    names: Sequence[str], alliance: Alliance, splits: Mapping[str, Split], game: Game, doubt: float = 0.0
) -> pd.DataFrame:
    """A row for each method and coalition. A gain from leaving counts only above `doubt`, the error of the gains."""
    rows = []
    for method, split in splits.items():
        saving = alliance.gain - split.payment
        for coalition in game.coalitions():
            inside, outside = float(saving[list(coalition)].sum()), game.gain(coalition)
            members = " + ".join(str(names[member]) for member in coalition)
            rows.append((method, members, inside, outside, outside - inside > alliance.rounding + doubt))
    return pd.DataFrame(rows, columns=["method", "coalition", "saving_inside", "saving_outside", "would_leave"])


def price_table(network: Network, alliance: Alliance, splits: Mapping[str, Split]) -> pd.DataFrame:
    """A row for each trade, and a price column for each method that has prices."""
    table = alliance.trades.to_table(network).drop(columns="price_per_mwh")
    for method, split in splits.items():
        if split.price_per_mwh is not None:
            priced = replace(alliance.trades, price_per_mwh=split.price_per_mwh).to_table(network)
            table[f"{method.removesuffix('-price').replace('-', '_')}_price_per_mwh"] = priced.price_per_mwh
    return table
