"""What the sites can do to the limits of an unbalanced network, estimated from one matrix for all intervals and taps.

The *response* r of a limit to a site is the change of its power per MW in the unloaded network. For a limit on voltage
it is the change of the phasor, turned so that the real part adds to the excess. It may be out by the *error* e.

Sites on different phases push a phasor in different directions, so it can reach a polygon of points. A search starts at
the corner of that polygon which lies furthest in each of several directions. From a point that has been solved, where
each site can go up by u and down by d, the polygon ends in the direction w within

    the sum over sites of  u max(0, e + Re(r conj w)) + d max(0, e - Re(r conj w))

That is near zero for a limit whose worst point is much the same, so one power flow rules out many searches.
"""

from functools import cached_property

import numpy as np

from netsim.physics.flow import Flow
from netsim.physics.interface import Screening
from netsim.physics.limits import Kind, Limits

# A *sector* lies between two edges. Its start is turned off them, since sites lie along the edges and would tie.
EDGES = np.exp(1j * np.radians(30 * np.arange(12))).astype(np.complex64)
DIRECTIONS = np.exp(1j * np.radians(np.r_[0, 15 + 30 * np.arange(12)])).astype(np.complex64)
ALL_HIGH = len(DIRECTIONS)
ALL_LOW = ALL_HIGH + 1
# A voltage is searched from the directions within this angle of its own, in degrees.
SPREAD = {Kind.OVERVOLTAGE: 20, Kind.UNDERVOLTAGE: 50}
# As a share of a response's size.
ERROR = 0.25
# Loads and sites take another current when their voltage moves, which a response leaves out. For each pu that it moves,
# they may add so many ratings to a flow, and so many pu to a voltage.
RATINGS_PER_PU = 3.0
PU_PER_PU = 0.1
# The weights of the sites that act on a rating add up to at least this, which is less than one site behind it has.
LEAST_BEHIND = 0.3
# A further factor on what the sites can add, since a loaded network is weaker.
GROWTH = 1.25
# The peaks of a voltage differ by less than this many times the square of how far the sites can move its phasor.
CURVATURE = 2.0
# A site whose response is below this share of the largest does not tell limits apart.
SLIGHT = 0.02
CACHED_CELLS = 50_000


