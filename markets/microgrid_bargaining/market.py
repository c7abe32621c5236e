"""The microgrids together, the regimes that they are compared with, and their figures and tables."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from markets.admm import Negotiation
from markets.admm.binaries import optimality_notes
from markets.bills import budget_balance
from markets.connected import limits_at
from markets.directions import NOT_PROVED
from markets.dispatch.market import NO_LOSSES, cone_notes
from markets.market import Market, Method
from markets.microgrid_bargaining.distributed import negotiate_trades
from markets.microgrid_bargaining.operation import Operation, Payments, link_power_mw, settle
from markets.microgrid_bargaining.planner import Planner
from markets.microgrid_bargaining.problem import Study
from markets.microgrid_bargaining.terms import Microgrids
from markets.outcome import Outcome, bill_figures, bill_table, schedule_of, site_table, with_cost_alone
from markets.settlement import Bargainer
from netsim.allocation import Allocation
from netsim.errors import InfeasibleError
from netsim.mixed_integer import Search
from netsim.schedule import BACKGROUND, long_table, site_index
from netsim.solvers import search_figures, search_notes

UNCONSTRAINED = Study("unconstrained", on_network=False, hedged=True, limits_hedged=False)
DETERMINISTIC = Study("deterministic", hedged=True, limits_hedged=False)
CONSTRAINED = Study("constrained", hedged=True)


@dataclass(frozen=True, eq=False)
class MicrogridBargaining(Microgrids, Market):
    search: Search
    negotiation: Negotiation

    def clear(self, method: Method) -> Outcome:
        return self._network_aware(method)[-1]

    def compare(self, method: Method) -> list[Outcome]:
        """The regimes that are there for contrast are always solved centrally."""
        grid_only, last = self._network_aware(method)
        studies = [UNCONSTRAINED, *([DETERMINISTIC] if self.network.uncertainty else [])]
        return [grid_only, *(self.study(study, replace(method, solve="central"))[-1] for study in studies), last]

    def study(self, study: Study, method: Method) -> tuple[Outcome, Outcome]:
        """Clear each microgrid alone, and then all together, under the same rules."""
        method = replace(method, solver=replace(method.solver, search=self.search))
        planners = [self._alone(number, study, method) for number in range(len(self.names))]
        together = alone = Operation.of(self, planners)
        if (np.diff(self.link_ends) != 0).any():
            together = self._together(planners, study, method)
        together = together.or_alone(self, alone, self.partners.pool)
        bargainer = Bargainer(self.negotiation, method.progress) if method.solve == "distributed" else None
        return (
            outcome_of(self, replace(study, name="grid_only"), alone, alone, settle(self, alone, alone, None)),
            outcome_of(self, study, alone, together, settle(self, alone, together, bargainer)),
        )

    def _network_aware(self, method: Method) -> list[Outcome]:
        if self.rule is None:
            return list(self.study(CONSTRAINED, method))
        return self.under_rule(self.rule, method.solver, partial(self._within, method))

    def _within(self, method: Method, allocation: Allocation) -> list[Outcome]:
        alone, together = self.study(replace(CONSTRAINED, name="envelopes", limits=allocation.box), method)
        return [alone, together.within(allocation)]

    def _alone(self, number: int, study: Study, method: Method) -> Planner:
        method.progress(f"{self.names[number]} alone")
        study = replace(study, limits=limits_at(study.limits, self.owner == number))
        planner = Planner(self.one(number), study, method)
        try:
            planner.plan()
        except InfeasibleError as error:
            raise InfeasibleError(
                f"{self.names[number]} cannot operate on its own, so it has no cost to bargain from: {error}"
            ) from None
        return planner

    def _together(self, alone: list[Planner], study: Study, method: Method) -> Operation:
        method.progress("the microgrids together")
        if method.solve == "distributed":
            for planner in alone:
                planner.searches = []
            return Operation.of(self, alone, negotiate_trades(self, alone, self.negotiation, method))
        planner = Planner(self, study, method)
        planner.plan()
        return Operation.of(self, [planner])


def outcome_of(terms: Microgrids, study: Study, alone: Operation, together: Operation, paid: Payments) -> Outcome:
    network = terms.network
    hours = terms.step_hours
    at_sites = together.at_sites
    members = replace(network, sites=site_index(terms.names, network.physics.root_buses))
    cost = float(together.cost.sum())
    searches = [*alone.searches, *(() if together is alone else together.searches)]
    figures: dict[str, Any] = {
        "cost": cost,
        "objective": cost,
        "saving": float(alone.cost.sum()) - cost,
        "traded_mwh": hours * float(paid.trades.p_mw.sum()),
        "curtailed_mwh": hours * float(at_sites["curtailed_mw"].sum()),
    }
    exposure = None
    by_microgrid = dict(together.at_grid)
    if network.uncertainty is not None:
        exposure = replace(terms.exposure(), curtailed_mw=at_sites["curtailed_mw"], area_names=terms.names)
        if together.reserves:
            for side, held_mw in zip(("up", "down"), together.reserves.held_mw(exposure), strict=True):
                by_microgrid[f"reserve_{side}_mw"] = held_mw
                figures[f"reserve_{side}_mwh"] = hours * float(held_mw.sum())
    notes = (*terms.notes, *search_notes(searches), *(() if study.on_network else (NO_LOSSES,)))
    if study.on_network and terms.grid.inverted.any():
        notes += (NOT_PROVED,)
    if together.cone_gap_mw is not None:
        figures["cone_gap_mw"] = together.cone_gap_mw
        notes += cone_notes(terms, together.cone_gap_mw)
    payments = {"energy_payment": paid.for_energy, "lump_sum": paid.lump_sum}
    bills = bill_table(members, alone.cost, operating_cost=together.cost, **payments)
    # Each microgrid pays for its own grid connection, so the market owes the grid nothing.
    balance = budget_balance(list(payments.values()), 0.0)
    tables = {
        "microgrids": site_table(members, by_microgrid),
        "devices": _device_table(terms, together),
        "soft_open_points": _link_table(terms, together),
        "trades": paid.trades.to_table(members),
        "settlement": with_cost_alone(bills, alone.cost),
    }
    if together.record:
        figures |= together.record.figures_with(paid.record)
        notes += optimality_notes(together.record.above_relaxed, cost)
        tables["convergence"] = pd.concat([together.record.history, paid.record.history], ignore_index=True)
    return Outcome(
        study.name,
        schedule_of(network, at_sites["p_mw"], at_sites, at_sites["q_mvar"]),
        bill_figures(bills, balance) | figures | search_figures(searches),
        tables=tables,
        claimed=together.claimed,
        notes=notes,
        exposure=exposure,
        reserves=together.reserves,
        set_points=together.set_points,
    )


def _device_table(terms: Microgrids, operation: Operation) -> pd.DataFrame:
    network = terms.network
    devices = np.setdiff1d(np.flatnonzero(np.array(terms.site_names) != BACKGROUND), terms.terminals.site)
    columns = {"microgrid": np.broadcast_to(np.array(terms.names, object)[terms.owner], network.shape)}
    columns |= {name: values for name, values in operation.at_sites.items() if name != "p_mw"}
    times = network.timeline.times
    sites = network.sites[devices]
    return long_table(**{name: pd.DataFrame(values[:, devices], times, sites) for name, values in columns.items()})


def _link_table(terms: Microgrids, operation: Operation) -> pd.DataFrame:
    """As in branches.csv, power is positive into the soft open point at either end."""
    terminals = terms.terminals
    times = terms.network.timeline.times
    sites = terms.network.sites[terminals.site]
    owners = np.array(terms.names, object)[terms.link_ends]
    labels = {"name": sites.get_level_values("participant")[::2]}
    for side, end in enumerate(("from", "to")):
        labels |= {f"{end}_microgrid": owners[:, side], f"{end}_bus": sites.get_level_values("bus")[side::2]}
    p_mw = -operation.at_sites["p_mw"][:, terminals.site] + 0.0
    q_mvar = -operation.at_sites["q_mvar"][:, terminals.site] + 0.0
    apparent_mva = np.hypot(p_mw, q_mvar)
    columns = {
        "p_from_mw": p_mw[:, ::2],
        "q_from_mvar": q_mvar[:, ::2],
        "p_to_mw": p_mw[:, 1::2],
        "q_to_mvar": q_mvar[:, 1::2],
        "link_mw": link_power_mw(terms, operation),
        "loss_mw": (terminals.loss_factor * apparent_mva).reshape(len(times), -1, 2).sum(axis=2),
        "loading_percent": (100 * apparent_mva / terminals.rating_mva).reshape(len(times), -1, 2).max(axis=2),
    }
    index = pd.MultiIndex.from_frame(pd.DataFrame(labels))
    return long_table(**{name: pd.DataFrame(values, times, index) for name, values in columns.items()})
