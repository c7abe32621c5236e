"""A substation's parallel transformers as one branch, so that they make no loop."""

import numpy as np
import pandas as pd

# More than the squared voltage at a transformer's shunt ever is.
SQUARED_VOLTAGE_BOUND = 1.5


def parallel_transformers(branches: pd.DataFrame) -> list[pd.Index]:
    """Those with the same ends, ratio and shift. With any other, a current would circulate, and that is a loop."""
    transformers = branches[branches.element.str.startswith("trafo ")]
    groups = transformers.groupby(["start", "end", transformers.tap.round(9), transformers["shift"].round(6) % 360])
    return [bank.index for _, bank in groups if len(bank) > 1]


def merge_banks(branches: pd.DataFrame, banks: list[pd.Index], kv: np.ndarray) -> pd.DataFrame:
    if not banks:
        return branches
    single = branches.drop([row for bank in banks for row in bank])
    return pd.concat([single, *(_merged(branches.loc[bank], kv) for bank in banks)], ignore_index=True)


def _merged(bank: pd.DataFrame, kv: np.ndarray) -> pd.DataFrame:
    """The bank is full when its first unit is. Each carries a fixed share of the current, but for its own shunt."""
    impedance = 1 / (1 / bank.impedance).sum()
    share = impedance / bank.impedance
    shunts = {end: bank[end].sum() for end in ("at_from", "at_to")}
    stray_mva = SQUARED_VOLTAGE_BOUND * np.maximum(*(abs(bank[end] - share * total) for end, total in shunts.items()))
    per_mva = {"from_ka": 1 / (np.sqrt(3) * kv[bank.start]), "to_ka": 1 / (np.sqrt(3) * kv[bank.end]), "rating_mva": 1}
    ratings = {name: ((bank[name] - stray_mva * unit) / abs(share)).min() for name, unit in per_mva.items()}
    return bank.iloc[:1].assign(element=" and ".join(bank.element), impedance=impedance, **shunts, **ratings)
