"""Finding, for each limit that may bind, the worst point of a box of injections.

The two extreme corners are not enough. A current is worst when its own sites export and the others import, and
behind a reactance export can lower the voltage, so the highest voltage may even lie inside the box.
"""

from dataclasses import dataclass, fields

import numpy as np

from netsim.models.network import ACCURACY, Box, Network
from netsim.physics import Flow
from netsim.physics.interface import HIGH, OTHERS_REVERSED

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
    keys = np.vstack([watched[(watched[:, 0] == HIGH) | (len(corners) > 1)], _candidates(network, box, corners)])
    keys = np.unique(keys[solved[keys[:, 1]]], axis=0)
    while True:
        step = max(1, BLOCK_CELLS // len(network.physics.area))
        blocks = [_climb(network, box, keys[start : start + step]) for start in range(0, max(len(keys), 1), step)]
        stress = Stress(*(np.concatenate([getattr(block, field.name) for block in blocks]) for field in fields(Stress)))
        missed = _missed(network, box, stress)
        if not len(missed):
            return _without_twins(stress)
        keys = np.vstack([keys, missed])


def excess_within(network: Network, box: Box) -> np.ndarray:
    """Intervals by limits: the largest excess in the box, exact for each limit that is past its allowance."""
    excess = np.max([flow.excess for flow in corner_flows(network, box)], axis=0)
    if (box.high_mw > box.low_mw).any():
        stress = find_stress(network, box)
        np.fmax.at(excess, stress.interval, network.flow(stress.interval, box.at(stress.interval, stress.share)).excess)
    return np.nan_to_num(excess, nan=-np.inf)


def _candidates(network: Network, box: Box, corners: list[Flow]) -> np.ndarray:
    limits, room = network.limits, np.minimum(network.allowance + ACCURACY, -network.margin)
    lowest = highest = corners[0].voltage_pu
    if len(corners) > 1 and network.model != "dc":
        idle = network.flow(network.intervals, np.clip(0, box.low_mw, box.high_mw) + 1j * box.q_mvar)
        lowest, highest = network.physics.voltage_range([*corners, idle])
    if network.ranges is not None:
        room = room - np.max([flow.excess - flow.nominal.excess for flow in corners], axis=0)
    beyond_pu = limits.sign * (
        np.where(limits.sign > 0, highest[:, limits.node], lowest[:, limits.node]) - limits.bound
    )
    near_band = (beyond_pu > room - NEAR_VOLTAGE_PU) & (network.model != "dc")
    rating = np.where(limits.on_supply, network.allowance, -network.margin) + 1 - NEAR_LOADING
    keys = []
    for corner, flow in enumerate(corners):
        # The same power takes more current, and more losses, where other sites pull the voltage down.
        near_rating = (1 + flow.excess) * (flow.voltage_pu / lowest)[:, limits.node] > rating
        # Voltage is concave in the injections, so it has one peak, and one start finds it.
        near = np.where(limits.on_voltage, near_band & ((corner == HIGH) | (limits.sign < 0)), near_rating)
        interval, limit = np.nonzero(near)
        keys.append(_worst_of_each_group(network, np.full_like(limit, corner), interval, limit, flow.excess[near]))
    found = np.vstack(keys)
    if len(corners) == 1:
        return found
    return np.vstack([found, found[limits.is_rating[found[:, 2]]] + np.array([OTHERS_REVERSED, 0, 0])])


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
        tangents[rows] = flow.excess_tangents(points, limit[rows])[:, network.physics.site_nodes]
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


def _missed(network: Network, box: Box, stress: Stress) -> np.ndarray:
    """In intervals that seem safe, the limits that were passed over, yet are broken at another's worst point."""
    stress, known = (
        stress[~np.isin(stress.interval, stress.interval[stress.overshoot(network) > ACCURACY])],
        stress.keys,
    )
    if not len(stress):
        return NOTHING_WATCHED
    stress = stress[_distinct(np.column_stack([stress.interval, stress.share]))[0]]
    excess = network.flow(stress.interval, box.at(stress.interval, stress.share)).excess
    row, limit = np.nonzero(excess > network.allowance[stress.interval] + ACCURACY)
    found = _worst_of_each_group(network, stress.corner[row], stress.interval[row], limit, excess[row, limit])
    first, _ = _distinct(np.vstack([known, found]))
    return found[first[first >= len(known)] - len(known)]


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
