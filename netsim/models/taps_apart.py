"""What several tap changers add to a limit when they do not move together.

Limits are read with all taps at the bottom of their ranges and with all at the top. But regulators of different phases
drift apart, and one further up a feeder drives the next the other way.
"""

from collections.abc import Callable

import numpy as np

from netsim.physics import Flow
from netsim.physics.limits import Limits
from netsim.tap_changers.ranges import TapRanges

# Each tap's effect is measured with the sites idle and the other taps low. Elsewhere it may be this much more.
GROWTH = 1.1


def added_by_taps_apart(limits: Limits, ranges: TapRanges, idle_at: Callable[[np.ndarray], Flow]) -> np.ndarray:
    """Intervals by limits. Controllers that watch the same node move as one."""
    added, guards = np.zeros((len(ranges.low), len(limits))), np.flatnonzero(limits.is_guard)
    if len(watched := np.unique(limits.node[guards])) < 2:
        return added
    every, low = (np.arange(len(added))[:, None], np.arange(len(limits))), idle_at(ranges.low)
    power, rating = low.rated_power(*every)
    for node in watched:
        together = limits.is_guard & (limits.node == node)
        taps = np.where(np.isin(np.arange(ranges.low.shape[1]), limits.controller[together]), ranges.high, ranges.low)
        if (taps == ranges.low).all():
            continue
        moved = idle_at(taps)
        rise = limits.sign * (moved.excess - low.excess)
        on_band = np.maximum(np.where(limits.is_guard, rise * ~together, -rise), 0)
        # A flow is no larger halfway between the two ends than at the worse of them.
        added += np.where(limits.on_voltage, on_band, abs(moved.rated_power(*every)[0] - power) / rating / 2)
    return np.asarray(GROWTH * np.nan_to_num(added) * ~limits.on_supply)
