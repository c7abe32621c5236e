"""Following stamps that have no offset through the days on which the clocks change."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cases.tables.clock import NO_SHIFT, Clock, usual_step
from cases.tables.sheet import Sheet
from cases.tables.zones import Zone
from netsim.timeline import format_time

# One zone for each rule of changing the clocks. Stamps without a zone can show the rule, but not the offset.
CLOCK_CHANGE_ZONES = (
    "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney", "Pacific/Auckland",
    "America/Santiago", "America/Sao_Paulo", "America/Mexico_City", "Asia/Jerusalem", "Africa/Cairo",
)  # fmt: skip
# A flag on the repeated hour is ERCOT's way.
FLAGGING_ZONE = "America/Chicago"


def skipped_rows(stamps: pd.DatetimeIndex, shift: pd.Timedelta, zone: Zone, empty: np.ndarray) -> np.ndarray:
    """Marks the `empty` rows that an export keeps for the hour that does not exist in spring."""
    codes, wall = pd.factorize(stamps)
    for _, _, summer, _ in _readings(wall, shift, _regions(zone, flagged=False)):
        skipped = summer.isna()[codes]
        if skipped.any() and empty[skipped].all() and not skipped.all():
            return np.asarray(skipped)
    return np.zeros(len(stamps), bool)


def starts_in_zone(sheet: Sheet, clock: Clock, sites: np.ndarray) -> pd.DatetimeIndex:
    """Each row's start: in the header's zone, or in one that changes its clocks where an hour is missing or doubled."""
    stamps, zone = clock.stamps, clock.zone
    if stamps.tz is not None or stamps.hasnans:
        return stamps - clock.shift
    codes, wall = pd.factorize(stamps, sort=True)
    again = pd.Index((sites + 1) * len(wall) + codes).duplicated() & (sites >= 0)
    doubled, uneven = np.isin(np.arange(len(wall)), codes[again]), _count_uneven(wall)
    regions = _regions(zone, clock.repeated is not None) if uneven or again.any() else ()
    for region, rest, summer, winter in _readings(wall, clock.shift, regions):
        twice = summer != winter
        if summer.hasnans or not doubled[twice].all() or not (twice.any() or _count_uneven(summer) < uneven):
            continue
        if zone.offset or not zone.region:
            sheet.notes.append(
                f"{sheet.source}: the stamps have no offset but follow a clock change, so they were read as {region} "
                "time; if that is wrong, give UTC offsets, or name the zone in the header, as in time (Europe/Dublin)"
            )
        second = _second_hour(sheet, clock, codes, sites, again, twice[codes])
        return summer.take(codes).where(~second, winter.take(codes)) - rest
    return _in_stated_zone(sheet, clock, again)


def _in_stated_zone(sheet: Sheet, clock: Clock, again: np.ndarray) -> pd.DatetimeIndex:
    """For stamps that show no whole clock change."""
    starts, zone = clock.stamps - clock.shift, clock.zone
    if zone.region is None:
        return starts.tz_localize(zone.offset)
    local = starts.tz_localize(zone.region, ~again, "NaT")
    if zone.offset is None:
        cause = f"does not exist in {zone.region}, as the clocks go forward; delete the row, or correct the zone"
        sheet.report(np.flatnonzero(local.isna()), clock.header, lambda row: f"{format_time(starts[row])} {cause}")
        return local
    standard = starts.tz_localize(zone.offset)
    if (local != standard).any():
        sheet.notes.append(
            f"{sheet.source}, column {clock.header}: the zone was read as {zone.offset}, with no summer time; "
            f"if the stamps follow it, write ({zone.region}) in the header"
        )
    return standard


def _regions(zone: Zone, flagged: bool) -> tuple[str, ...]:
    if zone.region or zone.offset:
        return (zone.region,) if zone.region else ()
    return (FLAGGING_ZONE, *CLOCK_CHANGE_ZONES) if flagged else CLOCK_CHANGE_ZONES


def _readings(
    wall: pd.DatetimeIndex, shift: pd.Timedelta, regions: tuple[str, ...]
) -> Iterator[tuple[str, pd.Timedelta, pd.DatetimeIndex, pd.DatetimeIndex]]:
    """Each region, the shift that is still to be made, and the stamps with a repeated hour as summer and as winter.

    The interval that ends as the clocks change is stamped by the old clock in some files, and by the new in others.
    """
    for region in regions:
        for first in dict.fromkeys((shift, NO_SHIFT)):
            summer, winter = ((wall - first).tz_localize(region, np.full(len(wall), on), "NaT") for on in (True, False))
            yield region, shift - first, summer, winter


def _second_hour(
    sheet: Sheet, clock: Clock, codes: np.ndarray, sites: np.ndarray, again: np.ndarray, twice: np.ndarray
) -> np.ndarray:
    """Marks the later rows of those whose stamp occurs `twice`."""
    flags = clock.repeated
    # A flag that is set on other rows too means summer time, or something else again.
    if flags is not None and flags.any() and twice[flags].all():
        return flags
    telling = ~twice
    if sheet.row_faults is not None:
        # A row that is out of order on another day is that day's flaw.
        days = clock.stamps.normalize()
        telling &= days.isin(days[twice])
    direction = _direction(codes[telling], sites[telling]) if twice.any() else 1
    if not direction:
        cause = "the clocks go back here, but the rows are in no order to tell the two hours apart; add UTC offsets"
        sheet.faults.append(sheet.fault(int(np.argmax(again & twice)), clock.header, cause))
    return np.asarray(again != (direction < 0))


def _count_uneven(times: pd.DatetimeIndex) -> int:
    steps, usual = usual_step(times)
    return int(np.count_nonzero(steps != usual))


def _direction(codes: np.ndarray, sites: np.ndarray) -> int:
    """1 if each site's rows run forward in time, -1 if backward, else 0."""
    order = np.argsort(sites, kind="stable")
    moves = np.diff(codes[order])[(np.diff(sites[order]) == 0) & (sites[order][1:] >= 0)]
    return 1 if (moves >= 0).all() else -1 if (moves <= 0).all() else 0
