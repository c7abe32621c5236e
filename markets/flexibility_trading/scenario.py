"""What is settled before the sites plan their day."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from markets.connected import ROUNDING
from markets.flexibility_trading.exchange import LimitedTariff
from markets.flexibility_trading.lease import Lease
from markets.flexibility_trading.sites import Sites
from markets.flexibility_trading.terms import Fees, Terms
from netsim.models import Box

# As a share of the tariff. Where the fees are lower, trades are chosen as if they were this high, which rules out
# trades in circles and trades that gain nothing.
LEAST_FEE = 1e-3


@dataclass(frozen=True, eq=False)
class Scenario:
    """Without `leases`, the shared storage stays idle. Without `limits`, the network is ignored."""

    terms: Terms
    tariff: LimitedTariff
    limits: Box | None
    leases: Sequence[Lease] = ()
    trading: bool = False

    @cached_property
    def sites(self) -> Sites:
        return self.terms.sites if self.leases else self.terms.sites.with_batteries_at(self.terms.is_microgrid)

    @property
    def partners(self) -> np.ndarray:
        return self.terms.partners & self.trading

    @cached_property
    def deposit_mw(self) -> np.ndarray:
        """Intervals by sites: what each sends through the feeder under a lease. The storage takes it all."""
        if not self.leases:
            return np.zeros(self.terms.network.shape)
        charge_mw = np.column_stack([lease.charge_mw for lease in self.leases])
        return np.column_stack([charge_mw, -charge_mw.sum(axis=1)])

    @property
    def rent(self) -> np.ndarray:
        """What each site pays. The storage receives it all."""
        rents = [lease.rent for lease in self.leases]
        return np.array([*rents, -sum(rents)]) if rents else np.zeros(len(self.terms.site_names))

    def fee_objective(self, traded: cp.Expression) -> cp.Expression:
        """Both sides' fees in money, for trades in units of a typical site."""
        terms, least = self.terms, LEAST_FEE * self.terms.tariff.typical_per_mwh
        unit = terms.power_unit_mw
        fees = Fees(max(terms.fees.per_mwh, least), max(terms.fees.quadratic, least / unit))
        per_hour = fees.per_mwh * unit * cp.sum(cp.abs(traded)) + fees.quadratic * unit**2 * cp.sum_squares(traded)
        return terms.step_hours * per_hour

    def no_trade_when_inverted(self, traded: cp.Expression) -> list[cp.Constraint]:
        """`traded` has a row for each interval."""
        return [traded[self.tariff.inverted] == 0] if self.tariff.inverted.any() else []

    def within_limits(
        self, injection_mw: cp.Expression, sites: list[int] | slice = slice(None), breach: cp.Expression = ROUNDING
    ) -> list[cp.Constraint]:
        if self.limits is None:
            return []
        low, high = self.limits.low_mw[:, sites], self.limits.high_mw[:, sites]
        reach = self.sites.most_import_mw[:, sites], self.sites.most_generation_mw[:, sites]
        return self.terms.hold_within(injection_mw, low, high, *reach, breach)
