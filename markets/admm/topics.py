"""The quantities that agents must agree on, with their prices.

Everything here is scaled: amounts in units of a typical agent, prices in units of a typical price.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

# The hub answers as if each request had moved this many times as far, which saves rounds.
OVER_RELAXATION = 1.6


@dataclass(frozen=True, eq=False)
class Pull:
    """All that an agent learns in a round: add `penalty / 2 * |offer - centre|^2` to its cost. A row per link."""

    centre: np.ndarray
    penalty: float

    def split(self, total: np.ndarray) -> np.ndarray:
        """The cheapest offers that add up to `total`. They cost as one link with the summed centre and a share of the
        penalty, so an agent that cares only for the total needs no variable per partner."""
        return self.centre + (total - self.centre.sum(axis=0)) / len(self.centre)


@dataclass(frozen=True)
class Residuals:
    """Root mean squares over agents and entries: the gap between the two sides, and the price error from moving.

    `withheld` is the price error from changes not yet sent. Without it, silence would look like agreement.
    """

    primal: float
    dual: float
    withheld: float = 0.0

    @property
    def worst(self) -> float:
        return max(self.primal, self.dual + self.withheld)


class Topic(ABC):
    name: str
    penalty: float
    messages = 0
    mismatch: np.ndarray
    """Agents by entries, after the last round."""
    recent: list[float] | None = None
    """The last rounds' residuals, if the loop is to watch this topic for a stall."""

    @abstractmethod
    def pull(self, agent: int) -> Pull: ...

    @abstractmethod
    def settle(self, offers: Sequence[np.ndarray], threshold: float) -> Residuals:
        """Take every agent's offer and update the prices. An offer that moved less than `threshold` may go unsent."""


class PeerTopic(Topic):
    """An amount for each pair of partners. An agent offers what it sells, so the two offers must add up to zero.

    Both ends update from the values last sent, so they always hold the same price and the same `agreed` amount.
    """

    def __init__(self, name: str, partners: np.ndarray, first_price: np.ndarray, penalty: float) -> None:
        self.name, self.penalty = name, penalty
        self.sender, self.receiver = np.nonzero(partners)
        self._reverse = np.lexsort((self.sender, self.receiver))
        self._starts = np.searchsorted(self.sender, np.arange(len(partners) + 1))
        self.price = np.tile(first_price, (len(self.sender), 1))
        self._offered, self._sent, self.agreed = np.zeros((3, *self.price.shape))
        self._degree = partners.sum(axis=1)

    def pull(self, agent: int) -> Pull:
        links = slice(*self._starts[agent : agent + 2])
        return Pull(self.agreed[links] + self._received_price[links] / self.penalty, self.penalty)

    def receipts(self) -> np.ndarray:
        """What each agent would be paid for its last offers. It can tell this by itself."""
        return np.bincount(self.sender, (self._received_price * self._offered).sum(axis=1), len(self._degree))

    @property
    def _received_price(self) -> np.ndarray:
        return self.price

    def _agreement(self, halfway: np.ndarray) -> np.ndarray:
        """The amounts that pairs settle on, from those halfway between their offers."""
        return halfway

    def settle(self, offers: Sequence[np.ndarray], threshold: float) -> Residuals:
        self._offered = offered = np.vstack(offers)
        # Changes held back add up in the sender's total, so more partners make each one count for more.
        news = self._degree[self.sender] * np.sqrt(((offered - self._sent) ** 2).mean(axis=1)) >= threshold
        self.messages += int(news.sum())
        self._sent[news] = offered[news]
        back = self._sent[self._reverse]
        self.agreed, before = self._agreement((self._sent - back) / 2), self.agreed
        self.price -= self.penalty * (self._sent + back) / 2
        self.mismatch = np.zeros((len(self._degree), offered.shape[1]))
        np.add.at(self.mismatch, self.sender, abs(offered - self.agreed))
        moved, withheld = _root_mean_square(self.agreed - before), _root_mean_square(offered - self._sent) / 2
        return Residuals(_root_mean_square(self.mismatch), self.penalty * moved, self.penalty * withheld)


class HubTopic(Topic):
    """An amount that each agent asks of one hub. The hub answers all the requests of a round at once.

    `hub` maps a pull with a row per agent to what it grants. `price` is what the agent pays.
    """

    def __init__(self, name: str, hub: Callable[[Pull], np.ndarray], granted: np.ndarray, penalty: float) -> None:
        self.name, self.penalty, self._hub = name, penalty, hub
        self.granted, self.price = granted, np.zeros_like(granted)

    def pull(self, agent: int) -> Pull:
        return Pull((self.granted[agent] - self.price[agent] / self.penalty)[None, :], self.penalty)

    def settle(self, offers: Sequence[np.ndarray], threshold: float) -> Residuals:
        asked, before = np.vstack(offers), self.granted
        relaxed = before + OVER_RELAXATION * (asked - before)
        self.granted = self._hub(Pull(relaxed + self.price / self.penalty, self.penalty))
        self.messages += 2 * len(asked)
        self.price = self.price + self.penalty * (relaxed - self.granted)
        self.mismatch = abs(relaxed - self.granted)
        return Residuals(_root_mean_square(self.mismatch), self.penalty * _root_mean_square(self.granted - before))


def _root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt((values**2).sum() / max(values.size, 1)))
