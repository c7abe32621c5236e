"""Rounds of offers and prices, until all sides agree."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from markets.admm.stalls import Watch
from markets.admm.steps import Steps, newsworthy
from markets.admm.topics import HubTopic, PeerTopic, Pull, Topic
from netsim.progress import Round, report

COLUMNS = ["iteration", "topic", "primal_residual", "dual_residual", "penalty", "messages"]


@dataclass(frozen=True)
class Negotiation:
    """`tolerance` bounds the mean residuals, as shares of a typical participant's size and of a typical price."""

    censoring: bool = True
    max_rounds: int = 1000
    tolerance: float = 1e-5


class Agent(Protocol):
    def respond(self, pulls: Mapping[str, Pull]) -> Mapping[str, np.ndarray]:
        """For each topic by name, an offer of the same shape as the pull's centre."""


@dataclass(frozen=True, eq=False)
class Record:
    """`figures` count rounds and messages. `history` has a row for each round and topic.

    With binaries, `above_relaxed` is the most money that another choice of them could save.
    """

    figures: dict[str, int]
    history: pd.DataFrame
    above_relaxed: float = 0.0

    @classmethod
    def of_groups(cls, records: Sequence["Record"]) -> "Record":
        """Of groups that negotiate apart and at the same time, so that their messages add up but not their rounds."""
        figures = {"iterations": 0, "messages": 0}
        for name, count in (item for record in records for item in record.figures.items()):
            figures[name] = max(figures[name], count) if name == "iterations" else figures.get(name, 0) + count
        history = pd.concat([record.history for record in records] or [pd.DataFrame()], ignore_index=True)
        return cls(figures, history, sum(record.above_relaxed for record in records))

    def followed_by(self, later: "Record | None") -> "Record":
        if later is None:
            return self
        figures = {name: count + later.figures[name] for name, count in self.figures.items()}
        rounds, messages = later.history.iteration, later.history.messages
        after = later.history.assign(
            iteration=rounds + self.figures["iterations"], messages=messages + self.figures["messages"]
        )
        return Record(figures, pd.concat([self.history, after], ignore_index=True))

    def figures_with(self, payments: "Record | None") -> dict[str, int]:
        """With those of the bargain that followed. Its messages add to those of any trial bargains."""
        paid = {f"payment_{name}": count for name, count in payments.figures.items()} if payments else {}
        return self.figures | {name: self.figures.get(name, 0) + count for name, count in paid.items()}


class Rounds:
    """The agreement is left in the topics. `describe` names an agent's entry of a topic, for the error message."""

    def __init__(
        self,
        agents: Sequence[Agent],
        topics: Sequence[Topic],
        settings: Negotiation,
        progress: Callable[[str], None],
        describe: Callable[[Topic, int, int], str] = lambda topic, agent, entry: topic.name,
    ) -> None:
        self.agents, self.topics, self.settings, self.progress = agents, topics, settings, progress
        self._describe, self._count = describe, 0
        self._rows: list[tuple[int, str, float, float, float, int]] = []
        self.start_afresh()

    def start_afresh(self) -> None:
        """Call this when an agent's problem has changed, since its earlier answers then mislead."""
        self._steps, self._residual = Steps(self.topics), np.inf
        self._sent: list[np.ndarray] = []

    def agree(self, tolerance: float, needed: str = "", optional: bool = False) -> None:
        """It goes on from where it last stopped. `needed` says why no rougher agreement will do, if none will."""
        settings = self.settings
        watch = Watch(self.topics, self._describe, tolerance, settings.tolerance, settings.max_rounds, needed, optional)
        while self._residual > tolerance:
            watch.require_hope()
            self._steps.is_calm |= watch.is_restless
            self._play(tolerance)
            watch.residuals.append(self._residual)
            text = f"negotiation, round {self._count}: residual {self._residual:.1e}, aiming at {tolerance:.0e}"
            report(self.progress, Round("negotiation", text))

    def record(self, above_relaxed: float = 0.0) -> Record:
        """Of all rounds, even those that came to no agreement."""
        figures = {"iterations": self._count, "messages": 0}
        for topic in self.topics:
            name = "operator_messages" if isinstance(topic, HubTopic) else "messages"
            figures[name] = figures.get(name, 0) + topic.messages
        return Record(figures, pd.DataFrame(self._rows, columns=COLUMNS), above_relaxed)

    def _play(self, tolerance: float) -> None:
        topics = self.topics
        for topic, position in zip(topics, self._sent, strict=False):
            topic.settle(position)
        offers = [
            agent.respond({topic.name: topic.pull(index) for topic in topics})
            for index, agent in enumerate(self.agents)
        ]
        for topic in topics:
            topic.hear([offer[topic.name] for offer in offers])
        self._sent = self._steps.take(tolerance)
        self._count, self._residual = self._count + 1, 0.0
        censoring = self.settings.censoring and not self._steps.is_calm
        for topic, position, news in zip(topics, self._sent, newsworthy(topics, self._sent), strict=True):
            if censoring:
                position[~news] = topic.position[~news]
            sent = news.sum() if censoring else len(news)
            topic.messages += int(sent if isinstance(topic, PeerTopic) else 2 * sent)
            primal, dual = topic.residuals
            self._residual = max(self._residual, primal, dual)
            self._rows.append((self._count, topic.name, primal, dual, float(np.median(topic.penalty)), topic.messages))


def negotiate(
    agents: Sequence[Agent],
    topics: Sequence[Topic],
    settings: Negotiation,
    progress: Callable[[str], None],
    describe: Callable[[Topic, int, int], str] = lambda topic, agent, entry: topic.name,
) -> Record:
    """One run of rounds."""
    rounds = Rounds(agents, topics, settings, progress, describe)
    rounds.agree(settings.tolerance)
    return rounds.record()
