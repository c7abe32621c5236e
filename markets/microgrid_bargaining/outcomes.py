"""From an operation and its payments to figures and tables."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from markets.admm.binaries import optimality_notes
from markets.bills import bill_figures, bill_table
from markets.directions import NOT_PROVED
from markets.dispatch.outcomes import NO_LOSSES, cone_notes
from markets.microgrid_bargaining.operation import Operation
from markets.microgrid_bargaining.payments import Payments, link_ends, link_power_mw
from markets.microgrid_bargaining.problem import Study
from markets.microgrid_bargaining.terms import Microgrids
from markets.outcome import Outcome
from netsim.schedule import BACKGROUND, Schedule, long_table, site_index
from netsim.solvers import search_figures, search_notes


def outcome_of(terms: Microgrids, study: Study, alone: Operation, together: Operation, paid: Payments) -> Outcome:
    network, hours, at_sites = terms.network, terms.step_hours, together.at_sites
    members = replace(network, sites=site_index(terms.names, network.physics.root_buses))
    cost, searches = float(together.cost.sum()), [*alone.searches, *(() if together is alone else together.searches)]
    figures: dict[str, Any] = {
        "cost": cost,
        "objective": cost,
        "saving": float(alone.cost.sum()) - cost,
        "traded_mwh": hours * float(paid.trades.p_mw.sum()),
        "curtailed_mwh": hours * float(at_sites["curtailed_mw"].sum()),
    }
    exposure, by_microgrid = None, dict(together.at_grid)
    if network.uncertainty is not None:
        exposure = terms.fleet.exposure(network, network.uncertainty)
        exposure = replace(exposure, curtailed_mw=at_sites["curtailed_mw"], area_names=terms.names)
        if together.reserves:
            for side, held_mw in zip(("up", "down"), together.reserves.held_mw(exposure), strict=True):
                by_microgrid[f"reserve_{side}_mw"], figures[f"reserve_{side}_mwh"] = (
                    held_mw,
                    hours * float(held_mw.sum()),
                )
    notes = (*terms.notes, *search_notes(searches), *(() if study.on_network else (NO_LOSSES,)))
    if study.on_network and terms.grid.inverted.any():
        notes += (NOT_PROVED,)
    if together.cone_gap_mw is not None:
        figures["cone_gap_mw"] = together.cone_gap_mw
        notes += cone_notes(terms, together.cone_gap_mw)
    tables = {
        "microgrids": long_table(**{name: members.table(values) for name, values in by_microgrid.items()}),
        "devices": _device_table(terms, together),
        "soft_open_points": _link_table(terms, together),
        "trades": paid.trades.to_table(members),
        "settlement": bill_table(
            members, alone.cost, operating_cost=together.cost, energy_payment=paid.for_energy, lump_sum=paid.lump_sum
        ),
    }
    if together.record:
        figures |= together.record.figures_with(paid.record)
        notes += optimality_notes(together.record.above_relaxed, cost)
        tables["convergence"] = pd.concat([together.record.history, paid.record.history], ignore_index=True)
    return Outcome(
        study.name,
        Schedule(network.table(at_sites["p_mw"]), network.table(at_sites["q_mvar"])),
        bill_figures(tables["settlement"]) | figures | search_figures(searches),
        tables=tables,
        claimed=together.claimed,
        notes=notes,
        exposure=exposure,
        reserves=together.reserves,
    )


def _device_table(terms: Microgrids, operation: Operation) -> pd.DataFrame:
    network = terms.network
    devices = np.flatnonzero(np.array(terms.site_names)[terms.fleet.device_sites] != BACKGROUND)
    columns = {"microgrid": np.broadcast_to(np.array(terms.names, object)[terms.owner], network.shape)}
    columns |= {name: values for name, values in operation.at_sites.items() if name != "p_mw"}
    times, sites = network.timeline.times, network.sites[devices]
    return long_table(**{name: pd.DataFrame(values[:, devices], times, sites) for name, values in columns.items()})


def _link_table(terms: Microgrids, operation: Operation) -> pd.DataFrame:
    """As in branches.csv, power is positive into the soft open point at either end."""
    fleet, times = terms.fleet, terms.network.timeline.times
    sites, owners = terms.network.sites[fleet.terminal_sites], np.array(terms.names, object)[link_ends(terms)]
    labels = {"name": sites.get_level_values("participant")[::2]}
    for side, end in enumerate(("from", "to")):
        labels |= {f"{end}_microgrid": owners[:, side], f"{end}_bus": sites.get_level_values("bus")[side::2]}
    p_mw, q_mvar = (-operation.at_sites[name][:, fleet.terminal_sites] + 0.0 for name in ("p_mw", "q_mvar"))
    apparent_mva = np.hypot(p_mw, q_mvar)
    columns = {
        "p_from_mw": p_mw[:, ::2],
        "q_from_mvar": q_mvar[:, ::2],
        "p_to_mw": p_mw[:, 1::2],
        "q_to_mvar": q_mvar[:, 1::2],
        "link_mw": link_power_mw(terms, operation),
        "loss_mw": (fleet.terminals.loss_factor * apparent_mva).reshape(len(times), -1, 2).sum(axis=2),
        "loading_percent": (100 * apparent_mva / fleet.terminals.rating_mva).reshape(len(times), -1, 2).max(axis=2),
    }
    index = pd.MultiIndex.from_frame(pd.DataFrame(labels))
    return long_table(**{name: pd.DataFrame(values, times, index) for name, values in columns.items()})
