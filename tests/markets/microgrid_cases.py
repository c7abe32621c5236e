"""Small microgrids for tests."""

from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

from cases.case import Case, market_of
from markets.market import Method
from tests.feeders import built_once, random_feeder

ERRORS = {"errors": [{"source": "load", "std": 0.04}, {"source": "pv", "std": 0.06}]}
ENGINE = {"p_min_mw": 0.04, "p_max_mw": 0.4, "cost_quadratic": 200, "cost_per_mwh": 116.7, "start_cost": 10}
LINK = {"name": "link", "from_bus": 2, "to_bus": 3, "rating_mva": 1, "q_limit_mvar": 0.5, "loss_factor": 0.02}


@built_once
def line():
    """Six buses in a row. Cut in the middle and fed from both ends, its eastern half is weak and inductive."""
    net = pp.create_empty_network()
    pp.create_buses(net, 6, 4.16)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(
        net, range(5), range(1, 6), 1.0, [0.1, 0.1, 0.1, 0.08, 0.08], [0.1, 0.1, 0.1, 0.7, 0.7], 0, 1.0
    )
    pp.create_loads(net, [1, 2, 3, 4], [0.3, 0.2, 0.8, 0.2], [0.1, 0.1, 0.42, 0.1])
    return net


def series(**columns):
    given = {"load": [0.4, 0.6, 1.0], "sun": [0.0, 1.0, 0.0], "buy": [200, 150, 60], "sell": [30, 30, 30]} | columns
    return pd.DataFrame({"time": pd.date_range("2030-06-01", periods=len(given["load"]), freq="h"), **given})


@cache
def pair():
    """West has spare sun in the second hour. East's load pulls its voltage below the band in the third."""
    battery = {"battery_mw": 0.2, "battery_mwh": 0.48, "battery_efficiency": 0.95}
    return Case(
        mechanism="microgrid-bargaining",
        feeder={"source": line(), "load_scale": "load"},
        series=series(),
        tariff={"buy_per_mwh": "buy", "sell_per_mwh": "sell"},
        open_branches=[{"from_bus": 2, "to_bus": 3}],
        microgrids=[{"name": "west", "bus": 0}, {"name": "east", "bus": 5}],
        soft_open_points=[LINK],
        generators=[{"name": "west engine", "bus": 1, **ENGINE}, {"name": "east engine", "bus": 4, **ENGINE}],
        participants=[
            {"name": "solar", "bus": 2, "pv_mw": 1.0, "pv_profile": "sun"},
            {"name": "store", "bus": 4, **battery},
        ],
        uncertainty=ERRORS | {"samples": 400},
    )


def random_microgrids(seed, count=3, intervals=8):
    """Separate random feeders in a chain, each with two unlike engines, a solar plant and a battery."""
    random = np.random.default_rng(seed)
    nets = [random_feeder(seed + number, 5) for number in range(count)]
    buses = [100 * number + net.bus.index.to_numpy() for number, net in enumerate(nets)]
    engines = {
        "name": [f"engine {number}" for number in range(2 * count)],
        "bus": [random.choice(own[2:]) for own in buses for _ in range(2)],
        "p_min_mw": random.uniform(0.02, 0.1, 2 * count),
        "p_max_mw": random.uniform(0.3, 0.6, 2 * count),
        "cost_quadratic": random.uniform(50, 250, 2 * count),
        "cost_per_mwh": random.uniform(50, 130, 2 * count),
        "start_cost": random.uniform(2, 12, 2 * count),
    }
    homes = {"name": [f"solar {number}" for number in range(count)], "bus": [own[-2] for own in buses]}
    homes |= {"pv_mw": random.uniform(0, 2, count), "pv_profile": "sun", "battery_mw": 0.1, "battery_mwh": 0.2}
    load, sun = random.uniform(0.4, 1.2, intervals), np.sin(np.linspace(0, np.pi, intervals)).round(3)
    return Case(
        mechanism="microgrid-bargaining",
        feeder={"source": nets[0], "load_scale": "load"},
        added_feeders=[{"source": net, "bus_offset": 100 * number} for number, net in enumerate(nets) if number],
        series=series(load=load, sun=sun, buy=random.uniform(60, 220, intervals), sell=30),
        tariff={"buy_per_mwh": "buy", "sell_per_mwh": "sell"},
        microgrids=[{"name": f"grid {number}", "bus": own[0]} for number, own in enumerate(buses)],
        soft_open_points=[
            LINK | {"name": f"link {number}", "from_bus": buses[number - 1][-1], "to_bus": buses[number][3]}
            for number in range(1, count)
        ],
        generators=pd.DataFrame(engines),
        participants=pd.DataFrame(homes),
        uncertainty=ERRORS | {"samples": 400} if seed % 2 else None,
    )


def cleared(case, solve="central", **method):
    """The market and its outcome."""
    market = market_of(case)
    return market, market.clear(Method(solve, **method))
