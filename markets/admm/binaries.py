"""Negotiation among agents with binaries, on the one loop.

ADMM is sure to converge only on convex problems, so binaries never move within a run of rounds. They start relaxed.
Then the agents take turns to choose theirs at the prices reached, and the others answer in further rounds.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np
import pandas as pd

from markets.admm.local_problem import LocalProblem
from markets.admm.loop import Agent, Negotiation, Record, negotiate
from markets.admm.topics import Topic
from netsim.errors import ConvergenceError, InfeasibleError
from netsim.mixed_integer import Programme
from netsim.solvers import Optimum, Solver

MOST_PASSES = 3
# The penalties of trial choices, as shares of the first penalty. Under a light one, an agent dares a change that pays
# only once its partners have followed.
TRIAL_PENALTIES = (0.1, 1.0)
# No trial is made once the cost is within this share of the relaxed one, which no choice can beat.
NEAR_ENOUGH = 1e-3
# With more agents than this, several choose in the same turn.
MOST_TURNS = 4
# Between turns, prices need be only this near to agreement.
ROUGH_TOLERANCE = 1e-3


class MixedProblem(LocalProblem):
    """A local problem that may hold binaries.

    `choice` holds the binaries, which are relaxed while it is None. If `choosing`, the next solve chooses them anew.
    """

    def __init__(
        self, cost: cp.Expression, constraints: Sequence[cp.Constraint], shared: Sequence[cp.Variable], solver: Solver
    ) -> None:
        super().__init__(cost, constraints, shared)
        self._solver = solver
        self.choice: np.ndarray | None = None
        self.choosing = False
        self.searches: list[Optimum] = []
        self.cost = np.inf
        """Of the last solve, without the penalty."""

    def _minimise(self, pulled: Programme) -> np.ndarray:
        own = self._compiled.programme
        if self.choosing:
            found = self._solver.find(pulled, self.choice)
            self.searches.append(Optimum(found.point.cost, 1.0, found.gap, found.timed_out))
            self.choice, self.choosing, values = found.point.values[own.integers], False, found.point.values
        else:
            values = self._warm.solve(pulled, self.choice)
        self.cost = own.cost_at(values)
        return values

    def carry_out(self, agreed: Sequence[np.ndarray]) -> None:
        """Plan once more with the shared variables at exactly these values, and leave the plan in the variables."""
        own = self._compiled.programme
        columns = np.concatenate([own.integers, *(each.ravel() for each in self._columns)])
        pinned = replace(own, integers=columns)
        choice = np.zeros(0) if self.choice is None else self.choice
        point = pinned.solve(np.concatenate([choice, *(np.ravel(each) for each in agreed)]))
        if np.isinf(point.cost):
            raise InfeasibleError("a participant cannot carry out what was agreed; lower negotiation.tolerance")
        self._compiled.leave(point)
        self.cost = point.cost


class MixedAgent(Agent, Protocol):
    """`respond` solves `problem` once. All agents' costs are in the same unit."""

    problem: MixedProblem


def negotiate_with_binaries(
    agents: Sequence[MixedAgent],
    topics: Sequence[Topic],
    settings: Negotiation,
    progress: Callable[[str], None],
    describe: Callable[[Topic, int, int], str] = lambda topic, agent, entry: topic.name,
    joint_cost: Callable[[], float] = lambda: 0.0,
) -> Record:
    """As `negotiate`. It ends on the cheapest binaries that it met. `max_rounds` holds for each run of rounds.

    `joint_cost` is that of the present agreement, so far as it is in no agent's problem.
    """
    runs, first_penalties = Runs(agents, topics, settings, progress, describe), [topic.penalty for topic in topics]
    turns = _Turns(runs, joint_cost)
    relaxed = turns.agree()
    for _ in range(MOST_PASSES):
        if not (turns.take(turns.order) and turns.keep_if_cheaper()):
            break
    for share, turn in product(TRIAL_PENALTIES, turns.order):
        if turns.best.cost - relaxed.cost > NEAR_ENOUGH * abs(turns.best.cost):
            with turns.trial():
                if turns.take([turn], share * np.array(first_penalties)):
                    turns.take([other for other in turns.order if other != turn])
                    turns.keep_if_cheaper()
    if turns.strayed:
        turns.agree()
    return join_records(runs.records)


