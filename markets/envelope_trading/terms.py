"""The data of an envelope market."""

from dataclasses import dataclass

import numpy as np

from markets.admm import Negotiation
from markets.connected import Connected
from markets.envelope_trading.prosumers import Prosumers
from markets.tariff import Tariff
from markets.trades import Partners


@dataclass(frozen=True, eq=False)
class Terms(Connected):
    """`partners` is a symmetric table of who may trade with whom, or None for everyone.

    With a `rule`, the envelopes come from that rule, and only the trades are left to the market.
    `revenue` is one of `REVENUE_RULES`. With `balanced_regime`, a comparison also clears on a balanced model.
    """

    prosumers: Prosumers
    tariff: Tariff
    loss_per_mwh: np.ndarray
    loss_scenarios: int
    partners: np.ndarray | None
    rule: str | None
    negotiation: Negotiation
    revenue: str
    balanced_regime: bool = False

    @property
    def cost_unit_per_mw(self) -> float:
        return self.tariff.typical_per_mwh * self.step_hours

    @property
    def trading_partners(self) -> Partners:
        return Partners.everyone(len(self.network.sites)) if self.partners is None else Partners(self.partners)

    @property
    def optimised_loss_per_mwh(self) -> np.ndarray:
        """A negative price would reward the operator for issuing limits that nobody uses, only to waste energy."""
        return np.maximum(self.loss_per_mwh, 0)

    @property
    def import_request_mw(self) -> np.ndarray:
        return np.clip(
            self.prosumers.most_import_mw, self.connections.imports.floor_mw, self.connections.imports.cap_mw
        )
