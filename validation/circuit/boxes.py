"""The ranges of injection that envelopes allow."""

from dataclasses import dataclass, replace

import numpy as np

from netsim.conditions import Conditions
from validation.circuit.grid import Points


@dataclass(frozen=True, eq=False)
class Boxes:
    """Intervals by sites: the least and the most that each may inject, and the reactive power that it injects anyway.

    An interval whose taps can stand at several positions counts as one for each.
    """

    buses: np.ndarray
    conditions: Conditions
    low_mw: np.ndarray
    high_mw: np.ndarray
    q_mvar: np.ndarray
    own_past: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.conditions)

    def __getitem__(self, rows: slice | np.ndarray) -> "Boxes":
        parts = (self.conditions, self.low_mw, self.high_mw, self.q_mvar, self.own_past)
        return Boxes(self.buses, *(None if part is None else part[rows] for part in parts))  # type: ignore[arg-type]

    def points(self, intervals: np.ndarray, p_mw: np.ndarray) -> Points:
        own_past = None if self.own_past is None else self.own_past[intervals]
        return Points(self.conditions[intervals], self.buses, p_mw + 1j * self.q_mvar[intervals], own_past)

    def at(self, interval: int, share: np.ndarray) -> np.ndarray:
        """A share of 0 (or false) is the import limit, and of 1 (or true) the export limit."""
        return np.where(share == 1, self.high_mw[interval], self.low_mw[interval] + share * self.width_mw(interval))

    def width_mw(self, interval: int) -> np.ndarray:
        return self.high_mw[interval] - self.low_mw[interval]

    def room_mw(self, interval: int, p_mw: np.ndarray) -> np.ndarray:
        """How far each site can move down and up from this point."""
        return np.array([p_mw - self.low_mw[interval], self.high_mw[interval] - p_mw])

    def shrunk(self, factor: float, low_mw: np.ndarray, high_mw: np.ndarray) -> "Boxes":
        """With this share of the room that they have beyond a smaller box."""
        return replace(
            self, low_mw=low_mw + factor * (self.low_mw - low_mw), high_mw=high_mw + factor * (self.high_mw - high_mw)
        )

    @property
    def idle_mw(self) -> np.ndarray:
        """No injection, but at the sites that have no choice."""
        return np.clip(0.0, self.low_mw, self.high_mw)

    @property
    def centre_mw(self) -> np.ndarray:
        return (self.low_mw + self.high_mw) / 2
