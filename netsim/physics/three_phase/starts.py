"""Where in a box a limit is likely to be worst, from how its phasor answers to each site.

Sites on different phases push a phasor in different directions, so it can reach a polygon of points. A search starts at
the corner of that polygon which lies furthest in each of several directions.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from netsim.physics.interface import Flow, Outlook
from netsim.physics.limits import Kind, Limits

# Turned off the multiples of 30 degrees, along which the sites themselves lie, so that no direction is a tie.
DIRECTIONS = np.exp(1j * np.radians(np.r_[0, 15 + 30 * np.arange(12)]))
ALL_HIGH, ALL_LOW = len(DIRECTIONS), len(DIRECTIONS) + 1
# A voltage is searched from the directions within this angle of its own, in degrees.
SPREAD = {Kind.OVERVOLTAGE: 20, Kind.UNDERVOLTAGE: 50}
# The responses are those of the unloaded network, and may be out by this share of their size.
ERROR = 0.25
# A site whose response is below this share of the largest does not tell limits apart.
SLIGHT = 0.02


class Starts:
    """`response` is limits by sites, per MW: of a voltage, turned so that the real part adds to the excess, and else
    of the power."""

    def __init__(self, limits: Limits, response: np.ndarray) -> None:
        self._limits, self._size = limits, abs(response)
        largest = self._size.max(axis=1, initial=0, keepdims=True)
        leading = np.c_[self._size >= 0.99 * largest, np.ones(len(limits), bool)].argmax(axis=1)
        lead = np.c_[response, np.ones(len(limits))][np.arange(len(limits)), leading]
        self._turn = np.where(limits.on_voltage, 1, np.exp(-1j * np.angle(lead)))
        self._turned, self._slope = response * self._turn[:, None], abs(response.real)
        counting, every = self._size > SLIGHT * largest, np.arange(len(limits))
        scatter = np.random.default_rng(0).uniform(size=response.shape[1])
        marks = np.array(
            [(self.corner(np.full(len(limits), k), every) * counting) @ scatter for k in range(ALL_LOW + 1)]
        )
        self._tried = self._wanted() & ~np.array([(marks[:k] == marks[k]).any(axis=0) for k in range(len(marks))])
        traits = np.column_stack([marks[0], counting @ scatter, leading])
        self.groups = np.unique(traits, axis=0, return_inverse=True)[1]

    def _wanted(self) -> np.ndarray:
        """Starts by limits."""
        kind = self._limits.kind
        spread = np.select([kind == each for each in SPREAD], list(SPREAD.values()), 180)
        return np.vstack([abs(np.degrees(np.angle(DIRECTIONS)))[:, None] <= spread, *[kind != Kind.OVERVOLTAGE] * 2])

    def corner(self, start: np.ndarray, limits: np.ndarray) -> np.ndarray:
        along = (self._turned[limits] * DIRECTIONS[start % ALL_HIGH, None].conj()).real > 0
        return np.where((start < ALL_HIGH)[:, None], along, (start == ALL_HIGH)[:, None]).astype(float)

    def outlook(self, corners: Sequence[Flow], width_mw: np.ndarray) -> Outlook:
        limits, rated, half_mw = self._limits, np.flatnonzero(self._limits.is_rating), width_mw / 2
        scale = np.where(limits.on_supply, abs(limits.along), 1.0)
        likely = (corners[0].excess + corners[1].excess) / 2 + scale * (half_mw @ self._slope.T)
        doubt = ERROR * scale * (half_mw @ self._size.T)
        if len(rated):
            power, rating = np.mean([flow.rated_power(np.arange(len(likely))[:, None], rated) for flow in corners], 0)
            middle = power * self._turn[rated]
            reaches = [abs((middle * way.conjugate()).real) + half_mw @ swing for way, swing in self._swings]
            likely[:, rated], doubt[:, rated] = np.max(reaches, axis=0) / rating.real - 1, doubt[:, rated] / rating.real
        likely = np.maximum.reduce([likely, corners[0].excess, corners[1].excess])
        return Outlook(likely + doubt, likely, self._tried)

    @cached_property
    def _swings(self) -> list[tuple[complex, np.ndarray]]:
        """For each of six lines through the origin, sites by ratings: how far a MW moves the flow along it."""
        turned = self._turned[self._limits.is_rating].T
        return [(way, abs((turned * way.conjugate()).real)) for way in np.exp(1j * np.pi * np.arange(6) / 6)]
