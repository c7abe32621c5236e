"""Sharing blocks of work among the cores. power-grid-model and numpy let go of Python's lock while they compute."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Answer = TypeVar("Answer")
# Beyond this the threads mostly wait for Python's lock, and each holds a model and a block in memory.
MOST_THREADS = 8
WORKER = "gridclear worker"
# glibc hands freed memory back unless it has seen arrays of about that size come and go. Fetching it anew for every
# block can double its time, and makes the threads queue for the system. It heeds no larger size than this.
KEPT_BYTES = 32_000_000


def thread_count() -> int:
    """One for each core that this process may use, within OMP_NUM_THREADS, which a sweep's workers have at 1."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allowed = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores, MOST_THREADS, (allowed.isdecimal() and int(allowed)) or cores)


def in_parallel(work: Callable[[Item], Answer], items: Sequence[Item]) -> Iterator[Answer]:
    """As `map`. An error or a Ctrl-C waits only for the items that have begun. Only the outermost work is shared."""
    threads = min(len(items), thread_count()) if len(items) > 1 else 1
    if len(items) > 1:
        np.empty(KEPT_BYTES, np.byte)
    if threads <= 1 or threading.current_thread().name.startswith(WORKER):
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads, WORKER)
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)
