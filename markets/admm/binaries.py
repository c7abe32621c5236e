"""Negotiation among agents with binaries, on the one loop.

ADMM is sure to converge only on convex problems, so binaries never move within a run of rounds. They start relaxed.
Then the agents take turns to choose theirs at the prices reached, and the others answer in further rounds.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import NamedTuple

import numpy as np

from markets.admm.runs import Runs, State
from netsim.errors import ConvergenceError

MOST_PASSES = 3
# The penalties of trial choices, as shares of the first penalty. Under a light one, an agent dares a change that pays
# only once its partners have followed.
TRIAL_PENALTIES = (0.1, 1.0)
# As shares of the cost above the relaxed one, which no choice can beat: where trials stop, and where a note is due.
NEAR_ENOUGH, NOTABLE = 3e-4, 1e-3
# With more agents than this, several choose in the same turn.
MOST_TURNS = 4
# Prices need be only this near to agreement between turns, and for the relaxed cost.
ROUGH_TOLERANCE, RELAXED_TOLERANCE = 3e-3, 1e-3

JointGain = Callable[[np.ndarray], float]
"""How the agents learn what they gain together, from the gain that each alone knows."""


def negotiate_with_binaries(runs: Runs, joint_gain: JointGain = np.sum) -> float:
    """It ends in an agreement on the cheapest binaries that it met, and returns the most that others could save."""
    turns = _Turns(runs, joint_gain)
    for _ in range(MOST_PASSES):
        if turns.near_enough or not (turns.take(turns.order) and turns.keep_if_cheaper()):
            break
    for share, turn in product(TRIAL_PENALTIES, turns.order):
        if not turns.near_enough:
            with turns.trial():
                if turns.take([turn], share):
                    turns.take([other for other in turns.order if other != turn])
                    turns.keep_if_cheaper()
    if turns.strayed:
        runs.agree(runs.settings.tolerance)
    return turns.above_relaxed


def optimality_notes(above_relaxed: float, cost: float) -> tuple[str, ...]:
    """Both are in money."""
    if above_relaxed <= NOTABLE * abs(cost):
        return ()
    return (
        f"A negotiation cannot prove that its binaries are the best. Others could lower the cost by about "
        f"{above_relaxed:.3g} at most, and most often by far less. A central solve tells.",
    )


class _Agreement(NamedTuple):
    net_costs: np.ndarray
    state: State


class _Turns:
    """`strayed` says that the agents last answered something other than the best agreement."""

    def __init__(self, runs: Runs, joint_gain: JointGain) -> None:
        self._runs, self._agents, self._joint_gain = runs, runs.agents, joint_gain
        self.order = range(min(MOST_TURNS, len(runs.agents)))
        self._rough = max(ROUGH_TOLERANCE, runs.settings.tolerance)
        self._relaxed = self._best = self._agree(max(RELAXED_TOLERANCE, runs.settings.tolerance))
        self._tried: set[str] = set()
        self.strayed, self.above_relaxed = False, np.inf

    @property
    def near_enough(self) -> bool:
        """A vote: each holds an equal part of what is left to gain against its own cost."""
        content = self.above_relaxed / len(self._agents) <= NEAR_ENOUGH * abs(self._best.net_costs)
        return bool(content.mean() > 0.5)

    @contextmanager
    def trial(self) -> Iterator[None]:
        """One that comes to no agreement is dropped, since an agreement is already in hand."""
        try:
            yield
        except ConvergenceError:
            self._back_to_best()

    def take(self, turns: Iterable[int], share: float | None = None) -> bool:
        """Whether any binaries changed. A trial that was made before is not made again."""
        moved, self.strayed = False, True
        for turn in turns:
            self._runs.progress("negotiation: choosing binaries")
            if sum(self._runs.choose(index, share or 1.0) for index in range(turn, len(self._agents), MOST_TURNS)):
                if not self._is_new() and share is not None:
                    self._back_to_best()
                    return False
                moved = True
                self._runs.agree(self._rough)
        return moved

    def keep_if_cheaper(self) -> bool:
        """Whether the present binaries are the best so far. If not, the agents go back to the best."""
        # Most trials are seen to lose at a rough agreement.
        for tolerance in dict.fromkeys((self._rough, self._runs.settings.tolerance)):
            reached = self._agree(tolerance)
            if (above_relaxed := self._joint_gain(reached.net_costs - self._relaxed.net_costs)) >= self.above_relaxed:
                self._back_to_best()
                return False
        self._best, self.above_relaxed, self.strayed = reached, above_relaxed, False
        return True

    def _agree(self, tolerance: float) -> _Agreement:
        self._runs.agree(tolerance)
        return _Agreement(self._runs.net_costs(), self._runs.state())

    def _is_new(self) -> bool:
        choices = repr([np.asarray(agent.problem.choice).tolist() for agent in self._agents])
        new = choices not in self._tried
        self._tried.add(choices)
        return new

    def _back_to_best(self) -> None:
        self._runs.go_back(self._best.state)
        self.strayed = True
