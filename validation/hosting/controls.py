"""The states that a new connection can drive taps and capacitors to.

Its power may jump between nothing and its size, and each must be safe before the controls react as well as after. So
the controls are let settle at both in turn, from where the feeder by itself has them. A tap stays put inside its band,
so they also start from where the connection drove them earlier: in the interval before, and in the heaviest and the
lightest so far.
"""

from dataclasses import replace

import numpy as np

from validation.engines.tap_range import taps_before
from validation.hosting.trials import ConnectedFeeder, Trials

# The shares of its size at which a connection stays, one after another.
TURNS = (1.0, 0.0, 1.0)
# An inverter follows its curve again once the taps have moved, and they may then move on.
MOST_REACTIONS = 4


class Controls:
    """A state is a row of positions, led by the number of its trial.

    A model's stored positions may be a mere start for its controls. If they break a limit and the controls leave them,
    they are never held. `rested` is then where the controls take them, and is otherwise None.
    """

    def __init__(self, feeder: ConnectedFeeder) -> None:
        self._feeder = feeder
        places = [rule.place for rule in feeder.engine.control_rules.rules]
        self._is_controlled = np.isin(np.arange(len(feeder.engine.changers)), places)
        self.act = bool(self._is_controlled.any())
        after = [baseline.taps for baseline in feeder.baselines]
        before = [taps_before(feeder.conditions.taps, taps) for taps in after]
        self.rested = self._rested() if self.act else None
        for taps in before if self.rested is not None else ():
            taps[0] = self.rested
        self._own = [*after, *before]
        drawn_mw = np.nan_to_num(feeder.baselines[0].source_mva.real.sum(axis=1))
        self._earlier = [np.arange(len(drawn_mw)), _highest_so_far(drawn_mw), _highest_so_far(-drawn_mw)]

    def states(self, trials: Trials, size_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the trial of each state and its taps, and mark the trials in which the controls hunt."""
        every = np.arange(len(trials))
        hunting = np.zeros(len(trials), bool)
        if not self.act:
            return every, self._feeder.own_taps(trials), hunting
        own = [np.c_[every, taps[trials.interval]] for taps in self._own]
        found = starts = _distinct(*own, *(self._left_by(each, trials, size_mw) for each in self._earlier))
        if self.rested is not None:
            first = np.flatnonzero((trials.interval == 0) & (size_mw > 0))
            starts = _distinct(starts, np.c_[first, self._feeder.conditions.taps[0 * first]])
        for share in TURNS:
            rows = starts[:, 0].astype(int)
            taps, hunts = self._settled(trials[rows], starts[:, 1:], share * size_mw[rows])
            hunting[rows[hunts]] = True
            starts = _distinct(np.c_[rows, taps])
            found = _distinct(found, starts)
        return found[:, 0].astype(int), found[:, 1:], hunting

    def _rested(self) -> np.ndarray | None:
        feeder = self._feeder
        stored = feeder.series_at(0 * feeder.corners[0])[:1]
        taps = feeder.engine.moved_taps(stored, "settle")[0]
        is_failing = feeder.limits.read(stored, feeder.engine.solve(stored, "hold")).summary["failing"][0]
        return taps[0] if is_failing and (taps != stored.conditions.taps).any() else None

    def _left_by(self, earlier: np.ndarray, trials: Trials, size_mw: np.ndarray) -> np.ndarray:
        """Return the states in which a connection hands over the taps, where it moved them in an `earlier` interval."""
        feeder = self._feeder
        rows = np.flatnonzero((trials.interval > 0) & (size_mw > 0))
        last = replace(trials[rows], interval=trials.interval[rows] - 1)
        first = replace(last, interval=earlier[last.interval])
        taps = self._settled(first, feeder.own_taps(first), size_mw[rows])[0]
        moved = (taps != feeder.own_taps(first)).any(axis=1)
        rows, last = rows[moved], last[moved]
        taps = self._settled(last, self._carried(taps[moved], last), size_mw[rows])[0]
        return np.c_[rows, self._carried(taps, trials[rows])]

    def _carried(self, taps: np.ndarray, trials: Trials) -> np.ndarray:
        """A tap with no controller keeps to its profile."""
        return np.where(self._is_controlled, taps, self._feeder.conditions.taps[trials.interval])

    def _settled(self, trials: Trials, taps: np.ndarray, size_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        feeder = self._feeder
        taps, hunting = taps.copy(), np.zeros(len(trials), bool)
        rows = np.arange(len(trials))
        for _ in range(MOST_REACTIONS if feeder.has_volt_var else 1):
            if len(rows):
                points = feeder.points(trials[rows], taps[rows], size_mw[rows])
                taps[rows], hunting[rows] = feeder.engine.moved_taps(points, "settle")
                rows = rows[(taps[rows] != points.conditions.taps).any(axis=1)]
        return taps, hunting


def _distinct(*states: np.ndarray) -> np.ndarray:
    return np.unique(np.vstack(states) + 0.0, axis=0)


def _highest_so_far(values: np.ndarray) -> np.ndarray:
    """Return for each position that of the highest value up to it."""
    is_record = values >= np.maximum.accumulate(values)
    return np.maximum.accumulate(np.arange(len(values)) * is_record)
