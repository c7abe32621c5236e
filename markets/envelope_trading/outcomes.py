"""From a clearing to its figures, bills and tables."""

from dataclasses import fields

import numpy as np
import pandas as pd

from markets.bills import bill_figures, bill_table
from markets.envelope_trading.central import Clearing
from markets.envelope_trading.revenue import refunds
from markets.envelope_trading.terms import Terms
from markets.outcome import Outcome
from netsim.envelopes import Envelopes
from netsim.models import MarginalCosts
from netsim.models.losses import mean_ac_loss_mw
from netsim.schedule import Schedule, long_table


def grid_costs(terms: Terms, clearing: Clearing) -> np.ndarray:
    """What each prosumer pays at the tariff for all that it does not trade."""
    to_grid_mw = clearing.operation.injection_mw - clearing.trades.net_sales(terms.network.shape)
    return terms.step_hours * terms.tariff.cost_per_hour(to_grid_mw).sum(axis=0)


def outcome_of(
    terms: Terms, regime: str, clearing: Clearing, cost_alone: np.ndarray, static: Outcome | None = None
) -> Outcome:
    """`static` is the outcome under the static limit, against which losers may be made good."""
    network, hours, trades = terms.network, terms.step_hours, clearing.trades
    grid_cost, devices = grid_costs(terms, clearing), _device_table(terms, clearing)
    figures = {
        "cost": float(grid_cost.sum()),
        "objective": float(grid_cost.sum()),
        "curtailed_mwh": float(hours * devices.curtailed_mw.sum()),
        "traded_mwh": float(hours * np.maximum(trades.net_sales(network.shape), 0).sum()),
    }
    envelopes, envelope_payment, notes = None, np.zeros(len(network.sites)), clearing.notes
    if (limits := clearing.limits) is not None:
        loss_cost = hours * float(terms.loss_per_mwh @ mean_ac_loss_mw(network, limits, terms.loss_scenarios))
        figures |= {"expected_loss_cost": loss_cost, "objective": figures["cost"] + loss_cost}
        prices = {}
        if clearing.limit_costs is not None:
            export, imported = clearing.limit_costs
            envelope_payment = (export.total * limits.high_mw - imported.total * limits.low_mw).sum(axis=0)
            prices = _price_columns(terms, export, imported)
            notes += _notes_on_loss_price(terms)
        envelopes = Envelopes(network.table(-limits.low_mw), network.table(limits.high_mw), prices)
    trade_payment = -hours * trades.net_sales(network.shape, trades.price_per_mwh).sum(axis=0)
    items = {"grid_cost": grid_cost, "trade_payment": trade_payment, "envelope_payment": envelope_payment}
    bill = grid_cost + trade_payment + envelope_payment
    lost = 0 * bill if static is None else bill - static.tables["settlement"].cost_after.to_numpy()
    refund = refunds(terms.revenue, envelope_payment, terms.connections.exports.size_mw, lost)
    if clearing.limit_costs is not None:
        figures |= {"envelope_payments": float(envelope_payment.sum()), "envelope_refunds": float(refund.sum())}
    tables = {
        "trades": trades.to_table(network),
        "settlement": bill_table(network, cost_alone, **items, envelope_refund=-refund),
        "devices": devices,
    }
    figures = bill_figures(tables["settlement"]) | figures
    notes += trades.notes_on_separate_feeders(network)
    # An envelope so wide that it has no power flow has no loss cost either. The replay will say so.
    known = {name: value if np.isfinite(value) else None for name, value in figures.items()}
    schedule = Schedule.at_unity_power_factor(network.table(clearing.operation.injection_mw))
    return Outcome(
        regime, schedule, known | clearing.figures, envelopes, tables | clearing.tables, clearing.claimed, notes
    )


def _price_columns(terms: Terms, export: MarginalCosts, imported: MarginalCosts) -> dict[str, pd.DataFrame]:
    costs = {"price_per_mwh": export.total}
    costs |= {f"{part.name}_price_per_mwh": getattr(export, part.name) for part in fields(export)}
    costs["import_price_per_mwh"] = imported.total
    return {name: terms.network.table(cost / terms.step_hours) for name, cost in costs.items()}


def _device_table(terms: Terms, clearing: Clearing) -> pd.DataFrame:
    plan, prosumers = clearing.operation.plan, terms.prosumers
    output_mw = np.clip(plan.renewable.output_mw.value, 0, prosumers.renewables.available_mw)
    columns = {
        "demand_mw": prosumers.demand_mw,
        "renewable_mw": output_mw,
        "curtailed_mw": prosumers.renewables.available_mw - output_mw,
        "charge_mw": np.maximum(plan.battery.charge_mw.value, 0),
        "discharge_mw": np.maximum(plan.battery.discharge_mw.value, 0),
        "stored_mwh": np.clip(plan.battery.stored_mwh.value, 0, prosumers.batteries.energy_mwh),
    }
    return long_table(**{name: terms.network.table(values) for name, values in columns.items()})


def _notes_on_loss_price(terms: Terms) -> tuple[str, ...]:
    negative = np.count_nonzero(terms.loss_per_mwh < 0)
    if not negative:
        return ()
    return (
        f"The price of losses is negative in {negative} of {len(terms.loss_per_mwh)} intervals. The envelopes were "
        "chosen and priced as if it were zero there; the loss cost shown uses the real price.",
    )
