"""The data of an alliance of virtual power plants, and the trades between them.

Everyone has the same tariff, and no detour has a lower fee. So reselling never pays where a trade is possible,
and the optimiser needs no binaries to forbid it. The final trades go only from a surplus to a deficit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from markets.admm import Negotiation
from markets.connected import Connected
from markets.fees import TradeFees, match_with_fees
from markets.tariff import Tariff
from markets.trades import Partners, Trades
from netsim.mixed_integer import Search
from netsim.solvers import Solver


@dataclass(frozen=True)
class SettlementRules:
    """`method` writes the bills. Without `shapley_samples`, the number of plants decides whether to sample."""

    method: str
    price_limits: bool
    shapley_samples: int | None
    seed: int


@dataclass(frozen=True, eq=False)
class Terms(Connected):
    """Each participant is a plant, which runs at unity power factor and trades at most its `trade_limit_mw`."""

    trade_limit_mw: np.ndarray
    tariff: Tariff
    fees: TradeFees
    rule: str
    settlement: SettlementRules
    search: Search
    negotiation: Negotiation

    @property
    def cost_unit(self) -> float:
        return self.tariff.typical_per_mwh * self.step_hours * self.power_unit_mw

    @cached_property
    def fee_per_mwh(self) -> np.ndarray:
        """The fee on a trade between each two plants, who pay half each."""
        return self.fees.between(self.network)

    @cached_property
    def margin_per_mwh(self) -> np.ndarray:
        """What a trade saves against both going to the grid, or zero, as intervals by sellers by buyers."""
        spread = self.tariff.spread_per_mwh
        return np.maximum(spread[:, None, None] - self.fee_per_mwh, 0) * ~np.eye(len(self.participants), dtype=bool)


def match(terms: Terms, position_mw: np.ndarray, price_per_mwh: np.ndarray, solver: Solver) -> Trades:
    """Find the trades that save most within the plants' limits. `price_per_mwh` is intervals by sellers by buyers."""
    position_mw = np.clip(position_mw, -terms.trade_limit_mw, terms.trade_limit_mw)
    everyone = Partners.everyone(len(terms.participants))
    return match_with_fees(
        position_mw, terms.power_unit_mw, terms.tariff, terms.fee_per_mwh, everyone, price_per_mwh, solver
    )
