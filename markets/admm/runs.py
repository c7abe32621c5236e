"""Several runs of rounds on the same topics, with a way back to an earlier agreement."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from markets.admm.loop import Rounds
from markets.admm.mixed_problem import MixedAgent
from netsim.errors import ConvergenceError

# As a share of the tolerance.
TIGHTEST = 0.01


@dataclass(frozen=True, eq=False)
class State:
    """Each agent's binaries, and all that each topic holds but its count of messages."""

    choices: list[np.ndarray | None]
    topics: list[dict[str, Any]]


class Runs(Rounds):
    agents: Sequence[MixedAgent]

    def aim_for(self, net_cost: float, small_cost: float) -> float:
        """A tolerance. Where sales offset purchases to less than `small_cost` for each agent and interval, a residual
        is a larger share of what is left, so it must be smaller in proportion."""
        share = abs(net_cost) / self.topics[0].mismatch.size / small_cost
        return self.settings.tolerance * float(np.clip(share, TIGHTEST, 1))

    def tighten(self, tolerance: float) -> None:
        """From an agreement to a closer one, or as far as it gets. It goes back if that is no agreement."""
        state = self.state()
        try:
            self.agree(tolerance, optional=True)
        except ConvergenceError:
            if self._residual > self.settings.tolerance:
                self.go_back(state)
            self.agree(self.settings.tolerance)

    def choose(self, agent: int, share: float) -> bool:
        """It picks its binaries at the prices reached, under a share of the first penalties. Whether any changed."""
        problem = self.agents[agent].problem
        before, problem.choosing = problem.choice, True
        self.agents[agent].respond({each.name: each.pull(agent, share * each.first_penalty) for each in self.topics})
        self.start_afresh()
        return before is None or not np.array_equal(before, np.asarray(problem.choice))

    def net_costs(self) -> np.ndarray:
        """Each agent's cost less its receipts. In their sum, what the offers still differ by cancels to first order."""
        return np.array([agent.problem.cost for agent in self.agents]) - sum(topic.receipts() for topic in self.topics)

    def state(self) -> State:
        held = [{name: value for name, value in vars(topic).items() if name != "messages"} for topic in self.topics]
        return State([agent.problem.choice for agent in self.agents], held)

    def go_back(self, state: State) -> None:
        for agent, choice in zip(self.agents, state.choices, strict=True):
            agent.problem.choice, agent.problem.choosing = choice, False
        for topic, held in zip(self.topics, state.topics, strict=True):
            vars(topic).update(held)
        self.start_afresh()
