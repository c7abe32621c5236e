"""From both stages to one outcome."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from markets.bills import bill_figures, bill_table
from markets.flexibility_trading import tables as tabulate
from markets.flexibility_trading.day_ahead import ASYMMETRIC, DayAhead, clear_day_ahead
from markets.flexibility_trading.exchange import LimitedTariff
from markets.flexibility_trading.intraday import answer_calls
from markets.flexibility_trading.operation import PROHIBITIVE, Operation, operate
from markets.flexibility_trading.scenario import Scenario
from markets.market import Method
from markets.outcome import Outcome
from markets.settlement import method_table
from markets.trades import Trades
from netsim.envelopes import Envelopes
from netsim.schedule import Schedule
from netsim.solvers import Solver


def clear_both_stages(regime: str, scenario: Scenario, method: Method) -> Outcome:
    method.progress(f"{regime}: the day-ahead stage")
    terms, network, limits = scenario.terms, scenario.terms.network, scenario.limits
    day = clear_day_ahead(scenario, method)
    operation, figures, notes = day.together, _figures(day), day.together.notes + _bargaining_notes(day)
    tables = {
        "trades": day.trades.to_table(network),
        "settlement": bill_table(network, day.alone.cost, **operation.costs, trade_payment=day.trade_payment),
        "devices": tabulate.device_table(operation),
        "tariff": tabulate.tariff_table(scenario),
    }
    if scenario.trading:
        grid_only = (
            operate(replace(scenario, leases=(), trading=False), method.solver) if scenario.leases else day.alone
        )
        scenarios = {"grid_only": grid_only, "shared_storage": day.alone, "shared_storage_and_trading": operation}
        if not scenario.leases:
            scenarios = {"grid_only": grid_only, "trading": operation}
        tables |= tabulate.scenario_tables(scenarios, day.trade_payment)
        tables["bargaining"] = tabulate.bargaining_table(day)
        tables["settlement_methods"] = method_table(terms.site_names[: terms.microgrids], day.alliance, day.splits)
        notes += _lease_notes(day, grid_only)
    if scenario.leases:
        tables["leases"] = tabulate.lease_table(scenario)
        figures["storage_profit"] = -float(operation.cost[-1])
        figures["storage_arbitrage_gain"] = _passive_storage_cost(scenario, method.solver) - float(operation.cost[-1])
    if day.records:
        tables["convergence"] = pd.concat([record.history for record in day.records], ignore_index=True)
    intraday = None if terms.requests is None else answer_calls(operation, terms.requests, method)
    if intraday is not None:
        figures, tables, notes = figures | intraday.figures, tables | intraday.tables, notes + intraday.notes
    for_calls = 0.0 if intraday is None else float((intraday.cost + intraday.payment).sum())
    notes += day.trades.notes_on_separate_feeders(network) + _notes_on_distant_leases(scenario)
    return Outcome(
        regime,
        Schedule.at_unity_power_factor(network.table(operation.injection_mw)),
        bill_figures(tables["settlement"], for_calls) | figures,
        None if limits is None else Envelopes(network.table(-limits.low_mw), network.table(limits.high_mw)),
        tables | {"accounts": tabulate.account_table(day, intraday)},
        notes=notes,
        stages={} if intraday is None else {"intraday": intraday.schedule},
    )


def _figures(day: DayAhead) -> dict[str, Any]:
    operation = day.together
    figures: dict[str, Any] = {
        "cost": float(operation.cost.sum()),
        "objective": float(operation.cost.sum()),
        "operator_profit": operation.operator_profit,
        "curtailed_mwh": operation.scenario.terms.step_hours * float(operation.curtailed_mw.sum()),
        "traded_mwh": float(day.alliance.energy_mwh.sum()),
    }
    if day.records:
        figures |= {key: sum(record.figures[key] for record in day.records) for key in ("iterations", "messages")}
    return figures


def _passive_storage_cost(scenario: Scenario, solver: Solver) -> float:
    """At the real tariff, had the storage paid it no heed and only served the leases."""
    dear = np.full_like(scenario.tariff.buy_per_mwh, PROHIBITIVE * scenario.terms.tariff.typical_per_mwh)
    passive = operate(replace(scenario, tariff=LimitedTariff(dear, 0 * dear), trading=False), solver)
    return float(replace(passive, scenario=scenario).cost[-1])


def _bargaining_notes(day: DayAhead) -> tuple[str, ...]:
    return tuple(f"In the bargaining, {note}." for note in day.splits[ASYMMETRIC].notes)


def _notes_on_distant_leases(scenario: Scenario) -> tuple[str, ...]:
    network = scenario.terms.network
    interval, site = np.nonzero(scenario.deposit_mw[:, :-1])
    storage = np.full_like(site, len(network.sites) - 1)
    moved = Trades(interval, site, storage, abs(scenario.deposit_mw[interval, site]), np.zeros(len(site)))
    return moved.notes_on_separate_feeders(network, "moved under leases")


def _lease_notes(day: DayAhead, grid_only: Operation) -> tuple[str, ...]:
    loss = day.together.cost + day.trade_payment - grid_only.cost
    losers = [
        f"{name} ({amount:.4g})"
        for name, amount in zip(grid_only.scenario.terms.site_names, loss, strict=True)
        if amount > 10 * day.alliance.rounding
    ]
    if not losers or not day.alone.scenario.leases:
        return ()
    return (
        f"Worse off than with no shared storage and no trading: {', '.join(losers[:10])}. Leases are chosen for a "
        "smooth net load, not for profit; change storage.smoothing_weight or the lease prices.",
    )
