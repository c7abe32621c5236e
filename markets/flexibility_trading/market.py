"""The flexibility market, the regimes that it is compared with, and its figures, tables and accounts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from markets.bills import budget_balance
from markets.flexibility_trading.day_ahead import ASYMMETRIC, DayAhead, bargaining_factors, clear_day_ahead
from markets.flexibility_trading.intraday import Intraday, answer_calls
from markets.flexibility_trading.lease import choose_leases
from markets.flexibility_trading.operation import PROHIBITIVE, Operation, Scenario, operate
from markets.flexibility_trading.tariff_search import search_tariff
from markets.flexibility_trading.terms import LimitedTariff, Terms
from markets.market import Market, Method
from markets.outcome import Outcome, bill_figures, bill_table, schedule_of, site_table, with_cost_alone
from markets.settlement import method_table
from markets.trades import Trades
from netsim.allocation import Allocation
from netsim.envelopes import Envelopes
from netsim.solvers import Solver


@dataclass(frozen=True, eq=False)
class FlexibilityTrading(Terms, Market):
    def clear(self, method: Method) -> Outcome:
        return self._under_envelopes(method)[1]

    def compare(self, method: Method) -> list[Outcome]:
        """All regimes face the tariff that was set under envelopes. The two baselines are always solved centrally."""
        scenario, envelopes = self._under_envelopes(method)
        central = replace(method, solve="central")
        return [
            clear_both_stages("grid_only", Scenario(self, scenario.tariff, None), central),
            clear_both_stages("unconstrained", replace(scenario, limits=None), central),
            envelopes,
        ]

    def _under_envelopes(self, method: Method) -> tuple[Scenario, Outcome]:
        return self.under_rule(self.rule, method.solver, partial(self._within, method))

    def _within(self, method: Method, allocation: Allocation) -> tuple[Scenario, Outcome]:
        scenario = Scenario(self, self.tariff, allocation.box, choose_leases(self, method.solver), trading=True)
        if self.search is None:
            return scenario, clear_both_stages("envelopes", scenario, method).within(allocation)
        searched = search_tariff(scenario, self.search, method)
        scenario = replace(scenario, tariff=searched.tariff)
        outcome = clear_both_stages("envelopes", scenario, method).within(allocation)
        figures = {**outcome.figures, "flat_tariff_profit": searched.flat_profit}
        return scenario, replace(outcome, figures=figures, tables={**outcome.tables, "tariff_search": searched.history})


def clear_both_stages(regime: str, scenario: Scenario, method: Method) -> Outcome:
    method.progress(f"{regime}: the day-ahead stage")
    terms = scenario.terms
    network = scenario.terms.network
    limits = scenario.limits
    day = clear_day_ahead(scenario, method)
    operation = day.together
    figures = _figures(day)
    notes = day.together.notes + tuple(f"In the bargaining, {note}." for note in day.splits[ASYMMETRIC].notes)
    bills = bill_table(network, day.alone.cost, **operation.costs, trade_payment=day.trade_payment)
    tables = {
        "trades": day.trades.to_table(network),
        "settlement": with_cost_alone(bills, day.alone.cost),
        "devices": _device_table(operation),
        "tariff": _tariff_table(scenario),
    }
    if scenario.trading:
        scenarios = {"grid_only": day.alone, "trading": operation}
        if scenario.leases:
            grid_only = operate(replace(scenario, leases=(), trading=False), method.solver)
            scenarios = {"grid_only": grid_only, "shared_storage": day.alone, "shared_storage_and_trading": operation}
            notes += _lease_notes(day, grid_only)
        tables |= _scenario_tables(scenarios, day.trade_payment)
        tables["bargaining"] = _bargaining_table(day)
        tables["settlement_methods"] = method_table(terms.site_names[: terms.microgrids], day.alliance, day.splits)
    if scenario.leases:
        tables["leases"] = _lease_table(scenario)
        figures["storage_profit"] = -float(operation.cost[-1])
        figures["storage_arbitrage_gain"] = _passive_storage_cost(scenario, method.solver) - float(operation.cost[-1])
    if day.records:
        tables["convergence"] = pd.concat([record.history for record in day.records], ignore_index=True)
    intraday = None if terms.requests is None else answer_calls(operation, terms.requests, method)
    if intraday is not None:
        figures |= intraday.figures
        tables |= intraday.tables
        notes += intraday.notes
    for_calls = 0.0 if intraday is None else float((intraday.cost + intraday.payment).sum())
    notes += day.trades.notes_on_separate_feeders(network) + _notes_on_distant_leases(scenario)
    # The tariff is the operator's own here, and the operator pays the wholesale price.
    payments = [operation.costs["grid_cost"], operation.costs["transmission_fee"], day.trade_payment]
    balance = budget_balance(payments + ([] if intraday is None else [intraday.payment]), operation.wholesale_cost)
    return Outcome(
        regime,
        schedule_of(network, operation.injection_mw, operation.devices),
        bill_figures(bills, balance, for_calls) | figures,
        None if limits is None else Envelopes(network.table(-limits.low_mw), network.table(limits.high_mw)),
        tables | {"accounts": _account_table(day, intraday)},
        notes=notes,
        stages={} if intraday is None else {"intraday": intraday.schedule},
        set_points=operation.plan.set_points(),
    )


def _figures(day: DayAhead) -> dict[str, Any]:
    operation = day.together
    figures: dict[str, Any] = {
        "cost": float(operation.cost.sum()),
        "objective": float(operation.cost.sum()),
        "operator_profit": operation.operator_profit,
        "curtailed_mwh": operation.scenario.terms.step_hours * float(operation.devices["curtailed_mw"].sum()),
        "traded_mwh": float(day.alliance.energy_mwh.sum()),
    }
    if day.records:
        figures |= {key: sum(record.figures[key] for record in day.records) for key in ("iterations", "messages")}
    return figures


def _passive_storage_cost(scenario: Scenario, solver: Solver) -> float:
    """Return the storage's cost at the real tariff, had it paid that no heed and only served the leases."""
    dear = np.full_like(scenario.tariff.buy_per_mwh, PROHIBITIVE * scenario.terms.tariff.typical_per_mwh)
    passive = operate(replace(scenario, tariff=LimitedTariff(dear, 0 * dear), trading=False), solver)
    return float(replace(passive, scenario=scenario).cost[-1])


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
    if not losers:
        return ()
    return (
        f"Worse off than with no shared storage and no trading: {', '.join(losers[:10])}. Leases are chosen for a "
        "smooth net load, not for profit; change storage.smoothing_weight or the lease prices.",
    )


