"""Sharing blocks of work among the cores. power-grid-model and numpy let go of Python's lock while they compute."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")
# Beyond this the threads mostly wait for Python's lock, and each holds a model and a block in memory.
MOST_THREADS = 8


def thread_count() -> int:
    """One for each core that this process may use, within OMP_NUM_THREADS, which a sweep's workers have at 1."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allowed = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores, MOST_THREADS, (allowed.isdecimal() and int(allowed)) or cores)


def in_parallel(work: Callable[[Item], Answer], items: Sequence[Item]) -> Iterator[Answer]:
    """As `map`. An error or a Ctrl-C waits only for the items that have begun."""
    if (threads := min(len(items), thread_count())) <= 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)
