"""Headers typed into a network's workbook. An absent column takes its default, so a misspelt one must not pass."""

import difflib
import inspect
from functools import cache

from cases.feeders.network_checks import FURTHER_FLAGS, FURTHER_NUMBERS, NEEDED
from cases.feeders.optional_columns import defaults_of
from netsim.errors import Fault, InputError
from netsim.taps import IMPEDANCES

READ_ON_ANY_SHEET = ("rating_mva", "nameplate_limit", "min_vm_pu", "max_vm_pu")
SECOND_CHANGER = tuple(f"tap2_{word}" for word in ("side", "pos", "neutral", "step_percent", "changer_type"))
OLDER_COLUMNS = (
    *("const_z_percent", "const_i_percent"),
    *(f"{column}_characteristic" for columns in IMPEDANCES.values() for column in columns),
)
CREATORS = {
    "line": "create_line_from_parameters",
    "trafo": "create_transformer_from_parameters",
    "trafo3w": "create_transformer3w_from_parameters",
}
CHARACTERISTIC_COLUMNS = {
    "trafo_characteristic_table": ("id_characteristic", "step", "voltage_ratio", "angle_deg"),
    "shunt_characteristic_table": ("id_characteristic", "step", "p_mw", "q_mvar"),
}


def check_columns(element: str, typed: list[str], present: list[str], place: str) -> list[str]:
    """Refuse one of `typed` that looks meant as a column that is not `present`. Returns notes on the other unknown."""
    read, known = _columns(element)
    absent = [column for column in read if column not in present]
    unknown = [column for column in typed if column not in known]
    for column in unknown:
        # A wrong unit, as in q_kvar, or none.
        same_stem = [each for each in absent if each in defaults_of(element) and _stem(each) == _stem(column)]
        for close in difflib.get_close_matches(column, absent, n=1, cutoff=0.85) or same_stem:
            raise InputError([Fault(place, f"column {column}", f"unknown column; did you mean {close}?")])
    if unknown and element in NEEDED:
        return [f"{place}: these columns are unknown and were not used: {', '.join(unknown)}"]
    return []


def _stem(column: str) -> str:
    return column.rpartition("_")[0] or column


@cache
def _columns(element: str) -> tuple[list[str], set[str]]:
    """Those that a typing error may have aimed at, and all that pandapower or gridclear knows."""
    import pandapower as pp
    from pandapower.network_structure import get_structure_dict

    read = [*get_structure_dict().get(element, CHARACTERISTIC_COLUMNS.get(element, ())), *READ_ON_ANY_SHEET]
    read += SECOND_CHANGER if element == "trafo" else ()
    create = getattr(pp, CREATORS.get(element, f"create_{element}"), None) if element in NEEDED else None
    optional = inspect.signature(create).parameters if create else ()
    return read, {*read, *optional, *FURTHER_FLAGS, *FURTHER_NUMBERS, *OLDER_COLUMNS, "loss_side"}
