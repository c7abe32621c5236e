"""All that decides an operating point besides the participants' power."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Conditions:
    """For each point: the factor on the feeder's own loads, the row of its profiles, and a position per tap changer."""

    load_scale: np.ndarray
    row: np.ndarray
    taps: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Conditions"]) -> "Conditions":
        return cls(*(np.concatenate(values) for values in zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.load_scale)

    def __getitem__(self, points: Any) -> "Conditions":
        return Conditions(self.load_scale[points], self.row[points], self.taps[points])

    def scaled(self, load_factor: np.ndarray | float) -> "Conditions":
        return Conditions(self.load_scale * load_factor, self.row, self.taps)

    def tapped(self, taps: np.ndarray) -> "Conditions":
        return Conditions(self.load_scale, self.row, taps)
