"""A SimBench low-voltage grid over its own year: `check` against pandapower's `run_timeseries`."""

import copy
import warnings

import gridclear
from benchmarks.figures import Figure, peak_gb, show
from benchmarks.replay_engines import cpu_seconds
from cases.feeders.simbench_grids import read_simbench

CODE = "1-LV-rural1--2-sw"
STEPS = 200


def pandapower_seconds_per_step() -> float:
    """The difference of two runs leaves its start-up out. It logs only voltages and loadings."""
    import simbench
    from pandapower.timeseries import OutputWriter, run_timeseries

    net = copy.deepcopy(read_simbench(CODE)[1])
    net.trafo["tap_changer_type"] = "Ratio"
    simbench.apply_const_controllers(net, simbench.get_absolute_values(net, profiles_instead_of_study_cases=True))
    logged = [("res_bus", "vm_pu"), ("res_line", "loading_percent"), ("res_trafo", "loading_percent")]
    OutputWriter(net, output_path=None, log_variables=logged)
    _, short, long = (
        cpu_seconds(lambda steps=steps: run_timeseries(net, range(steps), verbose=False))
        for steps in (1, STEPS, 3 * STEPS)
    )
    return (long - short) / (2 * STEPS)


def measure() -> list[Figure]:
    warnings.simplefilter("ignore")
    # Both sides need the grid, so reading SimBench's tables and importing the libraries is timed for neither.
    gridclear.check(f"simbench:{CODE}", days="2016-01-01", engine="fast")
    results = []
    year = min(cpu_seconds(lambda: results.append(gridclear.check(f"simbench:{CODE}").summary)) for _ in range(2))
    gb = peak_gb()
    theirs, intervals = pandapower_seconds_per_step(), results[0]["settings"]["intervals"]
    speed_up = theirs / (year / intervals)
    return [
        Figure("run_timeseries, CPU ms per interval", 1000 * theirs),
        Figure(f"check of {intervals:,} intervals, CPU s", year),
        Figure("violations found in that year", results[0]["violation_count"]),
        Figure("check against run_timeseries, times faster per interval", speed_up, ">= 100", speed_up >= 100),
        Figure("peak memory, GB", gb, "< 2", gb < 2),
    ]


if __name__ == "__main__":
    show(measure())
