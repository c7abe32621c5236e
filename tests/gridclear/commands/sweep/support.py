"""A case that clears in about a second a day."""

import numpy as np
import pandas as pd

from tests.feeders import street_feeder

SUN = [0.0, 0.6, 1.0, 0.0]


def short_days(days, start="2026-06-01"):
    """Four intervals to a day, each day with its own sun and price."""
    rising = np.repeat(np.arange(days), len(SUN)) / days
    series = {"sun": np.tile(SUN, days) * (1 - rising / 2), "buy": 200 + 50 * rising, "load": 1.0}
    return pd.DataFrame(series, pd.date_range(start, periods=len(rising), freq="6h", name="time"))


def street_keys(series, **changes):
    prosumers = [
        {"name": "roof", "bus": 4, "renewable_kw": 10, "renewable_profile": "sun", "demand_kw": 1},
        {"name": "flat", "bus": 2, "renewable_kw": 0, "demand_kw": 2},
    ]
    return {
        "mechanism": "envelope-trading",
        "feeder": {"source": street_feeder(houses=3, length_km=0.15), "load_scale": "load"},
        "series": series,
        "prosumers": prosumers,
        "tariff": {"buy_per_mwh": "buy", "sell_per_mwh": 50},
    } | changes


def dispatch_keys(series, **changes):
    """The same street with no envelopes to sample, which halves the time."""
    keys = street_keys(series, mechanism="dispatch", **changes)
    keys["participants"] = keys.pop("prosumers")
    return keys


def made_up_record(cost=1.0, **verdicts):
    """The last regime is the network-aware one."""
    rows = [
        {"regime": regime, "verdict": verdict, "cause": "" if verdict == "safe" else "made up", "cost": cost}
        for regime, verdict in (verdicts or {"aware": "safe"}).items()
    ]
    return {"rows": rows, "notes": []}
