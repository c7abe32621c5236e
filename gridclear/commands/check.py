"""Judging a feeder as it is, by itself or with a schedule that was made elsewhere."""

import math
from dataclasses import replace
from numbers import Integral, Real
from os import PathLike
from typing import Any

from cases.checked import read_checked
from cases.feeders.phase_keys import MOST_UNBALANCE_PERCENT, ZERO_SEQUENCE_CHOICES
from cases.profiles.choice import CONTROLLER_CHOICES
from cases.settings import MOST_LOADING_TOLERANCE_PERCENT, MOST_VOLTAGE_TOLERANCE_PU
from cases.size_limits import MOST_HEADER_ROW
from cases.tables import TableSource
from cases.tables.clock import SIDES
from cases.tables.columns import UNITS
from cases.tables.time_columns import Side
from gridclear.commands.options import MOST_INTERVALS_FOR_PYPSA, on_days_left_out, require_choice, saver
from gridclear.contents.violations import UNSCHEDULED
from gridclear.judging.given_envelopes import judged_envelopes
from gridclear.judging.judge import Judge, Progress, silent
from gridclear.results.csip_aus import length_setting
from gridclear.results.destination import Folder
from gridclear.results.result import Result
from markets.outcome import Outcome
from netsim.band import BAND_AT_CHOICES
from netsim.errors import InputError
from netsim.margins import MOST
from validation.engines.choice import ENGINES, choose_engine
from validation.limits.converters import find_converters
from validation.points import Coordinates
from validation.replay import taps_left_by


