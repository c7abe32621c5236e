"""The search for the worst point in each interval's box of injections."""

import numpy as np
import pandas as pd

from netsim.progress import Meter
from validation.circuit.boxes import Boxes
from validation.limits.recheck import worst_points
from validation.proof.box import Proof
from validation.sampling.bench import Bench, Candidates
from validation.sampling.corners import random_corners
from validation.sampling.peaks import Peaks
from validation.sampling.uphill import NEAR

CORNERS_PER_INTERIOR_POINT = 4
# Voltage is concave in power, so its peak may lie inside the box: a move is tried at several lengths.
STEP_LENGTHS = np.array([1, 0.75, 0.5, 0.25, 0.1, 0.03, 0.01])
RAY_POINTS = np.linspace(1, 0, 5)
MOST_CLIMBS = 6
CORNERS_PER_CLIMB = 4
# The peak of voltage has a climb of its own, or a tighter limit at some corner would hide it.
SCORES = ("severity", "added_severity", "overvoltage_severity")


class BoxSearch:
    """Tries points, each only once, and keeps each interval's worst.

    `summaries` cover every point tried. `notable` holds the interval, power and summary of those that a second
    engine may have to recheck. `broken` and `unresolved` mark the boxes that have such a point.
    """

    def __init__(self, bench: Bench, boxes: Boxes) -> None:
        self._bench, self._boxes = bench, boxes
        self._tried: set[tuple[int, int]] = set()
        self._left: set[tuple[int, int]] = set()
        self._record = {score: np.full(len(boxes), -np.inf) for score in SCORES}
        self._record_mw = {score: np.zeros_like(boxes.low_mw) for score in SCORES}
        self.broken, self.unresolved = np.zeros((2, len(boxes)), bool)
        self.summaries: list[pd.DataFrame] = []
        self.notable: list[tuple[np.ndarray, np.ndarray, pd.DataFrame]] = []
        self.notes: list[str] = []

    def __len__(self) -> int:
        return len(self._boxes)

    @property
    def worst_mw(self) -> np.ndarray:
        """A point that adds to the feeder's own violations outranks one that only repeats a graver one."""
        adding = self._record["added_severity"] > 0
        return np.where(adding[:, None], self._record_mw["added_severity"], self._record_mw["severity"])

    @property
    def worst_rank(self) -> np.ndarray:
        """Of `worst_mw`: the higher, the worse."""
        added, severity = self._record["added_severity"], self._record["severity"]
        return np.where(added > 0, np.pi + np.arctan(added), np.arctan(severity))

    def draw(self, random_count: int, rng: np.random.Generator) -> Candidates:
        return [(k, self._spread(k, random_count, rng)) for k in range(len(self))]

    def run(self, drawn: Candidates) -> None:
        intervals = np.arange(len(self))
        self.try_points([*drawn, *self._bench.first_corners(self._boxes)])
        near = np.flatnonzero(self._record["overvoltage_severity"] > -NEAR)
        starts = self._record_mw["overvoltage_severity"]
        peaks = Meter(len(near), "voltage peaks climbed").counting(near.tolist())
        self.try_points((k, Peaks(self._bench, self._boxes, k).find(starts[k].copy())) for k in peaks)
        if not self._bench.has_exact_tangents:
            self._climb("overvoltage_severity", near)
        self._climb("added_severity", intervals)

    def prove(self, meter: Meter) -> list[Proof]:
        """Each box, whatever the search found. A point that refutes one is tried like any other."""
        prover = self._bench.prover()
        proofs = [prover.at_taps(self._boxes, box) for box in meter.counting(range(len(self)))]
        self.try_points((box, each.point_mw[None]) for box, each in enumerate(proofs) if each.point_mw is not None)
        return proofs

    def _spread(self, interval: int, random_count: int, rng: np.random.Generator) -> np.ndarray:
        """Both extreme corners with the ways to them from no injection, random corners, and random interior points."""
        boxes = self._boxes
        movable = boxes.width_mw(interval) > 0
        sites = int(np.count_nonzero(movable))
        interior = rng.random((random_count // CORNERS_PER_INTERIOR_POINT, sites))
        drawn = np.vstack([random_corners(rng, random_count, sites), interior])
        shares = np.zeros((len(drawn), len(movable)))
        shares[:, movable] = drawn
        rays = [np.outer(RAY_POINTS, end[interval]) for end in (boxes.low_mw, boxes.high_mw)]
        return np.vstack([*rays, boxes.at(interval, shares)])

    def _climb(self, score: str, intervals: np.ndarray) -> None:
        """Move uphill from the point that holds each interval's record, for as long as that raises it."""
        for _ in range(MOST_CLIMBS):
            intervals = intervals[[_key(k, self._record_mw[score][k]) not in self._left for k in intervals]]
            if not len(intervals):
                return
            start = self._record_mw[score][intervals]
            corners = self._bench.uphill(self._boxes, intervals, start)
            self.try_points(
                (interval, np.vstack([(1 - step) * here + step * there[:CORNERS_PER_CLIMB] for step in STEP_LENGTHS]))
                for interval, here, there in zip(intervals, start, corners, strict=True)
            )
            self._left.update(map(_key, intervals, start))

    def try_points(self, candidates: Candidates) -> None:
        new = []
        for interval, rows in candidates:
            # Adding zero makes -0.0 the same point as 0.0.
            for row in np.clip(rows, self._boxes.low_mw[interval], self._boxes.high_mw[interval]) + 0.0:
                key = _key(interval, row)
                if key not in self._tried:
                    self._tried.add(key)
                    new.append((interval, row.copy()))
        if not new:
            return
        intervals, p_mw = (np.array(part) for part in zip(*new, strict=True))
        screening = self._bench.screen_at_taps(self._boxes.points(intervals, p_mw))
        summary, notable = screening.summary, worst_points(screening.summary)
        self.summaries.append(summary)
        self.broken[intervals[screening.resolved & ~screening.safe]] = True
        self.unresolved[intervals[~screening.resolved]] = True
        self.notable.append((intervals[notable], p_mw[notable], summary.iloc[notable]))
        self.notes += screening.notes
        # A point with no solution outranks every safe one, but a violation that can be named says more.
        scores = summary[list(SCORES)].fillna({"severity": 0.0, "added_severity": 0.0, "overvoltage_severity": -np.inf})
        for score, values in scores.items():
            for interval, row in values.groupby(intervals).idxmax().items():
                if values[row] > self._record[score][interval]:
                    self._record[score][interval], self._record_mw[score][interval] = values[row], p_mw[row]


def _key(interval: int | np.integer, p_mw: np.ndarray) -> tuple[int, int]:
    return int(interval), hash(p_mw.tobytes())
