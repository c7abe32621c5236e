"""Rounds of offers and prices, until all sides agree."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from markets.admm.topics import HubTopic, PeerTopic, Pull, Residuals, Topic
from netsim.errors import ConvergenceError

# Convergence is proved for a fixed penalty, so in the end it stays put.
ADAPT_EVERY, ADAPT_UNTIL = 10, 500
IMBALANCE, PENALTY_STEP = 5.0, 2.0
STALL_ROUNDS, STALL_SHARE, STALL_STEP = 20, 0.8, 4.0


@dataclass(frozen=True)
class Negotiation:
    """`tolerance` bounds the residuals, as shares of a typical participant's size and of a typical price."""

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

    def figures_with(self, payments: "Record | None") -> dict[str, int]:
        """With those of the bargain that followed. Its messages add to those of any trial bargains."""
        paid = {f"payment_{name}": count for name, count in payments.figures.items()} if payments else {}
        return self.figures | {name: self.figures.get(name, 0) + count for name, count in paid.items()}


def negotiate(
    agents: Sequence[Agent],
    topics: Sequence[Topic],
    settings: Negotiation,
    progress: Callable[[str], None],
    describe: Callable[[Topic, int, int], str] = lambda topic, agent, entry: topic.name,
) -> Record:
    """The agreement is left in the topics. `describe` names an agent's entry of a topic, for the error message."""
    rows, threshold = [], 0.0
    for number in range(1, settings.max_rounds + 1):
        offers = [
            agent.respond({topic.name: topic.pull(index) for topic in topics}) for index, agent in enumerate(agents)
        ]
        residuals = [topic.settle([offer[topic.name] for offer in offers], threshold) for topic in topics]
        worst = max((each.worst for each in residuals), default=0.0)
        for topic, each in zip(topics, residuals, strict=True):
            _break_stall(topic, each)
            rows.append((number, topic.name, each.primal, each.dual + each.withheld, topic.penalty, topic.messages))
            if number % ADAPT_EVERY == 0 and number <= ADAPT_UNTIL and each.worst > settings.tolerance:
                _balance(topic, each)
        progress(f"negotiation, round {number}: residual {worst:.1e}, aiming at {settings.tolerance:.0e}")
        if worst <= settings.tolerance:
            columns = ["iteration", "topic", "primal_residual", "dual_residual", "penalty", "messages"]
            return Record(_figures(number, topics), pd.DataFrame(rows, columns=columns))
        if settings.censoring:
            # A change smaller than what is still in dispute is not worth a message.
            threshold = max(max(each.primal, each.dual) for each in residuals)
    topic = max(topics, key=lambda topic: topic.mismatch.max(initial=0))
    place = describe(topic, *map(int, np.unravel_index(topic.mismatch.argmax(), topic.mismatch.shape)))
    raise ConvergenceError(
        f"the negotiation stopped at its limit of {settings.max_rounds} rounds with a residual of {worst:.1e}, above "
        f"the tolerance of {settings.tolerance:.0e}; the sides differ most on {place}. Nothing is issued. "
        "Raise max_rounds, or solve centrally to see whether the case is feasible"
    )


def _balance(topic: Topic, residuals: Residuals) -> None:
    dual = residuals.dual + residuals.withheld
    if residuals.primal > IMBALANCE * dual:
        topic.penalty *= PENALTY_STEP
    elif dual > IMBALANCE * residuals.primal:
        topic.penalty /= PENALTY_STEP


def _break_stall(topic: Topic, residuals: Residuals) -> None:
    """Where costs are nearly flat, amounts or prices creep along at a pace that the penalty sets."""
    if (recent := topic.recent) is None:
        return
    recent.append(residuals.worst)
    if len(recent) == STALL_ROUNDS:
        if min(recent) > STALL_SHARE * max(recent):
            topic.penalty *= STALL_STEP if residuals.primal > residuals.dual else 1 / STALL_STEP
        recent.clear()


def _figures(rounds: int, topics: Sequence[Topic]) -> dict[str, int]:
    figures = {
        "iterations": rounds,
        "messages": sum(topic.messages for topic in topics if isinstance(topic, PeerTopic)),
    }
    if hubs := [topic for topic in topics if isinstance(topic, HubTopic)]:
        figures["operator_messages"] = sum(topic.messages for topic in hubs)
    return figures
