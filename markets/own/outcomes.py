"""From what a user's mechanism returns to its figures, bills and tables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from markets.bills import bill_figures, bill_table
from markets.devices.battery_paths import stored_mwh
from markets.dispatch.outcomes import price_table
from markets.envelope_trading.terms import Terms
from markets.outcome import Outcome
from markets.own.checks import battery_output, slack_mw, trades_of
from markets.own.community import Clearing
from markets.own.tables import OutcomeError, first_of, values_of
from markets.trades import Trades
from netsim.models import Box, MarginalCosts, NetworkOptimum
from netsim.schedule import Schedule, long_table

# A mechanism's own figures are set apart, so that none can pass for one of the replay's.
OWN_FIGURE = "own_"


@dataclass(frozen=True, eq=False)
class Decision:
    """A `Clearing` that has passed its checks, as arrays. `optimum` is that of its last plan on the network."""

    schedule_mw: np.ndarray
    battery_mw: np.ndarray
    trades: Trades
    prices_per_mwh: np.ndarray | None
    figures: dict[str, float]
    optimum: NetworkOptimum | None

    def devices(self, terms: Terms) -> dict[str, np.ndarray]:
        prosumers, available_mw = terms.prosumers, terms.prosumers.renewables.available_mw
        output_mw = np.clip(self.schedule_mw + prosumers.demand_mw - self.battery_mw, 0, available_mw)
        stored = stored_mwh(prosumers.batteries, self.battery_mw, terms.step_hours)
        return {
            "demand_mw": prosumers.demand_mw,
            "renewable_mw": output_mw,
            "curtailed_mw": available_mw - output_mw,
            "charge_mw": np.maximum(-self.battery_mw, 0),
            "discharge_mw": np.maximum(self.battery_mw, 0),
            "stored_mwh": np.clip(stored, 0, prosumers.batteries.energy_mwh),
        }


def decision_of(terms: Terms, answer: Any, like: pd.DataFrame, optimum: NetworkOptimum | None) -> Decision:
    """`like` has the labels of a table of times by participants."""
    too_many = isinstance(answer, tuple) and len(answer) > 2 and isinstance(answer[0], pd.DataFrame)
    if answer is None or isinstance(answer, Mapping) or too_many:
        raise OutcomeError("it must return a schedule, a pair of a schedule and trades, or a Clearing")
    if not isinstance(answer, Clearing):
        answer = Clearing(*answer) if isinstance(answer, tuple) and len(answer) == 2 else Clearing(answer)
    schedule_mw = values_of(answer.schedule_mw, like, "the schedule")
    if isinstance(uniform := answer.prices_per_mwh, pd.Series):
        answer = replace(answer, prices_per_mwh=pd.concat(dict.fromkeys(like.columns, uniform), axis=1))
    battery_mw, prices = (
        None if (given := getattr(answer, name)) is None else values_of(given, like, name)
        for name in ("battery_mw", "prices_per_mwh")
    )
    battery_mw = battery_output(terms.prosumers, terms.step_hours, schedule_mw, battery_mw, like)
    trades = trades_of(answer.trades, schedule_mw, slack_mw(terms.prosumers), like)
    if not (isinstance(answer.figures, Mapping) and all(isinstance(each, Real) for each in answer.figures.values())):
        raise OutcomeError("its figures must be a dictionary of numbers")
    if judging := [name for name in answer.figures if str(name).endswith("verdict")]:
        raise OutcomeError(f"only a power flow gives a verdict; give the figure {judging[0]} another name")
    figures = {f"{OWN_FIGURE}{name}": float(value) for name, value in answer.figures.items()}
    return Decision(schedule_mw, battery_mw, trades, prices, figures, optimum)


def outcome_of(
    terms: Terms, regime: str, decision: Decision, cost_alone: np.ndarray, limits: Box | None = None
) -> Outcome:
    network, hours, trades, devices = terms.network, terms.step_hours, decision.trades, decision.devices(terms)
    to_grid_mw, prices = decision.schedule_mw - trades.net_sales(network.shape), decision.prices_per_mwh
    grid_cost = hours * (terms.tariff.cost_per_hour(to_grid_mw) if prices is None else -prices * to_grid_mw).sum(axis=0)
    trade_payment = -hours * trades.net_sales(network.shape, trades.price_per_mwh).sum(axis=0)
    tables = {
        "trades": trades.to_table(network),
        "settlement": bill_table(network, cost_alone, grid_cost=grid_cost, trade_payment=trade_payment),
        "devices": long_table(**{name: network.table(values) for name, values in devices.items()}),
    }
    figures = {
        **bill_figures(tables["settlement"]),
        "cost": float(grid_cost.sum()),
        "curtailed_mwh": float(hours * devices["curtailed_mw"].sum()),
        "traded_mwh": float(hours * np.maximum(trades.net_sales(network.shape), 0).sum()),
        **decision.figures,
    }
    claimed, slack = {}, slack_mw(terms.prosumers)
    if (optimum := decision.optimum) is not None and optimum.at_nodes is not None:
        tables["prices"] = price_table(network, MarginalCosts(*(-part for part in vars(optimum.at_nodes).values())))
        # The model vouches only for the schedule that it found.
        claimed = dict(optimum.claimed) if (abs(optimum.box.high_mw - decision.schedule_mw) <= slack).all() else {}
    notes = (*_notes(terms, decision, devices["stored_mwh"][-1], limits), *trades.notes_on_separate_feeders(network))
    schedule = Schedule.at_unity_power_factor(network.table(decision.schedule_mw))
    return Outcome(regime, schedule, figures, tables=tables, claimed=claimed, notes=notes)


def _notes(terms: Terms, decision: Decision, left_mwh: np.ndarray, limits: Box | None) -> Iterator[str]:
    batteries, slack, schedule_mw = terms.prosumers.batteries, slack_mw(terms.prosumers), decision.schedule_mw
    if (abs(change_mwh := left_mwh - batteries.end_share * batteries.energy_mwh) > slack).any():
        yield (
            f"The batteries end with {left_mwh.sum():.4g} MWh, where the built-in mechanisms must leave "
            f"{(left_mwh - change_mwh).sum():.4g} MWh, each half full. The bills put no value on the difference."
        )
    if limits and (outside := (schedule_mw > limits.high_mw + slack) | (schedule_mw < limits.low_mw - slack)).any():
        like = pd.DataFrame(index=terms.network.timeline.times, columns=terms.site_names)
        yield f"The schedule leaves its envelope {first_of(outside, like)[1]}. It was judged as it is."
