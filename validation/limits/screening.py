"""Judge many unrelated operating points at once: the piece underneath all sampling."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from netsim.conditions import Conditions
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.phases import ALL_PHASES, NEUTRAL
from validation.circuit.grid import Grid, Points, blocks
from validation.engines.fallback import solve_fast
from validation.engines.tap_motion import settle_taps
from validation.limits.recheck import recheck, worst_points
from validation.limits.table import Limits, extremes, status_of

# A call to the fast engine has a fixed cost, so it takes this many blocks at a time.
BLOCKS_PER_SOLVE = 5


@dataclass(frozen=True, eq=False)
class Screening:
    """What became of each point, in the order given.

    `summary` has a row per point: resolved, failing, severity (above zero past a limit; NaN if unresolved),
    overvoltage_severity, v_min_pu, v_max_pu and max_loading_percent.
    `limits` has a row per limit: kind, element, limit and unit.
    `broken` is a sparse points-by-limits table of flags. An unresolved point is never safe, though it breaks no
    voltage or loading limit. `taps` are those at which each point is worst.
    """

    summary: pd.DataFrame
    limits: pd.DataFrame
    broken: sparse.csr_array
    notes: tuple[str, ...]
    taps: np.ndarray

    @property
    def resolved(self) -> np.ndarray:
        return self.summary.resolved.to_numpy()

    @property
    def safe(self) -> np.ndarray:
        return ~self.summary.failing.to_numpy()

    @property
    def status(self) -> str:
        return status_of(self.summary)

    @property
    def extremes(self) -> dict[str, float | None]:
        return extremes(self.summary)


def limit_names(limits: pd.DataFrame) -> pd.Series:
    """Each limit's element, with its phase if it has one."""
    if "phase" not in limits:
        return limits.element
    on = (" on phase " + limits.phase).mask(limits.phase == NEUTRAL, " in the neutral")
    return limits.element + on.mask(limits.phase == ALL_PHASES, "")


def screen_points(
    feeder: Feeder,
    buses: Sequence[int] | np.ndarray,
    p_mw: ArrayLike,
    q_mvar: ArrayLike = 0.0,
    load_scale: ArrayLike | None = None,
    at: Conditions | None = None,
) -> Screening:
    """Run every point on the fast engine, and the worst again in PyPSA; `ConvergenceError` if the two disagree.

    `buses` is the bus of each site; several sites may share one. `p_mw` is points by sites, positive into the feeder,
    on top of the feeder's own loads and generators, and `q_mvar` is broadcast to it. `load_scale` is one number or one
    for each point, and takes the place of the feeder's, which is the default unless it varies in time.
    `at` holds the conditions of one interval, for a feeder with profiles.

        result = screen_points(feeder, [18, 33], draws_mw, load_scale=0.6)
        result.safe.mean(), result.limits[result.broken.sum(axis=0) > 0]

    Each call converts the network and starts PyPSA, so pass all points together. No voltages are kept: memory grows
    with points times sites, and with the violations found.
    """
    limits = Limits(Grid.from_feeder(feeder))
    points = _as_points(feeder, np.asarray(buses), p_mw, q_mvar, load_scale, at)
    screening = screen(limits, points)
    worst = worst_points(screening.summary)
    points = points.tapped(screening.taps)[worst]
    recheck(limits, points, solve_fast(limits.grid, points)[0], lambda row: f"point {worst[row]}")
    return screening


def screen(limits: Limits, points: Points) -> Screening:
    """Each point before the tap controllers react and after, at the worse of the two. One that hunts is unresolved.

    It is for a caller that works in stages, and itself has PyPSA recheck the worst points of all stages.
    """
    before = screen_at_taps(limits, points)
    motion = settle_taps(limits.grid, points)
    if not (len(motion.moved) or motion.hunting.any()):
        return before
    return before_and_after(before, screen_at_taps(limits, motion.after), motion.hunting)


def before_and_after(before: Screening, after: Screening, hunting: np.ndarray) -> Screening:
    worse = pd.concat([before.summary, after.summary]).groupby(level=0)
    summary = worse.max().assign(resolved=worse.resolved.min() & ~hunting, v_min_pu=worse.v_min_pu.min())
    summary["failing"] |= ~summary.resolved
    taps = np.where((after.summary.severity > before.summary.severity).to_numpy()[:, None], after.taps, before.taps)
    return Screening(summary, before.limits, before.broken + after.broken, (*before.notes, *after.notes), taps)


def screen_at_taps(limits: Limits, points: Points) -> Screening:
    """With the taps held where the points have them."""
    grid = limits.grid
    summaries, broken, notes = [], [], list(grid.notes)
    for block in blocks(len(points), grid.circuit.size // BLOCKS_PER_SOLVE):
        voltage, said = solve_fast(grid, points[block])
        notes += said
        for part in blocks(len(voltage), grid.circuit.size):
            readings = limits.read(points[block][part], voltage[part])
            summaries.append(readings.summary)
            broken.append(sparse.csr_array(readings.broken))
    return Screening(
        pd.concat(summaries, ignore_index=True),
        limits.table[["kind", "element", "limit", "unit"]],
        sparse.vstack(broken, format="csr"),
        tuple(dict.fromkeys(notes)),
        points.conditions.taps,
    )


def _as_points(
    feeder: Feeder,
    buses: np.ndarray,
    p_mw: ArrayLike,
    q_mvar: ArrayLike,
    load_scale: ArrayLike | None,
    at: Conditions | None,
) -> Points:
    if at is None and feeder.profiles:
        raise InputError(f"{feeder.name}: it has profiles, so give the conditions of an interval")
    if at is not None and load_scale is None:
        load_scale = at.load_scale
    if load_scale is None and isinstance(feeder.load_scale, pd.Series):
        raise InputError(f"{feeder.name}: its load_scale varies in time, so give one for each point")
    p_mw = np.asarray(p_mw, float)
    if p_mw.ndim != 2 or not len(p_mw) or p_mw.shape[1:] != buses.shape:
        raise InputError("points: p_mw needs at least one row, and a column for each bus")
    try:
        power = p_mw + 1j * np.broadcast_to(np.asarray(q_mvar, float), p_mw.shape)
        scale = np.broadcast_to(np.asarray(feeder.load_scale if load_scale is None else load_scale, float), len(p_mw))
    except ValueError as error:
        raise InputError("points: q_mvar must fit p_mw, and load_scale needs a number for each point") from error
    unknown = buses[feeder.net.bus.index.get_indexer(buses) < 0].tolist()
    if unknown:
        raise InputError(f"points: bus {unknown[0]!r} is not in {feeder.name}")
    finite = np.isfinite(power).all(axis=1) & np.isfinite(scale)
    if not finite.all():
        raise InputError(f"points: point {finite.argmin()} has a value that is not a finite number")
    rows = np.zeros(len(scale), int)
    own = Conditions(scale, rows, feeder.changers.planned(rows)) if at is None else at[rows]
    return Points(replace(own, load_scale=scale), buses, power)
