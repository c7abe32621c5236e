"""The prices at which the wider grid buys and sells."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Tariff:
    """A value per interval. Participants buy at `buy_per_mwh`, which is never below `sell_per_mwh`."""

    buy_per_mwh: np.ndarray
    sell_per_mwh: np.ndarray

    @property
    def typical_per_mwh(self) -> float:
        """The size of the prices, for scaling."""
        return float(np.maximum(abs(self.buy_per_mwh), abs(self.sell_per_mwh)).mean()) or 1.0

    def cost_per_hour(self, sold_mw: np.ndarray) -> np.ndarray:
        """Of an interval-by-participant table of net sales to the grid."""
        return -sold_mw * np.where(sold_mw > 0, self.sell_per_mwh[:, None], self.buy_per_mwh[:, None])
