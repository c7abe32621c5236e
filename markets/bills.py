"""What the participants pay for energy, and whether that covers what their energy costs.

The *budget's balance* is all that they pay, less all that they are paid, less what the wider grid charges for their
power. What they spend on their own devices is no part of it. Below zero it is a deficit, which somebody must fund.
"""

from dataclasses import dataclass

import numpy as np

from markets.participant import Participants
from markets.tariff import Tariff
from markets.trades import Trades

# As a share of the money that changes hands. A smaller balance is the solvers' rounding.
ROUNDING = 1e-5


@dataclass(frozen=True, eq=False)
class EnergyBills:
    """What each site pays the grid, the others and the operator. `network_fee` is None where no trade has a fee."""

    grid_cost: np.ndarray
    trade_payment: np.ndarray
    network_fee: np.ndarray | None
    traded_mwh: float

    @property
    def payments(self) -> dict[str, np.ndarray]:
        """The items of a bill that stay inside the market."""
        fees = {} if self.network_fee is None else {"network_fee": self.network_fee}
        return {"trade_payment": self.trade_payment} | fees

    @property
    def figures(self) -> dict[str, float]:
        fees = {} if self.network_fee is None else {"network_fees": float(self.network_fee.sum())}
        return {"traded_mwh": self.traded_mwh} | fees


def energy_bills(
    sites: Participants,
    tariff: Tariff,
    injection_mw: np.ndarray,
    trades: Trades,
    fee_per_mwh: np.ndarray,
    price_per_mwh: np.ndarray | None = None,
) -> EnergyBills:
    """Bill the trades, and the rest at `price_per_mwh`, or at the tariff where that is missing.

    Prices of a market's own stand for a pool: its sellers serve its buyers in proportion, and only what is left meets
    the grid. So a rule has the same bills as if it had listed those trades. `fee_per_mwh` is sites by sites.
    """
    hours = sites.step_hours
    untraded_mw = injection_mw - trades.net_sales(sites.shape)
    paid = at_grid = tariff.cost_per_hour(untraded_mw)
    sold_mw, bought_mw = np.zeros((2, *sites.shape))
    if price_per_mwh is not None:
        paid = np.where(np.isnan(price_per_mwh), at_grid, -price_per_mwh * untraded_mw)
        repriced = abs(paid - at_grid).sum(axis=1) > ROUNDING * abs(at_grid).sum(axis=1)
        sold_mw, bought_mw = _pooled_mw(untraded_mw * (repriced & ~tariff.inverted)[:, None])
        at_grid = tariff.cost_per_hour(untraded_mw - sold_mw + bought_mw)
    fees = trades.fees(sites)
    if (pooled_mw := sold_mw.sum(axis=1, keepdims=True)).any():
        with_others = sold_mw * (bought_mw @ fee_per_mwh) + bought_mw * (sold_mw @ fee_per_mwh)
        fees = fees + hours * (with_others / np.where(pooled_mw > 0, pooled_mw, 1)).sum(axis=0) / 2
    return EnergyBills(
        grid_cost=hours * at_grid.sum(axis=0),
        trade_payment=trades.payments(sites) + hours * (paid - at_grid).sum(axis=0),
        network_fee=fees if fee_per_mwh.any() or fees.any() else None,
        traded_mwh=trades.traded_mwh(sites) + hours * float(pooled_mw.sum()),
    )


def _pooled_mw(position_mw: np.ndarray) -> list[np.ndarray]:
    """Return what each site sells and what it buys, if the side with more shares the other in proportion."""
    sides = [np.maximum(position_mw, 0), np.maximum(-position_mw, 0)]
    totals = [side.sum(axis=1, keepdims=True) for side in sides]
    volume_mw = np.minimum(totals[0], totals[1])
    return [side * volume_mw / np.where(total > 0, total, 1) for side, total in zip(sides, totals, strict=True)]


def net_bill(tariff: Tariff, injection_mw: np.ndarray, step_hours: float) -> float:
    """Return the tariff's bill for all sites behind one meter, or for each by itself where that is the cheaper."""
    together = tariff.cost_per_hour(injection_mw.sum(axis=1, keepdims=True)).sum(axis=1)
    return step_hours * float(np.minimum(together, tariff.cost_per_hour(injection_mw).sum(axis=1)).sum())


def budget_balance(payments: list[np.ndarray], grid_bill: float) -> float | None:
    """`payments` are items of the participants' bills. There is no balance where the grid's bill is unknown."""
    balance = float(np.sum(payments)) - grid_bill
    if not np.isfinite(balance):
        return None
    return balance if abs(balance) > ROUNDING * (float(np.abs(payments).sum()) + abs(grid_bill)) else 0.0
