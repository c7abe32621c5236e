"""`run --engine fast` on SimBench's rural grid of 5,479 buses: against pandapower's power flow, and as it grows."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import pandapower as pp

import gridclear
from benchmarks.figures import Figure, alone, cpu_seconds, peak_gb, show
from benchmarks.real_grids import rural_case, rural_grid


class Run(NamedTuple):
    """All seconds are CPU time. `runpp` is that of one such call on the same grid."""

    buses: int
    seconds: float
    runpp: float
    gb: float
    safe: bool


def measure() -> Iterator[Figure]:
    whole = alone(_run, 1.0, 24)
    calls = whole.seconds / whole.runpp
    yield Figure(f"{whole.buses:,} buses, 24 hours (s)", whole.seconds, "ends safe", whole.safe)
    yield Figure("  in calls of runpp without numba", calls, "at most 150", calls <= 150)
    yield Figure("  peak memory (GB)", whole.gb, "under 2", whole.gb < 2)
    tenth = alone(_run, 0.1, 24)
    ratio = whole.seconds / tenth.seconds
    yield Figure(f"  over a tenth of its LV grids, {tenth.buses:,} buses", ratio, "at most 15", ratio <= 15)
    fine = alone(_run, 1.0, 240)
    ratio = fine.seconds / whole.seconds
    yield Figure("ten times the intervals (s)", fine.seconds, "ends safe", fine.safe)
    yield Figure("  over 24 hours", ratio, "at most 12", ratio <= 12)
    yield Figure("  peak memory (GB)", fine.gb, "under 2", fine.gb < 2)


def _run(share: float, intervals: int) -> Run:
    gridclear.run("rooftop15", engine="fast")  # pays for the imports
    case, start = rural_case(net := rural_grid(share), intervals), time.process_time()
    safe = gridclear.run(case, engine="fast").verdict == "safe"
    took, gb = time.process_time() - start, peak_gb()
    return Run(len(net.bus), took, cpu_seconds(lambda: pp.runpp(net, numba=False), 5), gb, safe)


if __name__ == "__main__":
    show(measure())
