"""The dispatch, the regimes that it is compared with, and its figures and tables."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from markets.bills import budget_balance
from markets.connected import Connected
from markets.devices import Generators
from markets.dispatch.clearing import Clearing, clear
from markets.dispatch.problem import Regime
from markets.dispatch.terms import Terms
from markets.market import Market, Method
from markets.needs import UNCONTROLLED, naming_who_lacks, uncontrolled
from markets.outcome import Outcome, bill_figures, bill_table, schedule_of, site_table
from netsim.allocation import Allocation
from netsim.errors import InputError
from netsim.models import MarginalCosts, Network
from netsim.schedule import BACKGROUND, long_table

# The table of devices opens with these, and those of the other devices follow.
FIRST_COLUMNS = ("demand_mw", "elastic_mw", "generator_mw")
PRICE_PARTS = ("energy", "loss", "congestion", "voltage")
# As a share of a typical site.
NOTABLE_CONE_GAP = 1e-3
NO_LOSSES = "With the network ignored, the cost leaves out the losses, which the replay draws from the grid."


@dataclass(frozen=True, eq=False)
class Dispatch(Terms, Market):
    def clear(self, method: Method) -> Outcome:
        if method.solve != "central":
            raise InputError("a dispatch is the central baseline and has no distributed form; leave out --solve")
        if self.rule is None:
            with naming_who_lacks(self, method.solver, by_envelopes=False):
                return self._outcome(Regime("constrained", hedged=self.network.uncertainty is not None), method)
        return self.under_rule(self.rule, method.solver, partial(self._within, method))

    def _within(self, method: Method, allocation: Allocation) -> Outcome:
        hedged = self.network.uncertainty is not None
        return self._outcome(Regime("envelopes", hedged=hedged, limits=allocation.box), method).within(allocation)

    def compare(self, method: Method) -> list[Outcome]:
        last = self.clear(method)
        others = [Regime("unconstrained", on_network=False)]
        if self.network.uncertainty is not None:
            others.append(Regime("deterministic"))
        method.progress("the regimes to compare with")
        outcomes = [self._outcome(regime, method) for regime in others]
        if (unmanaged := uncontrolled(self)) is not None:
            outcomes.insert(0, unmanaged._outcome(Regime(UNCONTROLLED, on_network=False), method))
        return [*outcomes, last]

    def _outcome(self, regime: Regime, method: Method) -> Outcome:
        return outcome_of(clear(self, regime, method))


def outcome_of(clearing: Clearing) -> Outcome:
    problem = clearing.problem
    optimum = clearing.optimum
    terms = problem.terms
    network = terms.network
    plan = problem.plan
    hours = terms.step_hours
    set_points = plan.set_points()
    devices = set_points.columns(*FIRST_COLUMNS)
    p_mw = np.asarray(plan.p_mw.value)
    cost = float(problem.cost.value)
    figures = {
        "cost": cost,
        "objective": cost,
        "grid_cost": float(problem.supply.cost.value.sum()),
        "generator_cost": float(plan.total("cost", Generators).value.sum()),
        "curtailed_mwh": float(hours * devices["curtailed_mw"].sum()),
    }
    notes = [*terms.notes, *clearing.notes, *([] if problem.regime.on_network else [NO_LOSSES])]
    if optimum.cone_gap_mw is not None:
        figures["cone_gap_mw"] = optimum.cone_gap_mw
        figures |= {} if clearing.relaxed_cost is None else {"lower_bound": clearing.relaxed_cost}
        notes += cone_notes(terms, optimum.cone_gap_mw)
    exposure = policy = None
    if network.uncertainty is not None:
        exposure = replace(terms.exposure(), curtailed_mw=devices["curtailed_mw"])
    if problem.reserves is not None:
        policy = problem.reserves.policy()
        devices |= {"reserve_up_mw": policy.up_mw, "reserve_down_mw": policy.down_mw}
        up_mw, down_mw = policy.held_mw(problem.reserves.exposure)
        figures |= {"reserve_up_mwh": float(hours * up_mw.sum()), "reserve_down_mwh": float(hours * down_mw.sum())}
    payment = -(optimum.demand_costs.total[:, network.physics.site_nodes] * p_mw).sum(axis=0)
    bills = bill_table(network, None, own_cost=plan.cost.value.sum(axis=0), energy_payment=payment)
    grid_bill = terms.added_grid_bill(np.asarray(problem.supply.p_mw.value), problem.regime.on_network)
    figures = bill_figures(bills, budget_balance([payment], grid_bill)) | figures
    tables = {"prices": price_table(network, optimum.demand_costs)}
    if BACKGROUND not in network.sites.get_level_values("participant"):
        tables |= {"devices": site_table(network, devices), "settlement": bills}
    schedule = schedule_of(network, p_mw, devices, plan.total("q_mvar").value)
    return Outcome(
        problem.regime.name,
        schedule,
        figures,
        None,
        tables,
        optimum.claimed,
        tuple(notes),
        exposure,
        policy,
        set_points=set_points,
    )


def cone_notes(terms: Connected, cone_gap_mw: float) -> tuple[str, ...]:
    if cone_gap_mw <= NOTABLE_CONE_GAP * terms.power_unit_mw:
        return ()
    return (
        f"The cone relaxation invents up to {cone_gap_mw:.4g} MW of losses, so its cost is only a lower bound and its "
        "prices are not the feeder's. Use the model ac.",
    )


def price_table(network: Network, demand_costs: MarginalCosts) -> pd.DataFrame:
    """Make a row for each interval and supplied bus, and on an unbalanced feeder for each of its phases."""
    nodes = network.physics.places
    costs = {"price_per_mwh": demand_costs.total}
    costs |= {f"{part}_price_per_mwh": getattr(demand_costs, part) for part in PRICE_PARTS}
    prices = {name: cost[:, nodes.to_numpy()] / network.timeline.step_hours + 0.0 for name, cost in costs.items()}
    times = network.timeline.times
    return long_table(**{name: pd.DataFrame(values, times, nodes.index) for name, values in prices.items()})
