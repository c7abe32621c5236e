"""The judge of a feeder and its sites. It is built once, and then judges one interval or many, carrying its taps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.cores import in_parallel
from netsim.errors import ConvergenceError, InputError
from netsim.feeder import Feeder
from netsim.schedule import BACKGROUND, Schedule
from netsim.timeline import Timeline
from validation.causes import Breaches, contributors, own_values
from validation.engines.choice import balanced_engine
from validation.engines.protocol import Engine
from validation.engines.tap_range import taps_before
from validation.inputs import require_known, schedule_plants, schedule_power
from validation.limits.converters import ConverterLimits
from validation.limits.monitored import AGREEMENT_PERCENT
from validation.limits.power import ConnectionLimits, PowerLimits
from validation.limits.table import Limits, Readings, extremes, status_of, summary_table
from validation.points import Coordinates, Points, Solution, blocks
from validation.verdict import Record, Verdict, notes_on_cuts, notes_on_taps, notes_on_time

MOST_RECHECKED = 8


class Judged(NamedTuple):
    """The first points are consecutive intervals after the taps have reacted, and `before` has where those started.

    Any further points are intervals before the taps react, where those count. `interval` is that of each point.
    """

    points: Points
    solution: Solution
    interval: np.ndarray
    before: np.ndarray


@dataclass(frozen=True, eq=False)
class Step:
    """One interval. Its first point is after the taps have reacted, and any second one before.

    `status` is as a verdict's. The columns of the `readings` are the rows of the judge's `limits.table`.
    `inverters` has one row, and is as a verdict's.
    """

    status: str
    solution: Solution
    readings: Readings
    inverters: Schedule | None = None


class FeederJudge:
    """`further` limits are by default all that the network stores: its grid connections and its soft open points.

    `source` names where the sites came from, for errors. `taps` is where the controllers have left each tap, or NaN
    while one keeps to its plan. Set it to resume a series.
    """

    def __init__(
        self,
        engine: Engine,
        coordinates: Coordinates,
        further: Sequence[PowerLimits] | None = None,
        source: str = "schedule",
    ) -> None:
        require_known(engine.feeder, coordinates, source)
        if further is None:
            further = [ConnectionLimits(engine), ConverterLimits(engine.feeder, coordinates)]
        self.engine = engine
        self.coordinates = coordinates
        self.limits = Limits(engine, coordinates, further, source)
        self.not_judged = tuple(phrase for each in further for phrase in each.not_judged)
        self.taps = np.full(len(engine.changers), np.nan)

    def step(self, conditions: Conditions, power_mva: np.ndarray, plant_mw: np.ndarray | None = None) -> Step:
        """Judge the next interval, given one row of `engine.conditions_at` and the power of each site.

        `plant_mw` is by sites, as in a schedule. No second engine repeats it, and nobody is blamed. A replay of the
        whole series does both.
        """
        if power_mva.shape != (len(self.coordinates.sites),) or not np.isfinite(power_mva).all():
            raise InputError(f"an interval needs a finite power for each of its {len(self.coordinates.sites)} sites")
        if plant_mw is not None and (plant_mw.shape != power_mva.shape or np.isinf(plant_mw).any()):
            raise InputError("an interval's plant_mw needs a finite output, or NaN, for each of its sites")
        plant_mw = None if plant_mw is None else plant_mw[None]
        judged = self._follow(Points.of(conditions, self.coordinates, power_mva[None], plant_mw=plant_mw))
        readings = self.limits.read(judged.points, judged.solution)
        inverters = self.engine.inverter_power(pd.RangeIndex(1), judged.points[:1], judged.solution[:1])
        return Step(self._status(readings.summary), judged.solution, readings, inverters)

    def replay(self, times: pd.DatetimeIndex, power_mva: np.ndarray, plant_mw: np.ndarray | None = None) -> Verdict:
        """Judge the next intervals, with the sites' power on top of the feeder's own loads and generators."""
        engine = self.engine
        timeline = Timeline(times)
        series = Points.of(engine.conditions_at(times), self.coordinates, power_mva, plant_mw=plant_mw)
        judged = self._follow(series)
        points, solution, interval, before = judged
        record = Record(self.limits, times, solution[: len(times)])
        summary, breaches = self._read(points, solution, record)
        worst = worst_points(summary)
        self.recheck(points[worst], lambda row: timeline.label(interval[worst[row]]), solution[worst])
        if len(points) > len(times):
            breaches = breaches.worst_of_each(interval, self.limits.direction)
        inverters = engine.inverter_power(times, series, solution[: len(times)])
        has_participants = power_mva[:, self.coordinates.participants != BACKGROUND].any() or inverters is not None
        violations, notes_on_own = self._violations(times, series if has_participants else None, judged, breaches)

        resolved = np.bincount(interval, ~summary.resolved) == 0
        hunting = solution.hunting[: len(times)]
        figures = extremes(summary) | record.totals(resolved, violations)
        if engine.changers or hunting.any():
            figures["hunting_intervals"] = int(np.count_nonzero(hunting))
        notes = [*engine.notes, *solution.notes, *notes_on_taps(times, hunting, self._failing_before(series, judged))]
        notes += [*notes_on_own, *notes_on_time(timeline, resolved | hunting)]
        notes += notes_on_cuts(inverters, timeline.step_hours)
        for each in self.limits.further:
            figures |= each.figures(series, timeline.step_hours)
            notes += each.notes()
        return record.verdict(
            status=self._status(summary),
            figures=figures,
            violations=violations,
            unresolved_times=times[~resolved],
            background=engine.background(times, series.conditions, solution[: len(times)]),
            inverters=inverters,
            notes=tuple(dict.fromkeys(notes)),
            not_judged=self.not_judged,
            taps_before=before,
        )

    def violations_at(self, times: pd.DatetimeIndex, points: Points) -> pd.DataFrame:
        """Return the table of violations for one unrelated point in each interval, with its taps held."""
        solution = self.engine.quick.solve(points, "hold")
        series = Points(self.engine.conditions_at(times), self.coordinates, points.values)
        judged = Judged(points, solution, np.arange(len(times)), solution.taps)
        return self._violations(times, series, judged, self._read(points, solution)[1])[0]

    def described(self, times: pd.DatetimeIndex, breaches: Breaches) -> dict[str, Any]:
        """Return the first columns of a table of violations, given the time of each breach."""

        def of_limits(name: str) -> np.ndarray:
            return self.limits.table[name].to_numpy()[breaches.limit]

        return {
            "time": times,
            "kind": of_limits("kind"),
            "element": of_limits("element"),
            "value": breaches.value,
            "limit": (limit := of_limits("limit")),
            "excess": np.abs(breaches.value - limit),
            "unit": of_limits("unit"),
        }

    def recheck(self, points: Points, label: Callable[[int], str], solution: Solution | None = None) -> None:
        """Raise unless the referee, if there is one, finds this solution too. By default it is the quick engine's."""
        engine = self.engine.quick if solution is None else self.engine
        if engine.referee is None or not len(points):
            return
        solutions = engine.solve(points, "hold") if solution is None else solution, engine.referee.solve(points, "hold")
        ours, theirs = (each.voltage_pu[:, engine.terminals.supplied] for each in solutions)
        voltage_gap = np.abs(ours - theirs).max(axis=1)
        ours, theirs = (
            self.limits.read(points, each).exceedance[:, self.limits.table.unit != "pu"] for each in solutions
        )
        loading_gap = 100 * np.abs(ours - theirs).max(axis=1, initial=0.0)
        agreed = (voltage_gap <= engine.agreement_pu) & (loading_gap <= AGREEMENT_PERCENT)
        if not agreed.all():
            row = int(np.argmin(agreed))
            gap = f"they differ by {voltage_gap[row]:.2g} pu and {loading_gap[row]:.2g} % of a rating"
            cause = "PyPSA finds no solution" if np.isnan(voltage_gap[row]) else gap
            raise ConvergenceError(f"{engine.feeder.name}, {label(row)}: the fast engine and PyPSA disagree: {cause}")

    def _follow(self, series: Points) -> Judged:
        planned = series.conditions.taps
        starting = np.where(np.isnan(self.taps), planned, self.taps)
        solution = self.engine.solve(series.tapped(starting), "follow")
        self.taps = np.where(solution.taps[-1] != planned[-1], solution.taps[-1], np.nan)
        before = taps_before(starting, solution.taps)
        after = series.tapped(solution.taps)
        interval = np.arange(len(series))
        moved = interval[(before != solution.taps).any(axis=1)]
        if not (self.engine.feeder.before_taps and len(moved)):
            return Judged(after, solution, interval, before)
        interval = np.r_[interval, moved]
        points = series[interval].tapped(np.r_[solution.taps, before[moved]])
        return Judged(points, solution.joined(self.engine.solve(points[len(series) :], "hold")), interval, before)

    def _read(self, points: Points, solution: Solution, record: Record | None = None) -> tuple[pd.DataFrame, Breaches]:
        def read(block: slice) -> tuple[dict[str, np.ndarray], Breaches]:
            solved = solution[block]
            readings = self.limits.read(points[block], solved)
            if record:
                record.keep(block, solved, readings)
            return readings.summary, Breaches.of(self.limits, readings, block.start)

        # No block has points both after the taps react and before.
        count = len(record.times) if record else len(points)
        width = len(self.limits.table) // 2
        further = [slice(count + each.start, count + each.stop) for each in blocks(len(points) - count, width)]
        summaries, breaches = zip(*in_parallel(read, blocks(count, width) + further), strict=True)
        return summary_table(summaries), Breaches.joined(list(breaches))

    def _status(self, summary: dict[str, np.ndarray] | pd.DataFrame) -> str:
        status = status_of(summary)
        return "unresolved" if self.not_judged and status == "safe" else status

    def _failing_before(self, series: Points, judged: Judged) -> np.ndarray:
        """Return the intervals that break a limit until the taps react, if the verdict leaves that out."""
        moved = np.flatnonzero((judged.before != judged.solution.taps[: len(series)]).any(axis=1))
        if self.engine.feeder.before_taps or not len(moved):
            return moved[:0]
        waiting = series.tapped(judged.before)[moved]
        return moved[self._read(waiting, self.engine.quick.solve(waiting, "hold"))[0].failing]

    def _violations(
        self, times: pd.DatetimeIndex, series: Points | None, judged: Judged, breaches: Breaches
    ) -> tuple[pd.DataFrame, list[str]]:
        """Return the table and its notes. With no `series` to take participants out of, all are the feeder's own."""
        limits = self.limits
        interval = judged.interval[breaches.point]
        own_value = breaches.value
        is_own = np.ones(len(breaches), bool)
        blamed = np.zeros(0, object)
        if len(breaches):
            blamed = contributors(limits, judged.points, judged.solution, breaches)
        if len(breaches) and series is not None:
            own_value, is_own = own_values(limits, times, series, interval, breaches.limit)
        columns = {
            **self.described(times[interval], breaches),
            "without_schedule": is_own,
            "contributors": blamed,
            "own_value": own_value,
            "worsened": ~is_own | limits.is_worse(breaches.limit, breaches.value, own_value),
            "before_taps": breaches.point >= len(times),
            **({"phase": limits.table.phase.to_numpy()[breaches.limit]} if self.engine.in_phases else {}),
        }
        unknown = len(pd.unique(interval[np.isnan(own_value)]))
        note = (
            f"The feeder's own load alone has no power flow solution in {unknown} of the intervals with violations, "
            "so without_schedule is false there although the schedule may not be the cause."
        )
        return pd.DataFrame(columns, copy=False), [note] if unknown else []


