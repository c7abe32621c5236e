"""Judge a region by AC power flow: each of its vertices and random points, with the dispatch that goes with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from netsim.feeder import Feeder
from netsim.microgrid_connections import connections_of
from validation.circuit.grid import Points
from validation.limits.recheck import worst_points
from validation.limits.screening import Screening, limit_names
from validation.phases.choice import PhaseChoice
from validation.sampling.benches import bench_of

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


class RegionJudge:
    """For one of the intervals `times`. `at` has the taps where the feeder by itself has it as that begins."""

    def __init__(
        self, feeder: Feeder, sites: pd.Index, times: pd.DatetimeIndex, interval: int, phases: PhaseChoice | None = None
    ) -> None:
        self._bench = bench = bench_of(feeder, sites, phases, "region", connections_of(feeder.net, feeder.name))
        self._buses = sites.get_level_values("bus").to_numpy()
        idle = Points(bench.conditions_at(times), self._buses, np.zeros((len(times), len(sites)), complex))
        self.at = bench.before_taps(idle).conditions[[interval]]

    def verdict(self, injection_mw: np.ndarray, corners: int, q_mvar: Any = 0.0) -> RegionVerdict:
        """`injection_mw` is points by sites. Its first `corners` rows are vertices, and the rest are random."""
        points = Points(self.at[np.zeros(len(injection_mw), int)], self._buses, injection_mw + 1j * q_mvar)
        found = self._bench.screen(points)
        worst = worst_points(found.summary)
        self._bench.recheck(points.tapped(found.taps)[worst], lambda row: f"point {worst[row]}")
        return _verdict(found, corners)


def _verdict(found: Screening, corners: int) -> RegionVerdict:
    is_corner, failing = np.arange(len(found.summary)) < corners, ~found.safe
    involved = np.flatnonzero(found.broken.sum(axis=0))
    causes = np.array([*(found.limits.kind + " of " + limit_names(found.limits)).iloc[involved], UNRESOLVED], object)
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
