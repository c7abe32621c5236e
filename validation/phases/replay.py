"""Judge a schedule by three-phase power flow."""

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.feeder import Feeder
from netsim.microgrid_connections import connections_of
from netsim.schedule import BACKGROUND, Schedule, long_table
from validation.circuit.stated_limits import supply_by_source
from validation.findings import notes_on_taps, notes_on_time, totals
from validation.inputs import site_values, sites
from validation.limits.converters import ConverterLimits
from validation.limits.table import extremes, status_of
from validation.limits.violations import Breaches, tabulate
from validation.phases.causes import by_itself, contributors
from validation.phases.engine import PhaseEngine, PhasePoints, Solution
from validation.phases.limits import PhaseLimits, PhaseReadings
from validation.phases.series import solved_blocks, taps_before
from validation.phases.tables import PhaseRecord
from validation.verdict import PhaseTables, Verdict


def replay_phases(feeder: Feeder, engine: PhaseEngine, schedule: Schedule, source: str = "schedule") -> Verdict:
    """Add the schedule to the feeder's own loads and generators, and hold every phase against the limits."""
    p_mw, q_mvar = site_values(feeder, source, by_phase=True, p_mw=schedule.p_mw, q_mvar=schedule.q_mvar)
    times = schedule.p_mw.index
    series = PhasePoints(engine.conditions_at(times), sites(schedule.p_mw)[1], schedule.phases, p_mw + 1j * q_mvar)
    converters, connections = ConverterLimits(feeder, schedule, series), connections_of(feeder.net, feeder.name)
    limits = PhaseLimits(feeder, engine, schedule.p_mw.columns, source, connections, converters)
    record, findings = PhaseRecord(limits, times), Findings(limits)
    after, hunting = series.conditions.taps.astype(float), np.zeros(len(times), bool)
    for block, solution in solved_blocks(engine, series, "follow"):
        readings = limits.read(series[block], solution)
        record.keep(block, solution, readings)
        findings.add(solution, readings)
        after[block], hunting[block] = solution.taps, solution.hunting

    before = taps_before(series.conditions.taps, after)
    moved = np.flatnonzero((before != after).any(axis=1))
    waiting, failing = series.tapped(before)[moved], np.zeros(len(moved), bool)
    for block, solution in solved_blocks(engine, waiting, "hold"):
        readings = limits.read(waiting[block], solution)
        if feeder.before_taps:
            findings.add(solution, readings)
        else:
            failing[block] = readings.summary.failing
    interval = np.r_[np.arange(len(times)), moved if feeder.before_taps else moved[:0]]
    conditions = Conditions.joined([series.conditions.tapped(after), waiting.conditions])[: len(interval)]
    points = PhasePoints(conditions, series.buses, series.phases, series.power_mva[interval])
    violations, said = findings.violations(times, series, points, interval)

    summary, resolved = pd.concat(findings.summaries, ignore_index=True), np.ones(len(times), bool)
    resolved[interval[~summary.resolved]] = False
    unrated = len(record.branches) - engine.conductors.element.iloc[limits.rated].nunique()
    figures = extremes(summary) | totals(
        schedule.timeline, resolved, record.loss_mw, record.slack_mw, violations, unrated
    )
    if engine.changers or hunting.any():
        figures["hunting_intervals"] = int(np.count_nonzero(hunting))
    notes = (
        *notes_on_taps(times, hunting, moved[failing]),
        *said,
        *notes_on_time(schedule.timeline, resolved | hunting),
    )
    elements, changers = (pd.Index(names, name="element") for names in (record.branches.element, engine.changers))
    taps = {"tap_pos": after, "tap_pos_before": before}
    verdict = Verdict(
        status=status_of(summary),
        figures=figures,
        voltages=pd.DataFrame(record.vm_pu, times, record.buses),
        loading_percent=pd.DataFrame(record.loading_percent, times, elements),
        loss_mw=pd.DataFrame(record.loss_mw, times, elements),
        slack_p_mw=pd.Series(record.slack_mw, times, name="slack_p_mw"),
        violations=violations,
        unresolved_times=times[~resolved],
        background=engine.background(times, series.conditions, record.voltage_pu),
        notes=tuple(dict.fromkeys((*engine.notes, *notes))),
        engine=engine.name,
        branch_table=record.branch_table,
        supply_mva=supply_by_source(feeder.net, np.vstack(record.source_mva), engine.source_at),
        taps=long_table(**{name: pd.DataFrame(each + 0.0, times, changers) for name, each in taps.items()})
        if len(changers)
        else None,
        phases=PhaseTables(record.phase_voltages(), record.conductor_table, len(engine.conductors)),
    )
    return converters.added_to(verdict, series, schedule.timeline.step_hours)


class Findings:
    """The summary and the broken limits of points, which are numbered as they are added."""

    def __init__(self, limits: PhaseLimits) -> None:
        self._limits, self._found = limits, list[tuple[np.ndarray, ...]]()
        self.summaries: list[pd.DataFrame] = []

    def add(self, solution: Solution, readings: PhaseReadings) -> None:
        rows, broken = np.nonzero(readings.past > 0)
        column, first = self._limits.phasor_of(readings, rows, broken), sum(map(len, self.summaries))
        phasor = self._limits.phasors(solution)[rows, column] if len(rows) else np.zeros(0, complex)
        self._found.append((rows + first, broken, readings.values[rows, broken], column, np.nan_to_num(phasor)))
        self.summaries.append(readings.summary)

    def violations(
        self,
        times: pd.DatetimeIndex,
        series: PhasePoints,
        points: PhasePoints,
        interval: np.ndarray,
        is_sample: bool = False,
    ) -> tuple[pd.DataFrame, tuple[str, ...]]:
        limits = self._limits
        point, broken, value, column, phasor = (np.concatenate(part) for part in zip(*self._found, strict=True))
        found, blamed, own = Breaches(point, interval[point], broken, value), np.zeros(0, object), None
        if len(points) > len(times):
            kept = found.worst_of_each(limits.direction)
            found, column, phasor = found[kept], column[kept], phasor[kept]
        if len(found):
            blamed = contributors(limits, points, found, column, phasor)
            if is_sample or series.power_mva[:, limits.participants != BACKGROUND].any():
                own = by_itself(limits, series, times, found.interval, found.limit)
        return tabulate(limits, times, found, blamed, own)
