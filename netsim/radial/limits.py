"""The limits of a radial feeder, as one list."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np


class Kind(IntEnum):
    OVERVOLTAGE = 0
    UNDERVOLTAGE = 1
    CURRENT = 2
    APPARENT_POWER = 3


@dataclass(frozen=True, eq=False)
class Limits:
    """Voltage limits first, then one limit for each rating of each branch end.

    `node` is where the voltage is read and `branch` the node that the branch feeds; for a voltage limit they are equal.
    `bound` is in pu for a voltage, and in MVA at 1 pu for a rating.
    A limit's *excess* is how far it is broken: in pu, or as a fraction of the rating. Inside, it is negative.
    A *guard* is a further voltage limit that keeps a tap `controller` within a range; that is -1 for all others.
    """

    kind: np.ndarray
    node: np.ndarray
    branch: np.ndarray
    bound: np.ndarray
    element: np.ndarray
    controller: np.ndarray

    def __len__(self) -> int:
        return len(self.kind)

    @cached_property
    def on_voltage(self) -> np.ndarray:
        return self.kind <= Kind.UNDERVOLTAGE

    @cached_property
    def is_guard(self) -> np.ndarray:
        return self.controller >= 0

    @cached_property
    def sign(self) -> np.ndarray:
        return np.where(self.kind == Kind.UNDERVOLTAGE, -1.0, 1.0)

    @cached_property
    def at_parent(self) -> np.ndarray:
        return self.node != self.branch

    def name(self, limit: int) -> str:
        if self.is_guard[limit]:
            way = "down" if self.sign[limit] > 0 else "up"
            return f"the voltage at which {self.element[limit]} would regulate further {way}"
        if self.on_voltage[limit]:
            side = "upper" if self.kind[limit] == Kind.OVERVOLTAGE else "lower"
            return f"the {side} voltage limit of {self.bound[limit]:g} pu at {self.element[limit]}"
        return f"the {'current' if self.kind[limit] == Kind.CURRENT else 'power'} rating of {self.element[limit]}"

    def reading(self, limit: int, excess: float) -> str:
        return f"{self.value(limit, excess):.4f} pu" if self.on_voltage[limit] else f"{self.value(limit, excess):.1f} %"

    def off_band(self, limits: np.ndarray, voltage_pu: np.ndarray) -> np.ndarray:
        """The excess of a voltage. Its square is nearly linear in power, and exactly so in LinDistFlow."""
        return self.sign[limits] * (voltage_pu**2 - self.bound[limits] ** 2) / (2 * self.bound[limits])

    def value(self, limit: int | np.ndarray, excess: float | np.ndarray) -> np.ndarray:
        """The voltage in pu, or the loading in per cent, that has this excess."""
        bound = self.bound[limit]
        squared = np.maximum(bound**2 + 2 * bound * self.sign[limit] * excess, 0)
        return np.where(self.on_voltage[limit], np.sqrt(squared), 100 * (1 + excess))
