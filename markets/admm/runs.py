"""Several runs of rounds on the same topics, with a way back to an earlier agreement."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from markets.admm.loop import Negotiation, Record, negotiate
from markets.admm.mixed_problem import MixedAgent
from markets.admm.topics import PeerTopic, Topic
from netsim.errors import ConvergenceError


@dataclass(frozen=True, eq=False)
class State:
    """Each agent's binaries, and all that each topic holds but its count of messages."""

    choices: list[np.ndarray | None]
    topics: list[dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs of rounds, one after another. Even one that comes to no agreement is counted."""

    agents: Sequence[MixedAgent]
    topics: Sequence[PeerTopic]
    settings: Negotiation
    progress: Callable[[str], None]
    describe: Callable[[Topic, int, int], str]
    _records: list[Record] = field(default_factory=list)

    def agree(self, tolerance: float) -> None:
        settings, rounds = replace(self.settings, tolerance=tolerance), []

        def counted(line: str) -> None:
            rounds.append(line)
            self.progress(line)

        try:
            self._records.append(negotiate(self.agents, self.topics, settings, counted, self.describe))
        except ConvergenceError:
            self._records.append(Record({"iterations": len(rounds)}, pd.DataFrame()))
            raise

    def tighten(self, tolerance: float) -> None:
        """From an agreement to a closer one, or back to it if the rounds run out."""
        state = self.state()
        try:
            self.agree(tolerance)
        except ConvergenceError:
            self.go_back(state)
            self.agree(self.settings.tolerance)

    def record(self, above_relaxed: float = 0.0) -> Record:
        """Of all runs. The topics' counts of messages run on from one to the next."""
        before = np.cumsum([0, *(record.figures["iterations"] for record in self._records)])
        histories = [
            record.history.assign(iteration=record.history.iteration + rounds)
            for record, rounds in zip(self._records, before, strict=False)
            if len(record.history)
        ]
        figures = self._records[-1].figures | {"iterations": int(before[-1])}
        return Record(figures, pd.concat(histories, ignore_index=True), above_relaxed)

    def net_costs(self) -> np.ndarray:
        """Each agent's cost less its receipts. In their sum, what the offers still differ by cancels to first order."""
        return np.array([agent.problem.cost for agent in self.agents]) - sum(topic.receipts() for topic in self.topics)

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
