"""The value that an element takes where its table lacks a column."""

from typing import Any

import numpy as np
import pandas as pd

_SCALED = {"q_mvar": 0.0, "scaling": 1.0}
_PHASES = {f"{power}_{phase}_{unit}": 0.0 for power, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc"}
# Those of pandapower's `create` functions. A text names the column whose values are taken.
DEFAULTS: dict[str, dict[str, Any]] = {
    "line": {"g_us_per_km": 0.0, "parallel": 1, "df": 1.0},
    "trafo": {"shift_degree": 0.0, "parallel": 1, "df": 1.0},
    "trafo3w": {"shift_mv_degree": 0.0, "shift_lv_degree": 0.0},
    "impedance": {
        "rtf_pu": "rft_pu",
        "xtf_pu": "xft_pu",
        "gf_pu": 0.0,
        "bf_pu": 0.0,
        "gt_pu": "gf_pu",
        "bt_pu": "bf_pu",
    },
    "load": _SCALED | {f"const_{part}_{power}_percent": 0.0 for part in "zi" for power in "pq"},
    "sgen": _SCALED,
    "storage": _SCALED,
    "gen": {"vm_pu": 1.0, "scaling": 1.0, "slack": False, "slack_weight": 0.0},
    "ext_grid": {"vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0},
    "shunt": {"p_mw": 0.0, "step": 1.0, "max_step": 1},
    "xward": {"slack_weight": 0.0},
    "motor": {"efficiency_percent": 100.0, "loading_percent": 100.0, "scaling": 1.0},
    "asymmetric_load": _PHASES | {"scaling": 1.0},
    "asymmetric_sgen": _PHASES | {"scaling": 1.0},
    "switch": {"z_ohm": 0.0},
}


def state_column(element: str) -> str:
    return "closed" if element == "switch" else "in_service"


def defaults_of(element: str) -> dict[str, Any]:
    return {state_column(element): True, **DEFAULTS.get(element, {})}


def add_defaults(table: pd.DataFrame, element: str) -> None:
    for column, default in defaults_of(element).items():
        if column not in table:
            table[column] = table.get(default, np.nan) if isinstance(default, str) else default


def add_empty_columns(table: pd.DataFrame, dtypes: dict[str, Any]) -> None:
    """pandapower's converter reads many columns that need hold nothing."""
    for column, dtype in dtypes.items():
        if column not in table:
            table[column] = {"bool": False, "f8": np.nan}.get(str(dtype))
