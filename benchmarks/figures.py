"""Measuring and printing what the benchmarks find."""

import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

# The unit of a process's peak memory as the system reports it.
BYTES_PER_UNIT = 1 if sys.platform == "darwin" else 1024


@dataclass(frozen=True)
class Figure:
    """One measurement. Without a target it is there for context."""

    name: str
    value: float
    target: str = ""
    met: bool | None = None


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The fastest of `repeats` runs, which is the one least disturbed by other processes."""
    timings = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        timings.append(time.perf_counter() - start)
    return min(timings)


def show(figures: Iterable[Figure]) -> None:
    for figure in figures:
        outcome = {True: "met", False: "MISSED", None: ""}[figure.met if figure.met is None else bool(figure.met)]
        print(f"{figure.name:<72}{figure.value:>10.4g}  {figure.target:<16}{outcome}")
