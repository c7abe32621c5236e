"""From a start in a box, uphill to the point where a limit's excess is largest, by the method of Frank and Wolfe.

At the shares x, with the gradient g per share, the *move* d leads to the corner with the largest *gain* g . d. A power
flow there shows how far the excess falls short of that, and the climb stops at the top of the parabola on the way.

Behind a transformer all sites bend the voltage alike, and heading for corners would zigzag. So once a climb meets a
curve, it measures its *bend* b, and from then on chooses the move with the largest *promise* g . d - (b . d)^2 / 2.

Coordinates that push a flow in different directions let it reach a polygon of values. A corner of that polygon may be a
local peak only, so a climb that has stopped also looks sideways at the corners beside it.
"""

from collections.abc import Callable

import numpy as np

from netsim.models.box import Box
from netsim.models.network import ACCURACY, Network
from netsim.physics import Flow, Kind
from netsim.rows import distinct

MOST_MOVES = 8
MOST_HALVINGS = 6
BISECTIONS = 24
NEGLIGIBLE_GAIN = ACCURACY / 10
# A voltage's peak, and with inverters any, is found to within this share of the room that it leaves.
ROUGHLY = 0.3
# A climb that resumes sets out only for this many times the promise that it could not keep before.
WELL_MORE = 3
# How far round its polygon a flow looks. The other starts of its search cover the rest.
BESIDE = np.pi / 4
# Where inverters make the corners too many to list in order, it looks in these directions.
GLANCES = BESIDE * np.outer([1, -1], [1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1]).ravel()

Furthest = Callable[[np.ndarray], np.ndarray]


