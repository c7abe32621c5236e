"""Checking a pandapower network's tables, wherever they came from."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cases import size_limits
from cases.magnitudes import MOST_RATING_KA, TOO_LARGE, most_power_mw
from cases.tables.cells import cell_text
from cases.tables.sheet import MOST_FAULTS_OF_A_KIND
from cases.tables.values import parse_flag
from netsim.errors import Fault, InputError

POWER = ("p_mw", "q_mvar", "scaling")
WINDINGS = ("hv", "mv", "lv")
# The numbers that a power flow needs. pandapower takes a missing one as zero, or fails far from the cause.
NEEDED = {
    "bus": ("vn_kv",),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km", "parallel", "df"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent", "parallel", "df"),
    "trafo3w": tuple(
        form.format(side) for form in ("sn_{}_mva", "vn_{}_kv", "vk_{}_percent", "vkr_{}_percent") for side in WINDINGS
    ),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "sn_mva"),
    "load": POWER,
    "sgen": POWER,
    "storage": POWER,
    "gen": ("p_mw", "vm_pu", "scaling"),
    "ext_grid": ("vm_pu", "va_degree"),
    "shunt": ("p_mw", "q_mvar", "step"),
    "ward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"),
    "xward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar", "r_ohm", "x_ohm", "vm_pu"),
    "motor": ("pn_mech_mw", "cos_phi", "efficiency_percent", "loading_percent", "scaling"),
    "asymmetric_load": (),
    "asymmetric_sgen": (),
    "switch": ("element",),
}
POSITIVE = {"vn_kv", "length_km", "parallel", "df", "sn_mva", "vn_hv_kv", "vn_lv_kv", "vm_pu"}
RATINGS = ("max_i_ka", "rating_mva")
BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
# Converters write 99999 or the like where the source has no rating.
PLACEHOLDER_KA = 9999


def check_network(net: Any, source: str) -> list[str]:
    """Raise every fault in the tables. Otherwise give them their proper types in place, and return notes."""
    from pandapower.network_structure import get_structure_dict

    for element in NEEDED:
        if not isinstance(net.get(element), pd.DataFrame):
            raise InputError(f"{source}: {element} is not a table")
    size_limits.require_at_most(len(net.bus), size_limits.MOST_BUSES, "buses", source)
    structure = get_structure_dict()
    problems = [problem for element in NEEDED for problem in _table_problems(net, element, structure[element])]
    problems = problems or list(_network_problems(net))
    if problems:
        raise InputError(Fault(source, place, cause) for place, cause in problems)
    net.line["max_i_ka"] = net.line.max_i_ka.where(net.line.max_i_ka < PLACEHOLDER_KA)
    return [f"{source}: {note}" for note in _notes(net)]


def _rows(element: str, wrong: pd.Series, column: str, cause: str) -> Iterator[tuple[str, str]]:
    labels = wrong.index[wrong.to_numpy(bool)]
    yield from ((f"{element} {label}, column {column}", cause) for label in labels[:MOST_FAULTS_OF_A_KIND])
    if len(labels) > MOST_FAULTS_OF_A_KIND:
        yield f"{element}, column {column}", f"{len(labels) - MOST_FAULTS_OF_A_KIND:,} more like the above"


def _table_problems(net: Any, element: str, dtypes: dict[str, Any]) -> Iterator[tuple[str, str]]:
    table = net[element]
    if table.index.size == 0:
        # A file may give an empty table few columns or none.
        net[element] = table.assign(**{name: pd.Series(dtype=dtypes[name]) for name in dtypes if name not in table})
        return
    if not pd.api.types.is_integer_dtype(table.index) or not table.index.is_unique or not table.columns.is_unique:
        yield element, "the identifiers must be whole numbers, and no identifier or column may occur twice"
        return
    state = "closed" if element == "switch" else "in_service"
    ends = [column for column in BUS_COLUMNS if column in dtypes]
    extra = {"switch": ["et"], "line": ["max_i_ka"], "gen": ["slack"]}.get(element, [])
    if missing := [column for column in (state, *ends, *NEEDED[element], *extra) if column not in table]:
        yield element, f"these columns are missing: {', '.join(missing)}"
        return
    for column in table:
        if column == "nameplate_limit" or str(dtypes.get(column)) == "bool":
            yield from _flag_problems(table, element, column, required=column == state)
    for column in table:
        if column in (*ends, *NEEDED[element], *RATINGS, "min_vm_pu", "max_vm_pu") or dtypes.get(column) == "f8":
            yield from _number_problems(table, element, column, required=column in (*ends, *NEEDED[element]))
    for column in ends:
        unknown = table[column].notna() & ~table[column].isin(net.bus.index)
        yield from _rows(element, unknown, column, "there is no such bus")
        if table[column].isin(net.bus.index).all():
            table[column] = table[column].astype(np.int64)


def _flag_problems(table: pd.DataFrame, element: str, column: str, required: bool) -> Iterator[tuple[str, str]]:
    if table[column].dtype == bool:
        return
    texts = table[column].astype(object).map(cell_text)
    flags = texts.map(parse_flag)
    wrong = flags.isna() & ((texts != "") | required)
    yield from _rows(element, wrong, column, "the cell is empty, or neither true nor false")
    table[column] = flags.ne(False) if column == "nameplate_limit" else flags.eq(True)


def _number_problems(table: pd.DataFrame, element: str, column: str, required: bool) -> Iterator[tuple[str, str]]:
    if not pd.api.types.is_numeric_dtype(table[column]):
        texts = table[column].astype(object).map(cell_text)
        table[column] = pd.to_numeric(texts, errors="coerce")
        if (wrong := table[column].isna() & (texts != "")).any():
            yield from _rows(element, wrong, column, "this is not a number")
            return
    if not required and column not in RATINGS:
        return
    values = table[column].to_numpy(float, na_value=np.nan)
    # An element that is switched off may be unfinished.
    live = True if column in BUS_COLUMNS or element == "bus" else table.get("in_service", True)
    if required and (unfinished := ~np.isfinite(values)).any():
        yield from _rows(element, pd.Series(unfinished, table.index) & live, column, "the cell is empty or not finite")
    if (column in POSITIVE or column in RATINGS) and (too_low := values <= 0).any():
        yield from _rows(element, pd.Series(too_low, table.index) & live, column, "the value must be above zero")


def _network_problems(net: Any) -> Iterator[tuple[str, str]]:
    if not len(net.bus):
        yield "bus", "the network has no buses"
    outside = pd.Series((net.bus.index < 0) | (net.bus.index > size_limits.LARGEST_BUS_IDENTIFIER), net.bus.index)
    yield from _rows("bus", outside, "index", f"identifiers run from 0 to {size_limits.LARGEST_BUS_IDENTIFIER:,}")
    if not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
        yield "ext_grid", "nothing supplies the network; it needs an external grid or a slack generator in service"
    yield from _rows("switch", ~net.switch.et.isin(list(SWITCHED)), "et", f"it must be one of {', '.join(SWITCHED)}")
    for kind, element in SWITCHED.items():
        unknown = (net.switch.et == kind) & ~net.switch.element.isin(net[element].index)
        yield from _rows("switch", unknown, "element", f"there is no such {element}")


def _notes(net: Any) -> Iterator[str]:
    if options := net.get("user_pf_options"):
        yield f"the stored power flow options were not applied: {', '.join(map(str, options))}"
    if len(lines := net.line.index[net.line.max_i_ka > MOST_RATING_KA]):
        yield f"max_i_ka {TOO_LARGE} on line {_some(lines)}, where it would hide an overload"
    most = most_power_mw(net)
    for element in ("load", "sgen"):
        table = net[element]
        if len(large := table.index[(table.p_mw * table.scaling).abs() > table.bus.map(most)]):
            yield f"p_mw {TOO_LARGE} at {element} {_some(large)}"


def _some(labels: pd.Index) -> str:
    return ", ".join(map(str, labels[:5])) + (f" and {len(labels) - 5} more" if len(labels) > 5 else "")
