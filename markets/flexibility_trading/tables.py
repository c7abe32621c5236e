"""The day-ahead stage and the accounts, as tables."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from markets.flexibility_trading.day_ahead import DayAhead, bargaining_factors
from markets.flexibility_trading.intraday import Intraday
from markets.flexibility_trading.operation import Operation
from markets.flexibility_trading.scenario import Scenario
from netsim.schedule import long_table


def tariff_table(scenario: Scenario) -> pd.DataFrame:
    terms = scenario.terms
    prices = {name: getattr(scenario.tariff, name) for name in ("buy_per_mwh", "sell_per_mwh")}
    prices["wholesale_per_mwh"] = terms.wholesale_per_mwh
    return pd.DataFrame({"time": terms.network.timeline.times, **prices})


def device_table(operation: Operation) -> pd.DataFrame:
    plan, sites = operation.plan, operation.scenario.sites
    columns = {
        "demand_mw": plan.load.demand_mw.value,
        "shifted_mw": plan.load.demand_mw.value - sites.demand_mw,
        "renewable_mw": np.clip(plan.renewable.output_mw.value, 0, sites.renewables.available_mw),
        "curtailed_mw": operation.curtailed_mw,
        "generator_mw": np.clip(plan.generator.output_mw.value, sites.generators.p_min_mw, sites.generators.p_max_mw),
        "charge_mw": np.maximum(-plan.battery.output_mw.value, 0),
        "discharge_mw": np.maximum(plan.battery.output_mw.value, 0),
        "stored_mwh": np.clip(plan.battery.stored_mwh.value, 0, sites.batteries.energy_mwh),
        "lease_mw": operation.scenario.deposit_mw,
        "to_operator_mw": operation.to_operator_mw,
    }
    return long_table(**{name: operation.scenario.terms.network.table(values) for name, values in columns.items()})


def lease_table(scenario: Scenario) -> pd.DataFrame:
    sites, members = scenario.sites, scenario.terms.is_microgrid
    net_load_mw = sites.demand_mw - sites.renewables.available_mw
    table = pd.DataFrame([vars(lease) for lease in scenario.leases]).drop(columns="charge_mw")
    table.insert(0, "participant", scenario.terms.site_names[:-1])
    return table.assign(
        deviation_before_mw=net_load_mw.std(axis=0)[members],
        deviation_after_mw=(net_load_mw + scenario.deposit_mw).std(axis=0)[members],
    )


def bargaining_table(day: DayAhead) -> pd.DataFrame:
    alliance = day.alliance
    columns = {
        "participant": day.alone.scenario.terms.site_names[: len(alliance)],
        "sold_mwh": alliance.sold_mwh,
        "bought_mwh": alliance.bought_mwh,
        "bargaining_factor": bargaining_factors(alliance),
    }
    return pd.DataFrame(columns)


def scenario_tables(operations: Mapping[str, Operation], last_payment: np.ndarray) -> dict[str, pd.DataFrame]:
    """By scenario, and by scenario and site. `last_payment` is for the trades, which only the last scenario has."""
    totals, bills = [], []
    for position, (name, operation) in enumerate(operations.items(), 1):
        terms = operation.scenario.terms
        cost = operation.cost + (last_payment if position == len(operations) else 0)
        powers = {
            "from_operator_mwh": np.maximum(-operation.to_operator_mw, 0),
            "to_operator_mwh": np.maximum(operation.to_operator_mw, 0),
            "curtailed_mwh": operation.curtailed_mw,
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


def account_table(day: DayAhead, intraday: Intraday | None) -> pd.DataFrame:
    """What each party pays over both stages. Only `device_cost` and `wholesale_cost` leave the three kinds of party."""
    terms, paid = day.together.scenario.terms, day.together.costs | {"trade_payment": day.trade_payment}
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
