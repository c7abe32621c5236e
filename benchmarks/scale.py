"""`run --engine fast` on SimBench's rural grid of 5,479 buses: against pandapower's power flow, and as it grows."""

import os
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import pandapower as pp

import gridclear
from benchmarks.figures import Figure, peak_gb, seconds, show
from benchmarks.real_grids import rural_case, rural_grid


class Run(NamedTuple):
    """`runpp` is the seconds of one such call on the same grid."""

    buses: int
    seconds: float
    runpp: float
    gb: float
    safe: bool


def measure() -> Iterator[Figure]:
    os.environ.pop("OMP_NUM_THREADS", None)  # the cores are the point here
    whole = _alone(1.0, 24)
    calls = whole.seconds / whole.runpp
    yield Figure(f"{whole.buses:,} buses, 24 hours (s)", whole.seconds, "ends safe", whole.safe)
    yield Figure("  in calls of runpp without numba", calls, "at most 300", calls <= 300)
    yield Figure("  peak memory (GB)", whole.gb, "under 2", whole.gb < 2)
    tenth = _alone(0.1, 24)
    ratio = whole.seconds / tenth.seconds
    yield Figure(f"  over a tenth of its LV grids, {tenth.buses:,} buses", ratio, "at most 20", ratio <= 20)
    fine = _alone(1.0, 240)
    ratio = fine.seconds / whole.seconds
    yield Figure("ten times the intervals (s)", fine.seconds, "ends safe", fine.safe)
    yield Figure("  over 24 hours", ratio, "at most 12", ratio <= 12)
    yield Figure("  peak memory (GB)", fine.gb)


def _alone(share: float, intervals: int) -> Run:
    """In a process of its own, so that the peak memory is this work's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_run, share, intervals).result()


def _run(share: float, intervals: int) -> Run:
    gridclear.run("rooftop15", engine="fast")  # pays for the imports
    case, start = rural_case(net := rural_grid(share), intervals), time.perf_counter()
    safe = gridclear.run(case, engine="fast").verdict == "safe"
    took, gb = time.perf_counter() - start, peak_gb()
    return Run(len(net.bus), took, seconds(lambda: pp.runpp(net, numba=False), 5), gb, safe)


if __name__ == "__main__":
    show(measure())
