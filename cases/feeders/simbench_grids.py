"""The grids of the SimBench data set: by their codes, and with their taps as the data set means them."""

import copy
import difflib
import warnings
from functools import lru_cache
from typing import Any

from netsim.element_tables import flags, words
from netsim.errors import InputError
from netsim.taps import SIDES, ignored_because

PREFIX = "simbench:"
# Columns that SimBench fills in for each of its transformers. The reader of workbooks puts headers in lower case.
TRANSFORMER_MARKS = ("autoTap", "autotap", "voltLvl", "voltlvl")


def simbench_code(source: Any) -> str | None:
    is_code = isinstance(source, str) and source.strip().lower().startswith(PREFIX)
    return source.strip()[len(PREFIX) :].strip() if is_code else None


def read_simbench(code: str) -> tuple[str, Any]:
    """The code as SimBench spells it, and a shallow copy of the network."""
    try:
        import simbench
    except ImportError:
        raise InputError(f"{PREFIX}{code} needs the simbench package; run `pip install simbench`") from None
    known = {each.lower(): each for each in simbench.collect_all_simbench_codes()}
    if code.lower() not in known:
        close = difflib.get_close_matches(code, known.values(), n=1)
        hint = f"did you mean {close[0]}?" if close else "a code looks like 1-LV-rural1--2-sw"
        raise InputError(f"{PREFIX}{code}: SimBench has no such grid; {hint}")
    return known[code.lower()], copy.copy(_grid(known[code.lower()]))


def name_simbench_changers(net: Any, source: str) -> list[str]:
    """The simbench package leaves `tap_changer_type` empty, so pandapower ignores the data set's tap positions.

    Its transformers are known by their columns, so a grid is the same by its code, in memory and from a file.
    """
    moved = 0
    for table in SIDES:
        rows = net[table]
        is_simbench = rows.filter(items=TRANSFORMER_MARKS).notna().any(axis=1)
        untyped = is_simbench & (words(rows, "tap_changer_type") == "")
        if untyped.any():
            moved += (untyped & flags(rows, "in_service", True) & (ignored_because(rows, "tap") != "")).sum()
            net[table] = rows.assign(tap_changer_type=rows.tap_changer_type.astype(object).mask(untyped, "Ratio"))
    note = f"{source}: SimBench's tap positions are applied; pandapower needs tap_changer_type set to Ratio for that"
    return [note] if moved else []


@lru_cache(2)
def _grid(code: str) -> Any:
    import simbench

    with warnings.catch_warnings(action="ignore"):
        return simbench.get_simbench_net(code)
