"""Judge a schedule under forecast errors: draw them, call the reserves, and run the AC power flow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from netsim.feeder import Feeder
from netsim.schedule import Schedule
from netsim.timeline import format_time
from netsim.uncertainty import LOAD, Exposure, ReservePolicy
from validation.cross_check import recheck, solve_fast, worst_points
from validation.grid import Grid, Points, blocks
from validation.inputs import load_scale, site_values, sites
from validation.limits import Limits
from validation.screening import screen

INTERVAL_CONFIDENCE = 0.95
# As a share of the reserve held, and in MW: a solver's rounding.
RESERVE_TOLERANCE, NEGLIGIBLE_MW = 1e-5, 1e-9


@dataclass(frozen=True, eq=False)
class ChanceVerdict:
    """`rates` has a row for each limit and interval in which a sample broke it, the highest rate first."""

    status: str
    figures: dict[str, Any]
    rates: pd.DataFrame
    notes: tuple[str, ...]


def rate_interval(broken: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's exact interval for a rate."""
    tail = (1 - INTERVAL_CONFIDENCE) / 2
    low = special.betaincinv(np.maximum(broken, 1), samples - broken + 1, tail)
    high = special.betaincinv(broken + 1, np.maximum(samples - broken, 1), 1 - tail)
    return np.where(broken > 0, low, 0.0), np.where(broken < samples, high, 1.0)


def judge_out_of_sample(
    feeder: Feeder, schedules: Sequence[Schedule], exposure: Exposure, reserves: ReservePolicy | None = None
) -> ChanceVerdict:
    """Each limit counts in each interval by itself, at the worst of `schedules`, which share their times and sites.

    The status is "violations" if the whole confidence interval of a rate lies above the promise. A sample with no
    power flow is no safe one: the status is "unresolved" if counting it as broken would change the answer.
    """
    trial = _Trial(feeder, exposure, reserves)
    counts = pd.concat([trial.count(schedule) for schedule in schedules], ignore_index=True)
    counts = counts.loc[counts.groupby(["interval", "limit"]).broken.idxmax()]
    interval, broken, promised = (
        counts.interval.to_numpy(),
        counts.broken.to_numpy(),
        exposure.uncertainty.promised_rate,
    )
    samples = trial.samples[interval]
    low, high = rate_interval(broken, samples)
    rates = trial.limit_names.iloc[counts.limit].reset_index(drop=True)
    rates.insert(0, "time", schedules[0].p_mw.index[interval])
    rates = rates.assign(
        samples=samples,
        broken=broken,
        rate_percent=100 * broken / samples,
        rate_low_percent=100 * low,
        rate_high_percent=100 * high,
        promised_percent=100 * promised,
        above_promise=low > promised,
    ).sort_values("rate_percent", ascending=False, kind="stable", ignore_index=True)
    most_broken = np.zeros(len(trial.samples), int)
    np.maximum.at(most_broken, interval, broken)
    doubtful = rate_interval(np.minimum(most_broken + trial.unresolved, trial.samples), trial.samples)[0] > promised
    status = "violations" if rates.above_promise.any() else "unresolved" if doubtful.any() else "safe"
    worst = int((most_broken / trial.samples).argmax())
    figures = {
        "samples": int(trial.samples.sum()),
        "unresolved_samples": int(trial.unresolved.sum()),
        "drawn_from": exposure.uncertainty.drawn_from,
        "promised_percent": 100 * promised,
        "worst_rate_percent": float(100 * most_broken[worst] / trial.samples[worst]),
        **{
            f"worst_rate_{side}_percent": 100 * float(bound[worst])
            for side, bound in zip(("low", "high"), rate_interval(most_broken, trial.samples), strict=True)
        },
        "rates_above_promise": int(rates.above_promise.sum()),
    }
    return ChanceVerdict(
        status, figures, rates, tuple(dict.fromkeys([*trial.notes, *_caveats(figures, trial.samples)]))
    )


def _caveats(figures: dict[str, Any], samples: np.ndarray) -> list[str]:
    notes = []
    if figures["unresolved_samples"]:
        notes.append(f"No power flow was found for {figures['unresolved_samples']:,} samples of the forecast errors.")
    if not figures["rates_above_promise"] and figures["worst_rate_high_percent"] > figures["promised_percent"]:
        notes.append(
            f"The out-of-sample test neither confirms nor refutes the promised {figures['promised_percent']:g} %: with "
            f"{samples.min():,} samples an interval, a rate may be up to {figures['worst_rate_high_percent']:.2g} %."
        )
    return notes


