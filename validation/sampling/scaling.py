"""How far envelopes must shrink to be safe, or to be proved. A factor is a whole number of thousandths."""

from collections.abc import Callable
from functools import partial

import numpy as np

from netsim.progress import Meter
from validation.circuit.boxes import Boxes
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
    for interval in Meter(int(unsafe.sum()), "unsafe intervals shrunk").counting(np.flatnonzero(unsafe).tolist()):
        boxes = issued.boxes[issued.of_interval(interval)]
        idle_mw, count, point_mw = boxes.idle_mw[0], WHOLE, worst_mw[interval]
        while True:
            ways_mw = (point_mw - idle_mw) / count
            count = min(_safe_along(issued, interval, ways_mw, count), count - 1)
            if count < 0:
                break
            search = _searched(issued, boxes.shrunk(count / WHOLE, idle_mw, idle_mw))
            failing = _failing(search)
            if not len(failing) or not count:
                count -= len(failing) > 0
                break
            point_mw = search.worst_mw[failing[search.worst_rank[failing].argmax()]]
        factors[interval] = count / WHOLE if count >= 0 else np.nan
    return factors


def common_safe_factor(issued: Issued, factors: np.ndarray) -> float | None:
    """The largest for all intervals at once, with the taps in the reach that it gives them. None if not even zero is.

    An interval is safe up to its own of the `safe_factors`, which allow for a wider reach.
    """
    counts, idle_mw = np.rint(np.nan_to_num(WHOLE * factors, nan=-1)).astype(int), issued.given.idle_mw

    def is_safe(count: int) -> bool:
        trial = issued.shrunk(count / WHOLE, idle_mw, idle_mw)
        doubtful = np.argsort(counts, kind="stable")[: np.count_nonzero(counts < count)]
        return not trial.hunting.any() and not any(
            len(_failing(_searched(trial, trial.boxes[trial.of_interval(interval)]))) for interval in doubtful
        )

    count = _largest(is_safe, int(counts.min())) if issued.moves_taps else int(counts.min())
    return count / WHOLE if count >= 0 else None


def _largest(holds: Callable[[int], bool], known: int) -> int:
    """By halving, between a count that is `known` to hold, or -1, and the whole, which does not."""
    failed = WHOLE
    while failed - known > 1:
        count = (known + failed) // 2 if known >= 0 else 0
        known, failed = (count, failed) if holds(count) else (known, count)
    return known


def _searched(issued: Issued, boxes: Boxes) -> BoxSearch:
    search = BoxSearch(issued.bench, boxes)
    search.run(search.draw(0, np.random.default_rng(0)))
    search.prove(Meter(len(boxes), "proofs tried"))
    return search


def _failing(search: BoxSearch) -> np.ndarray:
    return np.flatnonzero(search.broken | search.unresolved)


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


def provable_factors(issued: Issued, kept_mw: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """For each interval, the largest factor that is proved, by halving. NaN if not even zero is.

    The factor is on the room that the envelopes give beyond the least and the most power `kept_mw`. Where the reach of
    the taps alone bars a proof, all intervals shrink together first, since each leaves its taps to the next.
    """
    prover, intervals = issued.bench.prover(), range(len(issued.times))

    def is_proved(trial: Issued, interval: int, count: int) -> bool:
        boxes = trial.boxes[trial.of_interval(interval)]
        boxes = boxes if count == WHOLE else boxes.shrunk(count / WHOLE, *(each[interval] for each in kept_mw))
        return prover.of_interval(boxes).status == PROVED

    def each_of(trial: Issued) -> np.ndarray:
        tests = (partial(is_proved, trial, interval) for interval in intervals)
        meter = Meter(len(intervals), "intervals proved or shrunk")
        counts = np.array([WHOLE if holds(WHOLE) else _largest(holds, -1) for holds in meter.counting(tests)])
        return np.where(counts >= 0, counts / WHOLE, np.nan)

    def all_proved(wanted: list[int], count: int) -> bool:
        trial = issued.shrunk(count / WHOLE, *kept_mw)
        return all(is_proved(trial, interval, WHOLE) for interval in wanted)

    factors = each_of(issued)
    if not (issued.moves_taps and np.isnan(factors).any()):
        return factors
    least = issued.shrunk(0.0, *kept_mw)
    if not (barred := [k for k in intervals if np.isnan(factors[k]) and is_proved(least, k, WHOLE)]):
        return factors
    common = _largest(partial(all_proved, barred), 0) / WHOLE
    return common * each_of(issued.shrunk(common, *kept_mw))
