"""The day-ahead stage under one tariff: plans alone and together, and the bargain that shares the difference."""

from dataclasses import dataclass, replace

import numpy as np

from markets.admm import Record
from markets.flexibility_trading.distributed import negotiate_trades
from markets.flexibility_trading.operation import Operation, operate
from markets.flexibility_trading.scenario import Scenario
from markets.market import Method
from markets.settlement import Alliance, Bargainer, Split, bargain_over_prices, contribution_factors
from markets.trades import Trades

ASYMMETRIC, SYMMETRIC = "general-nash", "symmetric-nash"


@dataclass(frozen=True, eq=False)
class DayAhead:
    """`alone` has the same tariff, leases and envelopes as `together`, and no trades. `records` are of ADMM."""

    alone: Operation
    together: Operation
    alliance: Alliance
    splits: dict[str, Split]
    records: tuple[Record, ...]

    @property
    def trade_payment(self) -> np.ndarray:
        """For each site. The storage takes no part."""
        return np.pad(self.splits[ASYMMETRIC].payment, (0, len(self.alone.cost) - len(self.alliance)))

    @property
    def trades(self) -> Trades:
        prices = self.splits[ASYMMETRIC].price_per_mwh
        assert prices is not None
        return replace(self.together.trades, price_per_mwh=prices)


def clear_day_ahead(scenario: Scenario, method: Method) -> DayAhead:
    together = alone = operate(replace(scenario, trading=False), method.solver)
    bargainer, record = None, None
    if method.solve == "distributed":
        together, record = negotiate_trades(scenario, alone, method)
        bargainer = Bargainer(scenario.terms.negotiation, method.progress)
    elif scenario.partners.any():
        together = operate(scenario, method.solver)
    alliance = _alliance(alone, together)
    if alliance.gain.sum() <= alliance.rounding:
        together, alliance = alone, _alliance(alone, alone)
    splits = {
        ASYMMETRIC: bargain_over_prices(alliance, bargaining_factors(alliance), bargainer),
        SYMMETRIC: bargain_over_prices(alliance, alliance.trading * 1.0),
    }
    records = tuple(each for each in (record, splits[ASYMMETRIC].record) if each is not None)
    return DayAhead(alone, together, alliance, splits, records)


def bargaining_factors(alliance: Alliance) -> np.ndarray:
    return contribution_factors(alliance.sold_mwh, alliance.bought_mwh)


def _alliance(alone: Operation, together: Operation) -> Alliance:
    terms = alone.scenario.terms
    members = terms.is_microgrid
    return Alliance(
        alone.cost[members], together.cost[members], together.trades, alone.scenario.tariff, terms.step_hours
    )
