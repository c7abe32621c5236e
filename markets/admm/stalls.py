"""Telling when further rounds are of no use, and what to do instead."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from markets.admm.topics import Topic
from netsim.errors import ConvergenceError

# A run has stalled if in so many rounds its best residual has not fallen to this share.
PATIENCE, PROGRESS = 100, 0.8
# Within this factor of its aim, a run creeps along a near tie at a steady residual, and gets there if given time.
NEAR, NEAR_PATIENCE = 10, 400
# So many rounds with no such progress show a run to be restless. One that can be done without ends after twice that.
RESTLESS = 25
# In typical prices. Past this, the sides bid for something that is not there, and less patience is due.
RUNAWAY_PRICE, RUNAWAY_PATIENCE = 1e3, 15


@dataclass(frozen=True, eq=False)
class Watch:
    """Over one run of rounds, which aims at `tolerance`. The user sets `case_tolerance`, from which that follows.

    `needed` says why no rougher agreement will do, if none will. An `optional` run has one to fall back on.
    """

    topics: Sequence[Topic]
    describe: Callable[[Topic, int, int], str]
    tolerance: float
    case_tolerance: float
    max_rounds: int
    needed: str = ""
    optional: bool = False
    residuals: list[float] = field(default_factory=list)

    @property
    def is_restless(self) -> bool:
        return self._stuck_for(RESTLESS)

    def require_hope(self) -> None:
        rounds = len(self.residuals)
        if self._stuck_for(RUNAWAY_PATIENCE) and any((abs(each.price) > RUNAWAY_PRICE).any() for each in self.topics):
            raise self._error(
                f"stalled after {rounds} rounds",
                "No price brings them together, so the case most likely has no solution, and more rounds will not "
                "help. Solve centrally, which names the limit that is in the way",
            )
        patience = PATIENCE if min(self.residuals, default=0) > NEAR * self.tolerance else NEAR_PATIENCE
        if self._stuck_for(2 * RESTLESS if self.optional else patience):
            raise self._error(f"stalled after {rounds} rounds", f"More rounds will not help. Set {self._enough()}")
        if rounds >= self.max_rounds:
            raise self._error(f"stopped at its limit of {rounds} rounds", f"Raise max_rounds, or set {self._enough()}")

    def _stuck_for(self, rounds: int) -> bool:
        return len(self.residuals) > rounds and min(self.residuals[-rounds:]) > PROGRESS * min(self.residuals[:-rounds])

    def _enough(self) -> str:
        """A power of ten, with room to spare, since the rounds under another tolerance are not quite the same."""
        finer = max(self.case_tolerance / self.tolerance, 1)
        tolerance = 10 ** np.ceil(np.log10(2 * min(self.residuals) * finer))
        if tolerance >= 1 or self.needed:
            return "--solve central"
        return f"negotiation.tolerance to {tolerance:g} for a rougher agreement, or solve centrally"

    def _error(self, event: str, remedy: str) -> ConvergenceError:
        topic = max(self.topics, key=lambda topic: topic.mismatch.max())
        place = self.describe(topic, *map(int, np.unravel_index(topic.mismatch.argmax(), topic.mismatch.shape)))
        remedy = f"{self.needed}. {remedy}" if self.needed else remedy
        return ConvergenceError(
            f"the negotiation {event} with a residual of {min(self.residuals):.1e} at best, aiming at "
            f"{self.tolerance:.0e}; the sides differ most on {place}. Nothing is issued. {remedy}"
        )
