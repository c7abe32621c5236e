"""What a user waits for and pays in memory, from the start of the process to its end."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.figures import BYTES_PER_UNIT, Figure, show


def measure() -> list[Figure]:
    help_seconds = min(_run("--help")[0] for _ in range(5))
    with tempfile.TemporaryDirectory() as folder:
        compare_seconds, compare_gb = _run("compare", "rooftop141", "--out", f"{folder}/compare")
        _write_year(Path(folder, "year.csv"))
        year = ("feeder141", f"{folder}/year.csv", "--engine", "fast", "--out", f"{folder}/year")
        year_seconds, year_gb = _run("check", *year)
    return [
        Figure("gridclear --help (s)", help_seconds, "under 0.5", help_seconds < 0.5),
        Figure("compare rooftop141 --out: peak memory (GB)", compare_gb, "under 1", compare_gb < 1),
        Figure("compare rooftop141 --out: time (s)", compare_seconds),
        Figure("check --out of a year at 15 minutes on feeder141: peak memory (GB)", year_gb, "under 2", year_gb < 2),
        Figure("check --out of a year at 15 minutes on feeder141: time (s)", year_seconds),
    ]


def _run(*arguments: str) -> tuple[float, float]:
    """The seconds and the peak gigabytes of a command that reaches a verdict."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "gridclear", *arguments]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if (code := os.waitstatus_to_exitcode(status)) not in (0, 1):
        raise subprocess.CalledProcessError(code, command)
    return time.perf_counter() - start, usage.ru_maxrss * BYTES_PER_UNIT / 1e9


def _write_year(path: Path) -> None:
    """Solar plants at 28 buses. The feeder's own full load adds over a million violations."""
    times = pd.date_range("2026-01-01", periods=365 * 96, freq="15min", name="time")
    sun = np.clip(np.sin((np.arange(len(times)) % 96 - 24) / 48 * np.pi), 0, None)
    clouds = np.random.default_rng(0).uniform(0.4, 1, (28, len(times)))
    columns = {f"{bus}_kw": 1000 * sun * cloud for bus, cloud in zip(range(5, 141, 5), clouds, strict=True)}
    pd.DataFrame(columns, times).to_csv(path, float_format="%.1f")


if __name__ == "__main__":
    show(measure())
