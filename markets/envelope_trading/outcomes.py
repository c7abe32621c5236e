"""From a clearing to its figures, bills and tables, with the operator's refunds and who gains or loses."""

from collections.abc import Mapping
from dataclasses import fields, replace

import numpy as np
import pandas as pd

from markets.bills import EnergyBills, budget_balance, energy_bills, net_bill
from markets.envelope_trading.trading import Clearing, Terms, trade_within
from markets.outcome import Outcome, bill_figures, bill_table, schedule_of, site_table, with_cost_alone
from netsim.envelopes import Envelopes
from netsim.errors import InfeasibleError
from netsim.models import Box, MarginalCosts
from netsim.models.losses import mean_ac_loss_mw
from netsim.solvers import Solver

# As a share of the largest bill: a smaller loss is within the accuracy of the envelope prices.
NEGLIGIBLE_LOSS = 1e-4
KEPT = "kept"
LOSERS_FIRST = "losers-first"
REVENUE_RULES = (KEPT, "equal", "by-size", "by-payment", LOSERS_FIRST)


def operating_costs(terms: Terms, clearing: Clearing) -> np.ndarray:
    """Return what each prosumer pays for its devices, in fees, and at the tariff for all that it does not trade."""
    at_grid = _energy_bills(terms, clearing).grid_cost
    return np.asarray(
        sum(clearing.operation.set_points.bill_items().values(), at_grid + clearing.trades.fees(terms.participants))
    )


def with_gain_from_trade(outcome: Outcome, terms: Terms, limits: Box | None, solver: Solver) -> Outcome:
    """Set each bill against the best that its site could do alone, with the same envelopes and payments for them."""
    bills = outcome.tables["settlement"]
    try:
        cost = (
            bills.cost_before
            if limits is None
            else operating_costs(terms, trade_within(terms, terms.no_partners, solver, limits))
        )
    except InfeasibleError:
        # A user's function may ignore envelopes that no site could keep.
        cost = np.full(len(bills), np.nan)
    for_envelopes = bills.filter(["envelope_payment", "envelope_refund"]).sum(axis=1)
    return replace(
        outcome, tables={**outcome.tables, "settlement": with_cost_alone(bills, (cost + for_envelopes).to_numpy(float))}
    )


def outcome_of(
    terms: Terms, regime: str, clearing: Clearing, cost_alone: np.ndarray, static: Outcome | None = None
) -> Outcome:
    """`static` is the outcome under the static limit, against which losers may be made good."""
    network = terms.network
    trades = clearing.trades
    devices = clearing.operation.set_points.columns()
    energy = _energy_bills(terms, clearing)
    items = {"grid_cost": energy.grid_cost} | clearing.operation.set_points.bill_items()
    cost = float(np.sum(list(items.values())))
    objective = cost + energy.figures.get("network_fees", 0.0)
    figures = {
        "cost": cost,
        "objective": objective,
        "curtailed_mwh": float(terms.step_hours * devices["curtailed_mw"].sum()),
        **energy.figures,
    }
    paid = clearing.envelope_payment.sum(axis=0)
    items |= energy.payments | {"envelope_payment": paid}
    lost = 0 * paid if static is None else sum(items.values()) - static.tables["settlement"].cost_after.to_numpy()
    refund = refunds(terms.revenue, paid, terms.connections.exports.size_mw, lost)
    envelopes = None
    notes = clearing.notes
    if (limits := clearing.limits) is not None:
        loss_mw = mean_ac_loss_mw(network, limits, terms.loss_scenarios)
        loss_cost = terms.step_hours * float(terms.loss_per_mwh @ loss_mw)
        figures |= {"expected_loss_cost": loss_cost, "objective": objective + loss_cost}
        prices = {}
        if clearing.limit_costs is not None:
            figures |= {"envelope_payments": float(paid.sum()), "envelope_refunds": float(refund.sum())}
            prices = _price_columns(terms, *clearing.limit_costs)
            notes += _notes_on_loss_price(terms)
        if terms.may_commit is not None and clearing.limit_costs is not None:
            committed_mw = {"draw": -limits.high_mw, "export": limits.low_mw}
            for way, mw in committed_mw.items():
                figures[f"committed_to_{way}_mwh"] = terms.step_hours * float(np.maximum(mw, 0).sum())
        envelopes = Envelopes(network.table(-limits.low_mw), network.table(limits.high_mw), prices)
    tables = {
        "trades": trades.to_table(network),
        "settlement": bill_table(network, cost_alone, **items, envelope_refund=-refund),
        "devices": site_table(network, devices),
    }
    grid_bill = net_bill(terms.tariff, clearing.operation.injection_mw, terms.step_hours)
    balance = budget_balance([energy.grid_cost, *energy.payments.values(), paid - refund], grid_bill)
    figures = bill_figures(tables["settlement"], balance) | figures
    notes += trades.notes_on_separate_feeders(network)
    # An envelope so wide that it has no power flow has no loss cost either. The replay will say so.
    known = {name: value if np.isfinite(value) else None for name, value in figures.items()}
    schedule = schedule_of(network, clearing.operation.injection_mw, devices)
    return Outcome(
        regime,
        schedule,
        known | clearing.figures,
        envelopes,
        tables | clearing.tables,
        clearing.claimed,
        notes,
        set_points=clearing.operation.set_points,
    )