class Climb:
    """Many climbs at once, with a row for each. `share` and `bend` are by coordinates, and `sensitivities` by sites.

    `promise` is the last gain that a row was promised and did not get.
    """

    def __init__(
        self,
        network: Network,
        box: Box,
        interval: np.ndarray,
        limit: np.ndarray,
        share: np.ndarray,
        bend: np.ndarray,
        promise: np.ndarray,
    ) -> None:
        self._network = network
        self._box = box
        self._interval = interval
        self._limit = limit
        self._share = share
        self._bend = bend
        self._promise = promise
        self._width = box.width[interval]
        self._excess = np.zeros(len(limit))
        self._gradient = np.zeros(share.shape)
        self._sensitivities = np.zeros((len(limit), len(network.sites)), complex)
        self._per_output = np.zeros(self._sensitivities.shape)
        self._direction = np.zeros(len(limit), complex)
        self._turning = network.limits.is_rating[limit] if box.varies_beyond_active else network.physics.turning(limit)

    def run(self, staying: np.ndarray, exact: bool) -> tuple[np.ndarray, ...]:
        """Return the columns of `Stress` from `share` on. A row that is `staying` only finds out its promise.

        Unless it must be `exact`, a box with inverters that is far past a limit is searched only roughly.
        """
        rows = moved = np.arange(len(self._limit))
        roughly = ROUGHLY * ((self._network.limits.kind[self._limit] == Kind.OVERVOLTAGE) | bool(self._box.inverters))
        roughly /= np.where(self._network.limits.on_voltage[self._limit], self._network.most_damping, 1)
        for number in range(MOST_MOVES + 1):
            if len(moved):
                self._read(moved, *self._solve(moved, self._share[moved]))
            move, gain, promise = self._best_move(rows)
            room = self._network.allowance[self._interval[rows], self._limit[rows]] - self._excess[rows]
            if self._box.inverters and not exact:
                past = self._past_limits()[self._interval[rows]] * self._network.tolerated[self._limit[rows]]
                room = np.maximum(room + past, past / 10)
            earlier = self._promise[rows] * (number == 0)
            worth = promise > np.maximum(roughly[rows] * room, NEGLIGIBLE_GAIN + WELL_MORE * earlier)
            # A row that stopped for the room that it has may have to go on later.
            self._promise[rows] = np.where(worth, promise, earlier)
            worth &= ~staying[rows]
            if not worth.any() or number == MOST_MOVES:
                break
            rows, moved = self._advance(rows[worth], move[worth], gain[worth])
        share = self._box.worst_if_grown(self._interval, self._share, self._gradient)
        at_ends = self._box.end_slopes(self._interval, share, self._sensitivities.real, self._per_output)
        slopes = self._sensitivities, self._per_output, *at_ends
        return share, self._excess, *slopes, self._direction, self._bend, self._promise

    def _past_limits(self) -> np.ndarray:
        """Return each interval's largest overshoot so far beyond the verdict's tolerance, in such tolerances."""
        network = self._network
        overshoot = self._excess - network.allowance[self._interval, self._limit]
        past = np.zeros(len(network.timeline))
        np.fmax.at(past, self._interval, overshoot / np.maximum(network.tolerated[self._limit], ACCURACY) - 1)
        return past

    def _solve(self, rows: np.ndarray, share: np.ndarray) -> tuple[Flow, np.ndarray]:
        return solve_distinct(self._network, self._box, self._interval[rows], share, self._limit[rows])

    def _read(self, rows: np.ndarray, flow: Flow, points: np.ndarray) -> None:
        limit = self._limit[rows]
        sensitivities = flow.sensitivities(points, limit)
        power, rating = flow.rated_power(points, limit)
        self._excess[rows] = flow.excess_of(points, limit)
        self._sensitivities[rows] = sensitivities.sites
        self._gradient[rows] = self._box.gradient(sensitivities, self._interval[rows])
        if sensitivities.plants is not None:
            self._per_output[rows] = sensitivities.plants.output_mw
        self._direction[rows] = np.exp(1j * np.angle(power)) * (1 / rating)

    def _best_move(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's move, its gain and its promise."""
        slope = self._gradient[rows] * self._width[rows]
        curve = self._bend[rows] * self._width[rows]
        move = _aim(slope, curve, self._share[rows], self._box.furthest)
        gain = (slope * move).sum(axis=1)
        promise = gain - (curve * move).sum(axis=1) ** 2 / 2
        if (stopped := self._turning[rows] & (promise <= NEGLIGIBLE_GAIN)).any():
            at = rows[stopped]
            push = slope[stopped] + 1j * self._sideways(at) * self._width[at]
            around = (1 + self._excess[at], push, self._share[at])
            found = _glance(*around, self._box.furthest) if self._box.inverters else _around(*around)
            move[stopped], promise[stopped] = found
            gain[stopped] = 0
        return move, gain, promise

    def _sideways(self, rows: np.ndarray) -> np.ndarray:
        """Return how each coordinate moves each flow at right angles to itself, as a share of the rating."""
        direction = self._direction[rows]
        if not self._box.varies_beyond_active:
            return -(direction[:, None].conj() * self._network.physics.distribution_factors(self._limit[rows])).imag
        flow, points = self._solve(rows, self._share[rows])
        return self._box.gradient(flow.sensitivities(points, self._limit[rows], 1j * direction), self._interval[rows])

    def _advance(self, rows: np.ndarray, move: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Go as far along each move as pays. Return the rows that climb on, and those that need a new power flow."""
        flow, points = self._solve(rows, self._share[rows] + move)
        for _ in range(MOST_HALVINGS):
            # On the way to a point with no power flow, the limit is likely to be broken.
            if not (unsolved := ~flow.solved[points]).any():
                break
            move[unsolved] /= 2
            gain[unsolved] /= 2
            flow, points = self._solve(rows, self._share[rows] + move)
        shortfall = np.nan_to_num(self._excess[rows] + gain - flow.excess_of(points, self._limit[rows]), nan=np.inf)
        step = np.divide(gain, np.maximum(2 * shortfall, gain), (shortfall < 0) * 1.0, where=gain > 0)
        if (curved := (step < 1) & (step > 0) & ~self._bend[rows].any(axis=1)).any():
            self._measure_bend(rows[curved], move[curved], flow, points[curved])
            curved &= self._bend[rows].any(axis=1)
        going = ~curved & (step * np.maximum(gain, -shortfall) > NEGLIGIBLE_GAIN)
        self._share[rows[going]] += step[going, None] * move[going]
        if (arrived := going & (step == 1)).any():
            self._read(rows[arrived], flow, points[arrived])
        return rows[going | curved], rows[going & ~arrived]

    def _measure_bend(self, rows: np.ndarray, move: np.ndarray, flow: Flow, points: np.ndarray) -> None:
        further = self._box.gradient(flow.sensitivities(points, self._limit[rows]), self._interval[rows])
        turn = self._gradient[rows] - further
        along = (turn * self._width[rows] * move).sum(axis=1, keepdims=True)
        self._bend[rows] = turn / np.sqrt(np.where(along > 0, along, np.inf))


def solve_distinct(
    network: Network, box: Box, interval: np.ndarray, share: np.ndarray, limit: np.ndarray | None = None
) -> tuple[Flow, np.ndarray]:
    """Return a flow, and each row's point in it. Many limits have the same worst point, which is solved once.

    With a `limit` for each row, no other may be read.
    """
    first, points = distinct(np.column_stack([interval, share]))
    return network.flow_at(box, interval[first], share[first], None if limit is None else (points, limit)), points


def _aim(slope: np.ndarray, curve: np.ndarray, share: np.ndarray, furthest: Furthest) -> np.ndarray:
    """Return the move within the box with the largest `slope . move - (curve . move)^2 / 2`."""
    move = furthest(slope) - share
    if not (curved := curve.any(axis=1)).any():
        return move
    slope, curve, share = (each[curved] for each in (slope, curve, share))

    def at(price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the move to the corner that is best at a price on the bend, and by how much it bends more."""
        to_corner = furthest(slope - price * curve) - share
        return to_corner, (curve * to_corner).sum(axis=1, keepdims=True) - price

    bent = at(np.zeros((len(share), 1)))[1]
    low = np.minimum(bent, 0)
    high = np.maximum(bent, 0)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        rising = at(middle)[1] > 0
        low = np.where(rising, middle, low)
        high = np.where(rising, high, middle)
    first, above = at(low)
    second, below = at(high)
    move[curved] = first + np.clip(above / np.maximum(above - below, 1e-300), 0, 1) * (second - first)
    return move


def _glance(
    radius: np.ndarray, push: np.ndarray, share: np.ndarray, furthest: Furthest
) -> tuple[np.ndarray, np.ndarray]:
    """Return the same as `_around`, among the corners that lie furthest in a few directions."""
    move = np.zeros(share.shape)
    best = np.zeros(len(share))
    for angle in GLANCES:
        to_corner = furthest((push * np.exp(1j * angle)).real) - share
        gain = abs(radius + (push * to_corner).sum(axis=1)) - radius
        move[gain > best] = to_corner[gain > best]
        best = np.fmax(best, gain)
    return move, best


def _around(radius: np.ndarray, push: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the move to the farthest corner of a flow's polygon that lies beside this one, and what it adds.

    `push` is complex: each coordinate's effect along the flow and across it.
    """
    to_other_end = 1 - np.rint(share) - share
    edges = push * to_other_end
    every = np.arange(len(share))
    move = np.zeros(share.shape)
    best = np.zeros(len(share))
    for side in (1, -1):
        angle = np.where(edges == 0, np.pi, np.arctan2(abs(edges.real), side * edges.imag))
        order = angle.argsort(axis=1)
        angles = np.take_along_axis(angle, order, 1)
        corners = radius[:, None] + np.take_along_axis(edges, order, 1).cumsum(axis=1)
        gains = np.where(angles < BESIDE, abs(corners) - radius[:, None], 0)
        last = gains.argmax(axis=1)
        better = gains[every, last] > best
        move[better] = (to_other_end * (angle <= angles[every, last, None]))[better]
        best[better] = gains[every, last][better]
    return move, best
