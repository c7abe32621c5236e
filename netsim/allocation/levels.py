"""Growing a box along one parameter, its *level*, until it touches a limit.

The level is found by Newton's method, kept inside a bracket of a safe and an unsafe level. The steps follow only the
*leaders*, which are the few limits that will be reached first. The whole box is searched where they come to rest, and a
limit that it breaks joins them.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from netsim.errors import ConvergenceError
from netsim.models import Box, Network
from netsim.models.diagnosis import infeasibility, require_own_load_within_limits
from netsim.models.network import ACCURACY
from netsim.models.stress import Stress, climb_on, excess_within, find_worst
from netsim.rows import distinct

MOST_TRIALS = 100
LEVEL_ACCURACY = 1e-5
MOST_LEADERS = 3
# A step multiplies the level by no more than this, or divides it by this where Newton's method gives no level.
STRIDE = 4
# Where the feeder leaves only a sliver, a level can pass and yet be too high by more than this share.
WELL_ABOVE = 0.01


def is_safe(network: Network, box: Box) -> np.ndarray:
    """Tell for each interval whether the box keeps every limit."""
    return find_worst(network, box, beyond=_until_broken, within=-ACCURACY)[0] <= ACCURACY


def _until_broken(overshoot: np.ndarray) -> np.ndarray:
    return np.where(overshoot > ACCURACY, np.inf, 0)


def granting(network: Network, import_mw: np.ndarray | float = 0.0, export_mw: np.ndarray | float = 0.0) -> Network:
    """On a feeder that breaks a limit by itself, envelopes may leave each limit as these least ones do, but no worse.

    Every envelope lets its site stand idle, or draw the firm demand that was the feeder's own.
    """
    if not network.carries_on:
        return network
    least_mw = np.maximum(import_mw, -network.inherited_mva.real)
    return network.relaxing(excess_within(network, Box.of_limits(least_mw, np.broadcast_to(export_mw, network.shape))))


def admitting(network: Network, box: Box, most: float = np.inf) -> Network:
    """Relax the limits as far as this box needs, if it is past them by no more than `most`."""
    is_past = 0 < find_worst(network, box)[0].max() <= most
    return network.relaxing(excess_within(network, box)) if is_past else network


def require_safe(network: Network, box: Box, what: str) -> None:
    require_own_load_within_limits(network)
    overshoot, worst = find_worst(network, box)
    if np.isinf(overshoot).any():
        time = network.timeline.label(int(overshoot.argmax()))
        raise ConvergenceError(f"{time}: the power flow has no solution within the smallest {what}")
    if overshoot.max() > ACCURACY:
        raise infeasibility(network, worst, worst.overshoot(network), what)


def largest_level(
    network: Network,
    box_at: Callable[[np.ndarray], Box],
    guess: float,
    top: float,
    share: float = LEVEL_ACCURACY,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """Return each interval's largest level up to `top` whose box is safe. Level 0 must be, and boxes must only grow.

    A level is found to this `share` of itself. The search sets out from `start`, best a little too high, or `guess`.
    """
    best = safe = np.zeros(len(network.timeline))
    unsafe = np.full_like(safe, np.inf)
    level = np.minimum(np.full_like(safe, guess) if start is None else np.maximum(start, share * 1e-3 * guess), top)
    done = np.zeros(len(level), bool)
    leaders = None
    for _ in range(MOST_TRIALS):
        box = box_at(level)
        step = LEVEL_ACCURACY * guess
        slopes = partial(_slopes, box, box_at(level + step), step)
        accuracy = share * np.maximum(level, 1e-3 * guess)
        furthest = np.minimum(unsafe, STRIDE * level)
        overshoot = np.zeros(len(level))
        searched = ~done
        if leaders is not None:
            leaders = climb_on(network, box, leaders)
            overshoot = leaders.worst_overshoot(network)
            newton = level + _least(network, leaders, _rooms(network, leaders, slopes(leaders)))
            rising = (level < top) & (newton > level + accuracy) & (newton < furthest)
            falling = (newton > safe) & (newton < (1 - WELL_ABOVE) * level - accuracy)
            searched &= (overshoot <= ACCURACY) & ~rising & ~falling
        worst = leaders
        if searched.any():
            known = None if leaders is None else leaders[searched[leaders.interval]]
            whole, worst = find_worst(network, box, np.flatnonzero(searched), known, _until_broken)
            overshoot = np.where(searched, whole, overshoot)
            worst = worst if leaders is None else Stress.joined([leaders[~searched[leaders.interval]], worst])
        assert worst is not None
        passed = searched & (overshoot <= ACCURACY)
        safe = np.where(passed, level, safe)
        unsafe = np.where(overshoot > ACCURACY, level, unsafe)
        rooms = _rooms(network, worst, slopes(worst))
        newton = level + _least(network, worst, rooms)
        # A level that only just passed is drawn back to the aim, so that a later stage can start from it.
        best = np.where(passed, np.clip(newton, 0, level), best)
        accuracy = share * np.maximum(safe, 1e-3 * guess)
        done |= (passed & ((level == top) | (newton - level <= accuracy))) | (unsafe - safe <= accuracy)
        if done.all():
            return best
        narrowed = np.where(safe > 0, (safe + unsafe) / 2, unsafe / STRIDE)
        fallback = np.where(np.isinf(unsafe), np.maximum(STRIDE * level, np.minimum(newton, guess)), narrowed)
        trusted = (newton > safe) & (newton < np.minimum(unsafe, STRIDE * level))
        level = np.where(done, safe, np.minimum(np.where(trusted, newton, fallback), top))
        leaders = _leaders(worst, rooms, done)
    raise ConvergenceError(f"{network.timeline.label(int(done.argmin()))}: no largest safe limit was found")


def _slopes(box: Box, larger: Box, step: float, worst: Stress) -> np.ndarray:
    """Return the rise of each row's excess with the level."""
    return np.asarray((worst.by_sites(larger) - worst.by_sites(box)).sum(axis=1) / step)


def _rooms(network: Network, worst: Stress, slope: np.ndarray) -> np.ndarray:
    """Return how far the level can rise until, by the sensitivities, each row's limit is reached."""
    return np.divide(-worst.overshoot(network), slope, np.full(len(worst), np.inf), where=slope > 0)


def _least(network: Network, worst: Stress, rooms: np.ndarray) -> np.ndarray:
    least = np.full(len(network.timeline), np.inf)
    np.minimum.at(least, worst.interval, rooms)
    return least


def _leaders(worst: Stress, rooms: np.ndarray, done: np.ndarray) -> Stress:
    """Keep the rows with the least room, and each limit once."""
    order = np.lexsort((rooms, worst.interval))
    order = order[np.isfinite(rooms[order]) & ~done[worst.interval[order]]]
    order = order[np.sort(distinct(worst.keys[order, 1:])[0])]
    interval = worst.interval[order]
    return worst[order[np.arange(len(order)) - np.searchsorted(interval, interval) < MOST_LEADERS]]
