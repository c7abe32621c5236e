"""`check` of a year at 15 minutes on feeder141: against a bare batch of power flows, and written in each format."""

import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from power_grid_model import PowerGridModel

import gridclear
from benchmarks.command_line import write_year
from benchmarks.figures import Figure, seconds, show
from cases.feeders import load_feeder
from cases.schedules import read_schedule
from netsim.cores import thread_count
from netsim.feeder import Feeder
from netsim.schedule import Schedule
from validation.engines.fast_engine import IDEAL_SOURCE_VA, WATTS, input_arrays
from validation.replay import replay

# As it comes, and as fast as it can be made: no Jacobian, and no output but the voltages.
BATCHES = {
    "with its defaults": {},
    "at its fastest": {"calculation_method": "iterative_current", "output_component_types": {"node": ["u_pu"]}},
}


def bare_batch(feeder: Feeder, schedule: Schedule, options: dict) -> np.ndarray:
    """The voltages from one call of power-grid-model on one thread. Nothing is read, verified or judged."""
    net, node = feeder.net, feeder.net.bus.index.get_indexer
    line, load = net.line[net.line.in_service], net.load
    components = {
        "node": {"u_rated": 1000 * net.bus.vn_kv},
        "line": {
            "from_node": node(line.from_bus), "to_node": node(line.to_bus), "from_status": 1, "to_status": 1,
            "r1": line.r_ohm_per_km * line.length_km, "x1": line.x_ohm_per_km * line.length_km, "c1": 0, "tan1": 0,
        },
        "source": {"node": node(net.ext_grid.bus), "status": 1, "u_ref": net.ext_grid.vm_pu, "sk": IDEAL_SOURCE_VA},
        "sym_load": {
            "node": node(load.bus), "status": 1, "type": 0,
            "p_specified": WATTS * load.p_mw, "q_specified": WATTS * load.q_mvar,
        },
        "sym_gen": {"node": node(schedule.buses), "status": 1, "type": 0, "p_specified": 0, "q_specified": 0},
    }  # fmt: skip
    update = {"sym_gen": {"p_specified": np.ascontiguousarray(WATTS * schedule.p_mw)}}
    return PowerGridModel(input_arrays(components)).calculate_power_flow(update_data=update, **options)["node"]["u_pu"]


def measure() -> list[Figure]:
    os.environ.pop("OMP_NUM_THREADS", None)  # the cores are the point here
    with tempfile.TemporaryDirectory() as folder:
        write_year(year := Path(folder, "year.csv"))
        check = partial(gridclear.check, "feeder141", year, engine="fast")
        result, feeder = check(), load_feeder("feeder141")  # pays for the imports
        return [
            *_checking(result, feeder, read_schedule(year, feeder)[0], seconds(check, 2)),
            *_writing(result, folder),
        ]


def _checking(result: gridclear.Result, feeder: Feeder, schedule: Schedule, whole: float) -> list[Figure]:
    first_day = Schedule(schedule.p_mw.iloc[:96], schedule.q_mvar.iloc[:96])
    voltages: pd.DataFrame = result.tables.stored["voltages"].wide("vm_pu", "bus")
    np.testing.assert_allclose(bare_batch(feeder, first_day, {}), voltages.iloc[:96], atol=1e-7)
    judging = seconds(lambda: replay(feeder, schedule, "fast"), 2)
    figures = [Figure("threads", thread_count()), Figure("check, with reading the schedule (s)", whole)]
    for name, options in BATCHES.items():
        bare = seconds(partial(bare_batch, feeder, schedule, options), 2)
        figures += [
            Figure(f"the bare batch {name} (s)", bare),
            Figure("  check over that", whole / bare, "<= 1", whole <= bare),
            Figure("  the replay alone over that", judging / bare),
        ]
    return figures


def _writing(result: gridclear.Result, folder: str) -> list[Figure]:
    times, sizes = {}, {}
    for format in ("csv", "parquet"):
        times[format] = seconds(partial(result.save, out := Path(folder, format), format))
        sizes[format] = sum(file.stat().st_size for file in out.iterdir())
    time, size = (each["parquet"] / each["csv"] for each in (times, sizes))
    return [
        Figure("writing it as CSV (s)", times["csv"]),
        Figure("  size (GB)", sizes["csv"] / 1e9),
        Figure("Parquet over CSV: time", time, "<= 1/3", time <= 1 / 3),
        Figure("Parquet over CSV: size", size, "<= 1/3", size <= 1 / 3),
    ]


if __name__ == "__main__":
    show(measure())
