"""Placing rows on evenly spaced intervals, through clock changes, and reporting gaps and duplicates."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from cases import size_limits
from cases.tables.sheet import Sheet
from netsim.timeline import format_time

# One zone for each rule of changing the clocks. Stamps without a zone can show the rule, but not the offset.
CLOCK_CHANGE_ZONES = (
    "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney", "Pacific/Auckland",
    "America/Santiago", "America/Sao_Paulo", "America/Mexico_City", "Asia/Jerusalem", "Africa/Cairo",
)  # fmt: skip
# A day less a clock change. Anything shorter is taken for lost rows.
SHORTEST_BREAK = pd.Timedelta(hours=23)


def place_rows(
    sheet: Sheet,
    header: str,
    stamps: pd.DatetimeIndex,
    sites: np.ndarray | None = None,
    site_name: Callable[[int], str] | None = None,
    stretches: bool = False,
) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The sorted intervals, and each row's position among them. Every site must have every interval once.

    `sites` numbers each row's site from 0. A row with NaT, or site -1, already has a fault.
    With `stretches`, a day or more may be missing between runs of at least two intervals.
    """
    sites = np.zeros(len(stamps), np.int64) if sites is None else sites
    if stamps.tz is None and not stamps.hasnans:
        stamps = _follow_clock_change(sheet, header, stamps, sites)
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


def _usual_step(times: pd.DatetimeIndex) -> tuple[np.ndarray, int]:
    """The steps between sorted stamps in nanoseconds, and the commonest one."""
    steps = np.diff(times.asi8)
    distinct, counts = np.unique(steps, return_counts=True)
    return steps, int(distinct[counts.argmax()]) if len(steps) else 0


def _report_gaps(sheet: Sheet, header: str, times: pd.DatetimeIndex, positions: np.ndarray, stretches: bool) -> None:
    steps, usual = _usual_step(times)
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


def _follow_clock_change(sheet: Sheet, header: str, stamps: pd.DatetimeIndex, sites: np.ndarray) -> pd.DatetimeIndex:
    """Give local stamps a zone if an hour is missing or doubled just where that zone changes its clocks."""
    codes, clock = pd.factorize(stamps, sort=True)
    again = pd.Index((sites + 1) * len(clock) + codes).duplicated() & (sites >= 0)
    uneven = _count_uneven(clock)
    if not uneven and not again.any():
        return stamps
    doubled = np.isin(np.arange(len(clock)), codes[again])
    for zone in CLOCK_CHANGE_ZONES:
        summer, winter = (clock.tz_localize(zone, np.full(len(clock), dst), "NaT") for dst in (True, False))
        repeated = summer != winter
        if summer.hasnans or not doubled[repeated].all() or not (repeated.any() or _count_uneven(summer) < uneven):
            continue
        direction = _direction(codes[~repeated[codes]], sites[~repeated[codes]]) if repeated.any() else 1
        if not direction:
            cause = "the clocks go back here, but the rows are in no order to tell the two hours apart; add UTC offsets"
            sheet.faults.append(sheet.fault(int(np.argmax(again & repeated[codes])), header, cause))
        sheet.notes.append(
            f"{sheet.source}: the stamps have no zone but follow a clock change, so they were read as {zone} time; "
            "give UTC offsets if that is wrong"
        )
        return summer.take(codes).where(again == (direction < 0), winter.take(codes))
    return stamps


def _count_uneven(times: pd.DatetimeIndex) -> int:
    steps, usual = _usual_step(times)
    return int(np.count_nonzero(steps != usual))


def _direction(codes: np.ndarray, sites: np.ndarray) -> int:
    """1 if each site's rows run forward in time, -1 if backward, else 0."""
    order = np.argsort(sites, kind="stable")
    moves = np.diff(codes[order])[(np.diff(sites[order]) == 0) & (sites[order][1:] >= 0)]
    return 1 if (moves >= 0).all() else -1 if (moves <= 0).all() else 0
