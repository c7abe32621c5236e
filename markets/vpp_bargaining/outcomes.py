"""From a clearing and its settlements to figures and tables."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from markets.admm.binaries import optimality_notes
from markets.bills import bill_figures, bill_table
from markets.outcome import Outcome
from markets.settlement import mid_market
from markets.vpp_bargaining.accounts import alliance_of, cost_items
from markets.vpp_bargaining.central import Clearing
from markets.vpp_bargaining.settling import Settled
from markets.vpp_bargaining.terms import Terms
from netsim.schedule import Schedule, long_table
from netsim.solvers import search_figures, search_notes


def outcome_of(terms: Terms, regime: str, alone: Clearing, clearing: Clearing, settled: Settled | None) -> Outcome:
    """Without `settled`, nobody trades."""
    network, alliance, items = terms.network, alliance_of(terms, alone, clearing), cost_items(terms, clearing)
    split = settled.splits[terms.settlement.method] if settled else mid_market(alliance)
    # A method without prices is billed at mid-market, with the rest as a lump sum.
    priced = mid_market(alliance) if split.price_per_mwh is None else alliance.at_prices(split.price_per_mwh)
    payments = {"trade_payment": priced.payment, "lump_sum": split.payment - priced.payment}
    tables = {
        "trades": replace(clearing.trades, price_per_mwh=np.asarray(priced.price_per_mwh)).to_table(network),
        "settlement": bill_table(network, alliance.cost_alone, **items, **payments),
        **_device_tables(terms, clearing),
    }
    cost = float(alliance.cost_together.sum())
    figures: dict[str, Any] = {
        **bill_figures(tables["settlement"]),
        "cost": cost,
        "objective": cost,
        "saving": float(alliance.gain.sum()),
        "network_fees": float(items["network_fee"].sum()),
        "traded_mwh": float(alliance.sold_mwh.sum()),
        "curtailed_mwh": float(terms.step_hours * tables["devices"].curtailed_mw.sum()),
    }
    searches = alone.searches
    notes: tuple[str, ...] = ()
    if settled:
        searches, notes = [*alone.searches, *clearing.searches, *settled.searches], settled.notes
        figures |= {"settlement_method": terms.settlement.method, "price_limits_bind": split.limits_bind}
        tables |= settled.tables | {"distances": _distance_table(terms)}
    if clearing.record:
        figures |= clearing.record.figures_with(split.record)
        notes += optimality_notes(clearing.record.above_relaxed, cost)
        if len(clearing.record.history):
            tables["convergence"] = clearing.record.history
    notes += clearing.trades.notes_on_separate_feeders(network)
    schedule = Schedule.at_unity_power_factor(network.table(clearing.injection_mw))
    figures |= search_figures(searches)
    return Outcome(regime, schedule, figures, tables=tables, notes=(*notes, *search_notes(searches)))


def _device_tables(terms: Terms, clearing: Clearing) -> dict[str, pd.DataFrame]:
    operations, plants, times = clearing.operations, terms.plants, terms.network.timeline.times
    names = np.array(terms.site_names, object)
    devices = {name: np.column_stack([each.devices[name] for each in operations]) for name in operations[0].devices}
    tables = {"devices": long_table(**{name: terms.network.table(values) for name, values in devices.items()})}
    if len(order := np.argsort(plants.turbine_site, kind="stable")):
        labels = [names[plants.turbine_site[order]], plants.turbine_name[order]]
        units = pd.MultiIndex.from_arrays(labels, names=["participant", "turbine"])
        running, p_mw = (
            np.hstack([each.turbines[name] for each in operations if each.turbines]) for name in ("running", "p_mw")
        )
        on = running > 0.5
        tables["turbines"] = long_table(running=pd.DataFrame(on, times, units), p_mw=pd.DataFrame(on * p_mw + 0.0))
    if len(sessions := plants.sessions[np.argsort(plants.sessions.site, kind="stable")]):
        start = np.concatenate([each.charging_start_hour for each in operations])
        hours = {"arrival": sessions.arrival_hour, "start": start, "end": start + sessions.duration_hours}
        hours["departure"] = sessions.departure_hour
        stamps = {name: times[0] + pd.to_timedelta(np.round(3600 * each), "s") for name, each in hours.items()}
        sizes = {"energy_mwh": sessions.energy_mwh, "charger_mw": sessions.charger_mw}
        tables["charging"] = pd.DataFrame(
            {"participant": names[sessions.site], "vehicle": sessions.vehicle, **stamps, **sizes}
        )
    return tables


def _distance_table(terms: Terms) -> pd.DataFrame:
    names, fees = terms.site_names, terms.fee_per_mwh
    rows = [(names[a], names[b], terms.distance[a, b], fees[a, b]) for a, b in combinations(range(len(names)), 2)]
    return pd.DataFrame(rows, columns=["participant", "partner", "distance", "fee_per_mwh"])
