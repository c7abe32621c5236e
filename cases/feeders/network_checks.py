"""Checking a pandapower network's tables, wherever they came from."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cases import size_limits
from cases.feeders.older_formats import PHASE_SHIFTER_FLAGS, name_changer_types
from cases.feeders.optional_columns import add_defaults, add_empty_columns, state_column
from cases.feeders.unread import unapplied_options, unheld_voltages, unread_entries
from cases.magnitudes import MOST_RATING_KA, TOO_LARGE, most_power_mw
from cases.tables.cells import cell_text
from cases.tables.sheet import MOST_FAULTS_OF_A_KIND
from cases.tables.values import parse_flag
from netsim.charging import CHARGING, STAND_IN
from netsim.dropped import record_dropped
from netsim.element_tables import SWITCHED_TABLES, in_service
from netsim.errors import Fault, InputError
from netsim.names import BUS_COLUMNS, NAMED_TABLES, is_named, numbered
from netsim.taps import LEAKAGE_SHARES
from netsim.wording import some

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
# These cannot be replayed, so all that counts is whether they are in service.
UNMODELLED = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "dcline", "line_dc", "load_dc", "source_dc")
CHECKED = (*NEEDED, *UNMODELLED)
POSITIVE = {"vn_kv", "length_km", "parallel", "df", "sn_mva", "vn_hv_kv", "vn_lv_kv", "vm_pu"}
RATINGS = ("max_i_ka", "rating_mva")
# Columns that are read here, but are not in every pandapower table.
FURTHER_FLAGS = ("nameplate_limit", "tap_dependent_impedance", "tap2_dependency_table", STAND_IN, *PHASE_SHIFTER_FLAGS)
FURTHER_NUMBERS = (
    *(*RATINGS, "min_vm_pu", "max_vm_pu", "id_characteristic_table", CHARGING, *LEAKAGE_SHARES),
    *(f"tap2_{setting}" for setting in ("pos", "neutral", "min", "max", "step_percent", "step_degree")),
)
SWITCHED = {"b": "bus", **SWITCHED_TABLES}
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
    problems += [
        problem for element in UNMODELLED for problem in _unmodelled_problems(net, element, structure[element])
    ]
    if not problems:
        _drop_unplaced(net, structure)
    problems = problems or list(_network_problems(net))
    if problems:
        raise InputError(Fault(source, place, cause) for place, cause in problems)
    _give_idle_buses_a_level(net)
    net.line["max_i_ka"] = net.line.max_i_ka.where(net.line.max_i_ka < PLACEHOLDER_KA)
    record_dropped(net, [*unread_entries(net, net), *unapplied_options(net), *unheld_voltages(net)])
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
    has_names = is_named(net.bus) and element in NAMED_TABLES
    if (
        not (is_named(table) if has_names else pd.api.types.is_integer_dtype(table.index))
        or not table.index.is_unique
        or not table.columns.is_unique
    ):
        yield element, "the identifiers must be whole numbers, and no identifier or column may occur twice"
        return
    add_defaults(table, element)
    state, ends = state_column(element), [column for column in BUS_COLUMNS if column in dtypes]
    yield from _flag_problems(table, element, state, True, required=True)
    # An element that is switched off may be unfinished, or hold anything.
    live = _switch_matters(net) if element == "switch" else table[state].to_numpy(bool)
    extra = {"switch": ["et"], "line": ["max_i_ka"]}.get(element, [])
    if missing := [column for column in (*ends, *NEEDED[element], *extra) if column not in table]:
        if live.any():
            yield element, f"these columns are missing: {', '.join(missing)}"
            return
        table[missing] = np.nan
    for column in table:
        required = column in (*ends, *NEEDED[element])
        if column in FURTHER_FLAGS or str(dtypes.get(column)) == "bool":
            yield from _flag_problems(table, element, column, live, required=False)
        elif has_names and column in ends:
            yield from _rows(element, table[column].isna() & live, column, "the cell is empty")
        elif required or column in FURTHER_NUMBERS or dtypes.get(column) == "f8":
            yield from _number_problems(table, element, column, live, required)
    for column in ends:
        unknown = table[column].notna() & ~table[column].isin(net.bus.index) & live
        yield from _rows(element, unknown, column, "there is no such bus")
    name_changer_types(table)
    add_empty_columns(table, dtypes)


def _unmodelled_problems(net: Any, element: str, dtypes: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if isinstance(table := net.get(element), pd.DataFrame) and table.columns.is_unique:
        add_defaults(table, element)
        yield from _flag_problems(table, element, "in_service", True, required=True)
        # The converter reads these columns even where they have no rows, and needs their proper types.
        if not table.in_service.any() and (len(table) or set(dtypes) - set(table)):
            net[element] = pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in dtypes.items()})


def _switch_matters(net: Any) -> np.ndarray:
    """Not on a branch that is out of service."""
    switches = net.switch.reindex(columns=["et", "element"])
    idle = np.zeros(len(switches), bool)
    for kind, element in SWITCHED_TABLES.items():
        if (states := net[element].get("in_service")) is not None and states.ndim == 1:
            idle |= switches.et.isin([kind]) & switches.element.isin(states.index[states.isin([False])])
    return ~np.asarray(idle)


def _flag_problems(
    table: pd.DataFrame, element: str, column: str, live: Any, required: bool
) -> Iterator[tuple[str, str]]:
    if table[column].dtype == bool:
        return
    texts = table[column].astype(object).map(cell_text)
    flags = texts.map(parse_flag)
    wrong = flags.isna() & ((texts != "") | required) & live
    yield from _rows(element, wrong, column, "the cell is empty, or neither true nor false")
    table[column] = flags.ne(False) if column == "nameplate_limit" else flags.eq(True)


def _number_problems(
    table: pd.DataFrame, element: str, column: str, live: np.ndarray, required: bool
) -> Iterator[tuple[str, str]]:
    if not pd.api.types.is_numeric_dtype(table[column]):
        texts = table[column].astype(object).map(cell_text)
        table[column] = pd.to_numeric(texts, errors="coerce")
        if (wrong := table[column].isna() & (texts != "") & live).any():
            yield from _rows(element, wrong, column, "this is not a number")
            return
    if not required and column not in RATINGS:
        return
    values = table[column].to_numpy(float, na_value=np.nan)
    if required and (unfinished := ~np.isfinite(values) & live).any():
        yield from _rows(element, pd.Series(unfinished, table.index), column, "the cell is empty or not finite")
    if (column in POSITIVE or column in RATINGS) and (too_low := (values <= 0) & live).any():
        yield from _rows(element, pd.Series(too_low, table.index), column, "the value must be above zero")


def _drop_unplaced(net: Any, structure: dict[str, Any]) -> None:
    """By now only an element out of service can lack its bus. It goes, with its switches."""
    for element in NEEDED:
        table = net[element]
        ends = [column for column in BUS_COLUMNS if column in structure[element]]
        placed = np.all([table[column].isin(net.bus.index) for column in ends], axis=0)
        if not np.all(placed):
            kinds = [kind for kind, switched in SWITCHED_TABLES.items() if switched == element]
            net.switch = net.switch[~(net.switch.et.isin(kinds) & net.switch.element.isin(table.index[~placed]))].copy()
            table = net[element] = table[placed].copy()
        for column in ends:
            table[column] = table[column].astype(object if is_named(net.bus) else np.int64)


def _give_idle_buses_a_level(net: Any) -> None:
    """A line to such a bus is still charged, at the voltage of its other end."""
    level = net.bus.vn_kv.astype(float)
    if (unusable := ~(np.isfinite(level) & (level > 0))).any():
        level, lines = level.mask(unusable), in_service(net, "line")
        for near, far in (("from_bus", "to_bus"), ("to_bus", "from_bus")):
            level = level.fillna(lines[far].map(level).groupby(lines[near]).max())
        net.bus["vn_kv"] = level.fillna(level.max())


def _network_problems(net: Any) -> Iterator[tuple[str, str]]:
    if not len(net.bus):
        yield "bus", "the network has no buses"
    numbers = numbered(net).bus.index
    outside = pd.Series((numbers < 0) | (numbers > size_limits.LARGEST_BUS_IDENTIFIER), net.bus.index)
    yield from _rows("bus", outside, "index", f"identifiers run from 0 to {size_limits.LARGEST_BUS_IDENTIFIER:,}")
    if not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
        yield "ext_grid", "nothing supplies the network; it needs an external grid or a slack generator in service"
    yield from _rows("switch", ~net.switch.et.isin(list(SWITCHED)), "et", f"it must be one of {', '.join(SWITCHED)}")
    for kind, element in SWITCHED.items():
        unknown = (net.switch.et == kind) & ~net.switch.element.isin(net[element].index)
        yield from _rows("switch", unknown, "element", f"there is no such {element}")


def _notes(net: Any) -> Iterator[str]:
    lines = in_service(net, "line")
    if len(large := lines.index[lines.max_i_ka > MOST_RATING_KA]):
        yield f"max_i_ka {TOO_LARGE} on line {some(large, 5)}, where it would hide an overload"
    most = most_power_mw(net)
    for element in ("load", "sgen"):
        table = in_service(net, element)
        if len(large := table.index[(table.p_mw * table.scaling).abs() > table.bus.map(most)]):
            yield f"p_mw {TOO_LARGE} at {element} {some(large, 5)}"
