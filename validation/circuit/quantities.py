"""Monitored quantities: what limits bound, in the one form that the replay, the search and the proof all understand.

A quantity is `scale * |first| * |second| ** exponent`, where first and second are phasors that are linear in the
circuit's state. The exponent is 0 for a voltage or a current, 1 for apparent power and -1 for a ratio such as
unbalance. A limit may bound several quantities, as a rating does at both ends, and its value is the highest of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Quantities:
    """`limit` is the row of each in the table of limits, in whose unit it reads. Those of one limit stand together.

    A ratio that counts `either_way` is read with its smaller phasor on top. Unbalance is one, since a model may name
    its phases the other way round.
    """

    limit: np.ndarray
    scale: np.ndarray
    first: np.ndarray
    second: np.ndarray
    exponent: np.ndarray
    either_way: np.ndarray

    @classmethod
    def of(cls, parts: Sequence[tuple[Any, ...]]) -> "Quantities":
        """Each part has the fields, or one number in place of any. A scale of NaN, as of no rating, is left out."""
        columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        every = cls(*map(np.concatenate, columns))
        kept = np.flatnonzero(np.isfinite(every.scale))
        return every[kept[np.argsort(every.limit[kept], kind="stable")]]

    def __len__(self) -> int:
        return len(self.limit)

    def __getitem__(self, rows: np.ndarray) -> "Quantities":
        return Quantities(
            self.limit[rows],
            self.scale[rows],
            self.first[rows],
            self.second[rows],
            self.exponent[rows],
            self.either_way[rows],
        )

    def renumbered(self) -> tuple["Quantities", np.ndarray]:
        """Count only the phasors that are in use, and say which those are."""
        used, number = np.unique([self.first, self.second], return_inverse=True)
        first, second = number.reshape(2, -1)
        return replace(self, first=first, second=second), used

    def oriented(self, phasors: np.ndarray) -> "Quantities":
        """Put the smaller phasor on top in each ratio that counts either way."""
        turned = self.either_way & (np.abs(phasors[self.first]) > np.abs(phasors[self.second]))
        first, second = np.where(turned, [self.second, self.first], [self.first, self.second])
        return replace(self, first=first, second=second) if turned.any() else self

    def read(self, phasors: np.ndarray, orient: bool = False) -> np.ndarray:
        """Return the readings at one point or many. With `orient`, ratios are oriented at each point by itself."""
        size = np.abs(phasors)
        readings = size[..., self.first]
        if len(products := np.flatnonzero(self.exponent > 0)):
            readings[..., products] *= size[..., self.second[products]]
        if len(ratios := np.flatnonzero(self.exponent < 0)):
            with np.errstate(all="ignore"):
                ratio = readings[..., ratios] / size[..., self.second[ratios]]
                readings[..., ratios] = np.where(orient & self.either_way[ratios] & (ratio > 1), 1 / ratio, ratio)
        readings *= self.scale
        return readings

    def gradient(self, phasors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a and b at one point, such that each reading changes by Re(a d first + b d second)."""
        readings = self.read(phasors)
        first, second = (np.where(phasors[at] == 0, np.inf, phasors[at]) for at in (self.first, self.second))
        return readings / first, readings * self.exponent / second

    def by_limit(self, readings: np.ndarray) -> np.ndarray:
        highest = readings[..., self._of_limits[0]]
        several = np.flatnonzero(self._of_limits[0] != self._of_limits[-1])
        for quantities in self._of_limits[1:, several]:
            highest[..., several] = np.maximum(highest[..., several], readings[..., quantities])
        return highest

    def highest(self, readings: np.ndarray, limits: np.ndarray, points: Any = ...) -> np.ndarray:
        """Return the quantity that gives each of these limits its value, at one point or each at one of `points`."""
        quantities = self._of_limits[:, limits]
        if len(quantities) == 1:
            return quantities[0]
        return quantities[readings[points, quantities].argmax(axis=0), np.arange(len(limits))]

    @cached_property
    def _of_limits(self) -> np.ndarray:
        """The quantities of each limit are in a column, with the last repeated to fill it."""
        _, first, count = np.unique(self.limit, return_index=True, return_counts=True)
        return first + np.minimum(np.arange(count.max())[:, None], count - 1)