def with_shares(outcome: Outcome, unconstrained: Outcome) -> Outcome:
    """Add the earnings as a share of those with no limits. Prosumers who pay on balance have none."""
    free = unconstrained.figures["cost"]
    if outcome.envelopes is None or free >= 0:
        return outcome
    shares = {
        "earned_of_unconstrained_percent": 100 * outcome.figures["cost"] / free,
        "kept_of_unconstrained_percent": 100 * outcome.figures["participants_cost"] / free,
    }
    return replace(outcome, figures={**outcome.figures, **shares})


def with_gains(outcome: Outcome, rivals: Mapping[str, Outcome]) -> Outcome:
    """Set each final bill against that under each of the `rivals`."""
    bills = outcome.tables["settlement"]
    gains = {name: rival.tables["settlement"].cost_after - bills.cost_after for name, rival in rivals.items()}
    least = NEGLIGIBLE_LOSS * bills.cost_after.abs().max()
    losers = {name: int((gain < -least).sum()) for name, gain in gains.items()}
    bills = bills.assign(**{f"gain_over_{name}": gain for name, gain in gains.items()})
    return replace(
        outcome,
        figures={**outcome.figures, **{f"losers_against_{name}": count for name, count in losers.items()}},
        tables={**outcome.tables, "settlement": bills},
        notes=(*outcome.notes, *_notes_on_gains(outcome, losers, least)),
    )


def _energy_bills(terms: Terms, clearing: Clearing) -> EnergyBills:
    injection_mw = clearing.operation.injection_mw
    return energy_bills(terms.participants, terms.tariff, injection_mw, clearing.trades, terms.fee_per_mwh)


def _price_columns(terms: Terms, export: MarginalCosts, imported: MarginalCosts) -> dict[str, pd.DataFrame]:
    costs = {"price_per_mwh": export.total}
    costs |= {f"{part.name}_price_per_mwh": getattr(export, part.name) for part in fields(export)}
    costs["import_price_per_mwh"] = imported.total
    return {name: terms.network.table(cost / terms.step_hours) for name, cost in costs.items()}


def _notes_on_loss_price(terms: Terms) -> tuple[str, ...]:
    negative = np.count_nonzero(terms.loss_per_mwh < 0)
    if not negative:
        return ()
    return (
        f"The price of losses is negative in {negative} of {len(terms.loss_per_mwh)} intervals. The envelopes were "
        "chosen and priced as if it were zero there; the loss cost shown uses the real price.",
    )


def _notes_on_gains(outcome: Outcome, losers: Mapping[str, int], least: float) -> list[str]:
    figures = outcome.figures
    sentences = []
    if (net := figures.get("envelope_payments", 0) - figures.get("envelope_refunds", 0)) > least:
        sentences.append(f"The operator keeps {net:,.2f} of payments for the envelopes.")
    if "kept_of_unconstrained_percent" in figures:
        sentences.append(
            f"Of the earnings under unconstrained, the prosumers earn {figures['earned_of_unconstrained_percent']:.0f} "
            f"% and keep {figures['kept_of_unconstrained_percent']:.0f} %."
        )
    if any(losers.values()):
        counts = " and ".join(f"{count} than under {name}" for name, count in losers.items())
        sites = len(outcome.tables["settlement"])
        sentences.append(f"Of {sites} prosumers, {counts.replace(' than', ' do worse than', 1)}: see settlement.csv.")
    return [" ".join(sentences)] if sentences else []


def refunds(rule: str, paid: np.ndarray, size_mw: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Return what each prosumer gets back of the revenue. `lost` is its bill less that under the static limit."""
    if rule in (KEPT, "by-payment"):
        return paid * (rule != KEPT)
    revenue = float(paid.sum())
    owed = np.maximum(lost, 0) * (rule == LOSERS_FIRST)
    made_good = _shared(np.clip(revenue, 0, owed.sum()), owed)
    return made_good + _shared(revenue - made_good.sum(), size_mw if rule == "by-size" else np.ones(len(paid)))


def _shared(amount: float, weights: np.ndarray) -> np.ndarray:
    return amount * weights / weights.sum() if weights.any() else np.full(len(weights), amount / len(weights))