def check(
    feeder: Any,
    schedule: TableSource | None = None,
    *,
    envelopes: TableSource | None = None,
    slack_margin: float | None = None,
    load_margin: float | None = None,
    generation_margin: float | None = None,
    profiles: TableSource | None = None,
    days: Any = None,
    controllers: str | None = None,
    load_scale: float = 1.0,
    v_min: float | None = None,
    v_max: float | None = None,
    v_min_volts: float | None = None,
    v_max_volts: float | None = None,
    band_at: str | None = None,
    v_slack: float | None = None,
    ratings: TableSource | None = None,
    v_tolerance: float | None = None,
    loading_tolerance: float | None = None,
    balanced: bool = False,
    zero_sequence: str | None = None,
    max_unbalance: float | None = None,
    stamps: Side | None = None,
    header_row: int | None = None,
    unit: str | None = None,
    engine: str | None = None,
    allow_root: str | PathLike[str] | None = None,
    out: Folder | None = None,
    format: str = "csv",
    progress: Progress = silent,
) -> Result:
    """Add a schedule, if any, to a feeder's own loads and generators, and judge every interval by AC power flow.

    `feeder` is a bundled name, "simbench:CODE", a path, a pandapower or PyPSA network, or a case. `schedule`,
    `profiles` and `ratings` are paths or DataFrames; `profiles` may also be "own" or "none". `days` are dates, or
    ranges such as "2016-07-11..2016-07-17". `controllers` is "run" or "frozen". In the schedule, positive is
    injection. Voltages are in pu, and `loading_tolerance` in percentage points.

    `stamps` is "start" or "end": which end of its interval each stamp of the schedule and of the profiles marks.
    `header_row` counts from 1, and is that of the schedule, or with none of the envelopes, or else of the profiles.
    `unit` is "W", "kW" or "MW", for the schedule's active powers. `band_at` is "all", or "customers" to hold only buses
    with a load, plant or site to the band.

    `envelopes` is a table as envelopes.csv or csip_aus.csv. Every point inside its limits is judged too, with
    the voltage of each external grid up to `slack_margin` pu from its forecast, and each of the feeder's own loads and
    plants up to `load_margin` and `generation_margin` percent. These take the place of a case's [margins].

    A feeder with asymmetric elements, or a schedule with phases, is judged in three phases unless `balanced`.
    `zero_sequence` is "own", or "typical" to fill in what the network lacks. `max_unbalance` is in percent.
    An OpenDSS model may read files under `allow_root`, besides those in its own folder tree.
    """
    saved = saver(out, format, progress, inputs=(feeder, schedule, ratings, profiles, envelopes))
    choices_of = (
        ("engine", engine, ENGINES),
        ("controllers", controllers, CONTROLLER_CHOICES),
        ("stamps", stamps, SIDES),
        ("band_at", band_at, BAND_AT_CHOICES),
        ("zero_sequence", zero_sequence, ZERO_SEQUENCE_CHOICES),
    )
    for name, choice, choices in choices_of:
        if choice is not None:
            require_choice(name, choice, choices)
    _require_between("load_scale", load_scale, 0, math.inf)
    for name, value, most in (
        ("v_min", v_min, 2.0),
        ("v_max", v_max, 2.0),
        ("v_min_volts", v_min_volts, math.inf),
        ("v_max_volts", v_max_volts, math.inf),
        ("max_unbalance", max_unbalance, MOST_UNBALANCE_PERCENT),
        ("v_slack", v_slack, 2.0),
        ("slack_margin", slack_margin, MOST["slack_vm_pu"]),
        ("load_margin", load_margin, MOST["load_percent"]),
        ("generation_margin", generation_margin, MOST["generation_percent"]),
        ("v_tolerance", v_tolerance, MOST_VOLTAGE_TOLERANCE_PU),
        ("loading_tolerance", loading_tolerance, MOST_LOADING_TOLERANCE_PERCENT),
    ):
        if value is not None:
            _require_between(name, value, 0, most)
    _require_reading_options(schedule, header_row, unit)
    if 0 in (v_min_volts, v_max_volts, max_unbalance):
        raise InputError("v_min_volts, v_max_volts and max_unbalance must be above 0")

    progress("Reading the feeder" + (" and the schedule" if schedule is not None else ""))
    keys = {
        "profiles": profiles, "controllers": controllers, "v_min_pu": v_min, "v_max_pu": v_max, "slack_vm_pu": v_slack,
        "ratings": ratings, "voltage_tolerance_pu": v_tolerance, "loading_tolerance_percent": loading_tolerance,
        "v_min_volts": v_min_volts, "v_max_volts": v_max_volts, "balanced": bool(balanced) or None,
        "zero_sequence": zero_sequence, "max_unbalance_percent": max_unbalance, "allow_root": allow_root,
        "band_at": band_at,
    }  # fmt: skip
    checked = read_checked(
        feeder,
        schedule,
        days,
        stamps,
        {key: value for key, value in keys.items() if value is not None},
        envelopes,
        header_row,
        unit,
    )
    loaded = replace(checked.feeder, load_scale=checked.feeder.load_scale * float(load_scale))
    margins = {"slack_vm_pu": slack_margin, "load_percent": load_margin, "generation_percent": generation_margin}
    loaded = loaded.with_margins(**{name: float(value) for name, value in margins.items() if value is not None})
    notes = checked.notes
    if earlier := checked.earlier:
        scaled = replace(earlier.feeder, load_scale=earlier.feeder.load_scale * float(load_scale))
        loaded = loaded.starting_from(taps_left_by(scaled, earlier.schedule))
    # Here a misplaced terminal is refused by its file's name, and before any power flow.
    source = str(schedule) if isinstance(schedule, str | PathLike) else "schedule"
    find_converters(loaded, Coordinates(checked.schedule.p_mw.columns), source=source)
    is_long = len(checked.schedule.p_mw) > MOST_INTERVALS_FOR_PYPSA and (loaded.profiles or schedule is None)
    engine = engine or ("fast" if is_long else "pypsa")
    chosen = choose_engine(loaded, engine, checked.schedule.names_phases)
    if load_scale != 1 and loaded.net.load.empty and (not chosen.in_phases or loaded.net.asymmetric_load.empty):
        notes += ("The load scale has no effect: the feeder has no loads of its own, and a schedule is never scaled.",)
    settings = {"load_scale": float(load_scale)}
    if checked.envelopes:
        settings |= length_setting(checked.schedule.p_mw.index, checked.envelopes.step)
    unjudged = checked.unjudged + (on_days_left_out(chosen) if checked.skips_days else ())
    judge = Judge("check", checked.name, loaded, engine, progress, notes, settings, None, unjudged, chosen, source)
    if checked.envelopes:
        return saved(judged_envelopes(judge, checked.envelopes, None if schedule is None else checked.schedule))
    regime = UNSCHEDULED if schedule is None else "schedule"
    return saved(judge.result(Outcome(regime, checked.schedule, {})))


def _require_reading_options(schedule: TableSource | None, header_row: Any, unit: Any) -> None:
    if header_row is not None and not (isinstance(header_row, Integral) and 1 <= int(header_row) <= MOST_HEADER_ROW):
        raise InputError(f"header_row is {header_row!r}, but must be a whole number from 1 to {MOST_HEADER_ROW:,}")
    if unit is not None and (schedule is None or str(unit).lower() not in UNITS["mw"]):
        raise InputError(f"unit is {unit!r}, but is for the active powers of a schedule, which are in W, kW or MW")


def _require_between(option: str, value: Any, least: float, most: float) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and least <= float(value) <= most):
        span = f"from {least:g} to {most:g}" if math.isfinite(most) else f"of {least:g} or more"
        raise InputError(f"{option} is {value!r}, but must be a number {span}")
