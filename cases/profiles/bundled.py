"""The bundled load, solar and wind profiles."""

import datetime
from pathlib import Path

import pandas as pd

SEASONAL_WEEKS = Path(__file__).parents[1] / "data" / "profiles" / "seasonal_weeks.csv"
SEASONS = ("winter", "spring", "summer", "autumn")
TYPICAL = {"pv_pv3": "sun", "aggregate_mv_rural": "use", "wind_wp4": "wind"}
# A clear noon on a well-aimed roof, as a share of the installed power.
SUN_PEAK = 0.85


def load_profiles() -> pd.DataFrame:
    """Four SimBench weeks at 15 minutes, on German clock time. The `season` column names each row's week."""
    weeks = pd.read_csv(SEASONAL_WEEKS, index_col="time_local", parse_dates=["time_local"])
    return weeks.drop(columns="time_utc").rename_axis("time")


def typical_day(date: datetime.date) -> tuple[pd.DataFrame, str]:
    """The sunniest day of that season's week, by the hour, and the season. `use` is 1 at the peak of all four weeks."""
    weeks, season = load_profiles(), SEASONS[date.month % 12 // 3]
    hours = weeks[list(TYPICAL)].rename(columns=TYPICAL).groupby(weeks.index.floor("h")).mean()
    hours = hours / hours.max() * [SUN_PEAK, 1, 1]
    week = hours[weeks.season.groupby(weeks.index.floor("h")).first() == season]
    sunniest = week.sun.groupby(week.index.date).sum().idxmax()
    day = week[week.index.date == sunniest].round(4).reset_index(drop=True)
    return day.assign(time=[f"{date}T{hour:02d}:00" for hour in range(len(day))]), season
