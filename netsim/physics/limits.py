"""The limits that a market must keep, as one list."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd


class Kind(IntEnum):
    OVERVOLTAGE = 0
    UNDERVOLTAGE = 1
    CURRENT = 2
    APPARENT_POWER = 3
    SUPPLY = 4
    UNBALANCE = 5


@dataclass(frozen=True, eq=False)
class Limits:
    """A limit reads the voltage at its `node`, and the power at an end of its `branch`, which the physics numbers.

    `bound` is in pu for a voltage, and in MVA at 1 pu for a rating. A limit's *excess* is how far it is broken: in pu,
    or as a fraction of the rating. Inside, it is negative. For a grid connection's supply, the excess is the dot
    product of that power and `along`, less `bound`. Unbalance counts as a rating: its power is the product of the two
    sequences' voltages, and `bound` the largest ratio between them.
    A *guard* is a further voltage limit that keeps a tap `controller` within a range; that is -1 for all others.
    """

    kind: np.ndarray
    node: np.ndarray
    branch: np.ndarray
    bound: np.ndarray
    element: np.ndarray
    controller: np.ndarray
    along: np.ndarray

    @staticmethod
    def rows(kind: Kind, node: Any, branch: Any, bound: Any, element: Any, **more: Any) -> pd.DataFrame:
        given = {"kind": int(kind), "node": node, "branch": branch, "bound": bound, "element": element}
        return pd.DataFrame(given | {"controller": -1, "along": 0j} | more)

    @classmethod
    def of(cls, tables: Iterable[pd.DataFrame]) -> "Limits":
        return cls(**{name: column.to_numpy() for name, column in pd.concat(tables).items()})

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, kept: np.ndarray) -> "Limits":
        return Limits(*(getattr(self, field.name)[kept] for field in fields(self)))

    @cached_property
    def on_voltage(self) -> np.ndarray:
        return self.kind <= Kind.UNDERVOLTAGE

    @cached_property
    def on_supply(self) -> np.ndarray:
        return self.kind == Kind.SUPPLY

    @cached_property
    def is_rating(self) -> np.ndarray:
        return ~self.on_voltage & ~self.on_supply

    @cached_property
    def is_guard(self) -> np.ndarray:
        return self.controller >= 0

    @cached_property
    def of_feeder(self) -> np.ndarray:
        """Its band and its ratings, which it can break by itself."""
        return ~self.is_guard & ~self.on_supply

    @cached_property
    def sign(self) -> np.ndarray:
        return np.where(self.kind == Kind.UNDERVOLTAGE, -1.0, 1.0)

    def off_band(self, limits: np.ndarray, voltage_pu: np.ndarray) -> np.ndarray:
        """The excess of a voltage. Its square is nearly linear in power, and exactly so in LinDistFlow."""
        return self.sign[limits] * (voltage_pu**2 - self.bound[limits] ** 2) / (2 * self._sizes[limits])

    def rating_mva(self, limits: np.ndarray, voltage_pu: np.ndarray) -> np.ndarray:
        rating = self._sizes[limits] * np.where(self._exponent[limits] > 0, voltage_pu, 1.0)
        return np.where(self._exponent[limits] > 1, rating * voltage_pu, rating) if self._has_unbalance else rating

    def excess(self, limits: np.ndarray, voltage_pu: np.ndarray, power: np.ndarray) -> np.ndarray:
        excess = abs(power) / self.rating_mva(limits, voltage_pu) - 1
        if self.on_supply.any():
            excess = np.where(
                self.on_supply[limits], (power * self.along[limits].conj()).real - self.bound[limits], excess
            )
        return np.where(self.on_voltage[limits], self.off_band(limits, voltage_pu), excess)

    def slopes(self, limits: np.ndarray, voltage_pu: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the excess: per pu of voltage, and per MW and Mvar of power as a complex number."""
        rating, exponent = self.rating_mva(limits, voltage_pu), self._exponent[limits]
        on_band = self.sign[limits] * voltage_pu / self._sizes[limits]
        per_pu = np.where(self.on_voltage[limits], on_band, exponent * -abs(power) / rating / voltage_pu)
        return per_pu, np.where(self.is_rating[limits], np.exp(1j * np.angle(power)) / rating, self.along[limits])

    def name(self, limit: int) -> str:
        if self.is_guard[limit]:
            way = "down" if self.sign[limit] > 0 else "up"
            return f"the voltage at which {self.element[limit]} would regulate further {way}"
        if self.on_voltage[limit]:
            side = "upper" if self.kind[limit] == Kind.OVERVOLTAGE else "lower"
            return f"the {side} voltage limit of {self.bound[limit]:g} pu at {self.element[limit]}"
        if self.on_supply[limit]:
            return str(self.element[limit])
        if self.kind[limit] == Kind.UNBALANCE:
            return f"the limit of {100 * self.bound[limit]:g} % on voltage unbalance at {self.element[limit]}"
        return f"the {'current' if self.kind[limit] == Kind.CURRENT else 'power'} rating of {self.element[limit]}"

    def reading(self, limit: int, excess: float) -> str:
        if self.on_supply[limit]:
            along = self.along[limit]
            return f"{(self.bound[limit] + excess) / abs(along):.4g} {'MW' if along.real else 'Mvar'}"
        if self.kind[limit] == Kind.UNBALANCE:
            return f"{self.value(limit, excess) * self.bound[limit]:.2f} %"
        return f"{self.value(limit, excess):.4f} pu" if self.on_voltage[limit] else f"{self.value(limit, excess):.1f} %"

    def value(self, limit: int | np.ndarray, excess: float | np.ndarray) -> np.ndarray:
        """The voltage in pu, or the loading in per cent, that has this excess."""
        bound = self.bound[limit]
        squared = np.maximum(bound**2 + 2 * bound * self.sign[limit] * excess, 0)
        return np.where(self.on_voltage[limit], np.sqrt(squared), 100 * (1 + excess))

    @cached_property
    def _exponent(self) -> np.ndarray:
        """Of voltage in a rating's MVA."""
        return (self.kind == Kind.CURRENT) + 2 * (self.kind == Kind.UNBALANCE)

    @cached_property
    def _has_unbalance(self) -> bool:
        return Kind.UNBALANCE in self.kind

    @cached_property
    def _sizes(self) -> np.ndarray:
        """The bounds, but for a supply's, which may be zero."""
        return np.where(self.on_supply, 1.0, self.bound)
