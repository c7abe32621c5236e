"""What a user waits for and pays in memory, from the start of the process to its end."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.figures import Figure, peak_gb, show
from cases.size_limits import MOST_BUSES
from gridclear.shadowing import PACKAGES
from validation.engines.choice import ENGINES

IMPORTS = "import pandapower, pypsa, cvxpy"


def measure() -> list[Figure]:
    # Pip compiles what it installs, but a checkout may have no bytecode.
    for package in ("gridclear", *PACKAGES):
        compileall.compile_dir(Path(__file__).parent.parent / package, quiet=1)
    os.environ.pop("OMP_NUM_THREADS", None)  # as a user runs it
    help_seconds = min(run_command("--help")[0] for _ in range(5))
    with tempfile.TemporaryDirectory() as folder:
        # In turns, since a machine's speed drifts.
        compare = ("-m", "gridclear", "compare", "rooftop141", "--out", f"{folder}/compare")
        pairs = [(_python(*compare, cpu=True), _python("-c", IMPORTS, cpu=True)) for _ in range(5)]
        (compare_seconds, compare_gb), (import_seconds, _) = (min(runs) for runs in zip(*pairs, strict=True))
        over_imports = compare_seconds / import_seconds
        _write_largest_feeder(Path(folder))
        largest = {engine: run_command("check", folder, "--engine", engine) for engine in ENGINES}
        write_year(Path(folder, "year.csv"))
        year = ("feeder141", f"{folder}/year.csv", "--engine", "fast", "--out", f"{folder}/year")
        year_seconds, year_gb = run_command("check", *year)
    return [
        Figure("gridclear --help (s)", help_seconds, "under 0.5", help_seconds < 0.5),
        Figure("compare rooftop141 --out: peak memory (GB)", compare_gb, "under 1", compare_gb < 1),
        Figure("compare rooftop141 --out: CPU time (s)", compare_seconds),
        Figure("  over the import of pandapower, PyPSA and cvxpy", over_imports, "<= 2", over_imports <= 2),
        Figure("check --out of a year at 15 minutes on feeder141: peak memory (GB)", year_gb, "under 2", year_gb < 2),
        Figure("check --out of a year at 15 minutes on feeder141: time (s)", year_seconds),
        *(
            figure
            for engine, (took, gb) in largest.items()
            for figure in (
                Figure(f"check of {MOST_BUSES:,} buses on {engine}: peak memory (GB)", gb, "under 4", gb < 4),
                Figure(f"check of {MOST_BUSES:,} buses on {engine}: time (s)", took),
            )
        ),
    ]


def run_command(*arguments: str) -> tuple[float, float]:
    """The seconds and the peak gigabytes of a command that reaches a verdict."""
    return _python("-m", "gridclear", *arguments)


def _python(*arguments: str, cpu: bool = False) -> tuple[float, float]:
    start = time.perf_counter()
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if (code := os.waitstatus_to_exitcode(status)) not in (0, 1):
        raise subprocess.CalledProcessError(code, command)
    return usage.ru_utime + usage.ru_stime if cpu else time.perf_counter() - start, peak_gb(usage)


def _write_largest_feeder(folder: Path) -> None:
    """A binary tree at 11 kV, with 20 W at each bus."""
    bus = np.arange(1, MOST_BUSES + 1)
    buses = {"bus": bus, "vn_kv": 11, "p_kw": 0.02, "is_slack": bus == 1}
    branches = {"from_bus": bus[1:] // 2, "to_bus": bus[1:], "r_ohm": 0.1, "x_ohm": 0.1}
    for name, columns in (("buses", buses), ("branches", branches)):
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)


def write_year(path: Path) -> None:
    """Solar plants at 28 buses. The feeder's own full load adds over a million violations."""
    times = pd.date_range("2026-01-01", periods=365 * 96, freq="15min", name="time")
    sun = np.clip(np.sin((np.arange(len(times)) % 96 - 24) / 48 * np.pi), 0, None)
    clouds = np.random.default_rng(0).uniform(0.4, 1, (28, len(times)))
    columns = {f"{bus}_kw": 1000 * sun * cloud for bus, cloud in zip(range(5, 141, 5), clouds, strict=True)}
    pd.DataFrame(columns, times).to_csv(path, float_format="%.1f")


if __name__ == "__main__":
    show(measure())
