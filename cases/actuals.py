"""A case with what really happened in place of its forecasts."""

import difflib
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from cases.case import Case, feeder_of, keys_of
from cases.own_sites import explicit_profiles
from cases.profiles.choice import HOLDS_OWN
from cases.profiles.table import HEADER, profiles_of_table
from cases.series import DOUBTS, UNUSABLE, column_unit, find_column, headers_of, read_series, unit_doubts
from cases.tables import TableSource
from cases.tables.columns import header_words
from cases.varying import Series
from netsim.errors import Fault, InputError
from netsim.feeder import Feeder
from netsim.profiles import Profiles
from netsim.timeline import format_time
from netsim.wording import some

MOST_NAMED = 10


def with_actuals(case: Case, table: TableSource) -> tuple[Case, tuple[str, ...], tuple[str, ...]]:
    """The table has columns of the case's series, or profiles of its feeder. What it lacks stays as forecast.

    Also return notes, and the phrases for what the table holds and is not judged.
    """
    keys, source = keys_of(case), str(table) if isinstance(table, str | PathLike) else "actual"
    actual = Series(read_series(table, "actual", stretches=True, stamps=keys.get("stamps"), with_flaws=True), source)
    (feeder, period, _), forecast = feeder_of(case), keys.get("series")
    headers, known = headers_of(actual.frame), headers_of(forecast.frame) if forecast else []
    pairs = {header: own for header in headers for own in _matches(header, known)}
    elements = [header for header in headers if HEADER.fullmatch(header) and (header not in pairs or feeder.profiles)]
    unused = [header for header in headers if header not in pairs and header not in elements]
    absent = [own for own in known if own not in pairs.values()]
    _require_meant(unused, absent, known, bool(pairs or elements), source)
    changes: dict[str, Any] = {}
    if pairs and forecast:
        changes["series"] = _series_with(forecast, period, actual, pairs)
    if elements:
        changes["feeder.profiles"] = _profiles_with(
            feeder, keys["feeder"]["source"].feeder.net, period, actual, elements
        )
    notes = [*actual.frame.attrs.get("notes", ())]
    if unused:
        names = some(unused, MOST_NAMED)
        notes.append(f"{source}: these columns are no forecast of the case, and were not used: {names}")
    absent += ["the feeder's profiles"] * bool(feeder.profiles and not elements)
    if absent:
        names = some(absent, MOST_NAMED)
        notes.append(f"{source} has no actual values of {names}, so the forecast was taken as exact.")
    unread = tuple(phrase for header in dict.fromkeys([*pairs, *elements]) for phrase in actual.unread_text(header))
    try:
        return case.replace(changes), tuple(notes), unread
    except InputError as error:
        error.args = (f"with the values of {source}: {error}",)
        raise


def _matches(header: str, known: list[str]) -> list[str]:
    """Whatever the letter case and spacing, and with or without a unit in brackets."""
    for key in (str, header_words, lambda name: header_words(name.replace("[", "(").partition("(")[0])):
        if found := [own for own in known if key(own) == key(header)]:
            return found[:1]
    return []


def _require_meant(unused: list[str], absent: list[str], known: list[str], any_used: bool, source: str) -> None:
    """A misspelt column would leave its forecast in place, and so look exact."""
    faults = [
        Fault(source, f"column {header}", f"the case's series has no such column; did you mean {close[0]}?")
        for header in unused
        if (close := difflib.get_close_matches(header, absent, n=1, cutoff=0.75))
    ]
    if faults or not any_used:
        like = f"the case's series ({some(known, MOST_NAMED)}), or " * bool(known)
        raise InputError(faults or [Fault(source, "", f"name its columns like {like}profiles such as load.3.p_kw")])


