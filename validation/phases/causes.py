"""Whose a violation in three phases is: who pushes it the wrong way, and what the feeder does by itself."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.microgrid_connections import SIDES
from netsim.schedule import BACKGROUND, site_index
from validation.limits.attribution import MOST_CONTRIBUTORS, OWN_GENERATION, leaders, leaders_as_text
from validation.limits.violations import Breaches
from validation.phases.engine import PhasePoints
from validation.phases.limits import PhaseLimits
from validation.phases.series import in_block, solved_blocks, taps_before

# Each site is backed off by this share of its largest power, which stays clear of an engine's rounding.
NUDGE = 0.05


def contributors(
    limits: PhaseLimits, points: PhasePoints, found: Breaches, column: np.ndarray, phasor: np.ndarray
) -> np.ndarray:
    """As in a balanced replay. Each violation has a `column` of the limits' phasors, and that `phasor`.

    `points` have the taps at which they were judged. A push is a change of the phasor, along it and as a part of it.
    """
    owners, names = pd.factorize(np.r_[np.array([BACKGROUND, OWN_GENERATION], object), limits.participants])
    count = len(limits.participants)
    to_owners = sparse.csr_array((np.ones(count), (np.arange(count), owners[2:])), shape=(count, len(names)))
    used, at = np.unique(found.point, return_inverse=True)
    points, codes = points[used], np.zeros((len(found), MOST_CONTRIBUTORS), np.int64)
    columns, which = np.unique(column, return_inverse=True)
    response = _response(limits, points, int(np.bincount(at, column >= 0).argmax()), columns)
    unloaded, idle = replace(points, conditions=points.conditions.scaled(0.0)), replace(points, own_generation=False)
    own = np.column_stack([phasor - _phasors(limits, without, at, column) for without in (unloaded, idle)])
    along = limits.direction[found.limit] / np.where(phasor == 0, np.inf, phasor)
    kinds, positions = limits.table.kind.to_numpy(), limits.table.position.to_numpy()
    for kind, (*_, way) in SIDES.items():
        along[kinds[found.limit] == kind] = np.conj(way)
    for (limit, place), rows in pd.Series(at).groupby([found.limit, which]).indices.items():
        power = points.power_mva[at[rows]]
        if columns[place] >= 0:
            change = power.real * response[0, :, place] + power.imag * response[1, :, place]
            push = (change * along[rows, None]).real @ to_owners
            push[:, :2] += np.nan_to_num((own[rows] * along[rows, None]).real)
        elif kinds[limit] == "unsupplied":
            push = np.abs(power) * limits.site_terminals[:, [positions[limit]]].toarray().T @ to_owners
            push[:, 0] += found.value[rows] - push.sum(axis=1)
        elif kinds[limit] != "undelivered":
            continue
        else:
            push = np.tile(to_owners[[positions[limit]]].toarray(), (len(rows), 1))
        codes[rows] = leaders(push)
    owner = limits.table.reindex(columns=["owner"]).owner.to_numpy(object)[found.limit]
    return np.where(pd.isna(owner), leaders_as_text(codes, names), owner)


def by_itself(
    limits: PhaseLimits, series: PhasePoints, times: pd.DatetimeIndex, intervals: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `Baseline.read`: with no participant, and with only the firm demand that they took over, taps moving."""
    feeder, engine = limits.feeder, limits.engine
    states = [(limits, replace(series, power_mva=series.power_mva * (limits.participants == BACKGROUND)))]
    if (firm := feeder.inherited) is not None:
        buses, phases = np.r_[series.buses, firm.buses], np.r_[series.phases, firm.phases]
        power = np.hstack([states[0][1].power_mva, (firm.p_mw + 1j * firm.q_mvar).loc[times].to_numpy()])
        # Limits of further sites come last in the table, so the others keep their rows.
        wider = PhaseLimits(
            feeder,
            engine,
            site_index([BACKGROUND] * len(buses), buses, phases),
            connections=limits.connections,
            converters=limits.converters,
        )
        states.append((wider, PhasePoints(series.conditions, buses, phases, power)))
    direction, worst, broken = limits.direction[rows], np.full(len(rows), np.nan), np.zeros(len(rows), bool)

    def read(table: PhaseLimits, points: PhasePoints, at: np.ndarray, follow: bool) -> np.ndarray:
        taps = []
        for block, solution in solved_blocks(engine, points, "follow" if follow else "hold"):
            taps.append(solution.taps)
            if len(pairs := in_block(at, block)):
                readings, cells = table.read(points[block], solution), (at[pairs] - block.start, rows[pairs])
                worst[pairs] = np.fmax(worst[pairs], direction[pairs] * readings.values[cells])
                broken[pairs] |= readings.past[cells] > 0
        return np.vstack(taps)

    for table, points in states:
        # Storage and taps carry a state on, so the series is run from its start.
        points = points[: intervals.max() + 1]
        after = read(table, points, intervals, follow=True)
        if feeder.before_taps and after.size:
            read(table, points.tapped(taps_before(points.conditions.taps, after)), intervals, follow=False)
    return direction * worst, broken


def _response(limits: PhaseLimits, points: PhasePoints, reference: int, columns: np.ndarray) -> np.ndarray:
    """By P or Q, sites and `columns`: the change of each phasor per MW or Mvar, at one of the points."""
    parts = np.array([points.power_mva.real, points.power_mva.imag])
    largest = np.take_along_axis(parts, np.abs(parts).argmax(axis=1, keepdims=True), axis=1)[:, 0]
    part, site = np.nonzero(largest)
    nudged, step = points[np.full(1 + len(site), reference)], -NUDGE * largest[part, site]
    nudged.power_mva[1 + np.arange(len(site)), site] += step * 1j**part
    found = np.vstack(
        [
            np.where(solution.resolved[:, None], limits.phasors(solution)[:, columns], np.nan)
            for _, solution in solved_blocks(limits.engine, nudged, "hold")
        ]
    )
    response = np.zeros((*largest.shape, len(columns)), complex)
    response[part, site] = np.nan_to_num(found[1:] - found[0]) / step[:, None]
    return response


def _phasors(limits: PhaseLimits, points: PhasePoints, at: np.ndarray, column: np.ndarray) -> np.ndarray:
    found = np.empty(len(at), complex)
    for block, solution in solved_blocks(limits.engine, points, "hold"):
        rows = at[pairs := in_block(at, block)] - block.start
        found[pairs] = np.where(solution.resolved[rows], limits.phasors(solution)[rows, column[pairs]], np.nan)
    return found
