"""The power at which a limit is first reached, for many connections at once.

An *excess* is how far a limit is past what it is allowed, so a power is safe where none is above zero. With no power
flow it is NaN. The search comes from below in bounded strides, since a power flow is slow to fail beyond collapse.
"""

from collections.abc import Callable

import numpy as np

NO_FLOW, NONE_REACHED = -1, -2
MOST_STEPS = 200
# As a share of a stride. Without this floor, a capacity of zero would be halved for ever.
FINEST = 1e-6
# The way to a capacity is tried at these shares of it.
SHARES = np.linspace(0, 1, 7)
# In spans. A limit that rises less than this and falls again shows only rounding.
LEAST_PEAK = 1e-4

Excess = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From some connections and a power for each, to the excess of each limit."""


def usage(excess: np.ndarray, idle: np.ndarray) -> np.ndarray:
    """Return the share of each limit's room that is used. `idle` is the excess with no power, which is negative."""
    return np.nan_to_num(1 - excess / idle, nan=np.inf, posinf=np.inf)


def largest(
    excess: Excess, idle: np.ndarray, stride_mw: np.ndarray, failing_mw: np.ndarray, precision: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a safe power within `precision` of an unsafe one, and the limit that the unsafe one breaks.

    `failing_mw` is known to be unsafe, or is infinite. Each limit is followed by its own secant. Where that stalls, as
    at the step of a tap, the bracket is halved.
    """
    has_flow = np.isfinite(idle).all(axis=1)
    low, high = np.zeros(len(idle)), failing_mw.copy()
    limit = np.where(has_flow, NONE_REACHED, NO_FLOW)
    rows = np.flatnonzero(has_flow)
    last_mw, last = low[rows], idle[rows]
    mw = np.where(np.isfinite(high), high, stride_mw / 20)[rows]
    widths = np.full((3, len(idle)), np.inf)
    for step in range(MOST_STEPS):
        if not len(rows):
            break
        found = excess(rows, mw)
        is_safe = (found <= 0).all(axis=1) & (mw < high[rows])
        low[rows[is_safe]], high[rows[~is_safe]] = mw[is_safe], mw[~is_safe]
        broken = np.where(np.isnan(found).any(axis=1), NO_FLOW, usage(found, idle[rows]).argmax(axis=1))
        limit[rows[~is_safe]] = broken[~is_safe]

        with np.errstate(all="ignore"):
            slope = (found - last) / (mw - last_mw)[:, None]
            crossing = mw[:, None] - found / slope
        guess = np.where((slope > 0) & (crossing >= low[rows, None]), crossing, np.inf).min(axis=1)
        # Aiming a little to the other side closes the bracket from both ends.
        near_mw = precision * low[rows] + FINEST * stride_mw[rows]
        guess = np.minimum(guess + np.where(is_safe, 1, -1) * near_mw / 3, low[rows] + stride_mw[rows])
        width = (high - low)[rows]
        is_useful = (low[rows] < guess) & (guess < high[rows]) & (width <= widths[step % 3, rows] / 2)
        widths[step % 3, rows] = width
        guess = np.where(is_useful, guess, low[rows] + width / 2)
        going_on = width > near_mw
        rows, last_mw, last, mw = rows[going_on], mw[going_on], found[going_on], guess[going_on]
    return low, limit


def on_the_way(excess: Excess, idle: np.ndarray, end_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least power found unsafe short of each end, and one at which a limit peaks. Either may be NaN.

    Behind a reactance a voltage rises with export and falls again, so a safe end says nothing of the way there. A
    parabola through each three samples of each limit shows a peak between them, and the highest is tried.
    """
    count, every = len(end_mw), np.arange(len(end_mw))
    mw = np.outer(end_mw, SHARES)
    found = excess(every.repeat(len(SHARES) - 1), mw[:, 1:].ravel()).reshape(count, len(SHARES) - 1, -1)
    failing_mw = np.where((found <= 0).all(axis=2), np.inf, mw[:, 1:]).min(axis=1)

    found = np.concatenate([idle[:, None], found], axis=1)
    before, middle, after = found[:, :-2], found[:, 1:-1], found[:, 2:]
    bend = 2 * middle - before - after
    with np.errstate(all="ignore"):
        shift = (after - before) / (2 * bend)
        height = middle + shift * (after - before) / 4
    is_peak = (bend > 0) & (np.abs(shift) < 1) & (height > np.maximum(idle, found[:, -1])[:, None] + LEAST_PEAK)
    highest = np.where(is_peak, height, -np.inf).reshape(count, -1).argmax(axis=1)
    sample, limit = np.divmod(highest, idle.shape[1])
    share = SHARES[1] * (sample + 1 + shift[every, sample, limit])
    peak_mw = np.where(is_peak.any(axis=(1, 2)), share * end_mw, np.nan)
    if len(rows := np.flatnonzero(np.isfinite(peak_mw))):
        rows = rows[~(excess(rows, peak_mw[rows]) <= 0).all(axis=1)]
        failing_mw[rows] = np.minimum(failing_mw[rows], peak_mw[rows])
    return np.where(np.isfinite(failing_mw), failing_mw, np.nan), peak_mw
