"""Judge a schedule by AC power flow."""

import numpy as np
import pandas as pd

from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.schedule import BACKGROUND, Schedule, site_index
from netsim.timeline import Timeline, format_time
from validation.cross_check import recheck, solve_fast, worst_points
from validation.grid import Grid, Points, blocks
from validation.inputs import load_scale, site_values, sites
from validation.limits import Limits, extremes, status_of
from validation.pypsa_engine import solve_with_pypsa
from validation.verdict import Verdict
from validation.violations import violation_table

ENGINES = ("pypsa", "fast")


def replay(feeder: Feeder, schedule: Schedule, engine: str = "pypsa") -> Verdict:
    """Add the schedule to the feeder's own loads and generators, and hold every interval against the limits."""
    if engine not in ENGINES:
        raise InputError(f"unknown engine {engine!r}; choose {' or '.join(ENGINES)}")
    limits = Limits(Grid.from_feeder(feeder))
    p_mw, q_mvar = site_values(feeder, "schedule", p_mw=schedule.p_mw, q_mvar=schedule.q_mvar)
    times, (participants, buses) = schedule.p_mw.index, sites(schedule.p_mw)
    points = Points(load_scale(feeder, times), buses, p_mw + 1j * q_mvar)
    if engine == "pypsa":
        return judge(limits, times, points, participants, solve_with_pypsa(limits.grid, points), engine)
    voltage, notes = solve_fast(limits.grid, points)
    return judge(limits, times, points, participants, voltage, engine, notes, recheck_worst=True)


def judge(
    limits: Limits,
    times: pd.DatetimeIndex,
    points: Points,
    participants: np.ndarray,
    voltage: np.ndarray,
    engine: str,
    notes: tuple[str, ...] = (),
    recheck_worst: bool = False,
) -> Verdict:
    """The verdict on solved points, one for each of `times`."""
    grid, timeline = limits.grid, Timeline(times)
    vm_pu = np.empty((len(times), len(grid.buses)))
    loading, loss = np.empty((2, len(times), len(grid.branches)))
    slack = np.empty(len(times))
    summaries, found = [], []
    for block in blocks(len(times), grid.circuit.size):
        readings = limits.read(points[block], voltage[block], participants)
        vm_pu[block], loading[block], loss[block] = readings.vm_pu, readings.loading_percent, readings.loss_mw
        slack[block] = np.where(readings.resolved, _slack_p_mw(grid, points[block], voltage[block]), np.nan)
        rows, broken = np.nonzero(readings.broken)
        found.append((rows + block.start, broken, readings.values[rows, broken]))
        summaries.append(readings.summary)
    summary = pd.concat(summaries, ignore_index=True)
    if recheck_worst:
        worst = worst_points(summary)
        recheck(limits, points[worst], voltage[worst], lambda row: timeline.label(worst[row]))
    rows, broken, values = (np.concatenate(part) for part in zip(*found, strict=True))
    found.clear()
    violations, said = violation_table(limits, times, points, participants, voltage, (rows, broken, values))

    resolved = summary.resolved.to_numpy()
    power_mw = {"loss": loss.sum(axis=1), "slack_import": np.maximum(slack, 0), "slack_export": np.maximum(-slack, 0)}
    energies = {
        f"{name}_mwh": float(power[resolved].sum() * timeline.step_hours) if resolved.any() else None
        for name, power in power_mw.items()
    }
    counts = {
        "violation_count": len(violations),
        "intervals_in_violation": len(pd.unique(rows)),
        "unrated_branches": len(grid.branches) - len(limits.rated),
        "unresolved_intervals": int(np.count_nonzero(~resolved)),
    }
    elements = pd.Index(grid.branches.element, name="element")
    return Verdict(
        status=status_of(summary),
        figures=extremes(summary) | energies | counts,
        voltages=pd.DataFrame(vm_pu, times, grid.buses),
        loading_percent=pd.DataFrame(loading, times, elements),
        loss_mw=pd.DataFrame(loss, times, elements),
        slack_p_mw=pd.Series(slack, times, name="slack_p_mw"),
        violations=violations,
        unresolved_times=times[~resolved],
        background=_background(grid, times, points, voltage),
        notes=tuple(dict.fromkeys((*grid.notes, *notes, *said, *_notes_on_time(timeline, resolved)))),
        engine=engine,
        _grid=grid,
        _node_voltage=voltage,
    )


def _slack_p_mw(grid: Grid, points: Points, voltage: np.ndarray) -> np.ndarray:
    return grid.circuit.supply(grid.circuit.slack_nodes, voltage, grid.injection(points, voltage)).real.sum(axis=1)


def _background(grid: Grid, times: pd.DatetimeIndex, points: Points, voltage: np.ndarray) -> Schedule:
    buses = grid.buses[grid.own.load_buses]
    columns = site_index([BACKGROUND] * len(buses), buses)
    power = grid.own_loads(points.load_scale, voltage)
    # Adding zero turns -0.0 into 0.0, which reads better in a file.
    return Schedule(pd.DataFrame(power.real + 0.0, times, columns), pd.DataFrame(power.imag + 0.0, times, columns))


def _notes_on_time(timeline: Timeline, resolved: np.ndarray) -> list[str]:
    times, notes = timeline.times, []
    if not resolved.all():
        notes.append(
            f"No trustworthy power flow was found in {np.count_nonzero(~resolved)} of {len(times)} intervals, first at "
            f"{format_time(times[~resolved][0])}; the figures leave them out. The feeder may not carry that much power."
        )
    if (times[1:] - times[:-1]).nunique() > 1:
        notes.append(f"The intervals are not evenly spaced; energies count each as {timeline.step_hours:g} h.")
    return notes
