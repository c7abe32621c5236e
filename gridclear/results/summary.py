"""What all summaries share."""

import json
import math
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from gridclear import __version__
from netsim.timeline import format_time

FORMAT_VERSION = 1
VERDICTS = ("safe", "violations", "unresolved")
LIBRARIES = ("pandapower", "pypsa", "power-grid-model", "cvxpy", "clarabel", "numpy", "pandas")

Summary = Mapping[str, Any]


def worst_verdict(verdicts: Iterable[str]) -> str:
    return max(verdicts, key=VERDICTS.index)


def overall_verdict(summary: Summary) -> str:
    """The worst of the schedule's verdict and every further one, such as `envelope_verdict`."""
    return worst_verdict(summary[key] for key in summary if key == "verdict" or key.endswith("_verdict"))


@cache
def versions() -> dict[str, str]:
    return {"gridclear": __version__, **{name: version(name) for name in LIBRARIES}}


def json_text(value: Any) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"


def plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, pd.Timestamp):
        return format_time(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
