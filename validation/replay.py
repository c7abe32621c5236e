"""Judge a schedule by AC power flow."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.cores import in_parallel
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.microgrid_connections import connections_of
from netsim.schedule import BACKGROUND, Schedule, long_table, site_index
from netsim.timeline import Timeline
from validation.circuit.grid import Grid, Points, blocks
from validation.circuit.stated_limits import supply_by_source
from validation.engines.fallback import solve_fast
from validation.engines.pypsa_engine import solve_with_pypsa
from validation.engines.tap_motion import Motion, follow_taps
from validation.findings import branch_rows, notes_on_taps, notes_on_time, totals
from validation.inputs import site_values, sites
from validation.limits.connections import ConnectionLimits
from validation.limits.converters import ConverterLimits
from validation.limits.recheck import recheck, worst_points
from validation.limits.screening import screen_at_taps
from validation.limits.table import Limits, extremes, status_of
from validation.limits.violations import Solved, violation_table
from validation.verdict import Verdict

ENGINES = ("pypsa", "fast")


def replay(feeder: Feeder, schedule: Schedule, engine: str = "pypsa") -> Verdict:
    """Add the schedule to the feeder's own loads and generators, and hold every interval against the limits."""
    if engine not in ENGINES:
        raise InputError(f"unknown engine {engine!r}; choose {' or '.join(ENGINES)}")
    grid = Grid.from_feeder(feeder)
    motion, times, participants = _motion(grid, schedule), schedule.p_mw.index, sites(schedule.p_mw)[0]
    converters = ConverterLimits(feeder, schedule, motion.after)
    limits = Limits(grid, [ConnectionLimits(grid, connections_of(feeder.net, feeder.name)), converters])
    points, interval = motion.both() if feeder.before_taps else (motion.after, np.arange(len(times)))
    voltage, notes = (solve_with_pypsa(grid, points), ()) if engine == "pypsa" else solve_fast(grid, points)
    voltage[motion.hunting[interval]] = np.nan
    notes += _notes_on_taps(limits, times, motion)
    solved = Solved(times, participants, points, interval, voltage)
    verdict = judge(limits, solved, engine, notes, recheck_worst=engine == "fast", hunting=motion.hunting)
    verdict = converters.added_to(verdict, motion.after, schedule.timeline.step_hours)
    if not len(feeder.changers):
        return verdict
    changers = pd.Index(feeder.changers.names, name="element")
    before, after = (
        pd.DataFrame(each.conditions.taps + 0.0, times, changers) for each in (motion.before, motion.after)
    )
    return replace(verdict, taps=long_table(tap_pos=after, tap_pos_before=before))


def taps_left_by(feeder: Feeder, schedule: Schedule) -> np.ndarray:
    """In balance, as controllers measure the positive sequence."""
    return _motion(Grid.from_feeder(feeder), schedule, by_phase=True).after.conditions.taps[-1]


def _motion(grid: Grid, schedule: Schedule, by_phase: bool = False) -> Motion:
    p_mw, q_mvar = site_values(grid.feeder, "schedule", by_phase, p_mw=schedule.p_mw, q_mvar=schedule.q_mvar)
    conditions = grid.feeder.conditions_at(schedule.p_mw.index)
    return follow_taps(grid, Points(conditions, sites(schedule.p_mw)[1], p_mw + 1j * q_mvar))


