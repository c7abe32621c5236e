"""From the intervals that were carried out to figures, bills and tables."""

from collections.abc import Iterator, Mapping

import numpy as np

from markets.bills import EnergyBills, budget_balance, energy_bills, net_bill
from markets.dispatch.market import Dispatch
from markets.envelope_trading.outcomes import LOSERS_FIRST, refunds
from markets.envelope_trading.trading import Terms
from markets.outcome import Outcome, bill_figures, bill_table, schedule_of, site_table
from markets.own.checks import slack_mw
from markets.own.market import OwnMarket, Remarks
from markets.rolling.horizon import CarriedOut, Horizon
from markets.rolling.plans import Rollable, tariff_of, window_of
from markets.tariff import Tariff

# The table of devices opens with these, and those of any further devices follow.
FIRST_COLUMNS = ("demand_mw", "renewable_mw", "curtailed_mw", "charge_mw", "discharge_mw", "stored_mwh")


def bill_items(market: Rollable, done: CarriedOut) -> dict[str, np.ndarray]:
    """Return what each site pays for these intervals of the actual market. The bills of single intervals add up.

    Trades and prices stand as they were cleared. What the meters show beyond them is billed at the actual tariff.
    A price for imbalances comes on top of that, for what they show beyond the plan.
    """
    hours = market.step_hours
    p_mw = done.columns["p_mw"]
    spent = done.set_points.bill_items()
    charges = {}
    if market.imbalance_per_mwh is not None:
        missed_mw = abs(p_mw - done.columns["planned_mw"])
        charges["imbalance_payment"] = hours * market.imbalance_per_mwh[done.rows] @ missed_mw
    if isinstance(market, Dispatch):
        buy, sell = tariff_of(market, done.rows)
        cleared = done.columns["price_per_mwh"]
        price = np.where(np.isnan(cleared), np.where(p_mw > 0, sell, buy), cleared)
        for_energy = -hours * (price * p_mw).sum(axis=0)
        return {"own_cost": spent.get("device_cost", 0 * for_energy), "energy_payment": for_energy, **charges}
    energy = _energy_bills(market, done)
    paid = done.columns["envelope_payment"].sum(axis=0)
    return {
        "grid_cost": energy.grid_cost,
        **spent,
        **energy.payments,
        "envelope_payment": paid,
        "envelope_refund": -refunds(market.revenue, paid, market.connections.exports.size_mw, 0 * paid),
        **_commitment_charge(market, done.columns),
        **charges,
    }


def _energy_bills(market: Terms, done: CarriedOut) -> EnergyBills:
    tariff = Tariff(market.tariff.buy_per_mwh[done.rows], market.tariff.sell_per_mwh[done.rows])
    p_mw = done.columns["p_mw"]
    sites = done.set_points.participants
    return energy_bills(sites, tariff, p_mw, done.trades, market.fee_per_mwh, done.columns["price_per_mwh"])


def outcome_of(horizon: Horizon, regime: str) -> Outcome:
    """Return the outcome of the intervals so far, which holds nothing of those to come."""
    done = horizon.so_far()
    market = horizon.actual if horizon.done == horizon.total else window_of(horizon.actual, done.rows)
    network = market.network
    hours = market.step_hours
    columns = done.columns
    p_mw = columns["p_mw"]
    trades = done.trades
    devices = {"planned_mw": columns["planned_mw"]} | done.set_points.columns(*FIRST_COLUMNS)
    if np.isfinite(columns["wanted_mw"]).any():
        devices["wanted_mw"] = columns["wanted_mw"]
    items = bill_items(market, done)
    power_mva = p_mw + 1j * columns["q_mvar"]
    remarks = Remarks.joined(horizon.remarks)
    if isinstance(market, Dispatch):
        # The supply has the losses where the market's model has them.
        flow = network.scheduled(power_mva, columns["renewable_mw"], "ac" if network.model == "socp" else None)
        cost = float(items["own_cost"].sum()) + market.grid.bill(flow.supply_mva.real, hours)
        grid_bill = market.added_grid_bill(flow.supply_mva.real)
        devices["price_per_mwh"] = columns["price_per_mwh"]
    else:
        cost = float(np.sum([items[name] for name in ("grid_cost", "device_cost") if name in items]))
        grid_bill = net_bill(market.tariff, p_mw, hours)
        if isinstance(market, OwnMarket):
            grid_bill = market.grid_bill(power_mva, columns["renewable_mw"], remarks)
    payments = [paid for name, paid in items.items() if name not in ("own_cost", "device_cost")]
    tables = {"settlement": bill_table(network, None, **items), "devices": site_table(network, devices)}
    figures = {
        **bill_figures(tables["settlement"], budget_balance(payments, grid_bill)),
        "cost": cost,
        "curtailed_mwh": hours * float(columns["curtailed_mw"].sum()),
        "deviation_mwh": hours * float(abs(p_mw - columns["planned_mw"]).sum()),
        **remarks.figures,
    }
    if "imbalance_payment" in items:
        figures["imbalance_payments"] = float(items["imbalance_payment"].sum())
    if not isinstance(market, Dispatch):
        figures |= _energy_bills(market, done).figures
        tables["trades"] = trades.to_table(network)
    if np.isfinite(columns["export_limit_mw"]).all():
        figures["envelope_breaches"] = int(_outside(market, columns, "p_mw").sum())
        limits = {name: columns[name] for name in ("import_limit_mw", "export_limit_mw")}
        if _commits(market):
            limits["committed"] = committed = np.minimum(*limits.values()) < 0
            broken_mw = _broken_mw(market, columns)
            figures |= {
                "commitments_made": int(committed.sum()),
                "broken_commitments": int(np.count_nonzero(broken_mw)),
                "broken_commitments_mwh": hours * float(broken_mw.sum()),
            }
        tables["envelopes"] = site_table(network, limits)
    schedule = schedule_of(network, p_mw, devices, columns["q_mvar"])
    return Outcome(
        regime, schedule, figures, tables=tables, notes=(*remarks.notes(market), *_notes(horizon, market, done))
    )


