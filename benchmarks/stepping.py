"""A year of hourly steps on feeder69 from a caller's loop, against one pandapower power flow of the same feeder."""

import copy
import time
import warnings
from importlib.util import find_spec

import numpy as np
import pandapower as pp
import pandas as pd
import psutil

import gridclear
from benchmarks.figures import Figure, show
from cases.case import feeder_of

HOURS = 365 * 24
WEEK = 7 * 24
BUSES = (8, 12, 17, 21, 27, 35, 46, 50, 61, 65)
HAS_NUMBA = find_spec("numba") is not None


def year(hours: int = HOURS, seed: int = 0) -> tuple[gridclear.Case, pd.DataFrame]:
    """Ten sites with sun and a battery, and actual values that differ from the forecast in every hour."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2026-01-01", periods=hours, freq="h", name="time")
    sun = np.maximum(np.sin((times.hour.to_numpy() - 6) * np.pi / 12), 0) * rng.uniform(0.3, 1, hours)
    demand = 0.45 + 0.15 * np.cos((times.hour.to_numpy() - 19) * np.pi / 12) * rng.uniform(0.8, 1.2, hours)
    forecast = pd.DataFrame({"sun": sun, "demand": demand}, times)
    sites = pd.DataFrame({"name": [f"site {bus}" for bus in BUSES], "bus": BUSES}).assign(
        demand_kw=20,
        demand_profile="demand",
        renewable_kw=600,
        renewable_profile="sun",
        battery_kw=100,
        battery_kwh=400,
    )
    case = gridclear.Case(
        mechanism="double-auction",
        feeder={"source": "feeder69", "load_scale": "demand", "v_min_pu": 0.93},
        series=forecast,
        participants=sites,
        tariff={"buy_per_mwh": 200, "sell_per_mwh": 50},
    )
    return case, forecast * rng.uniform(0.9, 1.1, forecast.shape)


def episode(simulation: gridclear.Simulation, net: pp.pandapowerNet, hours: int) -> tuple[float, float, list[float]]:
    """Return the CPU seconds of a step with its observation and of a `runpp`, and the memory after each week.

    Both are timed in turn, so that other work on the machine weighs on them alike.
    """
    process = psutil.Process()
    resident_mb, runpp = [], []
    start = time.process_time()
    simulation.reset()
    for count in range(1, hours + 1):
        seen = simulation.observation
        simulation.step(seen["renewable_mw"] - seen["demand_mw"])
        if count % WEEK == 0:
            resident_mb.append(process.memory_info().rss / 1e6)
        if count % 48 == 0:
            before = time.process_time()
            pp.runpp(net, numba=HAS_NUMBA)
            runpp.append(time.process_time() - before)
    return (time.process_time() - start - sum(runpp)) / hours, float(np.median(runpp)), resident_mb


def measure() -> list[Figure]:
    warnings.simplefilter("ignore")
    case, actual = year()
    net = copy.deepcopy(feeder_of(case)[0].net)
    pp.create_sgens(net, BUSES, 0.1)
    pp.runpp(net, numba=HAS_NUMBA)
    simulation = gridclear.Simulation(case, actual)
    step, runpp, resident_mb = episode(simulation, net, HOURS)
    again, runpp_again, _ = episode(simulation, net, 4 * WEEK)
    growth = max(resident_mb) / resident_mb[0]
    return [
        Figure(f"one runpp, {'with' if HAS_NUMBA else 'without'} numba, CPU ms", 1000 * runpp),
        Figure("one step with its observation, allocating its envelopes, CPU ms", 1000 * step),
        Figure("  runpp over that", runpp / step, ">= 5", runpp / step >= 5),
        Figure("one step after a reset, which keeps the envelopes, CPU ms", 1000 * again),
        Figure("  runpp over that", runpp_again / again, ">= 5", runpp_again / again >= 5),
        Figure(f"most memory in {HOURS} steps, over that after the first week", growth, "< 1.05", growth < 1.05),
    ]


if __name__ == "__main__":
    show(measure())
