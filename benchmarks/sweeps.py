"""What a second worker gains, and what ten times the days cost in memory."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
import psutil
from distributed import Client

import gridclear
from benchmarks.figures import Figure, seconds, show
from cases.bundled import BUNDLED_FOLDER
from gridclear.commands.sweep.local_cluster import local_cluster

FEW_DAYS, MANY_DAYS = 2, 20
SAMPLE_SECONDS = 0.05


def measure() -> list[Figure]:
    """The ratios are of workers that have loaded their libraries. The last figure includes that start."""
    few, many = _case(FEW_DAYS), _case(MANY_DAYS)
    with local_cluster(1) as cluster, Client(cluster.address, set_as_default=False) as client:

        def timed(case: gridclear.Case) -> float:
            return seconds(lambda: _sweep(case, scheduler=cluster.address))

        timed(few)
        processes = [psutil.Process(cluster.processes[0].pid), psutil.Process()]
        with _peak_bytes(processes) as short:
            timed(few)
        with _peak_bytes(processes) as long:
            one = timed(many)
        cluster.add()
        client.wait_for_workers(2)
        warm_up = [client.submit(gridclear.run, _case(1), workers=[name], pure=False) for name in client.nthreads()]
        for future in warm_up:
            if error := future.exception():
                raise error
        two = timed(many)
    cold = seconds(lambda: _sweep(many, workers=2))
    # This process may hold much from other benchmarks, which would hide growth. So only its growth counts.
    growth = (long[0] + max(0, long[1] - short[1])) / short[0]
    return [
        Figure(
            f"sweep of {MANY_DAYS} days: speed of two workers over one", one / two, "at least 1.6", one >= 1.6 * two
        ),
        Figure(f"sweep: peak memory for {MANY_DAYS} days over {FEW_DAYS}", growth, "under 1.1", growth < 1.1),
        Figure("sweep: peak memory of a worker (GB)", long[0] / 1e9),
        Figure("sweep: starting two local workers (s)", cold - two),
    ]


def _case(days: int) -> gridclear.Case:
    """rooftop15's day in steps of four hours, again and again."""
    day = pd.read_csv(BUNDLED_FOLDER / "rooftop15" / "series.csv", index_col="time", parse_dates=True)
    series = pd.concat([day.resample("4h").mean().shift(later, "D") for later in range(days)])
    return gridclear.load_case("rooftop15").replace({"series": series})


def _sweep(case: gridclear.Case, **where: object) -> None:
    if (result := gridclear.sweep(case, command="run", **where)).verdict != "safe":
        raise RuntimeError(result.summary["headline"])


@contextmanager
def _peak_bytes(processes: list[psutil.Process]) -> Iterator[list[int]]:
    peaks, ended = [0] * len(processes), threading.Event()

    def sample() -> None:
        while not ended.wait(SAMPLE_SECONDS):
            peaks[:] = [max(peak, process.memory_info().rss) for peak, process in zip(peaks, processes, strict=True)]

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield peaks
    finally:
        ended.set()
        sampler.join()


if __name__ == "__main__":
    show(measure())
