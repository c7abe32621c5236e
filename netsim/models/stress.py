"""Finding, for each limit that may bind, the worst point of a box of injections.

The two extreme corners are not enough. A current is worst when its own sites export and the others import, and
behind a reactance export can lower the voltage, so the highest voltage may even lie inside the box.
"""

from dataclasses import dataclass, fields

import numpy as np

from netsim.models.climb import climb, distinct
from netsim.models.network import ACCURACY, Box, Network
from netsim.physics import Flow, Kind
from netsim.physics.interface import Outlook

NEAR_VOLTAGE_PU = 0.005
NEAR_LOADING = 0.05
BLOCK_CELLS = 100_000
NOTHING_WATCHED = np.zeros((0, 3), int)


@dataclass(frozen=True, eq=False)
class Stress:
    """A row for each limit in an interval, at its worst point as found from one start.

    `share` places each site between its low end (0) and its high end (1). `tangents` are per site.
    `power_direction` is the end power's direction over the rating, and `bend` and `left` are as in `climb`.
    """

    corner: np.ndarray
    interval: np.ndarray
    limit: np.ndarray
    share: np.ndarray
    excess: np.ndarray
    tangents: np.ndarray
    power_direction: np.ndarray
    bend: np.ndarray
    left: np.ndarray

    @classmethod
    def joined(cls, parts: list["Stress"]) -> "Stress":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.limit)

    def __getitem__(self, rows: np.ndarray) -> "Stress":
        return Stress(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def keys(self) -> np.ndarray:
        return np.column_stack([self.corner, self.interval, self.limit])

    def overshoot(self, network: Network) -> np.ndarray:
        return self.excess - network.allowance[self.interval, self.limit]


def corner_flows(network: Network, box: Box) -> list[Flow]:
    shares = (1.0, 0.0) if (box.high_mw > box.low_mw).any() else (1.0,)
    return [network.flow_in(box, share) for share in shares]


def find_stress(
    network: Network, box: Box, watched: np.ndarray = NOTHING_WATCHED, before: Stress | None = None
) -> Stress:
    """The limits near or past their bound, and the `watched` keys. Intervals with an unsolved corner are left out.

    A voltage has one peak, so the search for it goes on from where it ended `before`, in a box that was much the same.
    """
    corners = corner_flows(network, box)
    solved = np.logical_and.reduce([flow.solved for flow in corners])
    # At a single point all starts are the same.
    watched = watched * [len(corners) > 1, 1, 1]
    keys = np.vstack([watched, _candidates(network, box, corners)])
    keys, step = np.unique(keys[solved[keys[:, 1]]], axis=0), max(1, BLOCK_CELLS // network.physics.cells_per_search)
    blocks: list[Stress] = []
    while True:
        new = [_climb(network, box, keys[start : start + step], before) for start in range(0, max(len(keys), 1), step)]
        stress = Stress.joined(blocks := blocks + new)
        if not len(keys := _missed(network, box, stress, Stress.joined(new))):
            near = stress.excess > (_nearness(network) - _near_by(network))[stress.interval, stress.limit]
            return _without_twins(stress[near | np.isnan(stress.excess) | (_find(stress.keys, watched) >= 0)])


def excess_within(network: Network, box: Box) -> np.ndarray:
    """Intervals by limits: the largest excess in the box, exact for each limit that is past its allowance."""
    excess = np.max([flow.excess for flow in corner_flows(network, box)], axis=0)
    if (box.high_mw > box.low_mw).any() and len(stress := find_stress(network, box)):
        np.fmax.at(excess, stress.interval, network.flow(stress.interval, box.at(stress.interval, stress.share)).excess)
    return np.nan_to_num(excess, nan=-np.inf)


def _near_by(network: Network) -> np.ndarray:
    return np.where(network.limits.on_voltage, -np.inf if network.model == "dc" else NEAR_VOLTAGE_PU, NEAR_LOADING)


def _nearness(network: Network) -> np.ndarray:
    """Intervals by limits: the excess from which on a limit is searched."""
    room = np.minimum(network.allowance + ACCURACY, np.where(network.limits.on_supply, np.inf, -network.margin))
    return np.asarray(room - _near_by(network))


def _candidates(network: Network, box: Box, corners: list[Flow]) -> np.ndarray:
    limits, at_point = network.limits, corners[0].nominal.excess
    outlooks = [Outlook(at_point, at_point, np.ones((1, len(limits)), bool))]
    if len(corners) > 1:
        idle = network.flow(network.intervals, np.clip(0, box.low_mw, box.high_mw) + 1j * box.q_mvar)
        outlooks = network.physics.outlooks([flow.nominal for flow in (*corners, idle)], box.high_mw - box.low_mw)
    by_taps = 0 if network.ranges is None else np.max([flow.excess - flow.nominal.excess for flow in corners], axis=0)
    near, keys = _nearness(network), []
    for most, likely, starts in outlooks:
        chosen = (most + by_taps > near) & starts.any(axis=0)
        interval, limit = np.nonzero(chosen)
        found = _worst_of_each_group(network, 0 * limit, interval, limit, (likely + by_taps)[chosen])
        corner, row = np.nonzero(starts[:, found[:, 2]])
        keys.append(np.column_stack([corner, found[row, 1:]]))
    return np.vstack(keys)


def _worst_of_each_group(
    network: Network, corner: np.ndarray, interval: np.ndarray, limit: np.ndarray, excess: np.ndarray
) -> np.ndarray:
    limits = network.limits
    apart = np.where(limits.of_feeder[limit], -1, limit)
    group = np.column_stack([corner, interval, limits.kind[limit], apart, network.physics.groups[limit]])
    order = np.lexsort((network.allowance[interval, limit] - excess, *group.T))
    first = np.diff(group[order], axis=0, prepend=-2).any(axis=1)
    return np.column_stack([corner, interval, limit])[order[first]]


def _climb(network: Network, box: Box, keys: np.ndarray, before: Stress | None) -> Stress:
    corner, interval, limit = keys.T
    share, peaks = network.physics.start(corner, limit), network.limits.kind[limit] == Kind.OVERVOLTAGE
    bend, left = np.zeros(share.shape), np.zeros(len(keys))
    if before is not None and (known := peaks & ((earlier := _find(keys, before.keys)) >= 0)).any():
        last = before[earlier[known]]
        share[known], bend[known], left[known] = last.share, last.bend, last.left
    return Stress(corner, interval, limit, *climb(network, box, interval, limit, share, bend, left))


def _missed(network: Network, box: Box, found: Stress, new: Stress) -> np.ndarray:
    """In intervals that seem safe, the limits that were passed over, yet are broken at a `new` worst point."""
    stress, known = new[~np.isin(new.interval, found.interval[found.overshoot(network) > ACCURACY])], found.keys
    if not len(stress):
        return NOTHING_WATCHED
    stress = stress[distinct(np.column_stack([stress.interval, stress.share]))[0]]
    excess = network.flow(stress.interval, box.at(stress.interval, stress.share)).excess
    row, limit = np.nonzero(excess > network.allowance[stress.interval] + ACCURACY)
    broken = _worst_of_each_group(network, stress.corner[row], stress.interval[row], limit, excess[row, limit])
    return broken[_find(broken, known) < 0]


def _without_twins(stress: Stress) -> Stress:
    """Several starts often lead to the same point."""
    order = np.argsort(-stress.corner, kind="stable")
    first, _ = distinct(np.column_stack([stress.interval, stress.limit, stress.share])[order])
    return stress[np.sort(order[first])]


def _find(keys: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The position of each key among others, or -1."""
    first, which = distinct(np.vstack([among, keys]))
    found = first[which[len(among) :]]
    return np.where(found < len(among), found, -1)
