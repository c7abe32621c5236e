"""The pandapower tables that the replay knows, and how to read them."""

from collections.abc import Iterable
from typing import Any

from netsim.element_tables import flags as flags
from netsim.element_tables import in_service as in_service
from netsim.element_tables import numbers as numbers
from netsim.wording import some

MOST_NAMED = 10

_PHASES = tuple(f"{power}_{phase}_{unit}" for power, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc")
_WARD = ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar")
WINDINGS = ("hv", "mv", "lv")

# Per table: the columns that must be finite, and those that must be above zero too.
PARAMETERS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "bus": ((), ("vn_kv",)),
    "ext_grid": (("va_degree",), ("vm_pu",)),
    "gen": (("p_mw", "scaling"), ("vm_pu",)),
    "load": (("p_mw", "q_mvar", "scaling"), ()),
    "sgen": (("p_mw", "q_mvar", "scaling"), ()),
    "storage": (("p_mw", "q_mvar", "scaling"), ()),
    "motor": (("pn_mech_mw", "loading_percent", "scaling"), ("efficiency_percent", "cos_phi")),
    "asymmetric_load": ((*_PHASES, "scaling"), ()),
    "asymmetric_sgen": ((*_PHASES, "scaling"), ()),
    "shunt": (("p_mw", "q_mvar", "step"), ()),
    "ward": (_WARD, ()),
    "xward": ((*_WARD, "r_ohm", "x_ohm"), ("vm_pu",)),
    "line": (("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"), ("length_km", "parallel", "df")),
    "trafo": (
        ("vk_percent", "vkr_percent", "pfe_kw", "i0_percent", "shift_degree"),
        ("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df"),
    ),
    "trafo3w": (
        (
            *(f"{voltage}_{side}_percent" for voltage in ("vk", "vkr") for side in WINDINGS),
            *("pfe_kw", "i0_percent", "shift_mv_degree", "shift_lv_degree"),
        ),
        (*(f"sn_{side}_mva" for side in WINDINGS), *(f"vn_{side}_kv" for side in WINDINGS)),
    ),
    "impedance": (("rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "gf_pu", "bf_pu", "gt_pu", "bt_pu"), ("sn_mva",)),
}
BRANCH_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
BUS_COLUMNS = {table: BRANCH_ENDS.get(table, ("bus",)) for table in PARAMETERS if table != "bus"}
FACTS_AND_DC = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "dcline", "line_dc", "load_dc", "source_dc")


def named(table: str, ids: Iterable[Any], most: int = MOST_NAMED) -> str:
    """Elements by name, as in "line 3, line 4 and 12 more"."""
    return some((f"{table} {element}" for element in ids), most)
