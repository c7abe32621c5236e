"""Complex quantities over a box, each as a plane with bounds on how far it and its derivatives stray from that."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Expansion:
    """At any t of the box, whose coordinates run from -1 to 1, a quantity is within `rest` of `centre + slope @ t`.

    Its derivative by each coordinate is within `wobble` of that `slope`. Both are quantities by coordinates.
    """

    centre: np.ndarray
    slope: np.ndarray
    rest: np.ndarray
    wobble: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Expansion":
        return Expansion(self.centre[rows], self.slope[rows], self.rest[rows], self.wobble[rows])

    def __setitem__(self, rows: np.ndarray, other: "Expansion") -> None:
        self.centre[rows], self.slope[rows] = other.centre, other.slope
        self.rest[rows], self.wobble[rows] = other.rest, other.wobble

    @cached_property
    def swing(self) -> np.ndarray:
        """The furthest that each gets from its centre."""
        return np.abs(self.slope).sum(axis=1) + self.rest

    @property
    def steepest(self) -> np.ndarray:
        return np.abs(self.slope) + self.wobble

    def conjugate(self) -> "Expansion":
        return Expansion(self.centre.conj(), self.slope.conj(), self.rest, self.wobble)

    def times(self, other: "Expansion") -> "Expansion":
        size, other_size = np.abs(self.centre), np.abs(other.centre)
        rest = size * other.rest + other_size * self.rest + self.swing * other.swing
        wobble = size[:, None] * other.wobble + other_size[:, None] * self.wobble
        wobble += self.swing[:, None] * other.steepest + other.swing[:, None] * self.steepest
        slope = self.centre[:, None] * other.slope + other.centre[:, None] * self.slope
        return Expansion(self.centre * other.centre, slope, rest, wobble)

    def reciprocal(self) -> "Expansion":
        """Its bounds are NaN for a quantity that may reach zero."""
        size = np.abs(self.centre)
        least = np.where(size > self.swing, size - self.swing, np.nan)
        rest = (self.rest + self.swing**2 / least) / size**2
        wobble = self.steepest / least[:, None] ** 2 - np.abs(self.slope) / size[:, None] ** 2
        return Expansion(1 / self.centre, -self.slope / self.centre[:, None] ** 2, rest, wobble)
