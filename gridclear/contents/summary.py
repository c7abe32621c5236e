"""The type of a summary, and what all summaries share."""

import json
import math
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.metadata import version
from itertools import takewhile
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from gridclear.version import __version__
from netsim.timeline import format_time

FORMAT_VERSION = 1
OVERALL = "overall_verdict"
VERDICTS = ("safe", "violations", "unresolved")
NO_SCHEDULE = "With no market, the schedule is each interval's worst sampled point inside the envelopes."
LIBRARIES = ("pandapower", "pypsa", "power-grid-model", "cvxpy", "clarabel", "numpy", "pandas")


class Settings(TypedDict, total=False):
    feeder: str
    branches: int
    intervals: int
    step_hours: float
    model: str
    engine: str
    band_at: str
    margins: str
    unbalance_limit_percent: float
    tolerance_voltage_pu: float
    tolerance_loading_percent: float


class VoltageLevel(TypedDict):
    nominal_volts: float
    band_min_volts: float
    band_max_volts: float
    v_min_volts: float
    v_max_volts: float


class Summary(TypedDict, total=False):
    """The keys that gridclear itself names. A mechanism adds figures of its own, and an old folder lacks newer keys."""

    format_version: int
    versions: dict[str, str]
    command: str
    name: str
    regime: str
    verdict: str
    headline: str
    refuted: list[str]
    notes: list[str]
    not_judged: list[str]
    assumptions: list[str]
    settings: Settings
    # Of the replay.
    violation_count: int
    violations_without_schedule: int
    worsened_violations: int
    intervals_in_violation: int
    unresolved_intervals: int
    hunting_intervals: int
    unrated_branches: int
    max_unbalance_percent: float | None
    low_voltage: list[VoltageLevel]
    balanced_only: list[str]
    stages: dict[str, "Summary"]
    envelope_verdict: str
    envelope_proof: str
    envelope_figures: dict[str, Any]
    commitments: int
    csip_aus_needs: list[str]
    chance_verdict: str
    chance_figures: dict[str, Any]
    worst_rate_percent: float
    promised_rate_percent: float
    # Of a mechanism or a rule.
    claimed: dict[str, float]
    participants_cost: float
    budget_balance: float | None
    export_capacity_mwh: float
    export_given_up_for_margins_mwh: float
    export_given_up_for_margins_percent: float
    binding_limits: dict[str, dict[str, int]]
    settlement_method: str
    flat_tariff_profit: float
    # Of a region.
    region_verdicts: dict[str, str]
    checked_vertices: int
    unsafe_vertices: int
    unsafe_samples_percent: float
    operating_point_inside: bool
    distance_to_edge_mw: float
    output_may_rise_mw: float
    output_may_fall_mw: float
    # Of hosting capacity.
    margins_verdict: str
    # Of many results together.
    judged: list[str]
    regimes: dict[str, "Summary"]
    runs: int
    days: int
    verdicts: dict[str, int]
    parameters: Mapping[str, list[Any]]
    papers: dict[str, str]
    kinds: dict[str, int]
    unexplained: int


def opening(command: str, name: str) -> Summary:
    return {"format_version": FORMAT_VERSION, "versions": versions(), "command": command, "name": name}


def worst_verdict(verdicts: Iterable[str]) -> str:
    return max(verdicts, key=VERDICTS.index)


def is_of_worst_points(summary: Summary) -> bool:
    """Tell whether the replay's figures are of no schedule that anyone would follow."""
    return NO_SCHEDULE in summary.get("notes", ())


def further_verdicts(summary: Summary) -> dict[str, str]:
    """Those beside the schedule's, such as `envelope_verdict`."""
    return {key: str(value) for key, value in summary.items() if key.endswith("_verdict") and key != OVERALL}


def overall_verdict(summary: Summary) -> str:
    """Never read from the summary's own key, which is out of date once a further verdict has been added."""
    return worst_verdict([summary["verdict"], *further_verdicts(summary).values()])


def with_headline(summary: Summary, verdict: str) -> Summary:
    """Every headline is set here, so that none can fail to end with what was not judged."""
    left_out = list(dict.fromkeys(summary.get("not_judged", ())))
    return summary | {"headline": verdict + _caveat(left_out), "not_judged": left_out}


def bare_headline(summary: Summary) -> str:
    """The headline without what was not judged, for a command that has more to say."""
    return summary["headline"].removesuffix(_caveat(summary.get("not_judged", [])))


def _caveat(left_out: list[str]) -> str:
    return f" Not judged: {'; '.join(left_out)}." if left_out else ""


def with_overall_verdict(summary: Summary) -> dict[str, Any]:
    """It stands just before `verdict`, where a reader looks."""
    before = dict.fromkeys(takewhile(lambda key: key != "verdict", summary))
    return {**before, OVERALL: None, **summary} | {OVERALL: overall_verdict(summary)}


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
