"""Draw forecast errors, call the reserves, run the AC power flow, and count what breaks."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from netsim.feeder import Feeder
from netsim.microgrid_connections import MicrogridConnection
from netsim.schedule import Schedule
from netsim.timeline import format_time
from netsim.uncertainty import LOAD, Exposure, ReservePolicy
from validation.circuit.grid import Points, blocks
from validation.inputs import site_values, sites
from validation.limits.converters import ConverterLimits
from validation.limits.recheck import worst_points
from validation.limits.screening import limit_names
from validation.phases.choice import PhaseChoice
from validation.sampling.benches import bench_of

# As a share of the reserve held, and in MW: a solver's rounding.
RESERVE_TOLERANCE, NEGLIGIBLE_MW = 1e-5, 1e-9

Trial = tuple[Schedule, Exposure, ReservePolicy | None]
"""Without reserves, the grid makes up every error."""


@dataclass(frozen=True, eq=False)
class Counts:
    """`broken` has a row for each interval and limit that a sample broke. The arrays have a value per interval."""

    broken: pd.DataFrame
    samples: np.ndarray
    unresolved: np.ndarray
    most_broken: np.ndarray
    notes: list[str]


def count_violations(
    feeder: Feeder, phases: PhaseChoice, trial: Trial, connections: list[MicrogridConnection] | None
) -> Counts:
    """The same draws serve every interval in which the same sources can err. A second engine repeats the worst.

    With None for `connections`, the converters are not judged either.
    """
    schedule, exposure, _ = trial
    p_mw, q_mvar = site_values(feeder, "schedule", True, p_mw=schedule.p_mw, q_mvar=schedule.q_mvar)
    times, buses = schedule.p_mw.index, sites(schedule.p_mw)[1]
    planned = Points(feeder.conditions_at(times), buses, p_mw + 1j * q_mvar)
    converters = None if connections is None else ConverterLimits(feeder, schedule, planned)
    bench = bench_of(feeder, schedule.p_mw.columns, phases, "schedule", connections, converters)
    forecast = bench.before_taps(replace(planned, conditions=bench.conditions_at(times)))
    patterns, pattern = np.unique(exposure.active, axis=0, return_inverse=True)
    draws = [exposure.uncertainty.draw(active) for active in patterns]
    samples, names = np.array([len(errors) for errors in draws])[pattern], _limit_names(bench.table, exposure)
    unresolved, most_broken = np.zeros((2, len(times)), int)
    found, notable, notes = [], [], list[str]()
    for block in blocks(len(times), samples.max() * max(len(buses), 50) // 10):
        intervals = np.arange(len(times))[block].repeat(samples[block])
        errors = np.vstack([draws[number] for number in pattern[block]])
        points, exhausted = _realised(trial, forecast, intervals, errors)
        screening = bench.screen(points)
        notes += screening.notes
        unresolved += np.bincount(intervals[~screening.resolved], minlength=len(times))
        for flags, first in ((screening.broken, 0), (exhausted, len(bench.table))):
            point, limit = flags.nonzero()
            found.append(np.unique(intervals[point] * len(names) + first + limit, return_counts=True))
        worst = worst_points(screening.summary)
        notable.append((intervals[worst], errors[worst], screening.taps[worst], screening.summary.iloc[worst]))
    of_intervals, of_errors, of_taps, summaries = zip(*notable, strict=True)
    if len(worst := worst_points(pd.concat(summaries, ignore_index=True))):
        intervals = np.concatenate(of_intervals)[worst]
        points, _ = _realised(trial, forecast, intervals, np.vstack(of_errors)[worst])
        points = points.tapped(np.vstack(of_taps)[worst])
        bench.recheck(points, lambda row: format_time(times[intervals[row]]))
    keys, broken = (np.concatenate(parts) for parts in zip(*found, strict=True))
    interval, limit = np.divmod(keys, len(names))
    np.maximum.at(most_broken, interval, broken)
    table = names.iloc[limit].assign(time=times[interval], samples=samples[interval], broken=broken)
    return Counts(table[["time", "kind", "element", "samples", "broken"]], samples, unresolved, most_broken, notes)


def _limit_names(limits: pd.DataFrame, exposure: Exposure) -> pd.DataFrame:
    of_reserves = [(kind, area) for kind in ("upward reserve", "downward reserve") for area in exposure.area_names]
    of_network = zip(limits.kind, limit_names(limits), strict=True)
    return pd.DataFrame([*of_network, *of_reserves], columns=["kind", "element"])


def _realised(trial: Trial, forecast: Points, intervals: np.ndarray, errors: np.ndarray) -> tuple[Points, np.ndarray]:
    """The operating points, and for each where the upward and the downward reserves run out."""
    _, exposure, reserves = trial
    change_mw, exhausted = exposure.site_errors_mw(intervals, errors), np.zeros((len(intervals), 0), bool)
    if reserves is not None:
        shortage_mw = exposure.shortage_mw(intervals, errors)
        change_mw += reserves.called_mw(exposure, intervals, shortage_mw)
        held_mw = np.hstack(reserves.held_mw(exposure))[intervals]
        exhausted = np.hstack([shortage_mw, -shortage_mw]) > held_mw * (1 + RESERVE_TOLERANCE) + NEGLIGIBLE_MW
    power_mva = forecast.power_mva[intervals] + change_mw
    if exposure.fixed_mvar is not None:
        power_mva += 1j * exposure.fixed_mvar[intervals] * errors[:, [LOAD]]
    return Points(forecast.conditions[intervals].scaled(1 + errors[:, LOAD]), forecast.buses, power_mva), exhausted
