"""The grids of the SimBench data set, by their codes."""

import copy
import difflib
import warnings
from functools import lru_cache
from typing import Any

from netsim.errors import InputError

PREFIX = "simbench:"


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


@lru_cache(2)
def _grid(code: str) -> Any:
    import simbench

    with warnings.catch_warnings(action="ignore"):
        return simbench.get_simbench_net(code)
