"""Finding, for each limit that may bind, the worst point of a box of injections.

The two extreme corners are not enough. A current is worst when its own sites export and the others import, and
behind a reactance export can lower the voltage, so the highest voltage may even lie inside the box.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from netsim.models.blocks import in_blocks
from netsim.models.climb import climb, distinct
from netsim.models.network import ACCURACY, Box, Network
from netsim.physics import Flow, Kind
from netsim.physics.interface import Outlook

NEAR_VOLTAGE_PU = 0.005
NEAR_LOADING = 0.05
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
    watched, outlooks = watched * [len(corners) > 1, 1, 1], _outlooks(network, box, corners)
    keys = np.vstack([watched, _candidates(network, corners, outlooks)])
    stress = _climb(network, box, np.unique(keys[solved[keys[:, 1]]], axis=0), before)
    if len(missed := _missed(network, box, stress)):
        # From its own starts too, since those are where a later search will look for it.
        keys = np.unique(np.vstack([_from_starts(missed.keys, each.starts) for each in outlooks]), axis=0)
        own = _climb(network, box, keys[_find(keys, stress.keys) < 0], None)
        stress = Stress.joined([stress, own, _climb(network, box, missed.keys, None, missed.share)])
    near = stress.excess > (_nearness(network) - _near_by(network))[stress.interval, stress.limit]
    return _without_twins(stress[near | np.isnan(stress.excess) | (_find(stress.keys, watched) >= 0)])


def tightest(network: Network, stress: Stress, watched: np.ndarray) -> Stress:
    """Each limit in its worst interval, and the `watched` keys."""
    order = np.argsort(-stress.overshoot(network), kind="stable")
    kept = _find(stress.keys, watched) >= 0
    kept[order[distinct(np.column_stack([stress.corner, stress.limit])[order])[0]]] = True
    return stress[kept]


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


def _outlooks(network: Network, box: Box, corners: list[Flow]) -> list[Outlook]:
    if len(corners) == 1:
        excess = corners[0].nominal.excess
        return [Outlook(excess, excess, np.ones((1, len(network.limits)), bool))]
    idle = network.flow(network.intervals, np.clip(0, box.low_mw, box.high_mw) + 1j * box.q_mvar)
    return network.physics.outlooks([flow.nominal for flow in (*corners, idle)], box.high_mw - box.low_mw)


def _candidates(network: Network, corners: list[Flow], outlooks: list[Outlook]) -> np.ndarray:
    by_taps = 0 if network.ranges is None else np.max([flow.excess - flow.nominal.excess for flow in corners], axis=0)
    near, keys = _nearness(network) - by_taps, []
    for most, likely, starts in outlooks:
        chosen = (most > near) & starts.any(axis=0)
        interval, limit = np.nonzero(chosen)
        worst = _worst_of_each_group(network, 0 * limit, interval, limit, (likely + by_taps)[chosen])
        keys.append(_from_starts(np.column_stack([0 * limit, interval, limit])[worst], starts))
    return np.vstack(keys)


def _from_starts(keys: np.ndarray, starts: np.ndarray) -> np.ndarray:
    corner, row = np.nonzero(starts[:, keys[:, 2]])
    return np.column_stack([corner, keys[row, 1:]])


def _worst_of_each_group(
    network: Network, corner: np.ndarray, interval: np.ndarray, limit: np.ndarray, excess: np.ndarray
) -> np.ndarray:
    """Their positions."""
    limits = network.limits
    apart = np.where(limits.of_feeder[limit], -1, limit)
    group = np.column_stack([corner, interval, limits.kind[limit], apart, network.physics.groups[limit]])
    order = np.lexsort((network.allowance[interval, limit] - excess, *group.T))
    return order[np.diff(group[order], axis=0, prepend=-2).any(axis=1)]


def _climb(
    network: Network, box: Box, keys: np.ndarray, before: Stress | None, share: np.ndarray | None = None
) -> Stress:
    """From each key's own start, unless a `share` is given.

    Voltages that pull each site the same way have much the same peak. So the tightest of them leads, and the others set
    out from where it ends. Most stay there, and then share its power flow.
    """
    corner, interval, limit = keys.T
    share = network.physics.start(corner, limit) if share is None else share
    bend, left, peaks = np.zeros(share.shape), np.zeros(len(keys)), network.limits.kind[limit] == Kind.OVERVOLTAGE

    def climbed(rows: np.ndarray, waiting: np.ndarray | bool = False) -> Stress:
        starts = [each[rows] for each in (interval, limit, share, bend, left, np.broadcast_to(waiting, len(keys)))]
        found = in_blocks(
            network.physics, len(rows), lambda part: climb(network, box, *(each[part] for each in starts))
        )
        return Stress(*keys[rows].T, *found)

    def resume(rows: np.ndarray, last: Stress) -> None:
        share[rows], bend[rows], left[rows] = last.share, last.bend, last.left

    if before is not None and (known := peaks & ((earlier := _find(keys, before.keys)) >= 0)).any():
        resume(known, before[earlier[known]])
        peaks &= ~known
    first = climbed(np.arange(len(keys)), peaks)
    if not (waiting := peaks & (first.left > 0)).any():
        return first
    rows = np.flatnonzero(waiting)[np.argsort(-first.overshoot(network)[waiting], kind="stable")]
    leaders, leader = distinct(np.column_stack([interval[rows], first.tangents[rows].real > 0]))
    led, follows = climbed(rows[leaders]), leaders[leader] != np.arange(len(rows))
    resume(rows[follows], led[leader[follows]])
    order = np.r_[np.flatnonzero(~waiting), rows[leaders], rows[follows]]
    return Stress.joined([first[~waiting], led, climbed(rows[follows])])[order.argsort()]


def _missed(network: Network, box: Box, found: Stress) -> Stress:
    """In intervals that seem safe, the limits that were passed over, each at another's worst point that breaks it."""
    stress = found[~np.isin(found.interval, found.interval[found.overshoot(network) > ACCURACY])]
    if not len(stress):
        return stress
    stress = stress[distinct(np.column_stack([stress.interval, stress.share]))[0]]

    def broken(rows: slice) -> tuple[np.ndarray, ...]:
        interval = stress.interval[rows]
        excess = network.flow(interval, box.at(interval, stress.share[rows])).excess
        row, limit = np.nonzero(excess > network.allowance[interval] + ACCURACY)
        return rows.start + row, limit, excess[row, limit]

    row, limit, excess = in_blocks(network.physics, len(stress), broken)
    worst = _worst_of_each_group(network, stress.corner[row], stress.interval[row], limit, excess)
    return replace(stress[row[worst]], limit=limit[worst])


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
