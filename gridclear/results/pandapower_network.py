"""One interval of a result as a pandapower network."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from cases.magnitudes import power_at
from gridclear.results.replayed import Replayed
from netsim import inverters, microgrid_connections, soft_open_points, tap_changers
from netsim.element_tables import numbers
from netsim.errors import InputError
from netsim.names import numbered
from netsim.phases import ALL_PHASES, PAIRS, SINGLE_PHASES
from netsim.schedule import BACKGROUND

# What these did is in the powers and the taps, so they must not act again.
ACTED_TABLES = (inverters.TABLE, tap_changers.TABLE, soft_open_points.TABLE, microgrid_connections.TABLE)


def pandapower_network(state: Replayed) -> Any:
    if len(state.times) != 1:
        raise InputError(
            f"{state.feeder.name}: a pandapower network holds one of the {len(state.times):,} intervals; give its time"
        )
    own = _at_its_time(state)
    net = copy.deepcopy(numbered(own))
    for table in ACTED_TABLES:
        net.pop(table, None)
    net.controller = net.controller.iloc[:0]
    # pandapower rates a line by its current alone.
    rated_ka = numbers(net.line, "rating_mva") / power_at(net.line.from_bus.map(net.bus.vn_kv).to_numpy(float), 1.0)
    net.line["max_i_ka"] = np.fmin(net.line.max_i_ka.astype(float), rated_ka / (net.line.parallel * net.line.df))
    sites = state.sites.assign(bus=net.bus.index[own.bus.index.get_indexer(state.sites.bus)])
    _add_sites(net, sites.assign(p_mw=state.site_mva[0].real, q_mvar=state.site_mva[0].imag))
    return net


def _at_its_time(state: Replayed) -> Any:
    """Return the feeder's own elements with the values of their profiles, and the taps as they were replayed."""
    feeder, net = state.feeder, copy.deepcopy(state.feeder.net)
    shapes = feeder.profiles.values[state.conditions.row[0]]
    cells = [(*term[:3], shapes[term[3]] * term[4]) for term in feeder.profiles.terms.itertuples(index=False)]
    changers = feeder.changers.table.itertuples()
    cells += [
        (each.element, each.id, "tap_pos", at) for each, at in zip(changers, state.conditions.taps[0], strict=True)
    ]
    for table, id_, column, value in cells:
        net[table][column] = net[table][column].astype(float)
        net[table].loc[id_, column] = value
    # pandapower would make all power at a load's bus depend on the voltage, the sites' too.
    shares = net.load.filter(regex=r"^const_[zi]_[pq]_percent$").astype(float).fillna(0)
    if len(dependent := net.load.index[shares.ne(0).any(axis=1) & net.load.in_service]) and not state.in_phases:
        drawn = -state.own_mva["load"].droplevel("bus", axis=1)[dependent].to_numpy()[0]
        net.load.loc[dependent, ["p_mw", "q_mvar"]] = np.c_[drawn.real, drawn.imag]
        net.load.loc[dependent, [*shares, "scaling"]] = [0.0] * shares.shape[1] + [1.0]
    return net


def _add_sites(net: Any, sites: pd.DataFrame) -> None:
    """The background is load, and each participant's site a static generator."""
    import pandapower as pp

    is_balanced, is_background = sites.phase == ALL_PHASES, sites.participant == BACKGROUND
    for create, sign, chosen in ((pp.create_loads, -1, is_background), (pp.create_sgens, 1, ~is_background)):
        if len(rows := sites[chosen & is_balanced]):
            p_mw, q_mvar = sign * rows[["p_mw", "q_mvar"]].to_numpy().T
            create(net, rows.bus.to_numpy(), p_mw, q_mvar, name=rows["name"].to_numpy(), type="wye")
    # In delta, pandapower's phases a, b and c stand for ab, bc and ca.
    letters = dict(zip((*SINGLE_PHASES, *PAIRS), 2 * tuple(SINGLE_PHASES), strict=True))
    for site in sites[~is_balanced].itertuples():
        create, sign = (
            (pp.create_asymmetric_load, -1) if site.participant == BACKGROUND else (pp.create_asymmetric_sgen, 1)
        )
        powers = {f"p_{letters[site.phase]}_mw": sign * site.p_mw, f"q_{letters[site.phase]}_mvar": sign * site.q_mvar}
        create(net, site.bus, name=site.name, type="delta" if site.phase in PAIRS else "wye", **powers)
