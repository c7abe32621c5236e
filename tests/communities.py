"""A small community on a weak street, and rules for it that use the public interface alone."""

import numpy as np
import pandas as pd

import gridclear
from tests.feeders import built_once, street_feeder

SUN = np.array([0, 0.3, 1.0, 0.9, 0.1, 0])
HOMES = np.array([0.5, 0.8, 0.4, 0.5, 1.5, 1.0])


def series(days=1):
    times = pd.date_range("2026-06-01", periods=6 * days, freq="4h", name="time")
    sun = np.concatenate([SUN * (1 - 0.3 * (day % 2)) for day in range(days)])
    buy = np.tile([100, 220, 200, 210, 320, 150], days)
    return pd.DataFrame({"sun": sun, "homes": np.tile(HOMES, days), "buy": buy, "own": 1.0}, times)


@built_once
def participants():
    return pd.DataFrame(
        {
            "name": ["shop", "barn", "farm"],
            "bus": [2, 4, 5],
            "demand_kw": [6, 1, 2],
            "demand_profile": "homes",
            "renewable_kw": [0, 15, 40],
            "renewable_profile": "sun",
            "battery_kw": [0, 3, 0],
            "battery_kwh": [0, 20, 0],
            "battery_efficiency": 0.9,
        }
    )


def street(days=1, **keys):
    """At noon the far end has more sun than its voltage allows."""
    given = {
        "mechanism": "envelope-trading",
        "feeder": {"source": street_feeder(houses=4, length_km=0.08), "load_scale": "own"},
        "series": series(days),
        "participants": participants(),
        "tariff": {"buy_per_mwh": "buy", "sell_per_mwh": 50},
    }
    return gridclear.Case(**given | keys)


def waiting_street(**keys):
    """The farm has two vehicles, the shop a heat pump, and the barn a flexible load."""
    stays = {"arrival": ["2026-06-01 05:00", "2026-06-01 08:00"], "departure": ["2026-06-01 14:00", "2026-06-01 11:00"]}
    building = {"heat_loss_kw_per_k": 0.4, "heat_capacity_kwh_per_k": 20, "comfort_min_c": 16, "comfort_max_c": 24}
    return street(
        series=series().assign(outdoor=5.0),
        participants=participants().assign(elastic_min_kw=[0, 1, 0], elastic_max_kw=[0, 2, 0]),
        ev_sessions=pd.DataFrame({"participant": "farm", **stays, "energy_kwh": [12, 3], "charger_kw": 7}),
        heat_pumps=[{"participant": "shop", "power_kw": 4, "cop": 3, **building, "outdoor_c": "outdoor"}],
        **keys,
    )


def clipped(community, envelopes):
    return (community.renewable_mw - community.demand_mw).clip(upper=envelopes.export_limit_mw)


def nodal(community):
    plan = community.plan()
    prices = plan.minimise(plan.supply_cost)
    return gridclear.Clearing(plan.schedule_mw, battery_mw=plan.battery_mw, prices_per_mwh=prices)
