"""Small seeded cases of flexibility trading."""

from functools import cache

import numpy as np
import pandas as pd

from cases.case import Case
from tests.feeders import random_feeder

STORAGE = {
    "battery_mw": 1.0,
    "battery_mwh": 4.0,
    "battery_efficiency": 0.92,
    "battery_cost_per_mwh": 3,
    "lease_per_mwh_day": 20,
    "lease_per_mw_day": 30,
    "lease_throughput_per_mwh": 4,
    "lease_margin": 1.1,
}


@cache
def random_case(seed, microgrids, intervals, minutes):
    """Under a fixed tariff, with three intra-day slots in each interval."""
    rng, net = np.random.default_rng(seed), random_feeder(seed, buses=7)
    buses, names = rng.choice(net.load.bus, microgrids + 1), [f"m{k}" for k in range(microgrids)]
    series = {"time": pd.date_range("2024-06-01 08:00", periods=intervals, freq=f"{minutes}min")}
    series |= {f"{kind}_{name}": rng.uniform(0, 1, intervals) for name in names for kind in ("load", "sun")}
    series |= {"buy": rng.uniform(80, 140, intervals), "scale": rng.uniform(0.3, 0.6, intervals)}
    rows = [
        {"name": name, "bus": int(bus), "demand_mw": rng.uniform(0.5, 1), "demand_profile": f"load_{name}"}
        | {"renewable_mw": rng.uniform(0.3, 1.5), "renewable_profile": f"sun_{name}"}
        | {"battery_mw": 0.1, "battery_mwh": 0.2, "battery_efficiency": 0.95, "battery_cost_per_mwh": 4}
        | {
            "p_min_mw": 0.02,
            "p_max_mw": 0.3,
            "cost_quadratic": rng.uniform(50, 150),
            "cost_per_mwh": rng.uniform(60, 90),
        }
        | {"shiftable_share": 0.1, "shifting_cost_per_mwh": 10}
        for name, bus in zip(names, buses, strict=False)
    ]
    slots = pd.date_range(series["time"][0], periods=3 * intervals, freq=f"{minutes * 20}s")
    return Case(
        mechanism="flexibility-trading",
        feeder={"source": net, "load_scale": "scale"},
        series=pd.DataFrame(series),
        microgrids=rows,
        tariff={"wholesale_per_mwh": 93, "sell_per_mwh": 43, "buy_per_mwh": "buy"}
        | {"transmission_per_mwh": 2, "transmission_quadratic": 8},
        storage={"bus": int(buses[-1]), **STORAGE},
        envelopes={"export_cap_mw": 0.5},
        intraday={
            "series": pd.DataFrame({"time": slots, "call": rng.normal(0, 0.25, len(slots))}),
            "request_mw": "call",
        },
    )
