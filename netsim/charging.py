"""A transformer's charging, which MATPOWER's branches have and pandapower's transformers cannot.

`trafo.charging_mvar` holds it, at the rated voltages. For pandapower's own power flow, shunts marked `is_charging`
stand in at both ends. Here it goes inside the branch instead, so that the branch's flow and rating see it.
"""

from typing import Any

import numpy as np
import pandas as pd

from netsim.element_tables import flags, numbers

CHARGING = "charging_mvar"
STAND_IN = "is_charging"


def without_stand_ins(shunts: pd.DataFrame) -> pd.DataFrame:
    return shunts[~flags(shunts, STAND_IN, False)].copy() if STAND_IN in shunts else shunts


def add_charging(net: Any, case: dict[str, Any]) -> None:
    """To the arrays that pandapower's converter has just made of `net`."""
    from pandapower.pypower.idx_brch import BR_B

    mvar = np.nan_to_num(numbers(net.trafo, CHARGING))
    if mvar.any():
        energised = case["internal"]["branch_is"]
        added = np.zeros(len(energised))
        # The charging lies behind the taps. Once they are settled, tap2 is the whole step of the lv winding.
        step = np.nan_to_num(numbers(net.trafo, "tap2_step_percent")) / 100
        winding_kv = numbers(net.trafo, "vn_lv_kv") * (1 + step)
        referral = (net.bus.vn_kv.loc[net.trafo.lv_bus].to_numpy(float) / winding_kv) ** 2
        added[slice(*net._pd2ppc_lookups["branch"]["trafo"])] = mvar * referral / case["baseMVA"]
        case["branch"][:, BR_B] += added[energised]
