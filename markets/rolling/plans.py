"""A market over a window of its intervals, and what it clears there, in one form for every mechanism."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from markets.devices import Batteries, Demand, Renewables
from markets.devices.device import State
from markets.devices.storing_load import StoringLoads
from markets.dispatch.clearing import clear
from markets.dispatch.market import Dispatch
from markets.dispatch.problem import Regime
from markets.envelope_trading import EnvelopeTrading
from markets.envelope_trading.central import clear_near
from markets.envelope_trading.trading import Clearing, trade_within
from markets.market import Method
from markets.own.market import OwnMarket, Remarks
from markets.participant import Participants, SetPoints
from markets.tariff import Tariff
from markets.trades import Trades
from netsim.errors import ConvergenceError, InfeasibleError
from netsim.models import Box, Network
from netsim.timeline import Timeline

Rollable = EnvelopeTrading | Dispatch | OwnMarket
# Columns of the participants' table, which a function gets in one clearing in place of the case's.
Bids = Mapping[str, np.ndarray]
# What each column is where a mechanism has none. With no price, a site deals at the tariff.
BLANKS = {
    "p_mw": 0.0,
    "q_mvar": 0.0,
    "curtailed_mw": 0.0,
    "import_limit_mw": np.inf,
    "export_limit_mw": np.inf,
    "price_per_mwh": np.nan,
    "envelope_payment": 0.0,
    "commitment_price": 0.0,
    "wanted_mw": np.nan,
}


@dataclass(frozen=True, eq=False)
class WindowPlan:
    """Each of `columns` is a table of the window's intervals by sites. `set_points` has a table for each device."""

    columns: Mapping[str, np.ndarray]
    set_points: Sequence[np.ndarray]
    trades: Trades
    remarks: Remarks = field(default_factory=Remarks)

    @classmethod
    def of(cls, set_points: SetPoints, limits: Box | None, trades: Trades, **given: Any) -> "WindowPlan":
        given["curtailed_mw"] = set_points.columns()["curtailed_mw"]
        if limits is not None:
            given |= {"import_limit_mw": -limits.low_mw, "export_limit_mw": limits.high_mw}
        zero = np.zeros(set_points.participants.shape)
        columns = {name: zero + (blank if given.get(name) is None else given[name]) for name, blank in BLANKS.items()}
        return cls(columns, set_points.by_device, trades)

    def __len__(self) -> int:
        return len(self.columns["p_mw"])


@dataclass(frozen=True, eq=False)
class Span(Timeline):
    """Part of a timeline, whose last interval by itself would not show its length."""

    hours: float

    @property
    def step_hours(self) -> float:
        return self.hours


def window_of(market: Rollable, rows: slice, states: Sequence[State] | None = None, bids: Bids | None = None) -> Any:
    """Return the market over some of its intervals, with its devices in these states."""
    part = replace(
        market, network=_network_on(market.network, rows), participants=market.participants.window(rows, states)
    )
    if part.imbalance_per_mwh is not None:
        part = replace(part, imbalance_per_mwh=part.imbalance_per_mwh[rows])
    if bids is not None:
        assert isinstance(part, OwnMarket)
        part = replace(part, columns=part.columns.reindex(range(len(part.participants))).assign(**bids))
    if isinstance(part, Dispatch):
        grid = part.grid
        return replace(
            part, grid=replace(grid, buy_per_mwh=grid.buy_per_mwh[rows], sell_per_mwh=grid.sell_per_mwh[rows])
        )
    tariff = Tariff(part.tariff.buy_per_mwh[rows], part.tariff.sell_per_mwh[rows])
    return replace(part, tariff=tariff, loss_per_mwh=part.loss_per_mwh[rows])


