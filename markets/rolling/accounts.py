"""From the intervals that were carried out to figures, bills and tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from markets.bills import bill_figures
from markets.dispatch.market import Dispatch
from markets.envelope_trading.revenue import LOSERS_FIRST, refunds
from markets.outcome import Outcome
from markets.own.checks import slack_mw
from markets.rolling.horizon import Horizon
from markets.rolling.windows import Rollable
from markets.trades import Trades
from netsim.schedule import BACKGROUND, Schedule, long_table


def outcome_of(horizon: Horizon, regime: str) -> Outcome:
    """Trades and prices stand as they were cleared. What the meters show beyond them is billed at the actual tariff."""
    market, columns, trades = horizon.actual, horizon.columns, _trades(horizon)
    network, hours, p_mw = market.network, market.step_hours, columns["p_mw"]
    untraded_mw, price = p_mw - trades.net_sales(network.shape), columns["price_per_mwh"]
    if isinstance(market, Dispatch):
        items = {"own_cost": _own_costs(market, horizon), "energy_payment": -hours * (price * p_mw).sum(axis=0)}
        cost = float(items["own_cost"].sum()) + _supply_cost(market, p_mw + 1j * columns["q_mvar"])
    else:
        per_hour = np.where(np.isnan(price), market.tariff.cost_per_hour(untraded_mw), -price * untraded_mw)
        items = {
            "grid_cost": hours * per_hour.sum(axis=0),
            "trade_payment": -hours * trades.net_sales(network.shape, trades.price_per_mwh).sum(axis=0),
            "envelope_payment": columns["envelope_payment"].sum(axis=0),
        }
        cost, paid = float(items["grid_cost"].sum()), items["envelope_payment"]
        items["envelope_refund"] = -refunds(market.revenue, paid, market.connections.exports.size_mw, 0 * paid)
    items["cost_after"] = np.sum(list(items.values()), axis=0)
    bills = network.sites.to_frame(index=False).assign(**{name: values + 0.0 for name, values in items.items()})
    slack = slack_mw(market.participants)
    outside = (p_mw > columns["export_limit_mw"] + slack) | (p_mw < -columns["import_limit_mw"] - slack)
    figures = {
        **bill_figures(bills[bills.participant != BACKGROUND]),
        "cost": cost,
        "curtailed_mwh": hours * float(columns["curtailed_mw"].sum()),
        "deviation_mwh": hours * float(abs(p_mw - columns["planned_mw"]).sum()),
    }
    tables = {"settlement": bills, "devices": _long(horizon, _devices(horizon))}
    if not isinstance(market, Dispatch):
        figures["traded_mwh"] = hours * float(np.maximum(trades.net_sales(network.shape), 0).sum())
        tables["trades"] = trades.to_table(network)
    if np.isfinite(columns["export_limit_mw"]).all():
        figures["envelope_breaches"] = int(outside.sum())
        tables["envelopes"] = _long(horizon, {name: columns[name] for name in ("import_limit_mw", "export_limit_mw")})
    schedule = Schedule(network.table(p_mw), network.table(columns["q_mvar"]))
    return Outcome(regime, schedule, figures, tables=tables, notes=tuple(_notes(horizon, outside, slack)))


def _trades(horizon: Horizon) -> Trades:
    seller, buyer, p_mw, price = np.vstack(horizon.trades).T
    interval = np.arange(horizon.done).repeat([len(rows) for rows in horizon.trades])
    return Trades(interval, seller.astype(int), buyer.astype(int), p_mw, price)


def _own_costs(market: Dispatch, horizon: Horizon) -> np.ndarray:
    units, loads = market.fleet.generators, market.fleet.flexible
    output_mw, elastic_mw = horizon.columns["generator_mw"], horizon.columns["elastic_mw"]
    running = np.isin(np.arange(len(market.fleet)), market.fleet.generator_sites) * units.running_cost_per_hour
    generating = (units.cost_quadratic * output_mw + units.cost_per_mwh) * output_mw + running
    going_without = (loads.disutility_quadratic * elastic_mw + loads.disutility_linear) * elastic_mw
    return np.asarray(market.step_hours * (generating + going_without).sum(axis=0))


def _supply_cost(market: Dispatch, power_mva: np.ndarray) -> float:
    """With the losses where the market's model has them, as in its own cost."""
    network, grid = market.network, market.grid
    supply_mw = network.flow(network.intervals, power_mva, "ac" if network.model == "socp" else None).supply_mva.real
    price = np.where(supply_mw > 0, grid.buy_per_mwh, grid.sell_per_mwh) + grid.cost_quadratic * supply_mw
    return market.step_hours * float((price * supply_mw).sum())


def _devices(horizon: Horizon) -> dict[str, np.ndarray]:
    sites, columns = horizon.actual.participants, horizon.columns
    further = ("elastic_mw", "generator_mw", "price_per_mwh") if isinstance(horizon.actual, Dispatch) else ()
    return {
        "planned_mw": columns["planned_mw"],
        "demand_mw": sites.demand_mw,
        "renewable_mw": sites.renewables.available_mw - columns["curtailed_mw"],
        "curtailed_mw": columns["curtailed_mw"],
        "charge_mw": np.maximum(-columns["battery_mw"], 0),
        "discharge_mw": np.maximum(columns["battery_mw"], 0),
        "stored_mwh": columns["stored_mwh"],
        **{name: columns[name] for name in further},
    }


def _long(horizon: Horizon, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    return long_table(**{name: horizon.actual.network.table(values) for name, values in columns.items()})


def _tariff(market: Rollable) -> np.ndarray:
    prices = market.grid if isinstance(market, Dispatch) else market.tariff
    return np.array([prices.buy_per_mwh, prices.sell_per_mwh])


def _notes(horizon: Horizon, outside: np.ndarray, slack: np.ndarray) -> Iterator[str]:
    market, columns = horizon.actual, horizon.columns
    batteries, planned_mw = market.participants.batteries, columns["planned_mw"]
    if outside.any():
        interval, site = np.argwhere(outside)[0]
        yield (
            f"Power that no device could hold back left an envelope {outside.sum():,} times, first that of "
            f"{market.site_names[site]} at {market.network.timeline.label(int(interval))}. It was replayed as it was."
        )
    if ((planned_mw > columns["export_limit_mw"] + slack) | (planned_mw < -columns["import_limit_mw"] - slack)).any():
        yield "The mechanism planned outside its envelopes. The sites were held to them, as far as their devices allow."
    if (abs(change_mwh := columns["stored_mwh"][-1] - batteries.end_share * batteries.energy_mwh) > slack).any():
        yield f"The batteries end with {change_mwh.sum():+.4g} MWh against their start. No cost counts that."
    if np.isfinite(columns["price_per_mwh"]).any() and (_tariff(horizon.forecast) != _tariff(market)).any():
        yield "The bills are at the prices that were cleared on the forecast tariff, so they miss the actual one."
    if not isinstance(market, Dispatch) and market.revenue == LOSERS_FIRST:
        yield "No static limit was simulated to find the losers against, so the revenue was returned in equal shares."
    if isinstance(market, Dispatch) and market.network.uncertainty is not None:
        yield "The reserves were held but not called: the grid made up every error."
