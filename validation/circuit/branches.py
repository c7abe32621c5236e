"""The user's name for each branch, and what bounds its loading."""

from typing import Any

import numpy as np
import pandas as pd

from netsim.names import is_named
from validation.circuit.tables import BRANCH_ENDS, WINDINGS, flags, in_service, numbers

# pandapower's converters write 99999 kA for a missing rating.
UNLIMITED_KA = 9999.0


def describe_branches(net: Any, impedance_switches: pd.Index) -> dict[str, pd.DataFrame]:
    """Per table, a row for each branch in service, in the order in which pandapower converts them. NaN is no limit."""
    lines, transformers, impedances = (in_service(net, table) for table in ("line", "trafo", "impedance"))
    line_ka = _current_limit(lines, "max_i_ka") * _derating(lines)
    nameplate_mva = numbers(transformers, "sn_mva") * _derating(transformers)
    nameplate_mva[~flags(transformers, "nameplate_limit", True)] = np.nan
    hv_ka, lv_ka = (nameplate_mva / (np.sqrt(3) * numbers(transformers, f"vn_{side}_kv")) for side in ("hv", "lv"))
    switches = net.switch.loc[impedance_switches]
    switch_ka = _current_limit(switches, "in_ka")
    return {
        "line": _rows("line", lines, BRANCH_ENDS["line"], line_ka, line_ka),
        "trafo": _rows("trafo", transformers, BRANCH_ENDS["trafo"], hv_ka, lv_ka),
        "trafo3w": pd.concat([_winding(in_service(net, "trafo3w"), side) for side in WINDINGS]),
        "impedance": _rows("impedance", impedances, BRANCH_ENDS["impedance"]),
        "xward": _rows("xward", in_service(net, "xward"), ("bus", None)),
        "switch": _rows("switch", switches, ("bus", "element"), switch_ka, switch_ka),
    }


def _current_limit(rows: pd.DataFrame, column: str) -> np.ndarray:
    limit = numbers(rows, column)
    return np.where((limit > 0) & (limit < UNLIMITED_KA), limit, np.nan)


def _derating(rows: pd.DataFrame) -> np.ndarray:
    return numbers(rows, "df") * numbers(rows, "parallel")


def _winding(rows: pd.DataFrame, side: str) -> pd.DataFrame:
    """A winding runs between its bus and the star point, and is rated at its bus."""
    limit_ka = numbers(rows, f"sn_{side}_mva") / (np.sqrt(3) * numbers(rows, f"vn_{side}_kv"))
    limit_ka[~flags(rows, "nameplate_limit", True)] = np.nan
    if side == "hv":
        winding = _rows("trafo3w", rows, ("hv_bus", None), from_ka=limit_ka)
    else:
        winding = _rows("trafo3w", rows, (None, f"{side}_bus"), to_ka=limit_ka)
    return winding.assign(element=winding.element + f" {side}", rating_mva=np.nan)


def _rows(
    table: str, rows: pd.DataFrame, ends: tuple[str | None, ...], from_ka: Any = np.nan, to_ka: Any = np.nan
) -> pd.DataFrame:
    kind = object if is_named(rows) else "Int64"
    from_bus, to_bus = (pd.array([None] * len(rows) if end is None else rows[end], kind) for end in ends)
    rating_mva = numbers(rows, "rating_mva")
    return pd.DataFrame(
        {
            "element": np.array([f"{table} {element}" for element in rows.index], object),
            "from_bus": from_bus,
            "to_bus": to_bus,
            "from_ka": from_ka,
            "to_ka": to_ka,
            "rating_mva": np.where(np.isfinite(rating_mva), rating_mva, np.nan),
        }
    )
