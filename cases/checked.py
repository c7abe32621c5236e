"""What a check judges: a feeder or a case's, and a schedule or none, on the same intervals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cases.case import feeder_of, is_case, load_case, notes_of
from cases.days import choose_days, date_ranges, split_days
from cases.envelope_files import read_envelopes
from cases.feeders import load_feeder
from cases.feeders.phase_keys import with_phase_keys
from cases.feeders.result_network import is_result_network
from cases.profiles.alignment import align, dated, series_of
from cases.profiles.choice import as_word, with_controllers, with_profiles
from cases.schedules import read_schedule
from cases.series import read_series
from cases.tables import TableSource
from cases.tables.time_columns import Side
from cases.varying import Series
from netsim.envelopes import Envelopes
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.opendss.outline import is_opendss
from netsim.schedule import BACKGROUND, Schedule, site_index
from netsim.timeline import format_time

LOADING_KEYS = ("v_min_pu", "v_max_pu", "slack_vm_pu", "ratings", "allow_root")


@dataclass(frozen=True, eq=False)
class Checked:
    """`unjudged` is what the case or result puts on the feeder, but neither the feeder nor the schedule holds.

    Where days were chosen on a feeder with tap controllers, `earlier` has all the intervals before the first of them.
    `skips_days` says that some before the last are in neither. The schedule has every site of `envelopes`.
    """

    name: str
    feeder: Feeder
    schedule: Schedule
    notes: tuple[str, ...]
    unjudged: tuple[str, ...] = ()
    earlier: "Checked | None" = None
    skips_days: bool = False
    envelopes: Envelopes | None = None


@dataclass(frozen=True, eq=False)
class _Tables:
    """A schedule, envelopes, or both."""

    schedule: TableSource | None
    envelopes: TableSource | None
    stamps: Side | None

    def read(self, feeder: Feeder) -> tuple[Schedule, Envelopes | None, tuple[str, ...]]:
        if self.envelopes is None:
            schedule, notes = read_schedule(self.schedule, feeder, self.stamps)
            return schedule, None, notes
        envelopes, notes = read_envelopes(self.envelopes, feeder, self.stamps)
        idle = Schedule.at_unity_power_factor(0 * envelopes.export_limit_mw)
        if self.schedule is None:
            return idle, envelopes, notes
        schedule, said = read_schedule(self.schedule, feeder, self.stamps)
        times = self._common(schedule.p_mw.index, idle.p_mw.index)
        schedule, idle = (Schedule(each.p_mw.set_axis(times), each.q_mvar.set_axis(times)) for each in (schedule, idle))
        return schedule.joined(idle), _each_table(envelopes, lambda table: table.set_axis(times)), said + notes

    def _common(self, scheduled: pd.DatetimeIndex, limited: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """The same instants, on a local clock if either has one."""
        names = [
            str(source) if isinstance(source, str | PathLike) else f"the table of {what}"
            for source, what in ((self.schedule, "the schedule"), (self.envelopes, "envelopes"))
        ]
        if (scheduled.tz is None) != (limited.tz is None):
            cause = f"only the times of {names[scheduled.tz is None]} have a zone; give the others their UTC offset"
        elif len(odd := np.setxor1d(scheduled.asi8, limited.asi8)):
            first = pd.Timestamp(odd[0], tz=scheduled.tz)
            cause = f"only {names[first not in scheduled]} has {format_time(first)}"
        else:
            return limited if str(scheduled.tz) == "UTC" else scheduled
        raise InputError(f"the schedule and the envelopes must have the same intervals, but {cause}")


def _each_table(envelopes: Envelopes | None, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Envelopes | None:
    return envelopes and Envelopes(
        change(envelopes.import_limit_mw),
        change(envelopes.export_limit_mw),
        q_mvar=None if envelopes.q_mvar is None else change(envelopes.q_mvar),
    )


def read_checked(
    source: Any,
    schedule: TableSource | None,
    days: Any,
    stamps: Side | None,
    keys: Mapping[str, Any],
    envelopes: TableSource | None = None,
) -> Checked:
    """`keys` are as under a case's [feeder]."""
    tables = None if schedule is None and envelopes is None else _Tables(schedule, envelopes, stamps)
    ranges = date_ranges(days)
    # Given with a schedule, a folder of feeder tables has always been a feeder, whatever else is in it.
    has_tables = tables is not None and isinstance(source, str | PathLike) and Path(source, "buses.csv").is_file()
    if is_case(source) and not has_tables:
        checked, own = _of_case(source, tables, keys, whole=tables is not None or ranges is not None)
    else:
        checked, own = _of_feeder(source, tables, stamps, keys)
        if is_case(source):
            unused = f"{source} was read as a feeder; to use the case in it, name its case.toml."
            checked = replace(checked, notes=(*checked.notes, unused))
        if _lacks_own_loads(source, schedule, checked):
            lacking = "the feeder's own loads, if any, which a result keeps as `background` in its schedule"
            checked = replace(checked, unjudged=(lacking,))
    if checked.schedule.names_phases and checked.feeder.phases.mode == "balanced":
        checked = _in_balance(checked)
    given = own if tables is None else Series(checked.schedule.p_mw.iloc[:, :0], "the schedule")
    chosen = np.arange(len(given.frame))
    if ranges is not None:
        found = choose_days(split_days(given, 0), ranges, "the feeder" if tables is None else "the schedule")
        chosen = np.concatenate([np.arange(day.first, day.end) for day in found])
    if chosen[0] and len(checked.feeder.control):
        checked = replace(checked, earlier=_on_rows(checked, own, given, np.arange(chosen[0])))
    skips_days = bool((np.diff(chosen) > 1).any() or (chosen[0] and checked.earlier is None))
    return replace(_on_rows(checked, own, given, chosen), skips_days=skips_days)


