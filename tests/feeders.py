"""Seeded feeders for tests."""

import copy
from functools import cache, wraps

import numpy as np
import pandapower as pp
from pandapower import networks

from netsim.conditions import Conditions


def built_once(build):
    """Each caller gets a copy, which takes a tenth of the time."""
    cached = cache(build)
    return wraps(build)(lambda *arguments, **options: copy.deepcopy(cached(*arguments, **options)))


empty_network = built_once(pp.create_empty_network)
case33bw = built_once(networks.case33bw)


def meshed33():
    """With its five tie lines closed."""
    net = case33bw()
    net.line["in_service"] = True
    return net


@built_once
def random_feeder(seed, buses=12):
    """A radial 20 kV feeder behind a tapped 150-degree transformer, with cables, a shunt and scattered bus numbers."""
    rng = np.random.default_rng(seed)
    net = empty_network(sn_mva=float(rng.choice([1, 100])))
    ids = rng.choice(10 * buses, size=buses + 1, replace=False)
    pp.create_bus(net, 110, index=ids[0])
    pp.create_buses(net, buses, 20, index=ids[1:])
    pp.create_ext_grid(net, ids[0], vm_pu=rng.uniform(1.0, 1.01))
    pp.create_transformer(net, ids[0], ids[1], "25 MVA 110/20 kV", tap_pos=int(rng.integers(-1, 1)))
    ends = np.array([rng.permutation([ids[k], ids[rng.integers(max(1, k - 3), k)]]) for k in range(2, buses + 1)])
    count = len(ends)
    pp.create_lines_from_parameters(
        net, ends[:, 0], ends[:, 1], rng.uniform(0.5, 3, count), rng.uniform(0.15, 0.6, count),
        rng.uniform(0.1, 0.4, count), rng.uniform(10, 250, count), rng.uniform(0.12, 0.3, count),
    )  # fmt: skip
    demand = rng.uniform(0, 2 / buses, count)
    pp.create_loads(net, ids[2:], demand, demand * rng.uniform(0, 0.5, count))
    pp.create_shunt(net, rng.choice(ids[2:]), q_mvar=-0.1, p_mw=0.001)
    return net


@built_once
def street_feeder(houses=8, length_km=0.06):
    """A 400 V street behind its transformer. The houses are at buses 2 and up."""
    net = empty_network()
    pp.create_bus(net, 20)
    pp.create_buses(net, houses + 1, 0.4)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    for bus in range(2, houses + 2):
        pp.create_line(net, bus - 1, bus, length_km, "NAYY 4x50 SE")
        pp.create_load(net, bus, p_mw=0.001, q_mvar=0.0003)
    return net


def scaled(*load_scale):
    """The conditions of points on a feeder with no profile and no moving tap."""
    return Conditions(np.array(load_scale, float), np.zeros(len(load_scale), int), np.zeros((len(load_scale), 0)))