def replay_on(engine: Engine, schedule: Schedule, source: str = "schedule") -> Verdict:
    """Judge a whole schedule, from the taps' stored positions."""
    coordinates, power_mva = schedule_power(engine.feeder, schedule, source, by_phase=engine.in_phases)
    further: list[PowerLimits] = [ConnectionLimits(engine), ConverterLimits(engine.feeder, coordinates, power_mva)]
    return FeederJudge(engine, coordinates, further, source).replay(
        schedule.p_mw.index, power_mva, schedule_plants(schedule, source)
    )


def replay(feeder: Feeder, schedule: Schedule, engine: str = "pypsa") -> Verdict:
    """Judge a whole schedule in balance."""
    return replay_on(balanced_engine(feeder, engine), schedule)


def taps_left_by(feeder: Feeder, schedule: Schedule) -> np.ndarray:
    """A balanced power flow tells this, as controllers measure the positive sequence."""
    coordinates, power_mva = schedule_power(feeder, schedule, "schedule")
    plant_mw = schedule_plants(schedule, "schedule")
    series = Points.of(feeder.conditions_at(schedule.p_mw.index), coordinates, power_mva, plant_mw=plant_mw)
    return balanced_engine(feeder, "fast").moved_taps(series, "follow")[0][-1]


def worst_points(summary: pd.DataFrame) -> np.ndarray:
    """Return the points that set each extreme, and the most severe."""
    solved = summary[summary.resolved]
    chosen = [
        solved.v_min_pu.nsmallest(1),
        solved.v_max_pu.nlargest(1),
        solved.max_loading_percent.dropna().nlargest(1),
        solved.severity.nlargest(MOST_RECHECKED),
    ]
    return np.unique(np.concatenate([points.index.to_numpy(int) for points in chosen]))
