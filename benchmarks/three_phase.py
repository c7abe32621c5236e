"""Envelopes on the European LV feeder, against OpenDSS's power flows and against rooftop141."""

import sys
import tempfile
import time

import numpy as np
import pandas as pd

from benchmarks.command_line import run_command
from benchmarks.figures import Figure, seconds, show
from benchmarks.opendss import EUROPEAN, opened
from cases.feeders import load_feeder
from netsim.allocation import Connections, LimitBounds, allocate
from netsim.models import Network
from netsim.schedule import site_index
from netsim.solvers import Solver
from netsim.timeline import Timeline

FLOWS = 300


def measure() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        (small, _), (large, peak_gb) = (
            run_command("compare", case, "--out", f"{folder}/{case}") for case in ("rooftop141", "european-lv")
        )
    figures = [
        Figure("compare european-lv (s)", large),
        Figure("  over compare rooftop141", large / small, "at most 5", large <= 5 * small),
        Figure("  peak memory (GB)", peak_gb, "under 2", peak_gb < 2),
    ]
    if not EUROPEAN.is_file():
        print(f"{EUROPEAN} is missing, so the envelopes are not timed against OpenDSS", file=sys.stderr)
        return figures
    flow = min(_opendss_seconds() for _ in range(3))
    for intervals in (1, 48):
        flows = _envelope_seconds(intervals) / intervals / flow
        name = f"an interval's equal envelopes, of {intervals}, in OpenDSS power flows"
        figures.append(Figure(name, flows, f"at most {FLOWS}", flows <= FLOWS))
    return figures


def _envelope_seconds(intervals: int) -> float:
    """Import and export shared together, from a feeder that is open and converted, as OpenDSS's is."""
    feeder = load_feeder(EUROPEAN, v_min_pu=0.94, v_max_pu=1.1)
    loads, timeline = feeder.net.load, Timeline(pd.date_range("2026-06-21", periods=intervals, freq="30min"))
    network = Network(
        feeder, timeline, site_index(loads.name, loads.bus, loads.phase), load_factor=np.linspace(1, 0.2, intervals)
    )
    bounds = LimitBounds(*(np.full(len(loads), kw / 1000) for kw in (5, 0, 10)))
    return seconds(lambda: allocate(network, Connections(bounds, bounds), "equal", Solver()), repeats=3)


def _opendss_seconds() -> float:
    """Of one power flow at a random corner: setting 55 loads, solving to 1e-7 pu and reading the voltages."""
    circuit = opened(EUROPEAN).ActiveCircuit
    circuit.Solution.Tolerance, start = 1e-7, time.perf_counter()
    for corner in np.random.default_rng(0).choice([-0.7, 2.7], (FLOWS, circuit.Loads.Count)):
        for load, kw in zip(circuit.Loads, corner, strict=True):
            load.kW = kw
        circuit.Solution.Solve()
        _ = circuit.AllBusVmagPu
    return (time.perf_counter() - start) / FLOWS


if __name__ == "__main__":
    show(measure())
