"""How envelope trading grows, up to 1,402 buses with 280 prosumers, and to 288 intervals."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import gridclear
from benchmarks.figures import BYTES_PER_UNIT, Figure, seconds, show
from benchmarks.large_feeder import repeated_rooftop
from cases.case import load_case, market_of
from markets.market import Method


def measure() -> list[Figure]:
    small = load_case("rooftop141")
    small_seconds = seconds(lambda: market_of(small).clear(Method()), repeats=3)
    large = _alone(_compare, 10, 60)
    ratio = large["clearing"] / small_seconds
    fine = _alone(_compare, 1, 5)
    figures = [
        Figure("1,402 buses, 280 prosumers: clearing (s)", large["clearing"]),
        Figure("  over rooftop141's clearing", ratio, "at most 30", ratio <= 30),
        Figure("  whole compare (s)", large["seconds"], "ends safe", large["safe"]),
        Figure("  peak memory (GB)", large["gb"], "under 4", large["gb"] < 4),
        Figure("288 five-minute intervals: whole compare (s)", fine["seconds"], "ends safe", fine["safe"]),
        Figure("  peak memory (GB)", fine["gb"]),
    ]
    for copies in (1, 3, 10):
        run = _alone(_negotiate, copies)
        figures += [
            Figure(f"negotiation of {28 * copies} prosumers (s)", run["seconds"]),
            Figure("  rounds", run["rounds"]),
            Figure("  peak memory (GB)", run["gb"]),
        ]
    return figures


def _alone(work: Any, *arguments: int) -> dict[str, Any]:
    """In a process of its own, so that the peak memory is this work's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _compare(copies: int, step_minutes: int) -> dict[str, Any]:
    case = repeated_rooftop(copies, step_minutes)
    clearing = seconds(lambda: market_of(case).clear(Method()))
    start = time.perf_counter()
    safe = gridclear.compare(case).verdict == "safe"
    return {"clearing": clearing, "seconds": time.perf_counter() - start, "safe": safe, "gb": _peak_gb()}


def _negotiate(copies: int) -> dict[str, Any]:
    market = market_of(repeated_rooftop(copies))
    start = time.perf_counter()
    rounds = market.clear(Method("distributed")).figures["iterations"]
    return {"seconds": time.perf_counter() - start, "rounds": rounds, "gb": _peak_gb()}


def _peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * BYTES_PER_UNIT / 1e9


if __name__ == "__main__":
    show(measure())
