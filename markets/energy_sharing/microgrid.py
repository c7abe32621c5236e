"""The users of a microgrid, and its link to the wider grid."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from markets.connected import Connected
from markets.devices.flexible_load import FlexibleLoads
from markets.tariff import Tariff
from netsim.models import Box
from netsim.regions.limit_rows import Coupling, fed_sites, idle_flow


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Intervals by users. A price is what the user pays for net demand, and is paid for a surplus."""

    demand_mw: np.ndarray
    price_per_mwh: np.ndarray
    figures: dict[str, Any] = field(default_factory=dict)
    claimed: dict[str, float] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Microgrid(Connected):
    """Powers are intervals by users. In an interval whose `exchange_limit_mw` is zero, the microgrid stands alone."""

    fixed_mw: np.ndarray
    renewable_mw: np.ndarray
    loads: FlexibleLoads
    exchange_limit_mw: np.ndarray
    tariff: Tariff

    @cached_property
    def spare_mw(self) -> np.ndarray:
        """What each user has left for its elastic demand and for sharing."""
        return self.renewable_mw - self.fixed_mw

    @property
    def stands_alone(self) -> np.ndarray:
        return self.exchange_limit_mw == 0

    @cached_property
    def price_unit_per_mwh(self) -> float:
        """The size of a user's marginal disutility, or of the tariff."""
        marginal = 2 * self.loads.disutility_quadratic * self.loads.max_mw.max(axis=0) + abs(
            self.loads.disutility_linear
        )
        prices = np.r_[marginal, abs(self.tariff.buy_per_mwh).mean()]
        return float(np.median(prices[prices > 0])) if prices.any() else 1.0

    @cached_property
    def own_demand_mw(self) -> np.ndarray:
        """Intervals by the grid connections that feed a user: the feeder's own load less its own generation."""
        return idle_flow(self.network, self.network.intervals).supply_mw[:, fed_sites(self.network)[0]]

    def lossless_exchange_mw(self, injection_mw: Any) -> Any:
        """What is drawn from each of those connections."""
        return self.own_demand_mw - injection_mw @ fed_sites(self.network)[1].T

    def coupling(self, interval: int, limits: Box) -> Coupling:
        limit_mw = float(self.exchange_limit_mw[interval])
        return Coupling(self.network, interval, limit_mw, limits.low_mw[interval], limits.high_mw[interval])
