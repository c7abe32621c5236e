"""The intervals that a schedule or a case covers."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False)
class Timeline:
    """Evenly spaced intervals, each named by its start. A single interval lasts one hour."""

    times: pd.DatetimeIndex

    def __len__(self) -> int:
        return len(self.times)

    @property
    def step_hours(self) -> float:
        return float((self.times[1] - self.times[0]) / pd.Timedelta(hours=1)) if len(self) > 1 else 1.0

    @property
    def span_hours(self) -> float:
        """From the start of the first interval to the end of the last."""
        return float((self.times[-1] - self.times[0]) / pd.Timedelta(hours=1)) + self.step_hours

    @property
    def has_gaps(self) -> bool:
        """Whether days were left out between its intervals."""
        return self.span_hours > (len(self) + 0.5) * self.step_hours

    def label(self, position: int) -> str:
        return format_time(self.times[position])


def format_time(time: pd.Timestamp) -> str:
    """ISO 8601, with the UTC offset where the stamp has one, so that clock-change days stay distinct."""
    return str(time.isoformat(timespec="seconds" if time.second else "minutes"))
