"""A week of street26 in half-hours on a rolling horizon, against a separate `run` for each of its windows."""

import time
import warnings

import numpy as np
import pandas as pd
import psutil

import gridclear
from benchmarks.figures import Figure, peak_gb, show
from cases.bundled import bundled_folder

STEPS_PER_DAY, DAYS = 48, 7
# Every so many windows are run, spread over the times of day, and stand for all.
SAMPLED = 29


def weather(days: int, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Forecasts that differ from day to day, and actual values with errors that last for hours."""
    day = pd.read_csv(f"{bundled_folder('street26')}/series.csv", index_col="time", parse_dates=True)
    rng, count = np.random.default_rng(seed), days * STEPS_PER_DAY
    forecast = pd.concat([day] * days).set_axis(pd.date_range(day.index[0], periods=count, freq="30min", name="time"))
    sun, demand = (list(forecast.filter(regex=pattern)) for pattern in ("^pv", "^household|background"))
    forecast[sun] *= rng.uniform(0.6, 1.1, days).repeat(STEPS_PER_DAY)[:, None]
    actual = forecast.copy()
    for columns, size in ((sun, 0.2), (demand, 0.15)):
        errors = pd.DataFrame(rng.normal(size=(count, len(columns)))).ewm(span=6).mean().to_numpy()
        actual[columns] *= np.clip(1 + size * errors / errors.std(), 0, None)
    return forecast, actual


def measure() -> list[Figure]:
    warnings.simplefilter("ignore")
    forecast, actual = weather(DAYS)
    street = gridclear.load_case("street26")
    # The libraries are loaded for neither side.
    gridclear.run(street)
    process, resident_mb = psutil.Process(), list[float]()

    def watch(text: str) -> None:
        if "intervals done" in text:
            resident_mb.append(process.memory_info().rss / 1e6)

    start = time.process_time()
    week = gridclear.simulate(street.replace({"series": forecast}), actual, progress=watch).summary
    rolling = time.process_time() - start
    peak_mb = 1000 * peak_gb()

    firsts, start = range(0, len(forecast) - 1, SAMPLED), time.process_time()
    for first in firsts:
        gridclear.run(street.replace({"series": forecast.iloc[first : first + STEPS_PER_DAY]}))
    separate = (time.process_time() - start) / len(firsts) * len(forecast)
    share, growth = rolling / separate, max(resident_mb) / max(resident_mb[:STEPS_PER_DAY])
    return [
        Figure(f"simulate, {len(forecast)} intervals, CPU s", rolling),
        Figure(f"as many runs in one process, from {len(firsts)} of them, CPU s", separate),
        Figure("simulate over separate runs", share, "< 0.1", share < 0.1),
        Figure("most memory while rolling, over that of the first day", growth, "< 1.05", growth < 1.05),
        Figure("peak memory with perfect foresight and the replay, MB", peak_mb),
        Figure("  over that of the first day", peak_mb / max(resident_mb[:STEPS_PER_DAY])),
        Figure("realised cost", week["realised_cost"]),
        Figure("with perfect foresight", week["perfect_foresight_cost"]),
        Figure("intervals with a realised violation", week["intervals_in_violation"]),
    ]


if __name__ == "__main__":
    show(measure())
