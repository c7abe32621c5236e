"""Limits as bounds on the sizes of phasors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Gauges:
    """A gauge reads `scale * |first| * |second| ** exponent` of two phasors, in the unit of its `row` of the limits.

    The exponent is 0 for a voltage or a current, 1 for apparent power and -1 for unbalance. A limit's value is the
    highest of its gauges, which stand together.
    """

    row: np.ndarray
    scale: np.ndarray
    first: np.ndarray
    second: np.ndarray
    exponent: np.ndarray

    @classmethod
    def of(cls, parts: Sequence[tuple[Any, ...]]) -> "Gauges":
        """Each part has the fields, or one number in place of any. A scale of NaN, as of no rating, is no gauge."""
        columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        every = cls(*map(np.concatenate, columns))
        kept = np.flatnonzero(np.isfinite(every.scale))
        return every[kept[np.argsort(every.row[kept], kind="stable")]]

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, chosen: np.ndarray) -> "Gauges":
        return Gauges(*(each[chosen] for each in (self.row, self.scale, self.first, self.second, self.exponent)))

    def renumbered(self) -> tuple["Gauges", np.ndarray]:
        """Counting only the phasors that are in use, and which those are."""
        used, number = np.unique([self.first, self.second], return_inverse=True)
        first, second = number.reshape(2, -1)
        return replace(self, first=first, second=second), used

    def oriented(self, phasors: np.ndarray) -> "Gauges":
        """Where a model names its phases the other way round, the two sequences of an unbalance change places."""
        turned = (self.exponent < 0) & (np.abs(phasors[self.first]) > np.abs(phasors[self.second]))
        first, second = np.where(turned, [self.second, self.first], [self.first, self.second])
        return replace(self, first=first, second=second) if turned.any() else self

    def read(self, phasors: np.ndarray) -> np.ndarray:
        size = np.abs(phasors)
        values, paired = size.take(self.first, axis=-1) * self.scale, self._paired
        values[..., paired] *= size[..., self.second[paired]] ** self.exponent[paired]
        return values

    def by_limit(self, values: np.ndarray) -> np.ndarray:
        highest = values.take(self._ranks[0], axis=-1)
        for gauges in self._ranks[1:]:
            np.maximum(highest, values.take(gauges, axis=-1), out=highest)
        return highest

    def highest(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """At one point, the gauge that gives each of these limits its value."""
        gauges = self._ranks[:, rows]
        return gauges[values[gauges].argmax(axis=0), np.arange(len(rows))]

    @cached_property
    def _paired(self) -> np.ndarray:
        return np.flatnonzero(self.exponent)

    @cached_property
    def _ranks(self) -> np.ndarray:
        """The gauges of each limit in a column, with its last repeated to fill it."""
        _, first, count = np.unique(self.row, return_index=True, return_counts=True)
        return first + np.minimum(np.arange(count.max())[:, None], count - 1)