class Responses:
    """The responses that are given: `at_nodes` of every limit's voltage, `of_power` of the limits on power, and
    `at_sites` of each site's voltage.

    Single precision is ample for an estimate, and halves its time and memory.
    """

    def __init__(self, limits: Limits, at_nodes: np.ndarray, of_power: np.ndarray, at_sites: np.ndarray) -> None:
        self._limits = limits
        rated = limits.is_rating
        by_voltage = _most_along(at_nodes[rated])
        self._turned = response = at_nodes
        response *= limits.sign[:, None].astype(np.float32)
        response[~limits.on_voltage] = of_power
        size = abs(response)
        largest = size.max(axis=1, initial=0, keepdims=True)
        leading = (size >= 0.99 * largest).argmax(axis=1) if size.size else np.zeros(len(limits), int)
        lead = response[np.arange(len(limits)), leading] if size.size else np.ones(len(limits))
        self._turn = np.where(limits.on_voltage, 1, np.exp(-1j * np.angle(lead)))
        response *= self._turn[:, None].astype(np.complex64)
        self._slope = abs(response.real)
        counting = size > SLIGHT * largest
        # The voltage that counts is that of the sites which act on the limit, or else a rating's own.
        total = np.maximum(size.sum(axis=1), np.where(rated, LEAST_BEHIND, np.finfo(np.float32).tiny))
        self._error = size / total[:, None].astype(np.float32) @ _most_along(at_sites).astype(np.float32)
        self._error[rated] = np.maximum(self._error[rated], by_voltage)
        self._error *= np.where(rated, RATINGS_PER_PU * limits.bound, PU_PER_PU)[:, None].astype(np.float32)
        self._error += ERROR * size
        self._first_alike, marks = self._alike_starts(counting)
        self._tried = (self._first_alike == np.arange(ALL_LOW + 1)[:, None]) & self._wanted()
        traits = np.column_stack([marks[0], marks[ALL_HIGH], leading])
        self.groups = np.unique(traits, axis=0, return_inverse=True)[1]

    def _alike_starts(self, counting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return starts by limits: the first start with the same corner, and the random sum that tells them apart."""
        # Sums of whole numbers are the same in any order.
        scatter = np.floor(2.0**36 * np.random.default_rng(0).uniform(size=counting.shape[1:]))
        marks = np.zeros((ALL_LOW + 1, len(counting)))
        for rows in np.array_split(np.arange(len(counting)), counting.size // CACHED_CELLS + 1):
            real, imag = (each[rows] * counting[rows] for each in (self._turned.real, self._turned.imag))
            for start, way in enumerate(DIRECTIONS):
                marks[start, rows] = (real * way.real + imag * way.imag > 0) @ scatter
            marks[ALL_HIGH, rows] = counting[rows] @ scatter
        return (marks[:, None] == marks).argmax(axis=0), marks

    def _wanted(self) -> np.ndarray:
        """Mark, starts by limits, the corners from which each kind of limit may be worst."""
        kind = self._limits.kind
        spread = np.select([kind == each for each in SPREAD], list(SPREAD.values()), 180)
        return np.vstack([abs(np.degrees(np.angle(DIRECTIONS)))[:, None] <= spread, *[kind != Kind.OVERVOLTAGE] * 2])

    def corner(self, start: np.ndarray, limits: np.ndarray) -> np.ndarray:
        along = (self._turned[limits] * DIRECTIONS[start % ALL_HIGH, None].conj()).real > 0
        return np.where((start < ALL_HIGH)[:, None], along, (start == ALL_HIGH)[:, None]).astype(float)

    def screen(self, high: Flow, low: Flow, width_mw: np.ndarray) -> Screening:
        limits = self._limits
        half_mw = (width_mw / 2).astype(np.float32)
        scale = np.where(limits.on_supply, abs(limits.along), 1.0)
        likely = (high.excess + low.excess) / 2 + scale * (half_mw @ self._slope.T)
        doubt = scale * (half_mw @ self._error.T)
        if len(rated := np.flatnonzero(limits.is_rating)):
            swings = [(way, half_mw @ swing.T) for way, swing in self._swings]
            every = np.arange(len(likely))[:, None]
            gains = []
            for ends in zip(high.rated_powers(every, rated), low.rated_powers(every, rated), strict=True):
                (first, first_mva), (second, second_mva) = ends
                middle = (first + second) / 2 * self._turn[rated]
                rating = (first_mva + second_mva) / 2
                extent = np.max([abs((middle * way.conjugate()).real) + swing for way, swing in swings], axis=0)
                gains.append((extent / rating, (abs(first) / first_mva + abs(second) / second_mva) / 2))
            extent, at_corners = np.max(gains, axis=0)
            # The excess also holds what taps add when they move apart.
            likely[:, rated] = (high.excess + low.excess)[:, rated] / 2 + extent - at_corners
            doubt[:, rated] /= rating
        likely = np.maximum.reduce([likely, high.excess, low.excess])
        return Screening(likely + doubt, likely, self._tried)

    @cached_property
    def _swings(self) -> list[tuple[complex, np.ndarray]]:
        """For each of six lines through the origin, ratings by sites: how far a MW moves the flow along it."""
        turned = self._turned[self._limits.is_rating]
        return [(way, abs((turned * way.conjugate()).real)) for way in EDGES[:6]]

    def most_from(
        self, flow: Flow, points: np.ndarray, limits: np.ndarray, up_mw: np.ndarray, down_mw: np.ndarray
    ) -> np.ndarray:
        response, error = self._turned[limits], self._error[limits]
        moves_mw = GROWTH * np.vstack([up_mw, down_mw]).astype(np.float32)

        def both_ways(way: complex) -> tuple[np.ndarray, np.ndarray]:
            """Return points by limits: how far the sites can push along this way, and against it."""
            along = response.real * way.real + response.imag * way.imag
            rising, falling = (np.split(moves_mw @ np.maximum(error + each, 0).T, 2) for each in (along, -along))
            return rising[0] + falling[1], rising[1] + falling[0]

        excess = flow.excess_of(points[:, None], limits)
        if not self._limits.is_rating[limits].any():
            return np.where(self._limits.on_supply[limits], np.inf, excess + both_ways(EDGES[0])[0])[None]
        gains = np.concatenate(list(zip(*map(both_ways, EDGES[:6]), strict=True)))
        at_taps = flow.rated_powers(points[:, None], limits)
        sectors = np.max([_in_sectors(power * self._turn[limits], gains) / rating for power, rating in at_taps], axis=0)
        sectors += excess - np.max([abs(power) / rating for power, rating in at_taps], axis=0)
        most = np.full((ALL_LOW + 1, *excess.shape), -np.inf)
        columns = np.arange(len(limits))
        for sector, alike in zip(sectors, self._first_alike[1:ALL_HIGH, limits], strict=True):
            most[alike, :, columns] = np.maximum(most[alike, :, columns], sector.T)
        return most

    def most_per_mw(self) -> np.ndarray:
        scale = np.where(self._limits.is_rating, self._limits.bound, 1.0)
        return np.asarray((GROWTH / scale).astype(np.float32)[:, None] * (abs(self._turned) + self._error))

    def between_starts(self, limits: np.ndarray, width_mw: np.ndarray) -> np.ndarray:
        return np.asarray(CURVATURE * (abs(self._turned[limits]) * width_mw).sum(axis=1) ** 2)


def _most_along(response: np.ndarray) -> np.ndarray:
    """Return the most that the size of a voltage moves, for the response of its phasor."""
    return np.asarray(abs(response.real) + ERROR * abs(response))


def _in_sectors(power: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return how far a flow can reach in any direction of each sector, given what it can gain along each edge."""
    # The edges are made anew in double precision, since a gain may be a millionth of the power.
    angle = 2 * np.pi / len(gains)
    first = (power * np.exp(-1j * angle * np.arange(len(gains)))[:, None, None]).real + gains
    second = np.roll(first, -1, axis=0)
    across = (second - first * np.cos(angle)) / np.sin(angle)
    is_inside = (across >= 0) & (across <= first * np.tan(angle))
    return np.where(is_inside, np.hypot(first, across), np.maximum(first, second))
