"""The same few sites under any mechanism, on 400 V lines."""

import pandapower as pp
import pandas as pd

from cases.case import Case, market_of
from markets.market import Method
from tests.feeders import built_once, empty_network

TABLES = {
    "envelope-trading": "prosumers",
    "energy-sharing": "users",
    "dispatch": "participants",
    "vpp-bargaining": "plants",
    "microgrid-bargaining": "participants",
    "flexibility-trading": "microgrids",
}


@built_once
def lines(count=1, own_kw=0.0, ohm=0.05, rating_kw=100):
    """Separate feeders: the first of the buses 0, 1 and 2 with its grid connection at 0, the next of 3, 4 and 5."""
    net = empty_network()
    for _ in range(count):
        root, middle, end = pp.create_buses(net, 3, 0.4)
        pp.create_ext_grid(net, root)
        for ends in ((root, middle), (middle, end)):
            pp.create_line_from_parameters(net, *ends, 1, ohm, ohm / 2, 0, rating_kw / 400 / 3**0.5)
        if own_kw:
            pp.create_load(net, middle, own_kw / 1000)
    return net


def hourly(**columns):
    table = pd.DataFrame(columns)
    return table.assign(time=pd.date_range("2026-06-01 10:00", periods=len(table), freq="h"))


def case_of(mechanism, sites, net, buy=300, sell=80, **keys):
    """Microgrid bargaining needs two `lines`, whose ends it joins."""
    tariff = {"buy_per_mwh": buy, "sell_per_mwh": sell}
    if mechanism == "flexibility-trading":
        tariff["wholesale_per_mwh"] = 150
    if mechanism == "microgrid-bargaining":
        tie = {"name": "tie", "from_bus": 2, "to_bus": 5, "rating_mva": 0.004, "loss_factor": 0.02}
        keys = {"microgrids": [{"name": "n", "bus": 0}, {"name": "s", "bus": 3}], "soft_open_points": [tie]} | keys
    return Case(mechanism=mechanism, feeder=net, tariff=tariff, **{TABLES[mechanism]: sites}, **keys)


def clear(case, solve="central"):
    return market_of(case).clear(Method(solve))
