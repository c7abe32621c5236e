"""Small envelope markets, built in memory."""

import numpy as np
import pandas as pd

from cases.case import Case, market_of
from markets.market import Method
from tests.feeders import random_feeder, street_feeder

CENTRAL, DISTRIBUTED = Method(), Method(solve="distributed")
DAY = pd.DataFrame(
    {
        "sun": [0.0, 0.2, 0.9, 1.0, 0.3, 0.0],
        "cloudy": [0.0, 0.05, 0.2, 0.9, 0.6, 0.0],
        "use": [0.4, 0.8, 0.6, 0.5, 1.0, 0.9],
        "buy": [80.0, 120, 120, 100, 200, 160],
        "sell": [40.0, 60, 50, 45, 100, 70],
    },
    index=pd.date_range("2026-06-01 09:00", periods=6, freq="h", name="time"),
)


def prosumer_table(buses, size_mw, seed=0):
    """Every third has little solar power, so that there is always something to trade."""
    rng, count = np.random.default_rng(seed), len(buses)
    return pd.DataFrame(
        {
            "name": [f"site{number}" for number in range(count)],
            "bus": buses,
            "demand_mw": size_mw * rng.uniform(0.03, 0.12, count),
            "demand_profile": "use",
            "renewable_mw": size_mw * rng.uniform(0.7, 1.3, count) * np.resize([1, 1, 0.02], count),
            "renewable_profile": np.resize(["sun", "cloudy"], count),
            "battery_mw": size_mw * 0.04,
            "battery_mwh": size_mw * 0.08,
            "battery_efficiency": 0.9,
        }
    )


def small_case(net, prosumers, /, **changes):
    case = Case(
        mechanism="envelope-trading",
        series=DAY,
        prosumers=prosumers,
        feeder={"source": net, "load_scale": "use"},
        tariff={"buy_per_mwh": "buy", "sell_per_mwh": "sell", "loss_per_mwh": 100.0},
    )
    return case.replace({key.replace("__", "."): value for key, value in changes.items()})


def random_market(seed, sites=5, size_mw=4.0, buses=12, **changes):
    net = random_feeder(seed, buses)
    at = np.random.default_rng(seed).choice(net.load.bus, sites)
    return market_of(small_case(net, prosumer_table(at, size_mw, seed), **changes))


def street_market(**changes):
    """Households with 15 kW of solar power on a 400 V street."""
    return market_of(small_case(street_feeder(), prosumer_table(range(4, 10), 0.015), **changes))
