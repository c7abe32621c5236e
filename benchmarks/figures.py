"""Measuring and printing what the benchmarks find."""

import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from typing import Any, TypeVar

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Figure:
    """One measurement. Without a target it is there for context."""

    name: str
    value: float
    target: str = ""
    met: bool | None = None


def seconds(work: Callable[[], object], repeats: int = 1, clock: Callable[[], float] = time.perf_counter) -> float:
    """The fastest of `repeats` runs, which is the one least disturbed by other processes."""
    timings = []
    for _ in range(repeats):
        start = clock()
        work()
        timings.append(clock() - start)
    return min(timings)


def cpu_seconds(work: Callable[[], object], repeats: int = 1) -> float:
    return seconds(work, repeats, time.process_time)


def alone(work: Callable[..., Answer], *arguments: Any) -> Answer:
    """Work in a process of its own, so that the peak memory is this work's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_gb(usage: Any = None) -> float:
    """Of this process, or from another's resource `usage`. macOS counts it in bytes, and Linux in KiB."""
    import resource

    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def show(figures: Iterable[Figure]) -> None:
    for figure in figures:
        outcome = {True: "met", False: "MISSED", None: ""}[figure.met if figure.met is None else bool(figure.met)]
        print(f"{figure.name:<72}{figure.value:>10.4g}  {figure.target:<16}{outcome}")