def _tariff_table(scenario: Scenario) -> pd.DataFrame:
    prices = {name: getattr(scenario.tariff, name) for name in ("buy_per_mwh", "sell_per_mwh")}
    prices["wholesale_per_mwh"] = scenario.terms.wholesale_per_mwh
    return pd.DataFrame({"time": scenario.terms.network.timeline.times, **prices})


def _device_table(operation: Operation) -> pd.DataFrame:
    """Here the demand includes what was shifted."""
    columns = operation.devices | {
        "lease_mw": operation.scenario.deposit_mw,
        "to_operator_mw": operation.to_operator_mw,
    }
    columns["demand_mw"] = columns["demand_mw"] + columns["shift_mw"]
    return site_table(operation.scenario.terms.network, columns).rename(columns={"shift_mw": "shifted_mw"})


def _lease_table(scenario: Scenario) -> pd.DataFrame:
    members = scenario.terms.is_microgrid
    net_load_mw = scenario.sites.demand_mw - scenario.sites.available_mw
    table = pd.DataFrame([vars(lease) for lease in scenario.leases]).drop(columns="charge_mw")
    table.insert(0, "participant", scenario.terms.site_names[:-1])
    return table.assign(
        deviation_before_mw=net_load_mw.std(axis=0)[members],
        deviation_after_mw=(net_load_mw + scenario.deposit_mw).std(axis=0)[members],
    )


def _bargaining_table(day: DayAhead) -> pd.DataFrame:
    alliance = day.alliance
    columns = {
        "participant": day.alone.scenario.terms.site_names[: len(alliance)],
        "sold_mwh": alliance.sold_mwh,
        "bought_mwh": alliance.bought_mwh,
        "bargaining_factor": bargaining_factors(alliance),
    }
    return pd.DataFrame(columns)


def _scenario_tables(operations: Mapping[str, Operation], last_payment: np.ndarray) -> dict[str, pd.DataFrame]:
    """Sum up each scenario, and each site in it. `last_payment` is for the trades, which only the last one has."""
    totals = []
    bills = []
    for position, (name, operation) in enumerate(operations.items(), 1):
        terms = operation.scenario.terms
        cost = operation.cost + (last_payment if position == len(operations) else 0)
        powers = {
            "from_operator_mwh": np.maximum(-operation.to_operator_mw, 0),
            "to_operator_mwh": np.maximum(operation.to_operator_mw, 0),
            "curtailed_mwh": operation.devices["curtailed_mw"],
        }
        energies = {column: terms.step_hours * power_mw.sum(axis=0) for column, power_mw in powers.items()}
        bills.append(pd.DataFrame({"scenario": name, "participant": terms.site_names, "cost": cost, **energies}))
        money = {
            "microgrid_cost": cost[terms.is_microgrid].sum(),
            "storage_profit": 0.0 - cost[~terms.is_microgrid].sum(),
            "operator_profit": operation.operator_profit,
        }
        totals.append(
            {"scenario": name} | money | {key: each[terms.is_microgrid].sum() for key, each in energies.items()}
        )
    return {"scenarios": pd.DataFrame(totals), "scenario_bills": pd.concat(bills, ignore_index=True)}


def _account_table(day: DayAhead, intraday: Intraday | None) -> pd.DataFrame:
    """List what each party pays over both stages. Only `device_cost` and `wholesale_cost` go to outsiders."""
    terms = day.together.scenario.terms
    paid = day.together.costs | {"trade_payment": day.trade_payment}
    if intraday is not None:
        paid |= {"device_cost": paid["device_cost"] + intraday.cost, "flexibility_payment": intraday.payment}
    table = pd.DataFrame(paid).assign(wholesale_cost=0.0)
    received = table.filter(["grid_cost", "transmission_fee", "flexibility_payment"]).sum()
    table.loc[len(table)] = (
        dict.fromkeys(table, 0.0) | dict(-received) | {"wholesale_cost": day.together.wholesale_cost}
    )
    roles = [*np.where(terms.is_microgrid, "microgrid", "storage").tolist(), "operator"]
    parties = pd.DataFrame({"party": [*terms.site_names, "operator"], "role": roles})
    return parties.join(table.assign(total=table.sum(axis=1)) + 0.0)
