"""Judging a schedule that was made elsewhere."""

import math
from dataclasses import replace
from numbers import Real
from os import PathLike
from typing import Any

from cases.feeders import load_feeder
from cases.schedules import read_schedule
from cases.settings import MOST_LOADING_TOLERANCE_PERCENT, MOST_VOLTAGE_TOLERANCE_PU
from cases.tables import TableSource
from cases.tables.clock import SIDES
from cases.tables.time_columns import Side
from gridclear.judging import Judge, Progress, require_choice, saved, silent
from gridclear.results.destination import Folder, require_free
from gridclear.results.result import Result
from markets.outcome import Outcome
from netsim.errors import InputError
from validation.replay import ENGINES
from validation.terminals import find_terminals


def check(
    feeder: Any,
    schedule: TableSource,
    *,
    load_scale: float = 1.0,
    v_min: float | None = None,
    v_max: float | None = None,
    v_slack: float | None = None,
    ratings: TableSource | None = None,
    v_tolerance: float | None = None,
    loading_tolerance: float | None = None,
    stamps: Side | None = None,
    engine: str = "pypsa",
    out: Folder | None = None,
    progress: Progress = silent,
) -> Result:
    """Add a schedule to a feeder's own loads and generators, and judge every interval by AC power flow.

    `feeder` is a bundled name, a path or a pandapower net; `schedule` and `ratings` are paths or DataFrames.
    In the schedule, positive is injection. Voltages are in pu, and `loading_tolerance` in percentage points.
    `stamps` is "start" or "end": which end of its interval each of the schedule's stamps marks.
    """
    require_free(out, inputs=(feeder, schedule, ratings))
    require_choice("engine", engine, ENGINES)
    require_choice("stamps", "start" if stamps is None else stamps, SIDES)
    _require_between("load_scale", load_scale, 0, math.inf)
    for name, value, most in (
        ("v_min", v_min, 2.0),
        ("v_max", v_max, 2.0),
        ("v_slack", v_slack, 2.0),
        ("v_tolerance", v_tolerance, MOST_VOLTAGE_TOLERANCE_PU),
        ("loading_tolerance", loading_tolerance, MOST_LOADING_TOLERANCE_PERCENT),
    ):
        if value is not None:
            _require_between(name, value, 0, most)

    progress("Reading the feeder and the schedule")
    loaded = load_feeder(feeder, v_min_pu=v_min, v_max_pu=v_max, slack_vm_pu=v_slack, ratings=ratings)
    given = {"voltage_pu": v_tolerance, "loading_percent": loading_tolerance}
    tolerance = replace(loaded.tolerance, **{name: float(value) for name, value in given.items() if value is not None})
    loaded = replace(loaded, tolerance=tolerance, load_scale=float(load_scale))
    injections, notes = read_schedule(schedule, loaded, stamps)
    # Here a misplaced terminal is refused by its file's name, and before any power flow.
    find_terminals(loaded, injections, str(schedule) if isinstance(schedule, str | PathLike) else "schedule")
    if load_scale != 1 and loaded.net.load.empty:
        notes += ("The load scale has no effect: the feeder has no loads of its own, and a schedule is never scaled.",)
    judge = Judge("check", loaded.name, loaded, engine, progress, notes, {"load_scale": float(load_scale)})
    return saved(judge.result(Outcome("schedule", injections, {})), out, progress)


def _require_between(option: str, value: Any, least: float, most: float) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and least <= float(value) <= most):
        span = f"from {least:g} to {most:g}" if math.isfinite(most) else f"of {least:g} or more"
        raise InputError(f"{option} is {value!r}, but must be a number {span}")
