"""Bringing the tables of an older pandapower to the current format, with every cell as it was written."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from netsim.element_tables import flags, numbers
from netsim.taps import CHANGERS

# pandapower's conversion casts these, which makes "open" true, an empty flag false and bus 1.5 bus 1.
CAST_TYPES = ("bool", "u4", "i8", "Int64")
PHASE_SHIFTER_FLAGS = ("tap_phase_shifter", "tap2_phase_shifter")
# The conversion needs both of a pair or neither.
STEP_COLUMNS = (
    ("tp_st_percent", "tp_st_degree"),
    *((f"{tap}_step_percent", f"{tap}_step_degree") for tap in ("tap", "tap2")),
)


def convert_format(net: Any) -> None:
    import pandapower as pp
    from pandapower.network_structure import get_structure_dict

    if (net.version, net.format_version) == (pp.__version__, pp.__format_version__):
        return
    given = {}
    for element, dtypes in get_structure_dict().items():
        if isinstance(dtypes, dict) and {"in_service", "closed"} & set(dtypes) and len(net[element]):
            table = net[element].rename(columns={"tp_phase_shifter": "tap_phase_shifter"})
            cast = [
                column for column in table if str(dtypes.get(column)) in CAST_TYPES or column in PHASE_SHIFTER_FLAGS
            ]
            given[element] = table, [*cast, *(column for column in table if dtypes.get(column) == "f8")]
            net[element] = _convertible(table.drop(columns=cast), element)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandapower's own deprecations
        pp.convert_format(net, drop_invalid_geodata=True)
        for element, (table, kept) in given.items():
            converted = net[element].assign(**{column: table[column] for column in kept})
            net[element] = converted[[*table.columns.intersection(converted.columns), *_added(converted, table)]]
    for element, tap in CHANGERS:
        # The conversion guesses the type from the steps, and takes some phase shifters for ratio changers.
        columns = given[element][0].columns if element in given else ()
        if f"{tap}_phase_shifter" in columns and f"{tap}_changer_type" not in columns:
            net[element] = net[element].drop(columns=f"{tap}_changer_type", errors="ignore")


def _added(converted: pd.DataFrame, table: pd.DataFrame) -> pd.Index:
    return converted.columns.difference(table.columns, sort=False)


def _convertible(table: pd.DataFrame, element: str) -> pd.DataFrame:
    """With the optional columns that the conversion cannot do without."""
    needed = [column for pair in STEP_COLUMNS if set(pair) & set(table) for column in pair]
    needed += {"shunt": ["vn_kv"], "sgen": ["type"]}.get(element, [])
    return table.assign(**{column: np.nan for column in needed if column not in table})


def name_changer_types(table: pd.DataFrame) -> None:
    """Before pandapower 3, a flag told an ideal phase shifter from a ratio changer."""
    for tap in ("tap", "tap2"):
        if f"{tap}_phase_shifter" in table and f"{tap}_changer_type" not in table:
            steps = np.nan_to_num([numbers(table, f"{tap}_step_{unit}") for unit in ("percent", "degree")])
            kind = np.where(flags(table, f"{tap}_phase_shifter", False), "Ideal", "Ratio")
            table[f"{tap}_changer_type"] = pd.Series(kind, table.index, object).where(steps.any(axis=0), None)
            del table[f"{tap}_phase_shifter"]
