"""`envelopes --rule equal` over a SimBench village's year: against its `check`, and against a tenth of that year."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import gridclear
from benchmarks.figures import Figure, alone, cpu_seconds, peak_gb, show

VILLAGE = "simbench:1-LV-rural1--2-sw"
EVERY_TENTH_DAY = [str(day.date()) for day in pd.date_range("2016-01-06", "2016-12-31", freq="10D")]


class Run(NamedTuple):
    """All seconds are CPU time. The peak memory includes writing the result."""

    intervals: int
    proved: int
    safe: bool
    seconds: float
    writing_seconds: float
    gb: float


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        case = gridclear.init(VILLAGE, Path(folder, "village")) / "case.toml"
        lines = case.read_text("utf-8").splitlines(keepends=True)
        case.write_text("".join(line for line in lines if not line.startswith("day =")), "utf-8")
        check = cpu_seconds(partial(gridclear.check, case), 4)
        tenth, year = alone(_run, case, EVERY_TENTH_DAY), alone(_run, case, None)
    over_check = year.seconds / check
    over_tenth = year.seconds / tenth.seconds * 10 * tenth.intervals / year.intervals
    yield Figure("check of the year (s)", check)
    yield Figure(f"equal envelopes for its {year.intervals:,} intervals (s)", year.seconds, "end safe", year.safe)
    yield Figure("  over the check", over_check, "at most 100", over_check <= 100)
    yield Figure("  over a tenth of the intervals", over_tenth, "at most 12", over_tenth <= 12)
    yield Figure("  intervals proved", year.proved)
    yield Figure("  writing the result and its report (s)", year.writing_seconds)
    yield Figure("  peak memory (GB)", year.gb, "under 2", year.gb < 2)
    yield Figure("  peak memory of the tenth (GB)", tenth.gb)


def _run(case: Path, days: list[str] | None) -> Run:
    gridclear.envelopes("rooftop15", rule="equal", engine="fast")  # pays for the imports
    results = []
    took = cpu_seconds(lambda: results.append(gridclear.envelopes(case, rule="equal", days=days)))
    with tempfile.TemporaryDirectory() as folder:
        writing = cpu_seconds(partial(results[0].save, folder))
    facts = results[0].facts
    proved = facts["envelope_figures"]["proved_intervals"]
    return Run(facts["settings"]["intervals"], proved, results[0].verdict == "safe", took, writing, peak_gb())


if __name__ == "__main__":
    show(measure())
