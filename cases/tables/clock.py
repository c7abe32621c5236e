"""A table's stamps as read, and whether they mark the start or the end of their intervals."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cases.tables.time_columns import Side, TimeColumns
from cases.tables.zones import Zone

SIDES = ("start", "end")
HOW_TO_SETTLE = 'stamps = "{0}" in a case, or --stamps {0} for a schedule'
NO_SHIFT, ONE_DAY = pd.Timedelta(0), pd.Timedelta(days=1)

# The attribute of a schedule or of envelopes that holds `Clock.offset_changes`, if there are any.
WRITTEN_OFFSETS = "written_offsets"


@dataclass(frozen=True)
class Marking:
    """What a table itself shows of its stamps, and the `notes` that say so.

    It is `beyond_doubt` where rows give a range or count the day's intervals, which leaves nothing to settle.
    """

    ends: bool = False
    beyond_doubt: bool = False
    notes: tuple[str, ...] = ()

    def settled(self, stamps: Side | None, source: str) -> "Marking":
        """As it is once the user has said what the stamps mark."""
        if stamps is None:
            return self
        if not self.beyond_doubt:
            moved = f"{source}: the stamps were taken to end their intervals, as asked, and moved back by one step"
            return Marking(stamps == "end", notes=(moved,) if stamps == "end" else ())
        unused = f'{source}: the table gives the start of each interval, so stamps = "end" changed nothing'
        return Marking(self.ends, True, (unused,) if stamps == "end" and not self.ends else self.notes)


@dataclass(frozen=True, eq=False)
class Clock:
    """A stamp for each row, NaT where a fault was reported. Less `shift`, it starts the row's interval.

    `zone` is still to be applied to stamps that have none. `repeated` marks rows that are flagged as the second of
    two hours. `utc_offsets`, in nanoseconds, are there where stamps of several offsets were turned into UTC.
    """

    columns: TimeColumns
    header: str
    stamps: pd.DatetimeIndex
    marking: Marking
    shift: pd.Timedelta
    zone: Zone
    repeated: np.ndarray | None
    utc_offsets: np.ndarray | None

    def of_rows(self, keep: np.ndarray) -> "Clock":
        return replace(
            self,
            stamps=self.stamps[keep],
            repeated=None if self.repeated is None else self.repeated[keep],
            utc_offsets=None if self.utc_offsets is None else self.utc_offsets[keep],
        )

    def offset_changes(self) -> tuple[tuple[int, int], ...]:
        """Where stamps of several offsets were turned into UTC: from which start on each holds, in nanoseconds."""
        if self.utc_offsets is None:
            return ()
        rows = np.flatnonzero(self.stamps.notna())
        rows = rows[np.argsort(self.stamps.asi8[rows], kind="stable")]
        firsts = rows[np.r_[True, np.diff(self.utc_offsets[rows]) != 0]]
        return tuple((int(self.stamps.asi8[row] - self.shift.value), int(self.utc_offsets[row])) for row in firsts)


def usual_step(times: pd.DatetimeIndex) -> tuple[np.ndarray, int]:
    """The steps between sorted stamps in nanoseconds, and the commonest one."""
    steps = np.diff(times.asi8)
    distinct, counts = np.unique(steps, return_counts=True)
    return steps, int(distinct[counts.argmax()]) if len(steps) else 0


def step_of(stamps: pd.DatetimeIndex) -> pd.Timedelta:
    """A single interval lasts one hour."""
    return pd.Timedelta(usual_step(stamps.dropna().unique().sort_values())[1] or "1h")


def find_marking(place: str, side: Side | None, written: pd.DatetimeIndex, runs_to_24: bool) -> Marking:
    """From the side that the header names, and the stamps on their own clock."""
    step, first, last = step_of(written), written.min(), written.max()
    if first is pd.NaT:
        return Marking()
    # A table from 00:00 to 24:00 has a row too many for either reading.
    ends_days = runs_to_24 and (first != first.normalize() or first == last)
    if side == "end" or (ends_days and side is None):
        sign = "the header shows" if side else "a day that runs to 24:00 shows"
        return Marking(
            ends=True,
            notes=(
                f"{place}: {sign} that each stamp ends its interval, so all were moved back by "
                f"{step.total_seconds() / 60:g} minutes; if they are starts, give {HOW_TO_SETTLE.format('start')}",
            ),
        )
    to_midnight = step < ONE_DAY and first == first.normalize() + step and last == last.normalize()
    if runs_to_24 or (to_midnight and side is None):
        return Marking(
            notes=(
                f"{place}: the stamps run from {first:%H:%M} to midnight, so each may end its interval, but they were "
                f'read as starts; give {HOW_TO_SETTLE.format("end")}, or "start" to confirm',
            )
        )
    return Marking()