@dataclass(frozen=True, eq=False)
class State:
    """Each agent's binaries, and all that each topic holds but its count of messages."""

    choices: list[np.ndarray | None]
    topics: list[dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs of rounds, one after another. `records` count them all, even those that came to no agreement."""

    agents: Sequence[MixedAgent]
    topics: Sequence[Topic]
    settings: Negotiation
    progress: Callable[[str], None]
    describe: Callable[[Topic, int, int], str]
    records: list[Record] = field(default_factory=list)

    def agree(self, tolerance: float) -> None:
        settings, rounds = replace(self.settings, tolerance=tolerance), []

        def counted(line: str) -> None:
            rounds.append(line)
            self.progress(line)

        try:
            self.records.append(negotiate(self.agents, self.topics, settings, counted, self.describe))
        except ConvergenceError:
            self.records.append(Record({"iterations": len(rounds)}, pd.DataFrame()))
            raise

    def tighten(self, tolerance: float) -> None:
        """From an agreement to a closer one, or back to it if the rounds run out."""
        state = self.state()
        try:
            self.agree(tolerance)
        except ConvergenceError:
            self.go_back(state)
            self.agree(self.settings.tolerance)

    def state(self) -> State:
        held = [
            {name: copy(value) for name, value in vars(topic).items() if name != "messages"} for topic in self.topics
        ]
        return State([agent.problem.choice for agent in self.agents], held)

    def go_back(self, state: State) -> None:
        for agent, choice in zip(self.agents, state.choices, strict=True):
            agent.problem.choice, agent.problem.choosing = choice, False
        for topic, held in zip(self.topics, state.topics, strict=True):
            vars(topic).update({name: copy(value) for name, value in held.items()})


class _Agreement(NamedTuple):
    cost: float
    state: State


class _Turns:
    """`strayed` says that the agents last answered something other than the `best` agreement."""

    def __init__(self, runs: Runs, joint_cost: Callable[[], float]) -> None:
        self._runs, self._agents, self._topics, self._joint_cost = runs, runs.agents, runs.topics, joint_cost
        self.order = range(min(MOST_TURNS, len(runs.agents)))
        self.best, self.strayed = _Agreement(np.inf, runs.state()), False

    def agree(self) -> _Agreement:
        self._runs.agree(self._runs.settings.tolerance)
        return _Agreement(self._joint_cost() + sum(agent.problem.cost for agent in self._agents), self._runs.state())

    @contextmanager
    def trial(self) -> Iterator[None]:
        """One that comes to no agreement is dropped, since an agreement is already in hand."""
        try:
            yield
        except ConvergenceError:
            self._back_to_best()

    def take(self, turns: Iterable[int], penalties: np.ndarray | None = None) -> bool:
        """Whether any binaries changed."""
        moved, self.strayed = False, True
        for turn in turns:
            self._runs.progress("negotiation: choosing binaries")
            if sum(self._choose(index, penalties) for index in range(turn, len(self._agents), MOST_TURNS)):
                moved = True
                self._runs.agree(max(ROUGH_TOLERANCE, self._runs.settings.tolerance))
        return moved

    def keep_if_cheaper(self) -> bool:
        """Whether the present binaries are the best so far. If not, the agents go back to the best."""
        if (reached := self.agree()).cost < self.best.cost:
            self.best, self.strayed = reached, False
            return True
        self._back_to_best()
        return False

    def _back_to_best(self) -> None:
        self._runs.go_back(self.best.state)
        self.strayed = True

    def _choose(self, index: int, penalties: np.ndarray | None) -> bool:
        pulls, problem = {}, self._agents[index].problem
        for number, topic in enumerate(self._topics):
            adapted = topic.penalty
            topic.penalty = adapted if penalties is None else float(penalties[number])
            pulls[topic.name], topic.penalty = topic.pull(index), adapted
        before, problem.choosing = problem.choice, True
        self._agents[index].respond(pulls)
        return before is None or not np.array_equal(before, np.asarray(problem.choice))


def join_records(records: Sequence[Record]) -> Record:
    """Of runs on the same topics, whose counts of messages run on."""
    before = np.cumsum([0, *(record.figures["iterations"] for record in records)])
    histories = [
        record.history.assign(iteration=record.history.iteration + rounds)
        for record, rounds in zip(records, before, strict=False)
        if len(record.history)
    ]
    return Record(records[-1].figures | {"iterations": int(before[-1])}, pd.concat(histories, ignore_index=True))
