"""The quantities that agents must agree on, with their prices.

Everything here is scaled: amounts in units of a typical agent, prices in units of a typical price.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Pull:
    """All that an agent learns in a round: add `penalty / 2 * |offer - centre|^2` to its cost. A row per link.

    The penalty differs from entry to entry, and is the same on all of an agent's links.
    """

    centre: np.ndarray
    penalty: np.ndarray

    def split(self, total: np.ndarray) -> np.ndarray:
        """The cheapest offers that add up to `total`. They cost as one link with the summed centre and a share of the
        penalty, so an agent that cares only for the total needs no variable per partner."""
        return self.centre + (total - self.centre.sum(axis=0)) / len(self.centre)


class Topic(ABC):
    """Tables are links by entries, and are replaced, never changed. `sender` is each link's agent.

    It is to get `price` for each unit of `agreed`. Its last answer was `offered`, which suits it at the price `bid`.
    A message carries a link's `position`, and the agreed amounts and prices follow from the positions.
    """

    by_total = False
    lightest = 0.0
    """The share of the first penalty below which none adapts."""

    def __init__(
        self, name: str, degree: np.ndarray, agreed: np.ndarray, price: np.ndarray, penalty: np.ndarray
    ) -> None:
        self.name, self.degree, self.messages = name, degree, 0
        self.sender, self._starts = np.repeat(np.arange(len(degree)), degree), np.append(0, np.cumsum(degree))
        self.agreed = self.offered = agreed
        self.price = self.bid = price
        self.penalty = self.first_penalty = penalty

    def pull(self, agent: int, penalty: np.ndarray | None = None) -> Pull:
        links, penalty = slice(*self._starts[agent : agent + 2]), self.penalty if penalty is None else penalty
        own = penalty if penalty.ndim == 1 else penalty[agent]
        return Pull(self.agreed[links] + self.price[links] / own, own)

    def hear(self, offers: Sequence[np.ndarray]) -> None:
        self.offered = np.vstack(offers)
        self.bid = self.price - self.penalty * (self.offered - self.agreed)

    def settle(self, position: np.ndarray) -> None:
        self.agreed = self._agreement(position)
        self.price = self.penalty * (self.agreed - position)

    @property
    def position(self) -> np.ndarray:
        return self.agreed - self.price / self.penalty

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Agents by entries: the sums over each one's links."""
        total, linked = np.zeros((len(self.degree), values.shape[1])), self.degree > 0
        total[linked] = np.add.reduceat(values, self._starts[:-1][linked])
        return total

    @property
    def mismatch(self) -> np.ndarray:
        """Agents by entries: how far each one's offers are from what is agreed."""
        return self.totals(abs(self.offered - self.agreed))

    @property
    def residuals(self) -> tuple[float, float]:
        """The mean error in an agent's amount, and in a price. A cost is off by about as much for each entry."""
        return float(self.mismatch.mean()), float(abs(self.bid - self.price).sum() / max(self.price.size, 1))

    def receipts(self) -> np.ndarray:
        """What each agent would be paid for its last offers. It can tell this by itself."""
        return np.bincount(self.sender, (self.price * self.offered).sum(axis=1), len(self.degree))

    @abstractmethod
    def _agreement(self, position: np.ndarray) -> np.ndarray: ...


class PeerTopic(Topic):
    """An amount for each pair of partners. An agent offers what it sells, so the two offers must add up to zero.

    Both ends work from the positions last sent, so they always hold the same price and the same amount.
    There is one penalty for each entry. `by_total` says that agents care only for their totals, and `split` them.
    """

    def __init__(
        self, name: str, partners: np.ndarray, first_price: np.ndarray, penalty: float, by_total: bool = False
    ) -> None:
        price = np.tile(first_price, (partners.sum(), 1))
        super().__init__(name, partners.sum(axis=1), 0 * price, price, np.full(len(first_price), float(penalty)))
        self.receiver, self.by_total = np.nonzero(partners)[1], by_total
        self.reverse = np.lexsort((self.sender, self.receiver))

    def _agreement(self, position: np.ndarray) -> np.ndarray:
        return (position - position[self.reverse]) / 2


class HubTopic(Topic):
    """An amount that each agent asks of one hub, which maps a pull with a row per agent to what it grants.

    There is a penalty for each agent and entry.
    """

    def __init__(
        self, name: str, hub: Callable[[Pull], np.ndarray], granted: np.ndarray, penalty: np.ndarray | float
    ) -> None:
        super().__init__(name, np.ones(len(granted), int), granted, 0 * granted, penalty + 0 * granted)
        self._hub = hub

    def _agreement(self, position: np.ndarray) -> np.ndarray:
        return self._hub(Pull(position, self.penalty))
