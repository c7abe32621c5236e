"""What the controls do at points of a large circuit, with the engine asked only where that is in doubt.

The engine never moves a control unless a trigger of its rule may hold, which the ports tell at a fraction of the cost.
So where none may hold, all stays. Where a single control is certain to make one move, it makes that, and the same is
asked of the next state. All else goes to the engine, and so does the first point of each way from one state to another.
"""

from collections.abc import Callable

import numpy as np

from validation.engines.control_rules import ControlRules, Trigger
from validation.engines.protocol import Reduction
from validation.points import Points, equal_rows

# A state takes a factorisation of its own, which pays from so many points on.
FEWEST_POINTS = 8

Settle = Callable[[Points], tuple[np.ndarray, np.ndarray]]
"""This gives the taps at which the controls come to rest at some points, and whether they hunt instead."""


def with_foresight(settle: Settle, rules: ControlRules, reduction: Reduction, example: Points) -> Settle:
    """Return what settles points of one interval at a time. On a small circuit, the engine is quicker by itself."""
    remembers = rules.first_modes or rules.lag or any(rule.latches for rule in rules.rules)
    if remembers or not reduction.is_complete or not all(rule.known for rule in rules.rules):
        return settle
    model = reduction.at(example.conditions)
    return settle if model.network.is_dense or model.inverters else Foresight(settle, rules, reduction)


class Foresight:
    """The controls have no memory but their positions, so no point is settled twice from the same state."""

    def __init__(self, settle: Settle, rules: ControlRules, reduction: Reduction) -> None:
        self._settle = settle
        self._rules = rules.rules
        self._reduction = reduction
        self._is_trusted = True
        self._modelled: set[bytes] = set()
        self._confirmed: set[bytes] = set()
        self._interval: tuple[float, int] | None = None
        self._settled: dict[bytes, tuple[np.ndarray, bool]] = {}

    def __call__(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        conditions = points.conditions
        if (interval := (conditions.load_scale[0], conditions.row[0])) != self._interval:
            self._interval, self._settled = interval, {}
        keys = [row.tobytes() for row in np.hstack([conditions.taps, points.values]) + 0.0]
        if new := {key: row for row, key in enumerate(keys) if key not in self._settled}:
            taps, hunting = self._found(points[list(new.values())])
            self._settled.update(zip(new, zip(taps, hunting, strict=True), strict=True))
        taps, hunting = map(np.array, zip(*(self._settled[key] for key in keys), strict=True))
        return taps, hunting

    def _found(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        if not self._is_trusted:
            return self._settle(points)
        foreseen = self._foreseen(points)
        is_asked = np.isnan(foreseen).any(axis=1)
        for row in np.flatnonzero(~is_asked):
            way = (np.r_[points.conditions.taps[row], foreseen[row]] + 0.0).tobytes()
            is_asked[row] = way not in self._confirmed
            self._confirmed.add(way)
        taps = foreseen.copy()
        hunting = np.zeros(len(points), bool)
        if is_asked.any():
            taps[is_asked], hunting[is_asked] = self._settle(points[is_asked])
        if (((taps != foreseen) | hunting[:, None]) & np.isfinite(foreseen)).any():
            self._is_trusted = False
            return self._settle(points)
        return taps, hunting

    def _foreseen(self, points: Points) -> np.ndarray:
        """Return the taps at which each point is sure to come to rest, or NaN."""
        taps = points.conditions.taps + 0.0
        is_moving = np.ones(len(points), bool)
        for _ in range(len(self._rules) + 1):
            moving = np.flatnonzero(is_moving)
            for group in equal_rows(taps[moving]) if len(moving) else ():
                rows = moving[group]
                steps = self._next_steps(points[rows].tapped(taps[rows]))
                taps[rows] += steps
                is_moving[rows] = np.nan_to_num(steps).any(axis=1)
        taps[is_moving] = np.nan
        return taps

    def _next_steps(self, points: Points) -> np.ndarray:
        """For points in one state, return the steps that the controls take next. They are NaN where that is open."""
        state = points.conditions.taps[0]
        steps = np.zeros(points.conditions.taps.shape)
        if len(points) < FEWEST_POINTS and state.tobytes() not in self._modelled:
            return steps * np.nan
        self._modelled.add(state.tobytes())
        flow = self._reduction.at(points.conditions).sample(points.values)
        readings = self._reduction.control_readings
        values, sizes = readings.at(flow), readings.sizes(flow)

        def may_hold(trigger: Trigger) -> np.ndarray:
            reading, direction, threshold, accuracy = trigger
            return direction * (values[:, reading] - threshold) > -accuracy * np.maximum(
                sizes[:, reading], abs(threshold)
            )

        possible, certain = np.zeros((2, len(points)), int)
        for rule in self._rules:
            room = min(rule.lowest - state[rule.place], 0), max(rule.highest - state[rule.place], 0)
            for move in rule.moves(state):
                if count := np.clip(move.steps, *room):
                    may = np.all([may_hold(trigger) for trigger in move.triggers], axis=0)
                    may_fail = np.any([may_hold(trigger.opposite) for trigger in move.triggers], axis=0)
                    possible += may
                    certain += may & ~may_fail & move.certain
                    steps[:, rule.place] += count * may
        steps[(possible > np.minimum(certain, 1)) | np.isnan(values).any(axis=1)] = np.nan
        return steps