def _outside(market: Rollable, columns: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    """Mark where a column of injections leaves the envelopes."""
    slack = slack_mw(market.participants)
    return (columns[name] > columns["export_limit_mw"] + slack) | (columns[name] < -columns["import_limit_mw"] - slack)


def _commits(market: Rollable) -> bool:
    return not isinstance(market, Dispatch) and market.may_commit is not None


def _broken_mw(market: Rollable, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return how far each site has stayed short of what it was committed to draw or to export."""
    short_mw = np.zeros(columns["p_mw"].shape)
    for way, limit_mw in ((1, columns["export_limit_mw"]), (-1, columns["import_limit_mw"])):
        short_mw = np.maximum(short_mw, np.where(limit_mw < 0, way * columns["p_mw"] - limit_mw, 0))
    return np.where(short_mw > slack_mw(market.participants), short_mw, 0)


def _commitment_charge(market: Rollable, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A site pays for the room that it has failed to free, at the price that it was paid for it."""
    if not _commits(market):
        return {}
    return {"commitment_charge": (columns["commitment_price"] * _broken_mw(market, columns)).sum(axis=0)}


def _times(count: int | np.integer) -> str:
    return "once" if count == 1 else f"{count:,} times"


def _notes(horizon: Horizon, market: Rollable, done: CarriedOut) -> Iterator[str]:
    sites = market.participants
    columns = done.columns
    is_wanted = np.isfinite(columns["wanted_mw"])
    if is_wanted.any():
        missed = abs(columns["p_mw"] - columns["wanted_mw"]) > slack_mw(sites)
        yield (
            f"Wanted powers were carried out with envelopes by the rule {horizon.limits.rule}. A site fell short of "
            f"its wanted power, or went beyond it, {_times(missed.sum())} in {is_wanted.sum():,}."
        )
    if ignoring := np.count_nonzero(horizon.ignoring):
        left = np.count_nonzero(_outside(market, columns, "p_mw") & horizon.ignoring)
        yield f"{ignoring:,} of {len(sites):,} sites ignored their envelopes, and left them {_times(left)}."
    if (outside := _outside(market, columns, "p_mw") & np.logical_not(horizon.ignoring)).any():
        interval, site = np.argwhere(outside)[0]
        yield (
            f"Power that no device could hold back left an envelope {_times(outside.sum())}, first that of "
            f"{market.site_names[site]} at {market.network.timeline.label(int(interval))}. It was replayed as it was."
        )
    if broken := np.count_nonzero(_broken_mw(market, columns)):
        yield f"A site broke its commitment {_times(broken)}, and paid for that as commitment_charge in settlement.csv."
    if (_outside(market, columns, "planned_mw") & ~is_wanted).any():
        yield "The mechanism planned outside its envelopes. The sites were held to them, as far as their devices allow."
    change_mwh = columns["stored_mwh"][-1] - sites.at_sites(sites.batteries, sites.batteries.end_mwh)
    if (abs(change_mwh) > slack_mw(sites)).any():
        yield f"The batteries end with {change_mwh.sum():+.4g} MWh against their start. No cost counts that."
    tariff_erred = (tariff_of(horizon.forecast, done.rows) != tariff_of(market, done.rows)).any()
    if tariff_erred and np.isfinite(columns["price_per_mwh"]).any():
        yield "The bills are at the prices that were cleared on the forecast tariff, so they miss the actual one."
    if not isinstance(market, Dispatch) and market.revenue == LOSERS_FIRST:
        yield "No static limit was simulated to find the losers against, so the revenue was returned in equal shares."
    if isinstance(market, Dispatch) and market.network.uncertainty is not None:
        yield "The reserves were held but not called: the grid made up every error."
