"""Judging a feeder as it is, by itself or with a schedule that was made elsewhere."""

from numbers import Integral
from os import PathLike
from typing import Any

from cases.checked import read_checked
from cases.size_limits import MOST_HEADER_ROW
from cases.tables import TableSource
from cases.tables.columns import UNITS
from cases.tables.time_columns import Side
from gridclear.commands.feeder_options import FeederOptions
from gridclear.commands.options import MOST_INTERVALS_FOR_PYPSA, on_days_left_out, saver
from gridclear.contents.violations import UNSCHEDULED
from gridclear.judging.given_envelopes import judged_envelopes
from gridclear.judging.judge import Judge, Progress, silent
from gridclear.results.csip_aus import length_setting
from gridclear.results.destination import Folder
from gridclear.results.result import Result
from markets.outcome import Outcome
from netsim.errors import InputError
from validation.engines.choice import choose_engine
from validation.limits.converters import find_converters
from validation.points import Coordinates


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
    options = FeederOptions(locals())
    _require_reading_options(schedule, header_row, unit)

    progress("Reading the feeder" + (" and the schedule" if schedule is not None else ""))
    checked = read_checked(feeder, schedule, days, stamps, options.keys, envelopes, header_row, unit)
    loaded = options.applied(checked.feeder, checked.earlier)
    # Here a misplaced terminal is refused by its file's name, and before any power flow.
    source = str(schedule) if isinstance(schedule, str | PathLike) else "schedule"
    find_converters(loaded, Coordinates(checked.schedule.p_mw.columns), source=source)
    is_long = len(checked.schedule.p_mw) > MOST_INTERVALS_FOR_PYPSA and (loaded.profiles or schedule is None)
    engine = engine or ("fast" if is_long else "pypsa")
    chosen = choose_engine(loaded, engine, checked.schedule.names_phases)
    notes = checked.notes + options.notes(chosen)
    settings = {"load_scale": options.load_scale}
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
