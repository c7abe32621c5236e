"""The data of an alliance of virtual power plants."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from markets.admm import Negotiation
from markets.connected import Connected
from markets.tariff import Tariff
from markets.vpp_bargaining.plants import Plants
from netsim.mixed_integer import Search


@dataclass(frozen=True)
class SettlementRules:
    """`method` writes the bills. Without `shapley_samples`, the number of plants decides whether to sample."""

    method: str
    price_limits: bool
    shapley_samples: int | None
    seed: int


@dataclass(frozen=True, eq=False)
class Terms(Connected):
    """`given_distance` is plants by plants, and no detour is shorter. Without it, distances come from the feeder."""

    plants: Plants
    tariff: Tariff
    fee_per_mwh_per_distance: float
    given_distance: np.ndarray | None
    rule: str
    settlement: SettlementRules
    search: Search
    negotiation: Negotiation

    @property
    def cost_unit(self) -> float:
        return self.tariff.typical_per_mwh * self.step_hours * self.power_unit_mw

    @cached_property
    def distance(self) -> np.ndarray:
        return self.network.physics.distance_ohm() if self.given_distance is None else self.given_distance

    @property
    def fee_per_mwh(self) -> np.ndarray:
        """Of a trade between each two plants, who pay half each."""
        return self.fee_per_mwh_per_distance * self.distance

    @cached_property
    def margin_per_mwh(self) -> np.ndarray:
        """Intervals by sellers by buyers: what a trade saves against both going to the grid, or zero."""
        spread = self.tariff.buy_per_mwh - self.tariff.sell_per_mwh
        return np.maximum(spread[:, None, None] - self.fee_per_mwh, 0) * ~np.eye(len(self.plants), dtype=bool)
