"""Cutting a series into days, each of which can be cleared by itself."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cases.keys import shown
from cases.varying import Series
from netsim.errors import InputError
from netsim.wording import some

# The day on which the clocks go back.
LONGEST_DAY_HOURS = 25
SHORTEST_DAY_HOURS = 23

# The first and last date of each.
Ranges = list[tuple[datetime.date, datetime.date]]


@dataclass(frozen=True)
class Day:
    """The rows from `first` up to `end` of a series."""

    date: datetime.date
    first: int
    end: int
    hours: float

    @property
    def partial(self) -> bool:
        return self.hours < SHORTEST_DAY_HOURS


def as_date(value: Any) -> datetime.date:
    if isinstance(value, datetime.datetime) and value is not pd.NaT and value.time() == datetime.time():
        return value.date()
    try:
        return datetime.date.fromisoformat(str(value).strip())
    except ValueError:
        raise ValueError(f"{shown(str(value))} is not a date; write it like 2026-03-04") from None


def split_days(series: Series, start_hour: float | None) -> list[Day]:
    """By the clock that the stamps were written in. With no `start_hour`, a series no longer than a day stays whole."""
    step_hours, count = series.timeline.step_hours, len(series.frame)
    dates = np.maximum.accumulate((series.clock - pd.Timedelta(hours=start_hour or 0)).normalize().to_numpy())
    stretches = [0, *series.after_gaps]
    firsts = np.union1d(stretches, np.flatnonzero(dates[1:] != dates[:-1]) + 1).astype(int)
    if start_hour is None and len(stretches) == 1 and count * step_hours <= LONGEST_DAY_HOURS:
        firsts = firsts[:1]
    # One interval alone would not show its length, so it joins the day before it, or else the day after.
    starts: list[tuple[int, int]] = []
    for first, end in zip(firsts, [*firsts[1:], count], strict=True):
        if first in stretches or (end - first > 1 and first - starts[-1][0] > 1):
            starts.append((int(first), int(first)))
        elif end - first > 1:
            starts[-1] = (starts[-1][0], int(first))
    ends = [*(first for first, _ in starts[1:]), count]
    return [
        Day(pd.Timestamp(dates[named]).date(), first, end, (end - first) * step_hours)
        for (first, named), end in zip(starts, ends, strict=True)
    ]


def date_ranges(days: Any) -> Ranges | None:
    """From a date, a text such as "2026-03-04..2026-03-10,2026-07-01", or a list of those. None is every day."""
    if days is None:
        return None
    given = list(days) if pd.api.types.is_list_like(days) else [days]
    return [_date_range(part) for each in given for part in (each.split(",") if isinstance(each, str) else [each])]


def _date_range(given: Any) -> tuple[datetime.date, datetime.date]:
    first, dots, last = given.partition("..") if isinstance(given, str) else (given, "", "")
    try:
        return as_date(first), as_date(last if dots else first)
    except ValueError as error:
        raise InputError(f"days: {error}, or a range like 2026-03-04..2026-03-10") from None


def choose_days(days: list[Day], ranges: Ranges | None, what: str) -> list[Day]:
    if ranges is None:
        return days
    if not ranges:
        raise InputError("days is empty; give at least one, or leave it out for all")
    for first, last in ranges:
        if not any(first <= day.date <= last for day in days):
            asked = first if first == last else f"from {first} to {last}"
            raise InputError(f"days: {what} has no day {asked}; it covers {describe_days(days)}")
    return [day for day in days if is_among(day.date, ranges)]


def dates_of(series: Series) -> Ranges:
    return [(date, date) for date in series.clock.normalize().unique().date]


def is_among(date: datetime.date, ranges: Ranges) -> bool:
    return any(first <= date <= last for first, last in ranges)


def rows_of(days: list[Day]) -> np.ndarray:
    return np.concatenate([np.arange(day.first, day.end) for day in days])


def describe_days(days: list[Day]) -> str:
    """As ranges of dates."""
    breaks = [at for at in range(1, len(days)) if (days[at].date - days[at - 1].date).days > 1]
    ranges = [(days[first].date, days[end - 1].date) for first, end in zip([0, *breaks], [*breaks, 0], strict=True)]
    texts = [f"{first}" if first == last else f"{first} to {last}" for first, last in ranges]
    return some(texts, 6)
