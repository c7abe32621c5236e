"""The corners of the margins that may be worse than those at which all draws most or all injects most.

A current, for one, is worst when its own side exports while the rest imports and the head voltage is low. With reactive
power, the worst corner of a voltage differs from one interval to the next.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from validation.engines.protocol import Linearised
from validation.hosting.room import Room
from validation.hosting.trials import Trials
from validation.points import blocks
from validation.search.screening import Screener

# So many limits of each kind get corners of their own, if they use this share of their room.
LIMITS_CORNERED, CORNERED_FROM = 3, 0.3


class CornerSearch:
    def __init__(self, room: Room) -> None:
        self._room = room
        self._feeder = room.feeder
        self._screener = Screener(room.feeder.judge)
        self._known_spreads: dict[int, np.ndarray] = {}

    def steepest(
        self, owner: np.ndarray, trials: Trials, mw: np.ndarray, used: np.ndarray
    ) -> tuple[np.ndarray, Trials]:
        """Return further trials with their owners, at the corners that the sensitivities of tight limits point to.

        The `trials` of each `owner` are its intervals at one extreme corner and then at the other. `mw` is by owners,
        and `used` is the share of each limit's room that each trial uses.
        """
        feeder = self._feeder
        wanted = self._in_reach(owner, trials, used)
        found = [np.zeros((0, 1 + len(feeder.deviating)), int)]
        rows = np.flatnonzero(wanted.any(axis=1))
        for row, at in zip(rows, self._linearised(trials[rows], mw[owner[rows]]), strict=True):
            if at:
                slopes = self._slopes(at, np.flatnonzero(wanted[row])) * feeder.sense[trials.interval[row]]
                corners = np.where(slopes == 0, trials.corner[row], np.sign(slopes)).astype(int)
                corners = corners[(corners != trials.corner[row]).any(axis=1)]
                found.append(np.c_[np.full(len(corners), row), corners])
        distinct = np.unique(np.vstack(found), axis=0)
        return owner[distinct[:, 0]], replace(trials[distinct[:, 0]], corner=distinct[:, 1:].astype(np.int8))

    def _in_reach(self, owner: np.ndarray, trials: Trials, used: np.ndarray) -> np.ndarray:
        """Mark the trials and limits that another corner may break, for the owners that no trial has refuted.

        A tight limit is marked where it is tightest, and wherever it has less room left than the margins can move it.
        """
        wanted = np.zeros(used.shape, bool)
        for rows in pd.Series(owner).groupby(owner).indices.values():
            if used[rows].max() > 1:
                continue
            reach = used[rows] - self._spreads(trials[rows]) / self._room.idle(trials[rows])
            (tight,) = self._room.tightest(reach.max(axis=0, keepdims=True), LIMITS_CORNERED, CORNERED_FROM)
            (nearest,) = self._room.tightest(used[rows].max(axis=0, keepdims=True), LIMITS_CORNERED, CORNERED_FROM)
            for limit in np.flatnonzero(tight | nearest):
                shares = used[rows, limit].reshape(2, -1)
                worse = np.arange(shares.shape[1]) + shares.shape[1] * shares.argmax(axis=0)
                is_tightest = shares.max(axis=0) == shares.max()
                wanted[rows[worse[is_tightest | (reach[worse, limit] >= 1)]], limit] = True
        return wanted

    def _spreads(self, trials: Trials) -> np.ndarray:
        """Return how far the margins can move each limit from its forecast, with no new connection."""
        feeder = self._feeder
        every = np.arange(len(self._room.table))
        intervals, first = np.unique(trials.interval, return_index=True)
        new = trials[first[[interval not in self._known_spreads for interval in intervals]]]
        if len(new):
            off = np.zeros(len(new))
            low, high = (feeder.points(new.at_corner(end), feeder.own_taps(new), off).values for end in feeder.corners)
            margins = np.abs(high - low)[:, feeder.deviating] / 2
            for interval, margin, at in zip(new.interval, margins, self._linearised(new, off), strict=True):
                self._known_spreads[interval] = np.abs(self._slopes(at, every)) @ margin if at else 0.0 * every
        return np.array([self._known_spreads[interval] for interval in trials.interval])

    def _linearised(self, trials: Trials, mw: np.ndarray) -> Iterator[Linearised | None]:
        feeder = self._feeder
        for block in blocks(len(trials), len(feeder.engine.terminals) * len(feeder.coordinates) // 4):
            points = feeder.points(trials[block], feeder.own_taps(trials[block]), mw[block])
            yield from map(self._screener.reduction.linearise(points, True), range(len(points)))

    def _slopes(self, at: Linearised, limits: np.ndarray) -> np.ndarray:
        """Return how many spans each of these limits gets worse for one unit of each deviating coordinate."""
        quantities = at.quantities[at.quantities.highest(at.readings, limits)]
        return at.sensitivities(quantities, self._feeder.deviating) * self._feeder.limits.spans_per_unit[limits, None]