def _rows_at(actual: Series, wanted: Series) -> np.ndarray:
    """Where only one of the two has a zone, they are matched by the clock."""
    zoned = [each.frame.index.tz is not None for each in (actual, wanted)]
    given, times = (each.frame.index if zoned[0] == zoned[1] else each.clock for each in (actual, wanted))
    steps = [each.timeline.step_hours for each in (actual, wanted)]
    if min(len(given), len(times)) > 1 and steps[0] != steps[1]:
        raise InputError(f"{actual.source}: its step is {60 * steps[0]:g} min, but the case's is {60 * steps[1]:g} min")
    if not given.is_unique:
        raise InputError(f"{actual.source}: its stamps have a zone and the case's have none; write both the same way")
    if ((rows := given.get_indexer(times)) < 0).any():
        raise InputError(
            f"{actual.source}: it has no row for {format_time(times[rows < 0][0])}, and must cover the intervals "
            f"from {format_time(times[0])} to {format_time(times[-1])}"
        )
    return np.asarray(rows)


def _series_with(forecast: Series, period: Series, actual: Series, pairs: dict[str, str]) -> Series:
    if len(set(pairs.values())) < len(pairs):
        twice = next(own for own in pairs.values() if list(pairs.values()).count(own) > 1)
        raise InputError(f"{actual.source}: two columns stand for {twice}; delete one")
    frame, wanted = forecast.frame.copy(), forecast.between(period.frame.index[0], period.timeline.span_hours)
    given = actual.frame.iloc[_rows_at(actual, wanted)]
    for header, own in pairs.items():
        column, old = find_column(given, header), frame.get(own)
        if column is None or old is None:
            continue
        unit, usual, factor = column_unit(given, column), column_unit(frame, old), 1.0
        settled = {usual, *(doubt.unit for doubt in frame.attrs.get(DOUBTS, {}).get(own, ()))}
        if doubts := [doubt for doubt in unit_doubts(given, header) if unit or doubt.unit not in settled]:
            cause = f"the table says {doubts[0]}, which may or may not be its unit; give that in the header alone"
            raise InputError([Fault(str(actual.source), f"column {header}", cause)])
        if unit and unit != usual:
            if not (usual and unit.kind == usual.kind != "other" and unit.in_hundredths == usual.in_hundredths):
                cause = f"it is in {unit.name}, which the forecast {own} is not; give both in the same unit"
                raise InputError([Fault(str(actual.source), f"column {header}", cause)])
            factor = unit.size / usual.size
        frame.loc[wanted.frame.index, own] = factor * column.to_numpy()
    return replace(forecast, frame=frame)


def _profiles_with(feeder: Feeder, stored: Any, period: Series, actual: Series, headers: list[str]) -> Series:
    """`stored` is the network as its source gave it, before profiles of scaling were multiplied in."""
    given, times = actual.frame.iloc[_rows_at(actual, period)], period.frame.index
    frame = pd.DataFrame({header: find_column(given, header) for header in headers}).set_axis(times)
    columns = _columns(explicit_profiles(feeder), times) | _columns(
        profiles_of_table(feeder.net, Series(frame, actual.source))[0], times
    )
    for element in set(feeder.profiles.terms.element) & {"load", "sgen", "storage"}:
        scaling = feeder.net[element].scaling
        changed = scaling[scaling != stored[element].scaling.reindex(scaling.index)]
        columns = {
            f"{element}.{index}.scaling": np.full(len(times), value) for index, value in changed.items()
        } | columns
    table = pd.DataFrame(columns, times)
    table.attrs = {name: value for name, value in period.frame.attrs.items() if name not in (UNUSABLE, "notes")}
    if feeder.profiles:
        table.attrs[HOLDS_OWN] = True
    return Series(table, actual.source)


def _columns(profiles: Profiles, times: pd.DatetimeIndex) -> dict[str, np.ndarray]:
    values = profiles.values[profiles.rows_at(times)]
    return {
        f"{term.element}.{term.id}.{term.variable}": values[:, term.shape] * term.factor
        for term in profiles.terms.itertuples()
    }
