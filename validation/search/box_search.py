"""The search for the worst point in each of some boxes, with the taps held.

It tries the ways to both extreme corners, random corners and interior points, and the corners that the feeder's shape
and its sensitivities point to. Then it climbs: to the peaks of voltage, and uphill from the worst point so far.

A box that is proved holds no violation, so its search is *brief*: it follows the tightest limits of each kind to their
worst points, for the report. So is that of a box in which all is proved but a few voltages, except that their peaks are
sought in full. Each step is taken for all boxes at once.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from netsim.cores import in_parallel
from netsim.progress import Meter
from validation.points import BLOCK_CELLS, Boxes, blocks
from validation.proof.box import PROVED, Proof
from validation.replay import worst_points
from validation.search.screening import Screener
from validation.search.uphill import NEAR, Outlook, Peaks, outlook_of

CORNERS_PER_INTERIOR_POINT = 4
# Voltage is concave in power, so its peak may lie inside the box: a move is tried at several lengths.
STEP_LENGTHS = np.array([1, 0.75, 0.5, 0.25, 0.1, 0.03, 0.01])
RAY_POINTS = np.linspace(1, 0, 5)
MOST_CLIMBS = 6
CORNERS_PER_CLIMB = 4
# The peak of voltage has a climb of its own, or a tighter limit at some corner would hide it. A point with no solution
# gets these scores: it outranks every safe one, but a violation that can be named says more.
SCORES = {"severity": 0.0, "added_severity": 0.0, "overvoltage_severity": -np.inf}
# Up to so many terminals, threads would mostly wait for Python's lock.
SMALL_CIRCUIT = 1000
# A power flow by itself costs several times one in a batch.
FEWEST_LINEARISED = 8

Candidates = Iterable[tuple[int, np.ndarray]]
"""Pairs of a box and the coordinates of some points in it."""


def shares_cores(screener: Screener) -> bool:
    return screener.engine.is_thread_safe and len(screener.engine.terminals) > SMALL_CIRCUIT


class BoxSearch:
    """This tries points, each only once, and keeps the worst of each box.

    It starts from the `proofs` of the boxes. `summaries` cover every point tried. `notable` holds the box, coordinates
    and summary of those that a second engine may have to recheck. `broken` and `unresolved` mark the boxes that have
    such a point.
    """

    def __init__(self, screener: Screener, boxes: Boxes, proofs: Sequence[Proof]) -> None:
        self._screener = screener
        self._boxes = boxes
        self._refuting = [(box, proof.point[None]) for box, proof in enumerate(proofs) if proof.point is not None]
        self._is_brief = np.array([proof.status == PROVED or bool(proof.open_peaks) for proof in proofs])
        self._open_peaks = [proof.open_peaks for proof in proofs]
        self._uphill_of: dict[tuple[int, int], np.ndarray] = {}
        self._tried: set[tuple[int, int]] = set()
        self._left: set[tuple[int, int]] = set()
        self._record = {score: np.full(len(boxes), -np.inf) for score in SCORES}
        self._record_at = {score: np.zeros_like(boxes.low) for score in SCORES}
        self.broken, self.unresolved = np.zeros((2, len(boxes)), bool)
        self.summaries: list[pd.DataFrame] = []
        self.notable: list[tuple[np.ndarray, np.ndarray, pd.DataFrame]] = []

    def __len__(self) -> int:
        return len(self._boxes)

    @property
    def worst(self) -> np.ndarray:
        """A point that adds to the feeder's own violations outranks one that only repeats a graver one."""
        adding = self._record["added_severity"] > 0
        return np.where(adding[:, None], self._record_at["added_severity"], self._record_at["severity"])

    @property
    def worst_rank(self) -> np.ndarray:
        """The higher this is, the worse a box's `worst`."""
        added = self._record["added_severity"]
        return np.where(added > 0, np.pi + np.arctan(added), np.arctan(self._record["severity"]))

    def draw(self, random_count: int, rng: np.random.Generator) -> Candidates:
        return [(box, self._spread(box, random_count, rng)) for box in np.flatnonzero(~self._is_brief).tolist()]

    def complete(self, drawn: Candidates) -> None:
        """Search, and then try each point that a proof holds to be unsafe."""
        self.run(drawn)
        self.try_points(self._refuting)
        # A year's searches are all kept until its verdict.
        for known in (self._tried, self._left, self._uphill_of):
            known.clear()

    def run(self, drawn: Candidates) -> None:
        self.try_points([*drawn, *self._first_corners()])
        near = np.flatnonzero((self._record["overvoltage_severity"] > -NEAR) | list(map(bool, self._open_peaks)))
        climb = partial(self._peaks, Meter(len(near), "envelopes searched for their highest voltage"))
        peaks = self._by_outlook(climb, near, self._record_at["overvoltage_severity"][near], rough=False)
        self.try_points(zip(near.tolist(), peaks, strict=True))
        if self._screener.engine.samples_on_ports:
            # The ports steered those climbs, and may leave out something that moves the engine's peak.
            self._climb("overvoltage_severity", near)
        self._climb("added_severity", np.arange(len(self)))

    def try_points(self, candidates: Candidates) -> None:
        boxes, values = self._untried(list(candidates))
        if not len(boxes):
            return
        own = None if self._boxes.own_exceedance is None else (self._boxes.own_exceedance, boxes)
        screening = self._screener.screen_at_taps(self._boxes.points(boxes, values), own)
        summary = screening.summary
        self.summaries.append(summary)
        self.broken[boxes[screening.resolved & ~screening.safe]] = True
        self.unresolved[boxes[~screening.resolved]] = True
        notable = worst_points(summary)
        self.notable.append((boxes[notable], values[notable], summary.iloc[notable]))
        for score, unsolved in SCORES.items():
            scores = summary[score].fillna(unsolved).to_numpy()
            order = np.lexsort((-scores, boxes))
            best = order[np.diff(boxes[order], prepend=-1) > 0]
            best = best[scores[best] > self._record[score][boxes[best]]]
            self._record[score][boxes[best]] = scores[best]
            self._record_at[score][boxes[best]] = values[best]

    def _untried(self, candidates: list[tuple[int, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """Return the box and the coordinates of each new point, and count it as tried."""
        boxes = np.array([box for box, _ in candidates], int).repeat([len(rows) for _, rows in candidates] or 0)
        values = np.concatenate([self._boxes.low[:0], *(rows for _, rows in candidates)])
        # Adding zero makes -0.0 the same point as 0.0.
        values = np.clip(values, self._boxes.low[boxes], self._boxes.high[boxes]) + 0.0
        new = []
        for row, key in enumerate(map(_key, boxes.tolist(), values)):
            if key not in self._tried:
                self._tried.add(key)
                new.append(row)
        return boxes[new], values[new]

    def _spread(self, box: int, random_count: int, rng: np.random.Generator) -> np.ndarray:
        """Return both extreme corners with the ways to them from zero, random corners, and random interior points."""
        moving = len(self._boxes.moving(box))
        interior = rng.random((random_count // CORNERS_PER_INTERIOR_POINT, moving))
        if 2**moving <= random_count:
            corners = (np.arange(2**moving)[:, None] >> np.arange(moving)) % 2
        else:
            # Each corner draws its own share of high ends, so that some come near the extremes.
            corners = rng.random((random_count, moving)) < rng.random((random_count, 1))
        ends = self._boxes.at(box, self._boxes.coordinates.extreme_corners)
        return np.vstack([*(np.outer(RAY_POINTS, end) for end in ends), self._at(box, np.vstack([corners, interior]))])

    def _first_corners(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the corners that the branches point to, those of the phases, and those uphill from the latter."""
        boxes = self._boxes
        if len(unproved := np.flatnonzero(~self._is_brief)):
            found = self._screener.reduction.branch_corners(boxes[unproved])
            for box, corners in zip(unproved.tolist(), found, strict=False):
                yield box, boxes.at(box, corners)
        if self._screener.engine.in_phases:
            shares = np.vstack([np.full(len(boxes.coordinates), 0.5), boxes.coordinates.phase_corners])
        else:
            shares = boxes.coordinates.extreme_corners
        starts = np.vstack([self._with_plants_switched(box, boxes.at(box, shares)) for box in range(len(boxes))])
        of_starts = np.arange(len(boxes)).repeat(len(starts) // len(boxes))
        yield from zip(of_starts, starts[:, None], strict=True)
        yield from zip(of_starts, self._uphill(of_starts, starts), strict=True)

    def _with_plants_switched(self, box: int, values: np.ndarray) -> np.ndarray:
        """Add to these points the same with every inverter on, and with every inverter off and so with no export."""
        boxes = self._boxes
        if not (sites := list(boxes.coordinates.plants or ())):
            return values
        on, off = values.copy(), values.copy()
        on[:, -len(sites) :] = 1
        off[:, -len(sites) :] = 0
        off[:, sites] = np.minimum(off[:, sites], 0)
        return np.clip(np.vstack([values, on, off]), boxes.low[box], boxes.high[box])

    def _climb(self, score: str, boxes: np.ndarray) -> None:
        """Move uphill from the point that holds each box's record, for as long as that raises it."""
        for _ in range(MOST_CLIMBS):
            boxes = boxes[[_key(box, self._record_at[score][box]) not in self._left for box in boxes]]
            if not len(boxes):
                return
            starts = self._record_at[score][boxes]
            self.try_points(
                (box, self._on_the_way(box, start, corners[:CORNERS_PER_CLIMB]))
                for box, start, corners in zip(boxes, starts, self._uphill(boxes, starts), strict=True)
            )
            self._left.update(map(_key, boxes, starts))

    def _on_the_way(self, box: int, start: np.ndarray, corners: np.ndarray) -> np.ndarray:
        if self._is_brief[box]:
            return corners
        steps = STEP_LENGTHS[:, None, None]
        return ((1 - steps) * start + steps * corners).reshape(len(steps) * len(corners), len(start))

    def _uphill(self, boxes: np.ndarray, starts: np.ndarray) -> list[np.ndarray]:
        """Return for a point in each of these boxes the corners that push its tightest limits further."""

        def corners(box: int, start: np.ndarray, outlook: Outlook | None) -> np.ndarray:
            return self._at(box, outlook.corners()) if outlook else starts[:0]

        # A climb often starts at a point whose corners have been tried, and needs only the first of those.
        keys = list(map(_key, boxes, starts + 0.0))
        new = [row for row, key in enumerate(keys) if key not in self._uphill_of]
        found = dict(zip(new, self._by_outlook(corners, boxes[new], starts[new], rough=True), strict=True))
        self._uphill_of |= {keys[row]: each[:CORNERS_PER_CLIMB].copy() for row, each in found.items()}
        return [found.get(row, self._uphill_of[key]) for row, key in enumerate(keys)]

    def _peaks(self, meter: Meter, box: int, start: np.ndarray, outlook: Outlook | None) -> np.ndarray:
        def outlook_at(values: np.ndarray) -> Outlook | None:
            return next(self._outlooks(np.array([box]), values[None], rough=False))

        found = Peaks(self._screener.limits, self._boxes, box, outlook_at).find(start, outlook, self._open_peaks[box])
        meter.add(1)
        return found

    def _by_outlook(
        self,
        find: Callable[[int, np.ndarray, Outlook | None], np.ndarray],
        boxes: np.ndarray,
        starts: np.ndarray,
        rough: bool,
    ) -> list[np.ndarray]:
        """Linearise a point in each of these boxes, and return the points that `find` makes of each outlook."""

        def of_block(block: slice) -> list[np.ndarray]:
            return list(map(find, boxes[block], starts[block], self._outlooks(boxes[block], starts[block], rough)))

        # A small balanced circuit keeps all sensitivities of all points of a block.
        engine = self._screener.engine
        width = len(engine.terminals) * (4 if engine.in_phases else len(self._boxes.coordinates) // 4)
        parts = blocks(len(boxes), min(width, BLOCK_CELLS // FEWEST_LINEARISED))
        return [
            each for part in (in_parallel if shares_cores(self._screener) else map)(of_block, parts) for each in part
        ]

    def _outlooks(self, boxes: np.ndarray, starts: np.ndarray, rough: bool) -> Iterator[Outlook | None]:
        """There is none at a point with no power flow, or in a box where nothing can move."""
        linearise = self._screener.reduction.linearise(self._boxes.points(boxes, starts), rough)
        outlook = partial(outlook_of, self._screener.limits, self._boxes)
        for row, box in enumerate(boxes.tolist()):
            linearised = linearise(row) if self._boxes.width[box].any() else None
            yield linearised and outlook(box, starts[row], linearised, self._is_brief[box])

    def _at(self, box: int, moving_shares: np.ndarray) -> np.ndarray:
        shares = np.zeros((len(moving_shares), len(self._boxes.coordinates)))
        shares[:, self._boxes.moving(box)] = moving_shares
        return self._boxes.at(box, shares)


def _key(box: int | np.integer, values: np.ndarray) -> tuple[int, int]:
    return int(box), hash(values.tobytes())