class _Trial:
    """The same draws serve every interval in which the same sources can err."""

    def __init__(self, feeder: Feeder, exposure: Exposure, reserves: ReservePolicy | None) -> None:
        self._feeder, self._exposure, self._reserves = feeder, exposure, reserves
        self._limits = Limits(Grid.from_feeder(feeder))
        patterns, self._pattern = np.unique(exposure.active, axis=0, return_inverse=True)
        self._draws = [exposure.uncertainty.draw(active) for active in patterns]
        self.samples = np.array([len(draws) for draws in self._draws])[self._pattern]
        self.unresolved = np.zeros(len(self.samples), int)
        self.notes: list[str] = []
        of_reserves = [(kind, name) for kind in ("upward reserve", "downward reserve") for name in exposure.area_names]
        names = [*self._limits.table[["kind", "element"]].itertuples(index=False), *of_reserves]
        self.limit_names = pd.DataFrame(names, columns=["kind", "element"])

    def count(self, schedule: Schedule) -> pd.DataFrame:
        """How many samples break each limit in each interval, where any does. PyPSA runs the worst again."""
        p_mw, q_mvar = site_values(self._feeder, "schedule", p_mw=schedule.p_mw, q_mvar=schedule.q_mvar)
        times, buses = schedule.p_mw.index, sites(schedule.p_mw)[1]
        forecast = Points(load_scale(self._feeder, times), buses, p_mw + 1j * q_mvar)
        found, notable, width = [], [], len(self.limit_names)
        for block in blocks(len(times), self.samples.max() * max(len(buses), 50) // 10):
            intervals = np.arange(len(times))[block].repeat(self.samples[block])
            errors = np.vstack([self._draws[pattern] for pattern in self._pattern[block]])
            points, exhausted = self._realised(forecast[intervals], intervals, errors)
            screening = screen(self._limits, points)
            self.notes += screening.notes
            unresolved = np.bincount(intervals[~screening.resolved], minlength=len(times))
            self.unresolved = np.maximum(self.unresolved, unresolved)
            for flags, first in ((screening.broken, 0), (exhausted, len(self._limits.table))):
                point, limit = flags.nonzero()
                found.append(np.unique(intervals[point] * width + first + limit, return_counts=True))
            worst = worst_points(screening.summary)
            notable.append((intervals[worst], errors[worst], screening.summary.iloc[worst]))
        of_intervals, of_errors, summaries = zip(*notable, strict=True)
        worst = worst_points(pd.concat(summaries, ignore_index=True))
        intervals = np.concatenate(of_intervals)[worst]
        points, _ = self._realised(forecast[intervals], intervals, np.vstack(of_errors)[worst])
        if len(points):
            voltage = solve_fast(self._limits.grid, points)[0]
            recheck(self._limits, points, voltage, lambda row: f"{format_time(times[intervals[row]])} with errors")
        keys, broken = (np.concatenate(parts) for parts in zip(*found, strict=True))
        return pd.DataFrame({"interval": keys // width, "limit": keys % width, "broken": broken})

    def _realised(self, forecast: Points, intervals: np.ndarray, errors: np.ndarray) -> tuple[Points, np.ndarray]:
        """The operating points, and for each where the upward and the downward reserves run out."""
        exposure, change_mw = self._exposure, self._exposure.site_errors_mw(intervals, errors)
        exhausted = np.zeros((len(intervals), 0), bool)
        if self._reserves is not None:
            shortage_mw = exposure.shortage_mw(intervals, errors)
            change_mw = change_mw + self._reserves.called_mw(exposure, intervals, shortage_mw)
            held_mw = np.hstack(self._reserves.held_mw(exposure))[intervals]
            exhausted = np.hstack([shortage_mw, -shortage_mw]) > held_mw * (1 + RESERVE_TOLERANCE) + NEGLIGIBLE_MW
        scale = forecast.load_scale * (1 + errors[:, LOAD])
        return Points(scale, forecast.buses, forecast.power_mva + change_mw), exhausted
