"""One cautious row in place of the hundreds of limits that a large feeder may break by itself.

Envelopes must make none of those worse, so each has only a sliver of room and a worst point of its own. Searching them
all would take hours, to share out a few watts. Such a *crowd* is kept by one row instead, in which each site counts
with the most that it can do to any of them. A site that does not reach the crowd keeps its room.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from netsim.models.network import ACCURACY, SLIVER, UNBOUNDED, Network
from netsim.models.screen import group_labels

# An interval is crowded where the searches of its own violations would have more cells than this together.
CROWDED_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class Crowds:
    """A row for each crowded `interval`, which goes by the name of its worst `limit`. `per_mw` is rows by sites.

    `kept` is intervals by limits, and marks all that hold if that row does. `rest` is the network without those.
    """

    interval: np.ndarray
    limit: np.ndarray
    per_mw: np.ndarray
    kept: np.ndarray
    rest: Network


_known: WeakKeyDictionary[Network, Crowds | None] = WeakKeyDictionary()


def crowds_of(network: Network) -> Crowds | None:
    if network not in _known:
        _known[network] = _find(network)
    return _known[network]


def without(network: Network, limits: np.ndarray) -> Network:
    """Lift these limits, which are marked by intervals."""
    return network.relaxing(np.where(limits, UNBOUNDED, -np.inf))


def _find(network: Network) -> Crowds | None:
    physics, limits = network.physics, network.limits
    # The estimates leave out what inverters do.
    if network.relaxed is None or not physics.has_estimates or network.inverter_ranges is not None:
        return None
    room = network.allowance - network.idle_excess
    held = network.own_violations & (abs(room - SLIVER) < ACCURACY)
    most = CROWDED_CELLS / physics.cells_per_search
    many = np.flatnonzero(held.sum(axis=1) > most)
    if not (intervals := [at for at in many if len(np.unique(group_labels(network)[held[at]])) > most]):
        return None
    effects = physics.most_per_mw()
    per_mw = np.array([effects[held[at]].max(axis=0) for at in intervals], float)
    kept = held & np.isin(network.intervals, intervals)[:, None]
    for at, slopes in zip(intervals, np.maximum(per_mw, 1e-20).astype(effects.dtype), strict=True):
        kept[at] |= ((effects / slopes).max(axis=1, initial=0) * SLIVER <= room[at]) & ~limits.on_supply
    worst = np.where(held, network.idle_excess / network.tolerated.clip(min=ACCURACY), -np.inf)[intervals].argmax(
        axis=1
    )
    return Crowds(np.array(intervals), worst, per_mw, kept, without(network, kept))