def _lacks_own_loads(source: Any, schedule: TableSource | None, checked: Checked) -> bool:
    """A result's network has none, so without the result's schedule it would pass for a lightly loaded feeder."""
    if not is_result_network(source) or is_opendss(checked.feeder.net) or checked.feeder.net.load.in_service.any():
        return False
    if schedule is None:
        return True
    is_its_own = isinstance(schedule, str | PathLike) and Path(schedule).stem.endswith("schedule")
    if is_its_own and Path(str(schedule)).resolve().parent == Path(source).resolve().parent:
        return False
    return BACKGROUND not in checked.schedule.p_mw.columns.get_level_values("participant")


def _on_rows(checked: Checked, own: Series, given: Series, chosen: np.ndarray) -> Checked:
    """`given` are the intervals of the schedule, or with none the feeder's `own`."""
    feeder, times, notes = checked.feeder, given.frame.index[chosen], checked.notes
    if given is own:
        return replace(checked, feeder=feeder.on_intervals(times, chosen), schedule=_idle(feeder, times))
    if feeder.profiles or isinstance(feeder.load_scale, pd.Series) or feeder.inherited:
        aligned = align(own, given.refined(times, chosen), "the schedule")
        feeder, times = feeder.on_intervals(aligned.times, aligned.rows), aligned.times
        chosen, notes = chosen[aligned.origin], notes + aligned.notes
    tables = (table.iloc[chosen].set_axis(times) for table in vars(checked.schedule).values())
    return replace(
        checked,
        feeder=feeder,
        schedule=Schedule(*tables),
        notes=notes,
        envelopes=_each_table(checked.envelopes, lambda table: table.iloc[chosen].set_axis(times)),
    )


def _in_balance(checked: Checked) -> Checked:
    note = "The schedule's phases were not used: each site is spread evenly over all three, and one may be worse off."
    envelopes = _each_table(checked.envelopes, lambda table: Schedule(table, table).balanced().p_mw)
    return replace(checked, envelopes=envelopes, schedule=checked.schedule.balanced(), notes=(*checked.notes, note))


def _of_feeder(
    source: Any, table: _Tables | None, stamps: Side | None, keys: Mapping[str, Any]
) -> tuple[Checked, Series]:
    feeder = load_feeder(source, **{key: keys.get(key) for key in LOADING_KEYS})
    given = {"voltage_pu": keys.get("voltage_tolerance_pu"), "loading_percent": keys.get("loading_tolerance_percent")}
    tolerance = replace(feeder.tolerance, **{name: float(value) for name, value in given.items() if value is not None})
    feeder = with_controllers(replace(feeder, tolerance=tolerance), keys.get("controllers", "run"))
    feeder = with_phase_keys(feeder, keys)
    choice = profiles = keys.get("profiles")
    if profiles is not None:
        name = str(profiles) if isinstance(profiles, str | PathLike) else "profiles"
        choice = as_word(profiles) or Series(read_series(profiles, "profiles", stretches=True, stamps=stamps), name)
    feeder = with_profiles(feeder, choice, "slack_vm_pu" in keys, "--profiles own")
    schedule, envelopes, notes = (
        (_idle(feeder, Series.absent().frame.index), None, ()) if table is None else table.read(feeder)
    )
    if not feeder.profiles:
        # The network.json of an OpenDSS model keeps a case's varying scale on its loads.
        scale, own = feeder.load_scale, Series.absent()
        if isinstance(scale, pd.Series):
            own = Series(pd.DataFrame(index=scale.index), "the feeder's load scale")
        return Checked(feeder.name, feeder, schedule, notes, envelopes=envelopes), own
    profiles, undated = dated(
        feeder.profiles, None if table is None else Series(schedule.p_mw, "the schedule"), "the schedule"
    )
    return Checked(
        feeder.name, replace(feeder, profiles=profiles), schedule, notes + undated, envelopes=envelopes
    ), series_of(profiles)


def _of_case(source: Any, table: _Tables | None, keys: Mapping[str, Any], whole: bool) -> tuple[Checked, Series]:
    """With `whole`, the case's own day gives way to a schedule or to the days asked for."""
    case = load_case(source)
    if "allow_root" in keys:
        raise InputError(f"{case.name}: a case names the root that its feeder may read itself, as feeder.allow_root")
    changes = {f"feeder.{key}": value for key, value in keys.items()} | ({"day": None} if whole else {})
    case = case.replace(changes) if changes else case
    feeder, own, complete = feeder_of(case)
    if table is None:
        unjudged = () if complete else ("the case's participants, for whom there is no schedule",)
        return Checked(case.name, feeder, _idle(feeder, own.frame.index), notes_of(case), unjudged), own
    schedule, envelopes, notes = table.read(feeder)
    feeder = feeder_of(case, schedule.p_mw.columns.get_level_values("participant"))[0]
    if own.source is None:
        feeder = replace(feeder, inherited=None)
    return Checked(case.name, feeder, schedule, notes_of(case) + notes, envelopes=envelopes), own


def _idle(feeder: Feeder, times: pd.DatetimeIndex) -> Schedule:
    """A result's schedule.csv needs a row to carry its times, which the feeder's loads give where it has any."""
    buses = [] if feeder.net.load.in_service.any() or is_opendss(feeder.net) else list(feeder.net.bus.index[:1])
    return Schedule.at_unity_power_factor(pd.DataFrame(0.0, times, site_index([BACKGROUND] * len(buses), buses)))
