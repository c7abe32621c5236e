"""The search for the worst point in each interval's box of injections."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from validation.circuit.grid import Points
from validation.engines.fallback import solve_fast
from validation.limits.recheck import worst_points
from validation.limits.screening import screen_at_taps
from validation.limits.table import Limits
from validation.sampling.corners import BranchCorners, random_corners
from validation.sampling.uphill import NEAR, uphill_corners

CORNERS_PER_INTERIOR_POINT = 4
# Voltage is concave in power, so its peak may lie inside the box: a move is tried at several lengths.
STEP_LENGTHS = np.array([1, 0.75, 0.5, 0.25, 0.1, 0.03, 0.01])
RAY_POINTS = np.linspace(1, 0, 5)
MOST_CLIMBS = 6
CORNERS_PER_CLIMB = 4
# The peak of voltage has a climb of its own, or a tighter limit at some corner would hide it.
SCORES = ("severity", "added_severity", "overvoltage_severity")


@dataclass(frozen=True, eq=False)
class Boxes:
    """Intervals by sites: the least and the most that each may inject, and the reactive power that it injects anyway.

    An interval whose taps can stand at several positions counts as one for each.
    """

    buses: np.ndarray
    conditions: Conditions
    low_mw: np.ndarray
    high_mw: np.ndarray
    q_mvar: np.ndarray
    own_past: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.conditions)

    def __getitem__(self, rows: slice | np.ndarray) -> "Boxes":
        parts = (self.conditions, self.low_mw, self.high_mw, self.q_mvar, self.own_past)
        return Boxes(self.buses, *(None if part is None else part[rows] for part in parts))  # type: ignore[arg-type]

    def points(self, intervals: np.ndarray, p_mw: np.ndarray) -> Points:
        own_past = None if self.own_past is None else self.own_past[intervals]
        return Points(self.conditions[intervals], self.buses, p_mw + 1j * self.q_mvar[intervals], own_past)

    def at(self, interval: int, share: np.ndarray) -> np.ndarray:
        """A share of 0 (or false) is the import limit, and of 1 (or true) the export limit."""
        return np.where(share == 1, self.high_mw[interval], self.low_mw[interval] + share * self.width_mw(interval))

    def width_mw(self, interval: int) -> np.ndarray:
        return self.high_mw[interval] - self.low_mw[interval]


class BoxSearch:
    """Tries points, each only once, and keeps each interval's worst.

    `summaries` cover every point tried. `notable` holds the interval, power and summary of those that PyPSA may have
    to recheck.
    """

    def __init__(self, limits: Limits, boxes: Boxes) -> None:
        self._limits, self._boxes = limits, boxes
        self._tried: set[tuple[int, int]] = set()
        self._left: set[tuple[int, int]] = set()
        self._record = {score: np.full(len(boxes), -np.inf) for score in SCORES}
        self._record_mw = {score: np.zeros_like(boxes.low_mw) for score in SCORES}
        self.summaries: list[pd.DataFrame] = []
        self.notable: list[tuple[np.ndarray, np.ndarray, pd.DataFrame]] = []
        self.notes: list[str] = []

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

    def run(self, branch_corners: BranchCorners, random_count: int, rng: np.random.Generator) -> None:
        boxes, intervals = self._boxes, np.arange(len(self._boxes))
        low, high, centre = (
            self._solve(intervals, p_mw) for p_mw in (boxes.low_mw, boxes.high_mw, (boxes.low_mw + boxes.high_mw) / 2)
        )
        flows = self._limits.grid.branch_power(boxes.conditions, centre)[0]
        lowest_vm_pu = np.fmin.reduce(np.abs([low, high, centre]))
        self._try((k, self._spread(k, random_count, rng)) for k in range(len(boxes)))
        self._try(
            (k, boxes.at(k, branch_corners.worth_trying(boxes.width_mw(k) / 2, flows[k], lowest_vm_pu[k])))
            for k in range(len(boxes))
        )
        for p_mw, voltage in ((boxes.low_mw, low), (boxes.high_mw, high)):
            self._try(zip(intervals, self._uphill(intervals, p_mw, voltage), strict=True))
        near = np.flatnonzero(self._record["overvoltage_severity"] > -NEAR)
        self._climb("overvoltage_severity", near)
        self._climb("added_severity", intervals)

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
            corners = self._uphill(intervals, start, self._solve(intervals, start))
            self._try(
                (interval, np.vstack([(1 - step) * here + step * there[:CORNERS_PER_CLIMB] for step in STEP_LENGTHS]))
                for interval, here, there in zip(intervals, start, corners, strict=True)
            )
            self._left.update(map(_key, intervals, start))

    def _uphill(self, intervals: np.ndarray, p_mw: np.ndarray, voltage: np.ndarray) -> list[np.ndarray]:
        boxes, corners = self._boxes, []
        readings = self._limits.read(boxes.points(intervals, p_mw), voltage)
        for row, interval in enumerate(intervals):
            room_mw = np.array([p_mw[row] - boxes.low_mw[interval], boxes.high_mw[interval] - p_mw[row]])
            circuit = self._limits.grid.set_points.circuit_at(boxes.conditions.taps[interval])
            exports = uphill_corners(self._limits, circuit, boxes.buses, room_mw, voltage, readings, row)
            corners.append(boxes.at(interval, exports))
        return corners

    def _solve(self, intervals: np.ndarray, p_mw: np.ndarray) -> np.ndarray:
        return solve_fast(self._limits.grid, self._boxes.points(intervals, p_mw))[0]

    def _try(self, candidates: Iterable[tuple[int, np.ndarray]]) -> None:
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
        screening = screen_at_taps(self._limits, self._boxes.points(intervals, p_mw))
        summary, notable = screening.summary, worst_points(screening.summary)
        self.summaries.append(summary)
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
