"""From a round's offers to the next positions: the penalties, the acceleration, and what is worth sending."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from markets.admm.topics import PeerTopic, Topic

# A step goes this share of the way to what the agents' offers ask for. Plain ADMM has a half.
RELAXATION = 0.8
# A penalty changes by at most this factor in a round, ever less after so many rounds, and stays this near its first.
PENALTY_STEP, FADING_ROUNDS, PENALTY_RANGE = 2.0, 300, 1e3
CALM_PENALTY_STEP = 1.15
# As a share of the mean move: smaller ones say nothing about a penalty.
FAINT_MOVE = 1e-3
# The rounds that the acceleration looks back on, and the most numbers in a table of them all.
MEMORY, MOST_REMEMBERED = 10, 8e6
# How far its mix is drawn towards a plain step, and the growth of the errors at which it starts again.
CAUTION, SETBACK = 1e-4, 1.05
# As a share of the mean squared step: what even a peer with one partner does not send.
LEAST_NEWS = 0.02
# As a share of the tolerance: moves smaller than this are of no account.
FLOOR = 0.5


class _Answer(NamedTuple):
    """A topic in one round. These hold under any penalty, so the acceleration need not start again when one changes."""

    gap: np.ndarray
    penalty: np.ndarray
    amount: np.ndarray
    price: np.ndarray

    @classmethod
    def of(cls, topic: Topic) -> "_Answer":
        gap, price = topic.offered - topic.agreed, topic.price + RELAXATION * (topic.bid - topic.price)
        return cls(gap, topic.penalty, topic.agreed + RELAXATION * gap, price)


class Steps:
    """For as long as the agents' problems stay the same.

    Along a near tie, swinging penalties and steps that are held back stir up as much error as the rounds remove. So a
    restless run is made `is_calm`: its penalties change slowly, and all its steps are sent.
    """

    def __init__(self, topics: Sequence[Topic]) -> None:
        self._topics, self._rounds = topics, 0
        self.is_calm = False
        self._last = [(topic.offered, topic.bid) for topic in topics]
        self._answers: list[list[_Answer]] = []
        self._memory = int(np.clip(MOST_REMEMBERED / max(sum(topic.price.size for topic in topics), 1), 1, MEMORY))

    def take(self, tolerance: float) -> list[np.ndarray]:
        """A position for each topic, under penalties that this adapts."""
        self._answers = [*self._answers[-self._memory :], [_Answer.of(topic) for topic in self._topics]]
        if self._rounds:
            most = (CALM_PENALTY_STEP if self.is_calm else PENALTY_STEP) ** (1 / (1 + self._rounds / FADING_ROUNDS))
            for topic, (offered, bid) in zip(self._topics, self._last, strict=True):
                _adapt(topic, topic.offered - offered, topic.bid - bid, FLOOR * tolerance, most)
        self._rounds, self._last = self._rounds + 1, [(topic.offered, topic.bid) for topic in self._topics]
        weights, answers = self._weights(), self._answers
        if not weights[-1]:
            self._answers = []
        return [
            np.tensordot(weights, [each[number].amount - each[number].price / topic.penalty for each in answers], 1)
            for number, topic in enumerate(self._topics)
        ]

    def _weights(self) -> np.ndarray:
        """Anderson's acceleration: the mix of the last rounds whose errors most nearly cancel.

        A round that made the errors grow is taken back, for a plain step from the one before.
        """
        count = len(self._answers)
        products = np.zeros((count, count))
        for topic, answers in zip(self._topics, zip(*self._answers, strict=True), strict=True):
            root = np.sqrt(topic.penalty)
            for scales in ([root] * count, [answer.penalty / root for answer in answers]):
                errors = np.array([(answer.gap * scale).ravel() for answer, scale in zip(answers, scales, strict=True)])
                products += errors @ errors.T
        if count == 1 or (count > 2 and products[-1, -1] > SETBACK**2 * products[-2, -2]):
            return np.eye(count)[max(count - 2, 0)]
        change = np.hstack([np.eye(count - 1), -np.ones((count - 1, 1))])
        normal = change @ products @ change.T
        caution = CAUTION * (np.trace(normal) + 1e-4 * products[-1, -1]) + 1e-300
        mix = np.linalg.solve(normal + caution * np.eye(count - 1), -change @ products[-1])
        return np.append(mix, 1 - mix.sum())


def _adapt(topic: Topic, moved: np.ndarray, repriced: np.ndarray, tolerance: float, most: float) -> None:
    """Half way to the slope of the agents' answers. Costs are mostly linear, so an amount either creeps at one price
    or stays at a corner while the price creeps, and the penalty sets the pace of both."""
    if not moved.size:
        return
    if topic.by_total:
        # How an agent spreads a change over its links then says nothing of its costs.
        moved = topic.totals(moved)[topic.sender] / topic.degree[topic.sender, None]
    squares = [change**2 if topic.penalty.ndim == 2 else (change**2).mean(axis=0) for change in (moved, repriced)]
    # Moves within the tolerance count as equal, so that nothing is spent on settling ties.
    amounts = (squares[0] + (tolerance / max(topic.degree.mean(), 1)) ** 2) * topic.penalty
    prices = (squares[1] + tolerance**2) / topic.penalty
    faint = FAINT_MOVE**2 * (amounts + prices).mean()
    factor = np.clip(((prices + faint) / (amounts + faint)) ** 0.25, 1 / most, most)
    first, lightest = topic.first_penalty, max(1 / PENALTY_RANGE, topic.lightest)
    topic.penalty = np.clip(factor * topic.penalty, first * lightest, first * PENALTY_RANGE)


def newsworthy(topics: Sequence[Topic], positions: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each topic, the links whose step is large beside the mean one. A hub hears of every step."""
    steps = [
        ((new - each.position) ** 2 * each.penalty).sum(axis=1) for each, new in zip(topics, positions, strict=True)
    ]
    links = sum(len(topic.sender) for topic in topics if isinstance(topic, PeerTopic))
    mean = sum(step.sum() for step in steps) / max(links, 1)
    # Holding back pays most among many partners. The share is under 1, so that something is always sent.
    shares = [np.maximum((1 - topic.degree[topic.sender] ** -0.5) ** 2, LEAST_NEWS) for topic in topics]
    return [
        step >= share * mean * isinstance(topic, PeerTopic)
        for topic, step, share in zip(topics, steps, shares, strict=True)
    ]
