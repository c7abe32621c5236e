"""Finding, for each limit that may bind, the worst point of a box of injections.

The two extreme corners are not enough. A current is worst when its own sites export and the others import, and
behind a reactance export can lower the voltage, so the highest voltage may even lie inside the box.
"""

from dataclasses import dataclass, fields

import numpy as np

from netsim.models.network import ACCURACY, Box, Network
from netsim.physics import Flow
from netsim.physics.interface import Outlook

NEAR_VOLTAGE_PU = 0.005
NEAR_LOADING = 0.05
MOST_CLIMBS = 8
NEGLIGIBLE_GAIN = ACCURACY / 10
BLOCK_CELLS = 100_000
NOTHING_WATCHED = np.zeros((0, 3), int)


@dataclass(frozen=True, eq=False)
class Stress:
    """A row for each limit in an interval, at its worst point as found from one start.

    `share` places each site between its low end (0) and its high end (1). `tangents` are per site.
    `power_direction` is the end power's direction over the rating.
    """

    corner: np.ndarray
    interval: np.ndarray
    limit: np.ndarray
    share: np.ndarray
    excess: np.ndarray
    tangents: np.ndarray
    power_direction: np.ndarray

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


def find_stress(network: Network, box: Box, watched: np.ndarray = NOTHING_WATCHED) -> Stress:
    """The limits near or past their bound, and the `watched` keys. Intervals with an unsolved corner are left out."""
    corners = corner_flows(network, box)
    solved = np.logical_and.reduce([flow.solved for flow in corners])
    # At a single point all starts are the same.
    keys = np.vstack([watched * [len(corners) > 1, 1, 1], _candidates(network, box, corners)])
    keys, step = np.unique(keys[solved[keys[:, 1]]], axis=0), max(1, BLOCK_CELLS // network.physics.cells_per_search)
    blocks: list[Stress] = []
    while True:
        new = [_climb(network, box, keys[start : start + step]) for start in range(0, max(len(keys), 1), step)]
        stress = Stress.joined(blocks := blocks + new)
        if not len(keys := _missed(network, box, stress, Stress.joined(new))):
            return _without_twins(stress)


def excess_within(network: Network, box: Box) -> np.ndarray:
    """Intervals by limits: the largest excess in the box, exact for each limit that is past its allowance."""
    excess = np.max([flow.excess for flow in corner_flows(network, box)], axis=0)
    if (box.high_mw > box.low_mw).any():
        stress = find_stress(network, box)
        np.fmax.at(excess, stress.interval, network.flow(stress.interval, box.at(stress.interval, stress.share)).excess)
    return np.nan_to_num(excess, nan=-np.inf)


def _candidates(network: Network, box: Box, corners: list[Flow]) -> np.ndarray:
    limits, at_point = network.limits, corners[0].nominal.excess
    outlooks = [Outlook(at_point, at_point, np.ones((1, len(limits)), bool))]
    if len(corners) > 1:
        idle = network.flow(network.intervals, np.clip(0, box.low_mw, box.high_mw) + 1j * box.q_mvar)
        outlooks = network.physics.outlooks([flow.nominal for flow in (*corners, idle)], box.high_mw - box.low_mw)
    by_taps = 0 if network.ranges is None else np.max([flow.excess - flow.nominal.excess for flow in corners], axis=0)
    room = np.minimum(network.allowance + ACCURACY, np.where(limits.on_supply, np.inf, -network.margin))
    near = room - np.where(limits.on_voltage, -np.inf if network.model == "dc" else NEAR_VOLTAGE_PU, NEAR_LOADING)
    keys = []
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


def _climb(network: Network, box: Box, keys: np.ndarray) -> Stress:
    """Frank-Wolfe: head for the vertex that the tangent favours, and stop at the top of a parabola on the way."""
    corner, interval, limit = keys.T
    width = (box.high_mw - box.low_mw)[interval]
    share = network.physics.start(corner, limit)
    excess, tangents, direction = np.zeros(len(keys)), np.zeros(width.shape, complex), np.zeros(len(keys), complex)
    rows = np.arange(len(keys))
    for climb in range(MOST_CLIMBS + 1):
        if not len(rows):
            break
        flow, points = _flow_at(network, box, interval[rows], share[rows])
        excess[rows] = flow.excess_of(points, limit[rows])
        tangents[rows] = flow.excess_tangents(points, limit[rows], network.physics.site_nodes)
        power, rating = flow.rated_power(points, limit[rows])
        direction[rows] = np.exp(1j * np.angle(power)) / rating
        move = (tangents[rows].real > 0) - share[rows]
        gain = (tangents[rows].real * width[rows] * move).sum(axis=1)
        rows, move, gain = (values[gain > NEGLIGIBLE_GAIN] for values in (rows, move, gain))
        if not len(rows) or climb == MOST_CLIMBS:
            break
        flow, points = _flow_at(network, box, interval[rows], share[rows] + move)
        bend = np.nan_to_num(excess[rows] + gain - flow.excess_of(points, limit[rows]), nan=np.inf)
        step = gain / np.maximum(2 * bend, gain)
        rows, move, step = (values[step * gain > NEGLIGIBLE_GAIN] for values in (rows, move, step))
        share[rows] += step[:, None] * move
    share = np.where(width > 0, share, tangents.real > 0)
    return Stress(corner, interval, limit, share, excess, tangents, direction)


def _flow_at(network: Network, box: Box, interval: np.ndarray, share: np.ndarray) -> tuple[Flow, np.ndarray]:
    """Many limits have the same worst point, which is solved once."""
    first, points = _distinct(np.column_stack([interval, share]))
    return network.flow(interval[first], box.at(interval[first], share[first])), points


def _missed(network: Network, box: Box, found: Stress, new: Stress) -> np.ndarray:
    """In intervals that seem safe, the limits that were passed over, yet are broken at a `new` worst point."""
    stress, known = new[~np.isin(new.interval, found.interval[found.overshoot(network) > ACCURACY])], found.keys
    if not len(stress):
        return NOTHING_WATCHED
    stress = stress[_distinct(np.column_stack([stress.interval, stress.share]))[0]]
    excess = network.flow(stress.interval, box.at(stress.interval, stress.share)).excess
    row, limit = np.nonzero(excess > network.allowance[stress.interval] + ACCURACY)
    broken = _worst_of_each_group(network, stress.corner[row], stress.interval[row], limit, excess[row, limit])
    first, _ = _distinct(np.vstack([known, broken]))
    return broken[first[first >= len(known)] - len(known)]


def _without_twins(stress: Stress) -> Stress:
    """Several starts often lead to the same point."""
    order = np.argsort(-stress.corner, kind="stable")
    first, _ = _distinct(np.column_stack([stress.interval, stress.limit, stress.share])[order])
    return stress[np.sort(order[first])]


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position of each distinct row's first copy, and for every row which of those it equals."""
    packed = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    _, first, inverse = np.unique(packed, return_index=True, return_inverse=True)
    return first, inverse
