"""The cases and feeders that ship with gridclear, and a case to start from."""

from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from cases.bundled import bundled_cases, bundled_folder, copy_case, require_empty, write_case
from cases.feeders import bundled_feeders
from netsim.errors import InputError


def cases() -> pd.DataFrame:
    """The bundled cases and feeders by name, each with its `kind` and `description`."""
    kinds = {"case": bundled_cases(), "feeder": bundled_feeders()}
    rows = [(name, kind, description) for kind, entries in kinds.items() for name, description in entries.items()]
    return pd.DataFrame(rows, columns=["name", "kind", "description"]).set_index("name")


def init(
    case: Any, folder: str | PathLike[str], *, day: Any = None, allow_root: str | PathLike[str] | None = None
) -> Path:
    """Write a case to edit into a new or empty folder, and return that folder.

    `case` is a bundled case to copy, or any feeder to write one for. The top of its case.toml says what was assumed.
    An OpenDSS model may read files under `allow_root`, which the case then names too.
    """
    if isinstance(case, str) and bundled_folder(case):
        if day is not None:
            raise InputError(f"{case} is a bundled case, with a series of its own; day is for a feeder")
        return copy_case(case, folder)
    from cases.first_case import first_case_files

    require_empty(folder)
    return write_case(first_case_files(case, day, allow_root), folder)
