"""The cases and feeders that ship with gridclear."""

from os import PathLike
from pathlib import Path

import pandas as pd

from cases.bundled import bundled_cases, copy_case
from cases.feeders import bundled_feeders


def cases() -> pd.DataFrame:
    """The bundled cases and feeders by name, each with its `kind` and `description`."""
    kinds = {"case": bundled_cases(), "feeder": bundled_feeders()}
    rows = [(name, kind, description) for kind, entries in kinds.items() for name, description in entries.items()]
    return pd.DataFrame(rows, columns=["name", "kind", "description"]).set_index("name")


def init(case: str, folder: str | PathLike[str]) -> Path:
    """Copy a bundled case into a new or empty folder, and return that folder."""
    return copy_case(case, folder)
