"""An agent's own problem, with binaries."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import cvxpy as cp
import numpy as np

from markets.admm.local_problem import LocalProblem
from markets.admm.loop import Agent
from netsim.errors import InfeasibleError
from netsim.mixed_integer import Programme
from netsim.mixed_integer.switched import in_perspective
from netsim.solvers import Optimum, Solver


class MixedProblem(LocalProblem):
    """`choice` holds the binaries, which are relaxed while it is None. If `choosing`, the next solve picks them."""

    def __init__(
        self, cost: cp.Expression, constraints: Sequence[cp.Constraint], shared: Sequence[cp.Variable], solver: Solver
    ) -> None:
        super().__init__(cost, constraints, shared)
        self._solver, self._relaxed = solver, in_perspective(self._compiled.programme)
        self.choice: np.ndarray | None = None
        self.choosing = False
        self.searches: list[Optimum] = []
        self.cost = np.inf
        """Of the last solve, without the penalty."""

    @property
    def _own(self) -> Programme:
        return self._relaxed if self.choice is None and not self.choosing else self._compiled.programme

    def _minimise(self, pulled: Programme) -> np.ndarray:
        own = self._own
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