def plan_within(market: Rollable, method: Method, limits: Box | None) -> WindowPlan:
    """With no `limits`, the market sees the network itself."""
    if isinstance(market, OwnMarket):
        decision = market.decide(method, limits)
        columns = {"p_mw": decision.schedule_mw, "q_mvar": decision.q_mvar, "price_per_mwh": decision.prices_per_mwh}
        return replace(WindowPlan.of(decision.set_points, limits, decision.trades, **columns), remarks=decision.remarks)
    if isinstance(market, Dispatch):
        network = market.network
        regime = Regime("rolling", hedged=network.uncertainty is not None, limits=limits)
        clearing = clear(market, regime, method)
        plan = clearing.problem.plan
        priced = _pricing_run(market, plan.set_points(), lambda settled: clear(settled, regime, method)) or clearing
        price = priced.optimum.demand_costs.total[:, network.physics.site_nodes] / market.step_hours
        columns = {"p_mw": plan.p_mw.value, "q_mvar": plan.total("q_mvar").value, "price_per_mwh": price}
        return WindowPlan.of(plan.set_points(), limits, Trades.none(), **columns)
    if limits is None:
        return _traded(_repriced(market, method, market.under_envelopes(method)))
    return _traded(trade_within(market, market.trading_partners, method.solver, limits))


def plan_of_offers(market: OwnMarket, method: Method, limits: Box, offered_mw: np.ndarray) -> WindowPlan:
    """Clear one interval whose sites have run their own devices. Each shows only a demand or an output, in full."""
    sites = market.participants
    offers = offered_mw[None]
    zero = np.zeros(len(sites))
    output = Renewables(np.maximum(offers, 0), np.maximum(sites.installed_mw, offered_mw))
    devices = (Demand(np.maximum(-offers, 0)), output, Batteries(zero, zero, zero + 1))
    room = Box(np.minimum(limits.low_mw, offers), np.maximum(limits.high_mw, offers), limits.q_mvar)
    return plan_within(replace(market, participants=Participants(devices, sites.shape, sites.step_hours)), method, room)


def tariff_of(market: Rollable, rows: slice) -> np.ndarray:
    """Return the prices at which the sites buy from the grid and sell to it, each as intervals by sites."""
    if isinstance(market, Dispatch):
        prices = np.array([market.grid.buy_per_mwh[rows], market.grid.sell_per_mwh[rows]])
        return prices[..., market.network.physics.site_area]
    prices = np.array([market.tariff.buy_per_mwh[rows], market.tariff.sell_per_mwh[rows]])
    return prices[..., None].repeat(len(market.participants), axis=2)


def plan_near(market: EnvelopeTrading, method: Method, export_mw: np.ndarray) -> WindowPlan | None:
    clearing = clear_near(market.with_margins(), method, export_mw)
    return None if clearing is None else _traded(_repriced(market, method, clearing))


def _pricing_run(market: Rollable, set_points: SetPoints, clear_again: Callable[[Any], Any]) -> Any:
    """If a load falls short, clear again with it asking for a little less than it got. Otherwise return None.

    The penalty on a shortfall is nobody's cost, so the prices are taken from this run, in which it does not bind.
    """
    sites = market.participants
    settled = [
        device.settling_for(p_mw, sites.step_hours)
        for device, p_mw in zip(sites.devices, set_points.by_device, strict=True)
        if isinstance(device, StoringLoads) and device.may_fall_short
    ]
    if any(np.any(device.forgone) for device in settled):
        with suppress(InfeasibleError, ConvergenceError):
            return clear_again(replace(market, participants=sites.with_devices(*settled)))
    return None


def _repriced(market: EnvelopeTrading, method: Method, clearing: Clearing) -> Clearing:
    priced = _pricing_run(market, clearing.operation.set_points, lambda settled: settled.under_envelopes(method))
    return replace(clearing, limit_costs=(priced or clearing).limit_costs)


def _traded(clearing: Clearing) -> WindowPlan:
    columns: dict[str, Any] = {"p_mw": clearing.operation.injection_mw, "envelope_payment": clearing.envelope_payment}
    columns |= {"commitment_price": clearing.commitment_price}
    return WindowPlan.of(clearing.operation.set_points, clearing.limits, clearing.trades, **columns)


def _network_on(network: Network, rows: slice) -> Network:
    return network.during(Span(network.timeline.times[rows], network.timeline.step_hours))
