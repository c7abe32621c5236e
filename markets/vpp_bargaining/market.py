"""The alliance under envelopes, the regimes that it is compared with, and its figures and tables."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from markets.admm.binaries import optimality_notes
from markets.bills import budget_balance, net_bill
from markets.devices import Generators
from markets.devices.ev import Sessions
from markets.market import Market, Method, RegionRequest, Regions
from markets.outcome import Outcome, bill_figures, bill_table, schedule_of, site_table, with_cost_alone
from markets.participant import SetPoints
from markets.settlement import Bargainer, mid_market
from markets.vpp_bargaining.central import (
    Clearing,
    alliance_of,
    clear_centrally,
    cost_items,
    stand_alone,
    where_it_pays,
)
from markets.vpp_bargaining.distributed import negotiate_trades
from markets.vpp_bargaining.settling import Settled, settle
from markets.vpp_bargaining.terms import Terms
from netsim.allocation import Allocation
from netsim.models import Box
from netsim.schedule import long_table
from netsim.solvers import search_figures, search_notes


@dataclass(frozen=True, eq=False)
class VppBargaining(Terms, Market):
    def clear(self, method: Method) -> Outcome:
        method = self._with_search(method)
        return self.under_rule(self.rule, method.solver, partial(self._within, method))

    def regions(self, request: RegionRequest) -> Regions:
        """The turbines are off in a region."""
        without_turbines = self.participants.with_devices(self.participants.of(Generators)[[]])
        return Market.regions(replace(self, participants=without_turbines), request)

    def _within(self, method: Method, allocation: Allocation) -> Outcome:
        """A plant's cost alone is under the same envelope, which it would have to keep outside the alliance too."""
        method.progress("each plant alone")
        alone = stand_alone(self, allocation.box, method.solver)
        return self._trading("envelopes", allocation.box, alone, method).within(allocation)

    def compare(self, method: Method) -> list[Outcome]:
        """The two baselines are always solved centrally."""
        envelopes = self.clear(method)
        central = replace(self._with_search(method), solve="central")
        method.progress("the regimes to compare with")
        alone = stand_alone(self, None, central.solver)
        grid_only = outcome_of(self, "grid_only", alone, alone, None)
        return [grid_only, self._trading("unconstrained", None, alone, central), envelopes]

    def _with_search(self, method: Method) -> Method:
        return replace(method, solver=replace(method.solver, search=self.search))

    def _trading(self, regime: str, limits: Box | None, alone: Clearing, method: Method) -> Outcome:
        method.progress("the alliance")
        bargainer = None if method.solve == "central" else Bargainer(self.negotiation, method.progress)
        if bargainer:
            together = negotiate_trades(self, limits, alone, method.solver, method.progress)
        else:
            together = clear_centrally(self, limits, method.solver)
        together = where_it_pays(self, alone, together)
        settled = settle(self, alliance_of(self, alone, together), limits, method.solver, bargainer, method.progress)
        return outcome_of(self, regime, alone, together, settled)


def outcome_of(terms: Terms, regime: str, alone: Clearing, clearing: Clearing, settled: Settled | None) -> Outcome:
    """Without `settled`, nobody trades."""
    network = terms.network
    alliance = alliance_of(terms, alone, clearing)
    items = cost_items(terms, clearing)
    split = settled.splits[terms.settlement.method] if settled else mid_market(alliance)
    # A method without prices is billed at mid-market, with the rest as a lump sum.
    priced = mid_market(alliance) if split.price_per_mwh is None else alliance.at_prices(split.price_per_mwh)
    payments = {"trade_payment": priced.payment, "lump_sum": split.payment - priced.payment}
    bills = bill_table(network, alliance.cost_alone, **items, **payments)
    grid_bill = net_bill(terms.tariff, clearing.injection_mw, terms.step_hours)
    tables = {
        "trades": replace(clearing.trades, price_per_mwh=np.asarray(priced.price_per_mwh)).to_table(network),
        "settlement": with_cost_alone(bills, alliance.cost_alone),
        **_device_tables(terms, clearing),
    }
    cost = float(alliance.cost_together.sum())
    figures: dict[str, Any] = {
        **bill_figures(bills, budget_balance([items["grid_cost"], items["network_fee"], split.payment], grid_bill)),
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
        searches = [*alone.searches, *clearing.searches, *settled.searches]
        notes = settled.notes
        figures |= {"settlement_method": terms.settlement.method, "price_limits_bind": split.limits_bind}
        tables |= settled.tables | {"distances": _distance_table(terms)}
    if clearing.record:
        figures |= clearing.record.figures_with(split.record)
        notes += optimality_notes(clearing.record.above_relaxed, cost)
        if len(clearing.record.history):
            tables["convergence"] = clearing.record.history
    notes += clearing.trades.notes_on_separate_feeders(network)
    schedule = schedule_of(network, clearing.injection_mw, _device_columns(clearing))
    figures |= search_figures(searches)
    set_points = SetPoints.joined(terms.participants, enumerate(each.set_points for each in clearing.operations))
    notes += tuple(search_notes(searches))
    return Outcome(regime, schedule, figures, tables=tables, notes=notes, set_points=set_points)


def _device_columns(clearing: Clearing) -> dict[str, np.ndarray]:
    operations = clearing.operations
    return {name: np.column_stack([each.devices[name] for each in operations]) for name in operations[0].devices}


def _device_tables(terms: Terms, clearing: Clearing) -> dict[str, pd.DataFrame]:
    operations = clearing.operations
    times = terms.network.timeline.times
    names = np.array(terms.site_names, object)
    devices = _device_columns(clearing)
    tables = {"devices": site_table(terms.network, devices).rename(columns={"generator_mw": "turbine_mw"})}
    turbines = terms.participants.of(Generators)
    if len(turbines := turbines[np.argsort(turbines.site, kind="stable")]):
        units = pd.MultiIndex.from_arrays([names[turbines.site], turbines.name], names=["participant", "turbine"])
        on = np.hstack([each.turbines["running"] for each in operations if each.turbines]) > 0.5
        p_mw = np.hstack([each.turbines["p_mw"] for each in operations if each.turbines])
        tables["turbines"] = long_table(running=pd.DataFrame(on, times, units), p_mw=pd.DataFrame(on * p_mw + 0.0))
    sessions = terms.participants.of(Sessions)
    if len(sessions := sessions[np.argsort(sessions.site, kind="stable")]):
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
    names = terms.site_names
    fees = terms.fee_per_mwh
    distance = terms.fees.distance(terms.network)
    rows = [(names[a], names[b], distance[a, b], fees[a, b]) for a, b in combinations(range(len(names)), 2)]
    return pd.DataFrame(rows, columns=["participant", "partner", "distance", "fee_per_mwh"])
