"""Placing rows on evenly spaced intervals, and reporting gaps and duplicates."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from cases import size_limits
from cases.tables.clock import Clock, usual_step
from cases.tables.clock_changes import starts_in_zone
from cases.tables.sheet import Sheet
from netsim.timeline import format_time

# A day less a clock change. Anything shorter is taken for lost rows.
SHORTEST_BREAK = pd.Timedelta(hours=23)


def place_rows(
    sheet: Sheet,
    clock: Clock,
    sites: np.ndarray | None = None,
    site_name: Callable[[int], str] | None = None,
    stretches: bool = False,
) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The sorted intervals, and each row's position among them. Every site must have every interval once.

    `sites` numbers each row's site from 0. A row with NaT, or site -1, already has a fault.
    With `stretches`, a day or more may be missing between runs of at least two intervals.
    """
    sites = np.zeros(len(clock.stamps), np.int64) if sites is None else sites
    header, stamps = clock.header, starts_in_zone(sheet, clock, sites)
    positions, times = pd.factorize(stamps, sort=True)
    size_limits.require_at_most(len(times) * (int(sites.max()) + 1), size_limits.MOST_CELLS, "values", sheet.source)
    sound = (positions >= 0) & (sites >= 0)
    slots = np.where(sound, sites * len(times) + positions, -1)
    counts = np.bincount(slots[sound], minlength=len(times) * (sites.max() + 1))

    def duplicate(row: int) -> str:
        whose = f" for {site_name(sites[row])}" if site_name else ""
        return f"{format_time(stamps[row])}{whose} is already in row {sheet.rows[np.argmax(slots == slots[row])]}"

    if counts.max(initial=0) > 1:
        sheet.report(np.flatnonzero(pd.Index(slots).duplicated() & sound), header, duplicate)
    if len(times):
        _report_gaps(sheet, header, times, positions, stretches)
    if site_name and len(times):
        _report_incomplete_sites(sheet, header, times, positions, sites, counts.reshape(-1, len(times)), site_name)
    return pd.DatetimeIndex(times, name="time"), positions


def _report_gaps(sheet: Sheet, header: str, times: pd.DatetimeIndex, positions: np.ndarray, stretches: bool) -> None:
    steps, usual = usual_step(times)
    # An unreadable stamp leaves a hole that is no second fault.
    holes = (steps % max(usual, 1) == 0) & (steps // max(usual, 1) - 1 <= np.count_nonzero(positions < 0))
    wrong = (steps != usual) & ~(holes & _beside_unreadable(positions, len(times))[1:])
    if stretches:
        even = np.pad(steps == usual, 1)
        wrong &= ~((steps - usual >= SHORTEST_BREAK.value) & (steps % max(usual, 1) == 0) & even[:-2] & even[2:])
    breaks = np.flatnonzero(wrong) + 1
    if not len(breaks):
        return

    def cause(row: int) -> str:
        before, after = times[positions[row] - 1], times[positions[row]]
        count, rest = divmod((after - before).value, usual)
        span = f"between {format_time(before)} and {format_time(after)}, where the step is {usual / 60e9:g} minutes"
        return f"uneven step {span}" if rest else f"a gap: {count - 1} missing {span}"

    distinct, first_rows = np.unique(positions, return_index=True)
    sheet.report(first_rows[np.isin(distinct, breaks)], header, cause)


def _beside_unreadable(positions: np.ndarray, count: int) -> np.ndarray:
    """Marks the intervals that stand in the row after an unreadable stamp."""
    after = positions[1:][positions[:-1] < 0]
    return np.isin(np.arange(count), after)


def _report_incomplete_sites(
    sheet: Sheet,
    header: str,
    times: pd.DatetimeIndex,
    positions: np.ndarray,
    sites: np.ndarray,
    counts: np.ndarray,
    site_name: Callable[[int], str],
) -> None:
    missing = counts == 0
    # A row whose bus or stamp is unreadable may be the very one that is missing.
    missing[:, positions[(sites < 0) & (positions >= 0)]] = False
    missing[sites[(positions < 0) & (sites >= 0)]] = False
    if not missing.any():
        return

    def cause(row: int) -> str:
        absent = times[missing[sites[row]]]
        more = f" and {len(absent) - 1:,} more intervals" if len(absent) > 1 else ""
        return f"a gap: {site_name(sites[row])} has no row for {format_time(absent[0])}{more}; write 0 if it is idle"

    distinct, first_rows = np.unique(sites, return_index=True)
    sheet.report(first_rows[np.isin(distinct, np.flatnonzero(missing.any(axis=1)))], header, cause)
