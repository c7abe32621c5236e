"""Every state that taps and capacitors can reach while the sites move about in a series of boxes.

A state leads to another if some controls may make the moves between them, each at some point of the box. The set of an
interval is closed under that, from the states that the interval before may have left. So it holds whatever path the
sites take, and in whatever order the controls act. An interval leaves the states in which its controls may rest, and
those on a circle of moves, where they may hunt.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from validation.engines.control_rules import WITHOUT_STEPS, ControlRules, Rule
from validation.engines.protocol import Reduction
from validation.points import Boxes
from validation.proof.triggers import TriggerBounds

# Each state takes a proof of its own. A small circuit gets the most, and none gets fewer than one regulator can have.
MOST_STATES = 128
LEAST_STATES = 36
STATES_TIMES_PORTS = 5000
MANY_STATES = "taps and capacitors may reach more states than the proof takes, and only the outermost were searched"
UNKNOWN_START = "it is not known in which states an earlier interval may leave the taps and capacitors"
UNFORESEEN = "the engine moves a tap or capacitor to a state that the proof did not foresee"
DIGITS = 6

State = tuple[float, ...]
# The steps that some places of a state take together.
Change = tuple[tuple[int, float], ...]


class Reachable(NamedTuple):
    """`taps` has a row for each state in which a box must hold, unless there is a `doubt`."""

    taps: np.ndarray
    doubt: str = ""


class _NotListedError(Exception):
    """Its argument says why the states cannot be listed."""


class ControlStates:
    """This works through the intervals as far as it is asked. `seen` has for each the taps that the engine came to.

    `steps` counts the enclosures that it has made.
    """

    def __init__(self, rules: ControlRules, reduction: Reduction, boxes: Boxes, seen: Sequence[np.ndarray]) -> None:
        self._rules = rules
        self._reduction = reduction
        self._boxes = boxes
        self.seen = seen
        self._changers = boxes.conditions.taps.shape[1]
        self._controlled = sorted({rule.place for rule in rules.rules if rule.place < self._changers})
        stored = _state(boxes.conditions.taps[0])
        self._left: set[State] | None = {(*stored, *modes) for modes in product(*rules.first_modes)}
        self._found: list[Reachable] = []
        self.steps = 0

    def __getitem__(self, interval: int) -> Reachable:
        if not self._rules.rules:
            return Reachable(self._boxes.conditions.taps[[interval]])
        while len(self._found) <= interval:
            try:
                self._found.append(Reachable(self._next(len(self._found))))
            except _NotListedError as error:
                self._left = None
                self._found.append(Reachable(self._boxes.conditions.taps[:0], error.args[0]))
        return self._found[interval]

    def _next(self, interval: int) -> np.ndarray:
        box = self._boxes[interval : interval + 1]
        ports = self._reduction.at(box.conditions).network.ports
        most = min(MOST_STATES, max(LEAST_STATES, STATES_TIMES_PORTS // max(ports, 1)))
        plan = dict(enumerate(_state(box.conditions.taps[0])))
        profiled = {place: position for place, position in plan.items() if place not in self._controlled}
        left = self._anywhere(most) if self._left is None else self._left
        starts = {tuple(profiled.get(place, value) for place, value in enumerate(state)) for state in left}
        graph = _Graph(self._rules, self._reduction, box, most)
        try:
            graph.close(starts)
        finally:
            self.steps += sum(each.steps for each in graph.bounds.values())
        if not graph.bounds.keys() >= set(map(_state, self.seen[interval])):
            raise _NotListedError(UNFORESEEN)
        self._left = set(graph.leads_to) if self._rules.lag else graph.left()
        return np.array(sorted(graph.bounds))

    def _anywhere(self, most: int) -> set[State]:
        """Return all states that there are, for an interval after one whose own could not be listed."""
        stored = (*self._boxes.conditions.taps[0], *[0.0] * len(self._rules.first_modes))
        positions = [{value} for value in _state(stored)]
        for rule in self._rules.rules:
            if any(np.isnan(move.steps) for move in rule.moves(np.array(stored))) or rule.highest - rule.lowest > most:
                raise _NotListedError(UNKNOWN_START)
            # A tap that was stored between two steps keeps that offset until it meets an end.
            offset = (stored[rule.place] - rule.lowest) % 1
            low, high = min(rule.lowest, stored[rule.place]), max(rule.highest, stored[rule.place])
            whole = rule.lowest + np.arange(np.floor(low - rule.lowest), high - rule.lowest + 1)
            positions[rule.place] |= set(_state(np.r_[whole, whole + offset].clip(low, high)))
        if np.prod([len(each) for each in positions[: self._changers]], dtype=float) > most:
            raise _NotListedError(UNKNOWN_START)
        return set(product(*positions))


class _Graph:
    """The states of one interval. `bounds` is by the taps of a state, and `leads_to` has the states one move on."""

    def __init__(self, rules: ControlRules, reduction: Reduction, box: Boxes, most: int) -> None:
        self._rules = rules.rules
        self._reduction = reduction
        self._box = box
        self._most = most
        self.bounds: dict[State, TriggerBounds] = {}
        self.leads_to: dict[State, set[State]] = {}
        self._latched: dict[tuple[int, float], set[Change]] = defaultdict(set)

    def close(self, starts: set[State]) -> None:
        pending = set(starts)
        while pending:
            latched = sum(map(len, self._latched.values()))
            for state in sorted(pending):
                self.leads_to[state] = self._successors(state)
            reached = set().union(*self.leads_to.values())
            self._require_few(reached | starts)
            # A move that has newly been latched may also be made in the states that were done before.
            is_stale = latched < sum(map(len, self._latched.values()))
            pending = reached | starts if is_stale else reached - self.leads_to.keys()

    def left(self) -> set[State]:
        """Return the states that the interval may end in."""
        states = list(self.leads_to)
        number = {state: at for at, state in enumerate(states)}
        edges = sparse.dok_array((len(states), len(states)))
        for state, successors in self.leads_to.items():
            for successor in successors:
                edges[number[state], number[successor]] = 1
        circle = connected_components(edges.tocsr(), connection="strong")[1]
        is_hunting = np.bincount(circle)[circle] > 1
        rests = np.array([[not self._must_move(rule, state) for rule in self._rules] for state in states])
        last = max(rule.level for rule in self._rules)
        for at, rule in enumerate(self._rules):
            if rule.level < last:
                # It stays where it came to rest, whatever later levels then do to its voltage.
                positions = np.array(states)[:, rule.place]
                rests[:, at] = np.isin(positions, positions[rests[:, at] | is_hunting])
        return {state for state, kept in zip(states, rests.all(axis=1) | is_hunting, strict=True) if kept}

    def _require_few(self, states: set[State]) -> None:
        if len({state[: self._box.conditions.taps.shape[1]] for state in states}) > self._most:
            raise _NotListedError(MANY_STATES)

    def _bounds_at(self, state: State) -> TriggerBounds:
        box = self._box
        if (taps := state[: box.conditions.taps.shape[1]]) not in self.bounds:
            model = self._reduction.at(box.conditions.tapped(np.array([taps])))
            self.bounds[taps] = TriggerBounds(model, self._reduction.control_readings, box.low[0], box.high[0])
        return self.bounds[taps]

    def _successors(self, state: State) -> set[State]:
        found = {state}
        for changes in self._choices(state):
            found |= {_changed(each, change) for each in found for change in changes}
            self._require_few(found)
        return found - {state}

    def _choices(self, state: State) -> Iterator[set[Change]]:
        """Yield the changes that each group of controls that act together may make."""
        groups: dict[object, list[Rule]] = defaultdict(list)
        for rule in self._rules:
            triggers = tuple(move.triggers for move in rule.moves(np.array(state)))
            groups[rule if np.isnan(rule.timing) else (rule.timing, triggers)].append(rule)
        bounds = self._bounds_at(state)
        for rules in groups.values():
            changes = set()
            for moves in zip(*(rule.moves(np.array(state)) for rule in rules), strict=True):
                pairs = zip(rules, moves, strict=True)
                change = tuple((rule.place, _steps(rule, state, move.steps)) for rule, move in pairs)
                if any(steps for _, steps in change) and all(map(bounds.may_hold, moves[0].triggers)):
                    if np.isnan(change).any():
                        raise _NotListedError(WITHOUT_STEPS)
                    changes.add(change)
            if rules[0].latches:
                self._latched[rules[0].place, state[rules[0].place]] |= changes
                changes = self._latched[rules[0].place, state[rules[0].place]]
            yield changes

    def _must_move(self, rule: Rule, state: State) -> bool:
        bounds = self._bounds_at(state)
        return any(
            move.certain and _steps(rule, state, move.steps) and all(map(bounds.must_hold, move.triggers))
            for move in rule.moves(np.array(state))
        )


def _steps(rule: Rule, state: State, wanted: float) -> float:
    """Return the steps that a changer's ends allow. One that stands beyond an end may come back, and go no further."""
    position = state[rule.place]
    return round(float(np.clip(wanted, min(rule.lowest - position, 0), max(rule.highest - position, 0))), DIGITS)


def _changed(state: State, change: Change) -> State:
    values = list(state)
    for place, steps in change:
        values[place] = round(values[place] + steps, DIGITS) + 0.0
    return tuple(values)


def _state(values: Sequence[float] | np.ndarray) -> State:
    return tuple((np.round(values, DIGITS) + 0.0).tolist())
