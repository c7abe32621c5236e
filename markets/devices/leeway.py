"""How far the units of a device can leave a plan, as bounds on their power between which any path can be followed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

# The end of a unit's leeway is found to within its range, halved this many times.
HALVINGS = 36


@dataclass(frozen=True, eq=False)
class Leeway:
    """Bounds around `planned_mw` in some intervals. A unit can follow any path between them.

    A cause says what sets a bound, and reads well before a site's name, as "the ramp of" does.
    """

    planned_mw: np.ndarray
    low_mw: np.ndarray
    high_mw: np.ndarray
    low_cause: np.ndarray | str = ""
    high_cause: np.ndarray | str = ""
    low_mvar: np.ndarray | float = 0.0
    high_mvar: np.ndarray | float = 0.0

    def in_row(self, row: int) -> "Leeway":
        """Return one interval, with a value for every unit in each field."""
        return Leeway(*(np.broadcast_to(table, self.planned_mw.shape)[row] for table in vars(self).values()))

    def within(self, low_mw: np.ndarray, high_mw: np.ndarray, low_cause: str, high_cause: str) -> "Leeway":
        """Narrow the bounds to these, but never past the plan."""
        low_mw = np.minimum(low_mw, self.planned_mw)
        high_mw = np.maximum(high_mw, self.planned_mw)
        return replace(
            self,
            low_mw=np.maximum(self.low_mw, low_mw),
            high_mw=np.minimum(self.high_mw, high_mw),
            low_cause=np.where(low_mw > self.low_mw, low_cause, self.low_cause),
            high_cause=np.where(high_mw < self.high_mw, high_cause, self.high_cause),
        )

    def keeping(
        self, levels: Callable[[np.ndarray], np.ndarray], least: Any, most: Any, full: str, empty: str
    ) -> "Leeway":
        """Narrow the bounds until a store keeps its own. Its `levels` fall with the power injected in any interval.

        Every path then lies between the levels of the two bounds. Each goes one share of the way in all intervals.
        """
        planned = levels(self.planned_mw)
        least, most = np.minimum(least, planned), np.maximum(most, planned)
        low_mw = self._furthest(self.low_mw, lambda p_mw: (levels(p_mw) <= most).all(axis=0))
        high_mw = self._furthest(self.high_mw, lambda p_mw: (levels(p_mw) >= least).all(axis=0))
        return self.within(low_mw, high_mw, full, empty)

    def ramping(self, ramp_mw: np.ndarray, before_mw: np.ndarray | None) -> "Leeway":
        """Narrow the bounds until no step from one to the other, nor from `before_mw`, is more than `ramp_mw`."""
        cause = "the ramp of"
        leeway = self
        if before_mw is not None:
            reach_mw = np.full(self.planned_mw.shape, np.inf)
            reach_mw[0] = ramp_mw
            leeway = self.within(before_mw - reach_mw, before_mw + reach_mw, cause, cause)
        up_mw, down_mw = leeway.high_mw - self.planned_mw, self.planned_mw - leeway.low_mw
        rise_mw = np.diff(self.planned_mw, axis=0)
        wanted_mw = np.vstack([up_mw[1:] + down_mw[:-1], down_mw[1:] + up_mw[:-1]])
        room_mw = np.maximum(np.vstack([ramp_mw - rise_mw, ramp_mw + rise_mw]), 0)
        shares = np.divide(room_mw, wanted_mw, out=np.ones(room_mw.shape), where=wanted_mw > room_mw)
        cut = 1 - shares.min(axis=0, initial=1)
        return leeway.within(leeway.low_mw + cut * down_mw, leeway.high_mw - cut * up_mw, cause, cause)

    def _furthest(self, end_mw: np.ndarray, fits: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        way_mw = end_mw - self.planned_mw
        share = np.zeros(end_mw.shape[1])
        for halving in range(1, HALVINGS + 1):
            further = share + 0.5**halving
            share = np.where(fits(self.planned_mw + further * way_mw), further, share)
        return np.where(fits(end_mw), end_mw, self.planned_mw + share * way_mw)
