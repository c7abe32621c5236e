"""Negotiation among agents with binaries, on the one loop.

ADMM is sure to converge only on convex problems, so binaries never move within a run of rounds. They start relaxed.
Then the agents take turns to choose theirs at the prices reached, and the others answer in further rounds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import cvxpy as cp
import numpy as np
import pandas as pd

from markets.admm.loop import Agent, Negotiation, Record, negotiate
from markets.admm.topics import Topic
from netsim.errors import InfeasibleError
from netsim.mixed_integer import Compiled
from netsim.mixed_integer.warm import WarmProgramme
from netsim.solvers import Optimum, Solver

MOST_PASSES = 4
# With more agents than this, several choose in the same turn.
MOST_TURNS = 4
# Between turns, prices need be only this near to agreement.
ROUGH_TOLERANCE = 1e-3


class MixedProblem:
    """As `LocalProblem`, but it may hold binaries and second-order cones, and `shared` variables of any shape.

    `choice` holds the binaries, which are relaxed while it is None. If `choosing`, the next solve chooses them anew.
    """

    def __init__(
        self, cost: cp.Expression, constraints: Sequence[cp.Constraint], shared: Sequence[cp.Variable], solver: Solver
    ) -> None:
        self._compiled = Compiled(cost + sum(0 * cp.sum(variable) for variable in shared), constraints)
        self._columns, self._solver = [self._compiled.columns(variable) for variable in shared], solver
        self._warm = WarmProgramme()
        self.choice: np.ndarray | None = None
        self.choosing = False
        self.searches: list[Optimum] = []
        self.cost = np.inf
        """Of the last solve, without the penalty."""

    def solve(self, centres: Sequence[np.ndarray], penalties: Sequence[float]) -> list[np.ndarray]:
        own = self._compiled.programme
        linear, curvature = own.linear.copy(), own.curvature.copy()
        for columns, centre, penalty in zip(self._columns, centres, penalties, strict=True):
            linear[columns] -= penalty * centre
            curvature[columns] += penalty
        pulled = replace(own, linear=linear, curvature=curvature)
        if self.choosing:
            found = self._solver.find(pulled, self.choice)
            self.searches.append(Optimum(found.point.cost, 1.0, found.gap, found.timed_out))
            self.choice, self.choosing, values = found.point.values[own.integers], False, found.point.values
        else:
            values = self._warm.solve(pulled, self.choice)
        self.cost = own.cost_at(values)
        return [values[columns] for columns in self._columns]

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


@dataclass(frozen=True, eq=False)
class _Pass:
    cost: float
    choices: list[np.ndarray | None]


def negotiate_with_binaries(
    agents: Sequence[MixedAgent],
    topics: Sequence[Topic],
    settings: Negotiation,
    progress: Callable[[str], None],
    describe: Callable[[Topic, int, int], str] = lambda topic, agent, entry: topic.name,
    joint_cost: Callable[[], float] = lambda: 0.0,
) -> Record:
    """As `negotiate`. It ends on the cheapest pass's binaries. `max_rounds` holds for each run of rounds.

    `joint_cost` is that of the present agreement, so far as it is in no agent's problem.
    """
    records: list[Record] = []

    def agree(tolerance: float) -> None:
        records.append(negotiate(agents, topics, replace(settings, tolerance=tolerance), progress, describe))

    rough = max(settings.tolerance, ROUGH_TOLERANCE)
    agree(rough)
    passes: list[_Pass] = []
    while len(passes) < MOST_PASSES:
        moved = False
        for turn in range(min(MOST_TURNS, len(agents))):
            progress(f"negotiation, pass {len(passes) + 1}: choosing binaries")
            if sum(_choose(agents[index], index, topics) for index in range(turn, len(agents), MOST_TURNS)):
                moved = True
                agree(rough)
        if not moved:
            break
        agree(settings.tolerance)
        cost = joint_cost() + sum(agent.problem.cost for agent in agents)
        passes.append(_Pass(cost, [agent.problem.choice for agent in agents]))
    if (best := min(passes, key=lambda each: each.cost)) is not passes[-1]:
        for agent, choice in zip(agents, best.choices, strict=True):
            agent.problem.choice = choice
        agree(settings.tolerance)
    return join_records(records)


def join_records(records: Sequence[Record]) -> Record:
    """Of runs on the same topics, whose counts of messages run on."""
    before = np.cumsum([0, *(record.figures["iterations"] for record in records)])
    histories = [
        record.history.assign(iteration=record.history.iteration + rounds)
        for record, rounds in zip(records, before, strict=False)
    ]
    return Record(records[-1].figures | {"iterations": int(before[-1])}, pd.concat(histories, ignore_index=True))


def _choose(agent: MixedAgent, index: int, topics: Sequence[Topic]) -> bool:
    """Whether the agent's binaries changed."""
    before, agent.problem.choosing = agent.problem.choice, True
    agent.respond({topic.name: topic.pull(index) for topic in topics})
    return before is None or not np.array_equal(before, np.asarray(agent.problem.choice))
