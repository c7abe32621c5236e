"""How far envelopes must shrink to be safe, or to be proved. A factor is a whole number of thousandths.

Only the sites' active power shrinks, towards no injection or the least that is committed. All other coordinates keep
their ranges.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from netsim.progress import Meter
from validation.points import Boxes
from validation.proof.box import PROVED
from validation.search.box_search import BoxSearch
from validation.search.envelopes import BoxSeries, EnvelopeVerdict
from validation.search.screening import Screener

WHOLE = 1000
# Most boxes that cannot be proved as they are can be at this count, so it is tried first.
NEARLY_WHOLE = 996
COARSE = 40


def safe_factors(series: BoxSeries, verdict: EnvelopeVerdict) -> np.ndarray:
    """Return each interval's largest factor on all limits with which neither search nor proof finds an unsafe point.

    It is NaN where the feeder is unsafe with no injection. The taps keep the range that the whole envelopes give them.
    """
    factors = np.ones(len(series.times))
    unsafe = np.flatnonzero(verdict.failing).tolist()
    for interval in Meter(len(unsafe), "unsafe intervals shrunk").counting(unsafe):
        boxes = verdict.states.of_interval(interval)
        idle_mw = boxes.coordinates.split(boxes.idle[0])[0]
        point = verdict.worst_values[interval]
        count = WHOLE
        while (count := min(_safe_along(series.screener, boxes, point, count), count - 1)) >= 0:
            search = _searched(series.screener, boxes.shrunk(count / WHOLE, idle_mw, idle_mw))
            failing = _failing(search)
            if not len(failing) or not count:
                count -= len(failing) > 0
                break
            point = search.worst[failing[search.worst_rank[failing].argmax()]]
        factors[interval] = count / WHOLE if count >= 0 else np.nan
    return factors


def common_safe_factor(series: BoxSeries, factors: np.ndarray) -> float | None:
    """Return the largest for all intervals at once, with the taps in the range that it gives them, if any is safe.

    An interval is safe up to its own of the `safe_factors`, which allow for a wider range.
    """
    counts = np.rint(np.nan_to_num(WHOLE * factors, nan=-1)).astype(int)
    idle_mw = series.given.coordinates.split(series.given.idle)[0]

    def is_safe(count: int) -> bool:
        states = series.shrunk(count / WHOLE, idle_mw, idle_mw).states
        doubtful = np.argsort(counts, kind="stable")[: np.count_nonzero(counts < count)]
        searches = (_searched(series.screener, states.of_interval(interval)) for interval in doubtful)
        return not states.hunting.any() and not any(len(_failing(search)) for search in searches)

    count = _largest(is_safe, int(counts.min())) if series.moves_taps else int(counts.min())
    return count / WHOLE if count >= 0 else None


def provable_factors(series: BoxSeries, low_mw: np.ndarray, high_mw: np.ndarray) -> np.ndarray:
    """Return each interval's largest factor that is proved, by halving. It is NaN if not even zero is.

    The factor is on the room that the envelopes give beyond `low_mw` to `high_mw`. Where the range of the taps alone
    bars a proof, all intervals shrink together first, since each leaves its taps to the next.
    """
    intervals = range(len(series.times))

    def is_proved(trial: BoxSeries, interval: int, count: int) -> bool:
        boxes = trial.states.of_interval(interval)
        if count < WHOLE:
            boxes = boxes.shrunk(count / WHOLE, low_mw[interval], high_mw[interval])
        return series.screener.prover.of_interval(boxes, trial.reachable, interval)[0].status == PROVED

    def each_of(trial: BoxSeries) -> np.ndarray:
        whole = replace(trial, proved_in_full=True).proofs().of_intervals
        counts = np.full(len(intervals), WHOLE)
        unproved = [interval for interval in intervals if whole[interval].status != PROVED]
        for interval in Meter(len(unproved), "intervals shrunk to be proved").counting(unproved):
            holds = partial(is_proved, trial, interval)
            counts[interval] = (
                _largest(holds, NEARLY_WHOLE) if holds(NEARLY_WHOLE) else _largest(holds, -1, NEARLY_WHOLE)
            )
        return np.where(counts >= 0, counts / WHOLE, np.nan)

    def all_proved(wanted: list[int], count: int) -> bool:
        trial = series.shrunk(count / WHOLE, low_mw, high_mw)
        return all(is_proved(trial, interval, WHOLE) for interval in wanted)

    factors = each_of(series)
    if not (series.screener.engine.control_rules.rules and np.isnan(factors).any()):
        return factors
    least = series.shrunk(0.0, low_mw, high_mw)
    if not (barred := [each for each in intervals if np.isnan(factors[each]) and is_proved(least, each, WHOLE)]):
        return factors
    common = _largest(partial(all_proved, barred), 0) / WHOLE
    return common * each_of(series.shrunk(common, low_mw, high_mw))


def _largest(holds: Callable[[int], bool], known: int, failed: int = WHOLE) -> int:
    """Halve between a count that is `known` to hold, or -1, and one that has `failed`."""
    while failed - known > 1:
        count = (known + failed) // 2 if known >= 0 else 0
        if holds(count):
            known = count
        else:
            failed = count
    return known


def _searched(screener: Screener, boxes: Boxes) -> BoxSearch:
    uncovered = screener.reduction.uncovered
    prover = screener.prover
    search = BoxSearch(screener, boxes, [prover.at_taps(boxes, box) for box in range(len(boxes))])
    search.complete(search.draw(0, np.random.default_rng(0)))
    return search if screener.reduction.uncovered == uncovered else _searched(screener, boxes)


def _failing(search: BoxSearch) -> np.ndarray:
    return np.flatnonzero(search.broken | search.unresolved)


def _safe_along(screener: Screener, boxes: Boxes, point: np.ndarray, steps: int) -> int:
    """Return how many of so many steps from no injection to this point are safe in all boxes. It may be -1."""
    is_active = np.arange(len(point)) < len(boxes.coordinates.sites)
    start = np.where(is_active, boxes.idle[0], point)
    safe = -1
    for stride in (COARSE, 1):
        counts = np.arange(safe + 1, min(steps, safe + COARSE * stride) + 1, stride)
        if len(counts):
            values = np.tile(start + np.outer(counts, (point - start) / steps), (len(boxes), 1))
            found = screener.screen_at_taps(boxes.points(np.arange(len(boxes)).repeat(len(counts)), values))
            kept = np.logical_and.accumulate(found.safe.reshape(len(boxes), -1).all(axis=0))
            safe = int(counts[kept].max(initial=safe))
    return safe
