"""The name and ratings of each branch that pandapower's converter makes."""

from typing import Any

import numpy as np
import pandas as pd

from netsim.element_tables import numbers

# pandapower's converters write 99999 kA where there is no rating.
NO_RATING_KA = 9999.0


def branch_ratings(net: Any) -> pd.DataFrame:
    """Of a network that has just been converted: a row per branch, in the converter's order. NaN is no limit."""
    spans = net._pd2ppc_lookups["branch"]
    tables = [_DESCRIBE[table](net) for table in sorted(spans, key=spans.get)]
    return pd.concat(tables or [_lines(net)], ignore_index=True)


def _lines(net: Any) -> pd.DataFrame:
    limit_ka = _current(net.line, "max_i_ka") * numbers(net.line, "df") * numbers(net.line, "parallel")
    return _table("line", net.line, limit_ka, limit_ka)


def _transformers(net: Any) -> pd.DataFrame:
    units = numbers(net.trafo, "df") * numbers(net.trafo, "parallel")
    return _table("trafo", net.trafo, *(units * _nameplate_ka(net.trafo, "sn_mva", side) for side in ("hv", "lv")))


def _three_winding_transformers(net: Any) -> pd.DataFrame:
    high, middle, low = (_nameplate_ka(net.trafo3w, f"sn_{side}_mva", side) for side in ("hv", "mv", "lv"))
    ends = ((high, np.nan), (np.nan, middle), (np.nan, low))
    return pd.concat([_table("trafo3w", net.trafo3w, *limits) for limits in ends]).assign(rating_mva=np.nan)


def _switches(net: Any) -> pd.DataFrame:
    switches = net.switch[np.asarray(net._impedance_bb_switches, bool)]
    return _table("switch", switches, _current(switches, "in_ka"), _current(switches, "in_ka"))


_DESCRIBE = {
    "line": _lines,
    "trafo": _transformers,
    "trafo3w": _three_winding_transformers,
    "impedance": lambda net: _table("impedance", net.impedance, np.nan, np.nan),
    "switch": _switches,
}


def _table(table: str, rows: pd.DataFrame, from_ka: Any, to_ka: Any) -> pd.DataFrame:
    names = np.array([f"{table} {index}" for index in rows.index], object)
    return pd.DataFrame(
        {"element": names, "from_ka": from_ka, "to_ka": to_ka, "rating_mva": numbers(rows, "rating_mva")}
    )


def _nameplate_ka(rows: pd.DataFrame, rating: str, side: str) -> np.ndarray:
    limit_ka = numbers(rows, rating) / (np.sqrt(3) * numbers(rows, f"vn_{side}_kv"))
    return np.where(numbers(rows, "nameplate_limit") == 0, np.nan, limit_ka)


def _current(rows: pd.DataFrame, column: str) -> np.ndarray:
    limit_ka = numbers(rows, column)
    return np.where((limit_ka > 0) & (limit_ka < NO_RATING_KA), limit_ka, np.nan)
