"""Judge a region by AC power flow: each of its vertices and random points, with the dispatch that goes with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.feeder import Feeder
from validation.circuit.grid import Grid, Points
from validation.engines.tap_motion import follow_taps
from validation.limits.screening import screen_points

UNRESOLVED = "no trustworthy power flow"


@dataclass(frozen=True, eq=False)
class RegionVerdict:
    """`status` is "safe" only if every point is. `worst` is the point nearest to or furthest past a limit.

    `points` has a row per point. `failures` has one for each cause, with the shares of the points that it fails.
    """

    status: str
    figures: dict[str, Any]
    points: pd.DataFrame
    failures: pd.DataFrame
    worst: int
    notes: tuple[str, ...]


def conditions_before(feeder: Feeder, times: pd.DatetimeIndex) -> Conditions:
    """With each controlled tap where the feeder by itself has it as the interval begins."""
    planned = feeder.conditions_at(times)
    if not len(feeder.control):
        return planned
    idle = Points(planned, np.zeros(0, int), np.zeros((len(times), 0), complex))
    return follow_taps(Grid.from_feeder(feeder), idle).before.conditions


def judge_region(
    feeder: Feeder, buses: np.ndarray, injection_mw: np.ndarray, corners: int, at: Conditions, q_mvar: Any = 0.0
) -> RegionVerdict:
    """`injection_mw` is points by sites. Its first `corners` rows are vertices, and the rest are random."""
    found = screen_points(feeder, buses, injection_mw, q_mvar, at=at)
    is_corner, failing = np.arange(len(injection_mw)) < corners, ~found.safe
    involved = np.flatnonzero(found.broken.sum(axis=0))
    causes = np.array([*(found.limits.kind + " of " + found.limits.element).iloc[involved], UNRESOLVED], object)
    broken = np.c_[found.broken[:, involved].toarray(), ~found.resolved]
    commonest = np.argsort(-broken.sum(axis=0), kind="stable")[: np.count_nonzero(broken.any(axis=0))]
    failures = {
        "cause": causes[commonest],
        "samples_percent": _percent(broken[~is_corner][:, commonest]),
        "vertices_percent": _percent(broken[is_corner][:, commonest]),
    }
    points = {
        "point": np.arange(len(failing)),
        "kind": np.where(is_corner, "vertex", "sample").astype(object),
        "safe": found.safe,
        "cause": ["; ".join(causes[commonest][row][:3]) for row in broken[:, commonest]],
    }
    figures = {
        "checked_vertices": corners,
        "unsafe_vertices": int(failing[is_corner].sum()),
        "checked_samples": len(failing) - corners,
        "unsafe_samples": int(failing[~is_corner].sum()),
        "unsafe_samples_percent": float(_percent(failing[~is_corner])),
    }
    worst = int(found.summary.severity.fillna(np.inf).argmax())
    return RegionVerdict(found.status, figures, pd.DataFrame(points), pd.DataFrame(failures), worst, found.notes)


def _percent(flags: np.ndarray) -> np.ndarray:
    return 100 * flags.mean(axis=0) if len(flags) else np.full(flags.shape[1:], np.nan)
