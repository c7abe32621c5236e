"""A seeded family of small envelope markets, from households to MW."""

from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

from cases.case import Case, market_of
from markets.envelope_trading import EnvelopeTrading
from netsim.allocation.levels import largest_level
from netsim.models import Box

# Nominal kV, the least and the most km of a line, and a line's kA.
LEVELS = {"street": (0.4, 0.02, 0.08, 0.14), "rural": (10.0, 1.0, 6.0, 0.03), "town": (20.0, 0.5, 4.0, 0.2)}
BUSES = 9


def seeded_market(seed: int) -> tuple[EnvelopeTrading, set[str]]:
    """Also its traits. Sites are sized against the room that their feeder has, so that envelopes bind."""
    rng = np.random.default_rng(seed)
    level, count = str(rng.choice(list(LEVELS))), int(rng.integers(2, 8))
    chances = {"scarce import": 0.35, "negative prices": 0.35, "sparse partners": 0.35, "small sites": 0.1}
    traits = {level} | {trait for trait, chance in chances.items() if rng.random() < chance}
    names, day = [f"site{number}" for number in range(count)], _day(rng, count, "negative prices" in traits)
    sites = pd.DataFrame({"name": names, "bus": rng.integers(2, BUSES, count), "demand_mw": 1e-3})
    keys = {
        "mechanism": "envelope-trading",
        "series": day,
        "feeder": {"source": _feeder(level, int(rng.integers(8))), "v_min_pu": 0.95, "v_max_pu": 1.05},
        "tariff": {"buy_per_mwh": "buy", "sell_per_mwh": "sell", "loss_per_mwh": float(rng.choice([0, 50, 100, 100]))},
    }
    room_mw = _room_mw(Case(**keys, prosumers=sites))
    if "small sites" in traits and "scarce import" not in traits:
        room_mw /= 30
    else:
        traits.discard("small sites")
    scarce, has_battery = "scarce import" in traits, (rng.random(count) < 0.6) | (np.arange(count) == 0)
    battery_mw = has_battery * room_mw * (rng.uniform(0.8, 2.5, count) if scarce else rng.uniform(0.05, 0.4, count))
    sites = sites.assign(
        demand_mw=room_mw * rng.uniform(0.1, 0.9 if scarce else 0.5, count),
        demand_profile=[f"use{number}" for number in range(count)],
        renewable_mw=room_mw * rng.uniform(0.5, 4, count) * (rng.random(count) < 0.8),
        renewable_profile=[f"sun{number}" for number in range(count)],
        battery_mw=battery_mw,
        battery_mwh=battery_mw * rng.uniform(2, 4, count),
        battery_efficiency=rng.uniform(0.88, 0.97, count),
    )
    if "sparse partners" in traits:
        earlier = [names[rng.integers(max(0, number - 2), number)] for number in range(1, count)]
        keys["partners"] = pd.DataFrame({"first": names[1:], "second": earlier})
    market = market_of(Case(**keys, prosumers=sites))
    assert isinstance(market, EnvelopeTrading)
    return market, traits


@cache
def _feeder(level: str, seed: int) -> pp.pandapowerNet:
    rng, (kv, shortest_km, longest_km, ka) = np.random.default_rng(seed), LEVELS[level]
    net, ends = pp.create_empty_network(), np.arange(1, BUSES)
    pp.create_buses(net, BUSES, kv)
    pp.create_ext_grid(net, 0, vm_pu=rng.uniform(1.0, 1.02))
    starts, km = [rng.integers(max(0, end - 3), end) for end in ends], rng.uniform(shortest_km, longest_km, len(ends))
    ohm_per_km = rng.uniform(0.2, 0.6, len(ends)), rng.uniform(0.08, 0.35, len(ends))
    pp.create_lines_from_parameters(net, starts, ends, km, *ohm_per_km, 0, ka * rng.uniform(0.7, 1.3, len(ends)))
    load_mw = kv * ka * rng.uniform(0, 0.04, len(ends))
    pp.create_loads(net, ends, load_mw, 0.3 * load_mw)
    return net


def _day(rng: np.random.Generator, sites: int, negative: bool) -> pd.DataFrame:
    step = int(rng.choice([1, 2, 2, 3]))
    hour = np.arange(0, 24, step) + step / 2
    sun, evening = np.maximum(np.cos((hour - 12.5) * np.pi / 14), 0) ** 1.5, np.exp(-(((hour - 19) / 3) ** 2))
    spot = 90 + 90 * evening - (rng.uniform(100, 190) if negative else 40) * sun + rng.normal(0, 8, len(hour))
    kind = rng.integers(2 if negative else 3)
    flat = np.ones(len(hour))
    sell, buy = [(spot, spot + 20), (spot, spot + rng.uniform(40, 120)), (80 * flat, 300 * flat)][kind]
    columns = {"buy": buy, "sell": sell}
    for site in range(sites):
        columns[f"sun{site}"] = sun * rng.uniform(0.5, 1, len(hour))
        columns[f"use{site}"] = (0.5 + 0.5 * evening) * rng.uniform(0.4, 1, len(hour))
    return pd.DataFrame(columns, pd.date_range("2026-06-01", periods=len(hour), freq=f"{step}h", name="time"))


def _room_mw(case: Case) -> float:
    """What every site can import at once."""
    network = market_of(case).network

    def box(level: np.ndarray) -> Box:
        return Box.of_limits(np.outer(level, np.ones(len(network.sites))), np.zeros(network.shape))

    return float(largest_level(network, box, 0.01, 100.0).min())
