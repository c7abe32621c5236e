"""From a start in a box, uphill to the point where a limit's excess is largest."""

import numpy as np

from netsim.models.network import ACCURACY, Box, Network
from netsim.physics import Flow, Kind

MOST_CLIMBS = 8
NEGLIGIBLE_GAIN = ACCURACY / 10
# A voltage's peak is found to within this share of the room that it leaves.
ROUGHLY = 0.3
WELL_MORE, BISECTIONS = 3, 24
NEIGHBOURING = np.pi / 4


def climb(
    network: Network,
    box: Box,
    interval: np.ndarray,
    limit: np.ndarray,
    share: np.ndarray,
    bend: np.ndarray,
    left: np.ndarray,
    waiting: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Head for the point that the tangent favours, and stop at the top of a parabola on the way.

    Behind a transformer, all sites bend the voltage alike, and heading for vertices would zigzag. So once a row meets
    a curve, it takes the excess to fall by half the square of `bend` times the change in MW, and aims by that.
    `left` is the gain that an earlier climb was promised and did not get; a row sets out only for well more than that.
    A row that is `waiting` only looks what it is promised.
    Returns the shares, the excess, the tangents, the power's direction over the rating, the bend and what is left.
    """
    width, sites = (box.high_mw - box.low_mw)[interval], network.physics.site_nodes
    excess, tangents, direction = np.zeros(len(limit)), np.zeros(width.shape, complex), np.zeros(len(limit), complex)
    roughly = ROUGHLY * (network.limits.kind[limit] == Kind.OVERVOLTAGE)
    turning = network.physics.turning(limit)

    def arrive(rows: np.ndarray, flow: Flow, points: np.ndarray) -> None:
        excess[rows] = flow.excess_of(points, limit[rows])
        tangents[rows] = flow.excess_tangents(points, limit[rows], sites)
        power, rating = flow.rated_power(points, limit[rows])
        direction[rows] = np.exp(1j * np.angle(power)) / rating

    rows = moved = np.arange(len(limit))
    for number in range(MOST_CLIMBS + 1):
        if len(moved):
            arrive(moved, *_flow_at(network, box, interval[moved], share[moved]))
        slope, curve = tangents[rows].real * width[rows], bend[rows] * width[rows]
        move = _aim(slope, curve, share[rows])
        gain = (slope * move).sum(axis=1)
        room = network.allowance[interval[rows], limit[rows]] - excess[rows]
        promised = gain - (curve * move).sum(axis=1) ** 2 / 2
        if (stuck := np.flatnonzero(turning[rows] & (promised <= NEGLIGIBLE_GAIN))).size:
            at = rows[stuck]
            sideways = -(direction[at, None].conj() * network.physics.passes(limit[at])).imag * width[at]
            move[stuck], promised[stuck] = _around(1 + excess[at], slope[stuck] + 1j * sideways, share[at])
            gain[stuck] = 0
        worth = promised > np.maximum(roughly[rows] * room, NEGLIGIBLE_GAIN + WELL_MORE * left[rows] * (number == 0))
        # A row that stopped for the room that it has may have to go on later.
        left[rows] = np.where(worth, promised, left[rows] * (number == 0))
        worth &= ~waiting[rows]
        rows, move, gain = rows[worth], move[worth], gain[worth]
        if not len(rows) or number == MOST_CLIMBS:
            break
        flow, points = _flow_at(network, box, interval[rows], share[rows] + move)
        fall = np.nan_to_num(excess[rows] + gain - flow.excess_of(points, limit[rows]), nan=np.inf)
        step = np.divide(gain, np.maximum(2 * fall, gain), (fall < 0) * 1.0, where=gain > 0)
        if (new := (step < 1) & (step > 0) & ~bend[rows].any(axis=1)).any():
            turn = (tangents[rows[new]] - flow.excess_tangents(points[new], limit[rows[new]], sites)).real
            along = (turn * width[rows[new]] * move[new]).sum(axis=1, keepdims=True)
            bend[rows[new]] = turn / np.sqrt(np.where(along > 0, along, np.inf))
            new &= bend[rows].any(axis=1)
        going = ~new & (step * np.maximum(gain, -fall) > NEGLIGIBLE_GAIN)
        share[rows[going]] += step[going, None] * move[going]
        if (whole := going & (step == 1)).any():
            arrive(rows[whole], flow, points[whole])
        moved, rows = rows[going & ~whole], rows[going | new]
    return np.where(width > 0, share, tangents.real > 0), excess, tangents, direction, bend, left


def _aim(slope: np.ndarray, curve: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The move within the box that gains most, by `slope . move - (curve . move)^2 / 2`."""
    move, curved = (slope > 0) - share, np.flatnonzero(curve.any(axis=1))
    if not len(curved):
        return move
    slope, curve, share = slope[curved], curve[curved], share[curved]

    def at(price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vertex that is best at a price on the bend, and by how much it bends more than that price."""
        vertex = (slope > price * curve) - share
        return vertex, (curve * vertex).sum(axis=1, keepdims=True) - price

    bent = at(np.zeros((len(curved), 1)))[1]
    low, high = np.minimum(bent, 0), np.maximum(bent, 0)
    for _ in range(BISECTIONS):
        rising = at(middle := (low + high) / 2)[1] > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    (first, above), (second, below) = at(low), at(high)
    move[curved] = first + np.clip(above / np.maximum(above - below, 1e-300), 0, 1) * (second - first)
    return move


def _around(radius: np.ndarray, push: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The move to the farthest neighbouring corner of a flow's polygon, and its gain. No tangent sees that gain, since
    the move is sideways. `push` is complex: each site's effect along the flow and across it."""
    flip, every = 1 - 2 * np.rint(share), np.arange(len(share))
    steps, move, best = push * flip, np.zeros(share.shape), np.zeros(len(share))
    for side in (1, -1):
        angle = np.where(steps == 0, np.pi, np.arctan2(abs(steps.real), side * steps.imag))
        order = angle.argsort(axis=1)
        angles, reach = np.take_along_axis(angle, order, 1), np.take_along_axis(steps, order, 1).cumsum(axis=1)
        gains = np.where(angles < NEIGHBOURING, abs(radius[:, None] + reach) - radius[:, None], 0)
        last = gains.argmax(axis=1)
        better = gains[every, last] > best
        move[better], best[better] = (flip * (angle <= angles[every, last, None]))[better], gains[every, last][better]
    return move, best


def _flow_at(network: Network, box: Box, interval: np.ndarray, share: np.ndarray) -> tuple[Flow, np.ndarray]:
    """Many limits have the same worst point, which is solved once."""
    first, points = distinct(np.column_stack([interval, share]))
    return network.flow(interval[first], box.at(interval[first], share[first])), points


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position of each distinct row's first copy, and for every row which of those it equals."""
    packed = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    _, first, inverse = np.unique(packed, return_index=True, return_inverse=True)
    return first, inverse
