"""The bundled load, solar and wind profiles."""

from pathlib import Path

import pandas as pd

SEASONAL_WEEKS = Path(__file__).parent / "data" / "profiles" / "seasonal_weeks.csv"


def load_profiles() -> pd.DataFrame:
    """Four SimBench weeks at 15 minutes, on German clock time. The `season` column names each row's week."""
    weeks = pd.read_csv(SEASONAL_WEEKS, index_col="time_local", parse_dates=["time_local"])
    return weeks.drop(columns="time_utc").rename_axis("time")
