"""From a clearing to its figures and tables."""

from dataclasses import replace

import numpy as np
import pandas as pd

from markets.bills import bill_figures
from markets.dispatch.clearing import Clearing
from markets.dispatch.terms import Terms
from markets.outcome import Outcome
from netsim.models import MarginalCosts, Network
from netsim.schedule import BACKGROUND, Schedule, long_table

PRICE_PARTS = ("energy", "loss", "congestion", "voltage")
# As a share of a typical site.
NOTABLE_CONE_GAP = 1e-3
NO_LOSSES = "With the network ignored, the cost leaves out the losses, which the replay draws from the grid."


def outcome_of(clearing: Clearing) -> Outcome:
    problem, optimum = clearing.problem, clearing.optimum
    terms, plan, network = problem.terms, problem.plan, problem.terms.network
    hours, devices, p_mw = terms.step_hours, plan.device_columns(), np.asarray(plan.p_mw.value)
    cost = float(problem.cost.value)
    figures = {
        "cost": cost,
        "objective": cost,
        "grid_cost": float(problem.supply.cost.value.sum()),
        "generator_cost": float(plan.generator_cost.value.sum()),
        "curtailed_mwh": float(hours * devices["curtailed_mw"].sum()),
    }
    notes = [*terms.notes, *clearing.notes, *([] if problem.regime.on_network else [NO_LOSSES])]
    if optimum.cone_gap_mw is not None:
        figures["cone_gap_mw"] = optimum.cone_gap_mw
        figures |= {} if clearing.relaxed_cost is None else {"lower_bound": clearing.relaxed_cost}
        notes += cone_notes(terms, optimum.cone_gap_mw)
    exposure = policy = None
    if network.uncertainty is not None:
        exposure = replace(terms.fleet.exposure(network, network.uncertainty), curtailed_mw=devices["curtailed_mw"])
    if problem.reserves is not None:
        policy = problem.reserves.policy()
        devices |= {"reserve_up_mw": policy.up_mw, "reserve_down_mw": policy.down_mw}
        up_mw, down_mw = policy.held_mw(problem.reserves.exposure)
        figures |= {"reserve_up_mwh": float(hours * up_mw.sum()), "reserve_down_mwh": float(hours * down_mw.sum())}
    own_cost = (plan.generator_cost.value + plan.disutility.value).sum(axis=0)
    payment = -(optimum.demand_costs.total[:, network.physics.site_nodes] * p_mw).sum(axis=0)
    bills = network.sites.to_frame(index=False).assign(
        own_cost=own_cost + 0.0, energy_payment=payment + 0.0, cost_after=own_cost + payment
    )
    figures = bill_figures(bills[bills.participant != BACKGROUND]) | figures
    tables = {"prices": price_table(network, optimum.demand_costs)}
    if BACKGROUND not in network.sites.get_level_values("participant"):
        by_site = {name: network.table(values) for name, values in devices.items()}
        tables |= {"devices": long_table(**by_site), "settlement": bills}
    schedule = Schedule(network.table(p_mw), network.table(np.asarray(plan.q_mvar.value)))
    return Outcome(
        problem.regime.name, schedule, figures, None, tables, optimum.claimed, tuple(notes), exposure, policy
    )


def cone_notes(terms: Terms, cone_gap_mw: float) -> tuple[str, ...]:
    if cone_gap_mw <= NOTABLE_CONE_GAP * terms.power_unit_mw:
        return ()
    return (
        f"The cone relaxation invents up to {cone_gap_mw:.4g} MW of losses, so its cost is only a lower bound and its "
        "prices are not the feeder's. Use the model ac.",
    )


def price_table(network: Network, demand_costs: MarginalCosts) -> pd.DataFrame:
    """A row for each interval and supplied bus, and on an unbalanced feeder for each of its phases."""
    nodes = network.physics.places
    costs = {"price_per_mwh": demand_costs.total}
    costs |= {f"{part}_price_per_mwh": getattr(demand_costs, part) for part in PRICE_PARTS}
    hours, times = network.timeline.step_hours, network.timeline.times
    return long_table(
        **{
            name: pd.DataFrame(cost[:, nodes.to_numpy()] / hours + 0.0, times, nodes.index)
            for name, cost in costs.items()
        }
    )
