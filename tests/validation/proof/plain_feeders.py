"""Seeded radial feeders and envelopes, whose sweeps are held against plain pandapower."""

from dataclasses import replace

import numpy as np
import pandapower as pp

from netsim.inverters import Inverter
from netsim.margins import Margins
from tests.feeders import random_feeder
from tests.unbalanced import envelopes_kw
from tests.validation.inverters.references import with_inverters
from validation.engines.choice import choose_engine
from validation.proof.inverters import widest_relaxation
from validation.proof.sweep import Sweep
from validation.proof.tree import tree_of
from validation.search.envelopes import BoxSeries

SITES = 4


def gaps_to_pandapower(seed, points=6):
    """Return how far the bounds lie beyond the furthest samples, in pu for voltages and in ratings for loadings.

    A feeder may have parallel transformers on unequal taps, loads that follow the voltage, margins and a power factor.
    Whether it has the last is returned too.
    """
    rng, net = np.random.default_rng(seed), random_feeder(seed, 15)
    buses = rng.choice(net.load.bus, SITES, replace=False)
    # pandapower would apply a load's dependence on voltage to all power at its bus.
    net.load = net.load[~net.load.bus.isin(buses)].copy()
    in_parallel, follows_voltage, has_margins, absorbs = rng.random(4) < 0.5
    if in_parallel:
        pp.create_transformer(net, *net.trafo.loc[0, ["hv_bus", "lv_bus"]], "40 MVA 110/20 kV", tap_pos=1)
        net.line.loc[0, "parallel"] = 2
    if follows_voltage:
        net.load[["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]] = 30, 30, 50, 20
    margins, power_factor = Margins(0.01 * has_margins, 20 * has_margins), -0.9 if absorbs else 1.0
    limits_mw = rng.uniform(0.2, 1, (2, SITES)) * [[1], [3]]
    envelopes = envelopes_kw({(bus, "abc"): 1000 * limits_mw[:, at] for at, bus in enumerate(buses)})
    feeder = replace(with_inverters(net, [Inverter(5.0, power_factor)] * SITES), margins=margins)
    series = BoxSeries.of_envelopes(choose_engine(feeder, "fast"), envelopes)
    limits, box = series.screener.limits, series.given
    model = series.screener.reduction.at(box.conditions)
    quantities, direction = model.quantities, limits.direction[model.quantities.limit]
    sweep = Sweep(tree_of(model), [widest_relaxation(model, box.low[0], box.high[0])])
    bounds = quantities.by_limit(sweep.furthest(quantities, direction, np.zeros(len(quantities)))[:, 0])

    pp.create_sgens(net, buses, 0.0)
    source_pu, readings = net.ext_grid.vm_pu[0], []
    for point in range(points):
        exports, is_light = (
            np.full(count, point) if point < 2 else rng.random(count) < 0.5 for count in (SITES, len(net.load))
        )
        net.sgen["p_mw"] = p_mw = np.where(exports, limits_mw[1], -limits_mw[0])
        net.sgen["q_mvar"] = -np.maximum(p_mw, 0) * np.tan(np.arccos(abs(power_factor)))
        net.load["scaling"] = 1 + np.where(is_light, -1, 1) * margins.load_percent / 100
        net.ext_grid["vm_pu"] = source_pu + (-1) ** (point + 1) * margins.slack_vm_pu
        pp.runpp(net, numba=False, tolerance_mva=1e-10, trafo_model="t", max_iteration=50)
        found = {f"bus {bus}": value for bus, value in net.res_bus.vm_pu.items()}
        found |= {
            f"{kind} {at}": value
            for kind in ("line", "trafo")
            for at, value in net[f"res_{kind}"].loading_percent.items()
        }
        readings.append([found[name.partition(" (")[0]] for name in limits.table.element[: limits.monitored]])
    way, is_loading = limits.direction[: limits.monitored], limits.table.kind[: limits.monitored] == "overload"
    return (way * bounds - (way * np.array(readings)).max(axis=0)) / np.where(is_loading, 100, 1), absorbs
