"""Whether a control's trigger can hold at any point of a box, with the taps held. The answer "no" is proved.

A reading is a sum of products of phasors, so an enclosure gives it a plane with bounds. Where those leave the answer
open, each coordinate whose derivative has a certain sign goes to its end, and with none the box is halved. With
inverters this is done on their relaxations, any of which may rule a trigger out. On a large balanced tree, one
sweep bounds every voltage that a control can measure.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from validation.circuit.ports import PortFlow, PortModel
from validation.engines.control_rules import ControlReadings, Trigger
from validation.proof.box import is_small, methods_for, voltage_effect
from validation.proof.enclosure import Enclosing
from validation.proof.expansion import Expansion
from validation.proof.inverters import relaxations_of
from validation.proof.polygons import Polygons
from validation.proof.relaxation import Relaxation
from validation.proof.sweep import Sweep
from validation.proof.swept_curves import sweeps_of
from validation.proof.tree import tree_of

# A trigger that so many enclosures do not rule out is taken to hold somewhere.
MOST_STEPS = 60

_Box = tuple[np.ndarray, np.ndarray, Polygons]


class _Part(NamedTuple):
    """A box with the readings at its centre. It has no `expansion` of them if it is too wide to be enclosed."""

    low: np.ndarray
    high: np.ndarray
    centre: PortFlow
    enclosure: Enclosing | None
    expansion: Expansion | None


class TriggerBounds:
    """One box at one position of the taps."""

    def __init__(self, model: PortModel, readings: ControlReadings, low: np.ndarray, high: np.ndarray) -> None:
        self._relaxed: list[_RelaxedBounds] | list[_SweptBounds]
        if not is_small(model) and (tree := tree_of(model)):
            self._relaxed = [_SweptBounds([*sweeps_of(tree, model, low, high)][-1], readings)]
        else:
            relaxations = relaxations_of(model, low, high) if methods_for(model) else []
            self._relaxed = [_RelaxedBounds(each, readings) for each in relaxations]
        self._answers: dict[Trigger, bool] = {}

    @property
    def steps(self) -> int:
        return sum(each.steps for each in self._relaxed)

    def may_hold(self, trigger: Trigger) -> bool:
        if trigger not in self._answers:
            self._answers[trigger] = not any(each.rules_out(trigger) for each in self._relaxed)
        return self._answers[trigger]

    def must_hold(self, trigger: Trigger) -> bool:
        return not self.may_hold(trigger.opposite)


class _SweptBounds:
    """This knows the readings that are the square of one voltage."""

    steps = 1

    def __init__(self, sweep: Sweep, readings: ControlReadings) -> None:
        products = readings.products
        sizes, ones = replace(products, exponent=0 * products.exponent), np.ones(len(products))
        least, most = (sweep.furthest(sizes, way * ones, np.inf * ones)[:, 0] ** 2 for way in (-1, 1))
        first = (readings.weights != 0).argmax(axis=1)
        is_square = (readings.weights == np.eye(len(products))[first]).all(axis=1)
        is_square &= products.first[first] == products.second[first]
        self._least, self._most = np.where(is_square, [least[first], most[first]], np.nan)

    def rules_out(self, trigger: Trigger) -> bool:
        reading, direction, threshold, accuracy = trigger
        furthest = (self._most if direction > 0 else self._least)[reading]
        return bool(direction * furthest <= direction * threshold - accuracy * max(self._most[reading], abs(threshold)))


class _RelaxedBounds:
    """Triggers share the parts that the box is cut into, and what was found there."""

    def __init__(self, relaxation: Relaxation, readings: ControlReadings) -> None:
        self._model = relaxation.model
        self._method = methods_for(self._model)[-1]
        self._readings = readings
        self._box: _Box = relaxation.low, relaxation.high, relaxation.polygons
        self._parts: dict[bytes, _Part | None] = {}
        self._seen = np.array([[np.inf], [-np.inf]]).repeat(len(readings), axis=1)

    @property
    def steps(self) -> int:
        return len(self._parts)

    @cached_property
    def _sizes(self) -> np.ndarray:
        whole = self._part(*self._box[:2], None)
        return self._readings.sizes(whole.centre) if whole else np.zeros(len(self._readings))

    def rules_out(self, trigger: Trigger) -> bool:
        reading, direction, threshold, accuracy = trigger
        bound = direction * threshold - accuracy * max(self._sizes[reading], abs(threshold))
        pending: list[tuple[_Box, Enclosing | None]] = [(self._box, None)]
        for _ in range(min(MOST_STEPS, self._method.budget)):
            (low, high, polygons), within = pending.pop()
            part = self._part(low, high, within)
            if part is None or (direction * self._seen[:, reading]).max() > bound:
                return False
            if (low == high).all():
                pass
            elif (found := part.expansion) is None:
                widest = int(((high - low) * voltage_effect(part.centre)).argmax())
                pending += [(half, within) for half in polygons.halves(low, high, widest)]
            else:
                smaller = _still_open(low, high, polygons, found[np.array([reading])], direction, bound)
                pending += [(box, part.enclosure) for box in smaller]
            if not pending:
                return True
        return False

    def _part(self, low: np.ndarray, high: np.ndarray, within: Enclosing | None) -> _Part | None:
        """Return None if its centre has no power flow that is the same solution as the larger box's."""
        if (key := low.tobytes() + high.tobytes()) not in self._parts:
            centre = self._model.solve((low + high)[None] / 2, within.centre.voltage if within else None)[0]
            self._parts[key] = None
            if np.isfinite(centre.voltage).all() and (not within or within.holds(centre)):
                values = self._readings.at(centre)
                self._seen = np.array([np.minimum(self._seen[0], values), np.maximum(self._seen[1], values)])
                enclosure = self._method.enclose(centre, (high - low) / 2) if (high > low).any() else None
                self._parts[key] = _Part(low, high, centre, enclosure, self._expanded(enclosure) if enclosure else None)
        return self._parts[key]

    def _expanded(self, enclosure: Enclosing) -> Expansion:
        weights = self._readings.weights
        found = enclosure.of(self._readings.products)
        errors = np.abs(weights) @ found.error, np.abs(weights) @ found.slope_error
        return Expansion((weights @ found.centre).real, (weights @ found.slope).real, *errors)


def _still_open(
    low: np.ndarray, high: np.ndarray, polygons: Polygons, found: Expansion, direction: int, bound: float
) -> list[_Box]:
    """Return smaller boxes that hold the furthest point of one reading, unless it is sure to stay within its bound."""
    slope, (slope_error,) = direction * found.slope, found.slope_error
    in_box = polygons.in_box(low, high)
    if direction * found.centre[0] + found.radius[0] - in_box.slack(slope)[0] <= bound:
        return []
    moving = np.flatnonzero(high > low)
    end = np.zeros(len(low))
    end[moving] = np.sign(slope[0]) * (np.abs(slope[0]) > slope_error)
    end[polygons.pairs] = 0
    towards = in_box.towards_best(found, slope)
    dropped = direction * towards.slope[0] > towards.slope_error[0]
    if end.any() or dropped.any():
        polygons = polygons.without(dropped)
        return [(*polygons.bounded(np.where(end > 0, high, low), np.where(end < 0, low, high)), polygons)]
    widest = slope_error.argmax()
    # The half that the slope points to is taken first, since the trigger is likelier to hold there.
    return polygons.halves(low, high, moving[widest])[:: 1 if slope[0, widest] > 0 else -1]
