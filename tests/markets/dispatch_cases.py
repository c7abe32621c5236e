"""Small dispatch cases, made in memory."""

from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

from cases.case import Case, market_of
from markets.market import Method
from netsim.solvers import Solver
from tests.feeders import empty_network, random_feeder

NORMAL_LOAD = [{"source": "load", "std": 0.05}]


def series(step="1h", **columns):
    count = len(next(iter(columns.values())))
    return pd.DataFrame({"time": pd.date_range("2024-06-01", periods=count, freq=step), **columns})


@cache
def two_buses(load_mw=1.0, r_ohm=1.0, max_i_ka=1.0, lines=1):
    """At 10 kV, so an ohm is 0.01 pu on 1 MVA. Each further line has a grid connection and a load of its own."""
    net = empty_network()
    for _ in range(lines):
        start, end = pp.create_buses(net, 2, 10)
        pp.create_ext_grid(net, start)
        pp.create_line_from_parameters(net, start, end, 1, r_ohm, r_ohm, 0, max_i_ka)
        pp.create_load(net, end, load_mw)
    return net


def flat(buy, sell=None):
    return {"buy_per_mwh": buy, "sell_per_mwh": buy if sell is None else sell}


def dispatch(net, model="ac", feeder=None, **keys):
    return Case(mechanism="dispatch", feeder={"source": net, "model": model, **(feeder or {})}, **keys)


def clear(case, solver="clarabel"):
    return market_of(case).clear(Method(solver=Solver(solver)))


def prices(outcome, column="price_per_mwh"):
    return outcome.tables["prices"].pivot(index="time", columns="bus", values=column)


def random_keys(seed, buy=(40, 90, 150)):
    """Three half hours with every device, and enough sun and cheap generation to meet the feeder's limits."""
    rng, net = np.random.default_rng(seed), random_feeder(seed)
    buses = rng.choice(net.load.bus, 5, replace=False)
    generators = {
        "bus": buses[:2],
        "p_max_mw": [6, 2],
        "q_min_mvar": [-0.3, -0.5],
        "q_max_mvar": [0.3, 0.5],
        "cost_quadratic": [1, 20],
        "cost_per_mwh": [10, 60],
    }
    participants = [
        {"name": "solar", "bus": buses[2], "pv_mw": 5, "pv_profile": "sun"},
        {"name": "store", "bus": buses[3], "battery_mw": 1, "battery_mwh": 1, "battery_efficiency": 0.9},
        {"name": "pump", "bus": buses[4], "elastic_max_mw": 1, "disutility_quadratic": 50, "disutility_linear": -120},
    ]
    return {
        "net": net,
        "feeder": {"v_max_pu": 1.04},
        "series": series("30min", sun=[0, 1, 0.4], buy=buy, sell=np.array(buy) - 10),
        "tariff": flat("buy", "sell"),
        "generators": generators,
        "participants": participants,
    }
