"""How far envelopes must shrink to be safe, or to be proved. A factor is a whole number of thousandths."""

import numpy as np

from validation.proof.box import PROVED
from validation.sampling.box_search import BoxSearch
from validation.sampling.issued import Issued

WHOLE, COARSE = 1000, 40


def safe_factors(issued: Issued, worst_mw: np.ndarray, unsafe: np.ndarray) -> np.ndarray:
    """For each interval, the largest factor on all limits with which neither search nor proof finds an unsafe point.

    `worst_mw` is the worst point of each interval that is `unsafe`. NaN where the feeder is unsafe with no injection.
    The taps keep the reach that the whole envelopes give them.
    """
    factors = np.ones(len(issued.times))
    for interval in np.flatnonzero(unsafe).tolist():
        boxes, rng = issued.boxes[issued.of_interval(interval)], np.random.default_rng(0)
        idle_mw, count, point_mw = boxes.idle_mw[0], WHOLE, worst_mw[interval]
        while True:
            ways_mw = (point_mw - idle_mw) / count
            count = min(_safe_along(issued, interval, ways_mw, count), count - 1)
            if count < 0:
                break
            search = BoxSearch(issued.bench, boxes.shrunk(count / WHOLE, idle_mw, idle_mw))
            search.run(0, rng)
            search.prove()
            failing = np.flatnonzero(search.broken | search.unresolved)
            if not len(failing) or not count:
                count -= len(failing) > 0
                break
            point_mw = search.worst_mw[failing[search.worst_rank[failing].argmax()]]
        factors[interval] = count / WHOLE if count >= 0 else np.nan
    return factors


def _safe_along(issued: Issued, interval: int, way_mw: np.ndarray, most: int) -> int:
    """How many steps of `way_mw` can be taken from no injection, up to `most`. It is -1 if even none is unsafe."""
    boxes, safe = issued.boxes[issued.of_interval(interval)], -1
    for stride in (COARSE, 1):
        counts = np.arange(safe + 1, min(most, safe + COARSE * stride) + 1, stride)
        if len(counts):
            p_mw = np.tile(boxes.idle_mw[0] + np.outer(counts, way_mw), (len(boxes), 1))
            found = issued.bench.screen_at_taps(boxes.points(np.arange(len(boxes)).repeat(len(counts)), p_mw))
            kept = np.logical_and.accumulate(found.safe.reshape(len(boxes), -1).all(axis=0))
            safe = int(counts[kept].max(initial=safe))
    return safe


def provable_factors(issued: Issued, kept_mw: tuple[np.ndarray, np.ndarray], wanted: np.ndarray) -> np.ndarray:
    """For each interval that is `wanted`, the largest factor that is proved, by halving. NaN if not even zero is.

    The factor is on the room that the envelopes give beyond the least and the most power `kept_mw`.
    """
    prover, factors = issued.bench.prover(), np.ones(len(issued.times))
    for interval in np.flatnonzero(wanted).tolist():
        boxes, proved, failed = issued.boxes[issued.of_interval(interval)], -1, WHOLE
        while failed - proved > 1:
            count = (proved + failed) // 2 if proved >= 0 else 0
            shrunk = boxes.shrunk(count / WHOLE, *(each[interval] for each in kept_mw))
            proved, failed = (count, failed) if prover.of_interval(shrunk).status == PROVED else (proved, count)
        factors[interval] = proved / WHOLE if proved >= 0 else np.nan
    return factors
