"""What all summaries share."""

import json
import math
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.metadata import version
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from gridclear.version import __version__
from netsim.timeline import format_time

FORMAT_VERSION = 1
OVERALL = "overall_verdict"
VERDICTS = ("safe", "violations", "unresolved")
LIBRARIES = ("pandapower", "pypsa", "power-grid-model", "cvxpy", "clarabel", "numpy", "pandas")

Summary = Mapping[str, Any]


def worst_verdict(verdicts: Iterable[str]) -> str:
    return max(verdicts, key=VERDICTS.index)


def further_verdicts(summary: Summary) -> dict[str, str]:
    """Those beside the schedule's, such as `envelope_verdict`."""
    return {key: value for key, value in summary.items() if key.endswith("_verdict") and key != OVERALL}


def overall_verdict(summary: Summary) -> str:
    """Never read from the summary's own key, which is out of date once a further verdict has been added."""
    return worst_verdict([summary["verdict"], *further_verdicts(summary).values()])


def with_overall_verdict(summary: Summary) -> dict[str, Any]:
    """It stands just before `verdict`, where a reader looks."""
    opening = dict.fromkeys(takewhile(lambda key: key != "verdict", summary))
    return {**opening, OVERALL: None, **summary} | {OVERALL: overall_verdict(summary)}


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