def judge(
    limits: Limits,
    solved: Solved,
    engine: str,
    notes: tuple[str, ...] = (),
    recheck_worst: bool = False,
    hunting: np.ndarray | bool = False,
) -> Verdict:
    """Tables are of the intervals after the taps react. The extremes and the violations cover all points."""
    grid, times, points, voltage = limits.grid, solved.times, solved.points, solved.voltage
    timeline, after = Timeline(times), slice(len(times))
    vm_pu = np.empty((len(points), len(grid.buses)))
    loading, loss = np.empty((2, len(points), len(grid.branches)))
    sources = np.r_[grid.circuit.slack_nodes, grid.circuit.pv_nodes]
    supply = np.empty((len(points), len(sources)), complex)

    def read(block: slice) -> tuple[Any, ...]:
        readings = limits.read(points[block], voltage[block], solved.participants)
        vm_pu[block], loading[block], loss[block] = readings.vm_pu, readings.loading_percent, readings.loss_mw
        given = grid.supply(sources, points[block], voltage[block], grid.injection(points[block], voltage[block]))
        supply[block] = np.where(readings.resolved[:, None], given, complex("nan+nanj"))
        rows, broken = np.nonzero(readings.broken)
        return readings.summary, rows + block.start, broken, readings.values[rows, broken]

    summaries, *found = zip(*in_parallel(read, list(blocks(len(points), grid.circuit.size))), strict=True)
    summary = pd.concat(summaries, ignore_index=True)
    if recheck_worst:
        worst = worst_points(summary)
        recheck(limits, points[worst], voltage[worst], lambda row: timeline.label(solved.interval[worst[row]]))
    rows, broken, values = map(np.concatenate, found)
    found.clear()
    violations, said = violation_table(limits, solved, rows, broken, values)

    vm_pu, loading, loss, supply = vm_pu[after], loading[after], loss[after], supply[after]
    slack = supply[:, : len(grid.circuit.slack_nodes)].real.sum(axis=1)
    column_of_bus = {bus: column for column, node in enumerate(sources) for bus in grid.buses[grid.node_of_bus == node]}
    resolved = np.ones(len(times), bool)
    resolved[solved.interval[~summary.resolved]] = False
    figures = totals(timeline, resolved, loss, slack, violations, len(grid.branches) - len(limits.rated))
    if len(grid.feeder.control):
        figures["hunting_intervals"] = int(np.count_nonzero(hunting))
    elements = pd.Index(grid.branches.element, name="element")
    return Verdict(
        status=status_of(summary),
        figures=extremes(summary) | figures,
        voltages=pd.DataFrame(vm_pu, times, grid.buses),
        loading_percent=pd.DataFrame(loading, times, elements),
        loss_mw=pd.DataFrame(loss, times, elements),
        slack_p_mw=pd.Series(slack, times, name="slack_p_mw"),
        violations=violations,
        unresolved_times=times[~resolved],
        background=_background(grid, times, points[after], voltage[after]),
        notes=tuple(dict.fromkeys((*grid.notes, *notes, *said, *notes_on_time(timeline, resolved | hunting)))),
        engine=engine,
        branch_table=partial(_branch_table, grid, times, points.conditions[after], voltage[after], loss, loading),
        supply_mva=supply_by_source(grid.feeder.net, supply, column_of_bus.get),
    )


def _branch_table(
    grid: Grid,
    times: pd.DatetimeIndex,
    conditions: Conditions,
    voltage: np.ndarray,
    loss_mw: np.ndarray,
    loading: np.ndarray,
    intervals: slice = slice(None),
) -> pd.DataFrame:
    ends = grid.branch_power(conditions[intervals], voltage[intervals])
    return branch_rows(times[intervals], grid.branches, *ends, loss_mw[intervals], loading[intervals])


def _background(grid: Grid, times: pd.DatetimeIndex, points: Points, voltage: np.ndarray) -> Schedule:
    buses = grid.buses[grid.own.listed_buses]
    columns = site_index([BACKGROUND] * len(buses), buses)
    power = grid.background(points.conditions, voltage)
    # Adding zero turns -0.0 into 0.0, which reads better in a file.
    return Schedule(pd.DataFrame(power.real + 0.0, times, columns), pd.DataFrame(power.imag + 0.0, times, columns))


def _notes_on_taps(limits: Limits, times: pd.DatetimeIndex, motion: Motion) -> tuple[str, ...]:
    failing = np.zeros(0, int)
    if not limits.grid.feeder.before_taps and len(moved := motion.moved):
        failing = moved[screen_at_taps(limits, motion.before[moved]).summary.failing]
    return notes_on_taps(times, motion.hunting, failing)
