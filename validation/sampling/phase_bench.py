"""Sampling in three phases: on the circuit reduced to its ports, with the engine to repeat the worst points."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.phases import SINGLE_PHASES
from validation.circuit.boxes import Boxes
from validation.circuit.grid import Points, blocks
from validation.limits.baseline import own_past
from validation.limits.screening import Screening, before_and_after
from validation.phases.causes import by_itself
from validation.phases.engine import PhasePoints
from validation.phases.limits import PhaseLimits
from validation.phases.opendss.engine import OpenDssEngine
from validation.phases.pandapower_engine import PandapowerEngine
from validation.phases.reduced import ReducedFlow
from validation.phases.replay import Findings
from validation.phases.series import solved_blocks, taps_before
from validation.ports.model import PortModel
from validation.proof.box import Bounds
from validation.proof.prover import Prover
from validation.sampling.tap_reach import at_reachable_taps, at_settled_taps, driving_corners, stepped
from validation.sampling.uphill import Tangent, nearest, promising

# From each point: the limits of one kind whose slopes are taken, and the corners that are tried for that kind.
MOST_LIMITS, MOST_CORNERS = 48, 3
# On a large circuit each slope costs sparse solves.
MOST_SPARSE_LIMITS = 8
# A power flow that only steers need not be fine.
STEERING_STEP = 1e-5


class PhaseBench:
    def __init__(self, limits: PhaseLimits) -> None:
        self._limits, self._engine, self.flow = limits, limits.engine, ReducedFlow(limits)
        self.table, self.size = limits.table, len(limits.engine.terminals) // 30
        self.shares_cores = self.has_exact_tangents = False
        gauged = limits.table[: limits.gauged]
        self._kinds = list(gauged.groupby("kind", sort=False).indices.values())
        self._towards = (gauged.direction / gauged.span).to_numpy(float)

    def conditions_at(self, times: pd.DatetimeIndex) -> Conditions:
        return self._engine.conditions_at(times)

    def before_taps(self, series: Points) -> Points:
        if not self._engine.changers:
            return series
        after = np.vstack([each.taps for _, each in solved_blocks(self._engine, self._phased(series), "follow")])
        return series.tapped(taps_before(series.conditions.taps, after))

    def screen(self, points: Points) -> Screening:
        before = self.screen_at_taps(points)
        if not self._engine.changers:
            return before
        taps, hunting = self._engine.settled(self._phased(points))
        if (taps == points.conditions.taps).all() and not hunting.any():
            return before
        return before_and_after(before, self.screen_at_taps(points.tapped(taps)), hunting)

    def screen_at_taps(self, points: Points) -> Screening:
        summaries, broken = [], []
        for block in blocks(len(points), len(self.table) // 8):
            part = points[block]
            past, summary = self.flow.read(self._phased(part), part.own_past)
            summaries.append(summary)
            broken.append(sparse.csr_array(past > 0))
        return Screening(
            pd.concat(summaries, ignore_index=True),
            self.table[["kind", "element", "phase", "limit", "unit"]],
            sparse.vstack(broken, format="csr"),
            self._engine.notes,
            points.conditions.taps,
        )

    def recheck(self, points: Points, label: Callable[[int], str]) -> None:
        """The engine has repeated the worst points already, as they were screened."""

    def own_past(self, times: pd.DatetimeIndex, idle: Points) -> np.ndarray | None:
        cells = np.divmod(np.arange(len(times) * len(self.table)), len(self.table))
        return own_past(self.table, *by_itself(self._limits, self._phased(idle), times, *cells))

    def at_reachable_taps(self, boxes: Boxes) -> tuple[Boxes, np.ndarray, np.ndarray]:
        engine = self._engine
        if isinstance(engine, PandapowerEngine):
            return at_reachable_taps(engine.grid, boxes, lambda points: engine.controlled(self._phased(points)))
        exports = self._phase_corners()
        if isinstance(engine, OpenDssEngine) and engine.changers:
            driving = driving_corners(boxes, lambda points: engine.watched(self._phased(points)))
            exports = np.vstack([exports, driving])
        return at_settled_taps(boxes, exports, lambda points: engine.settled(self._phased(points)))

    def first_corners(self, boxes: Boxes) -> Iterator[tuple[int, np.ndarray]]:
        exports = self._phase_corners()
        for k in range(len(boxes)):
            starts = np.vstack([boxes.centre_mw[k], boxes.at(k, exports)])
            yield k, np.vstack([starts, *self._uphill(boxes, k, starts)])

    def uphill(self, boxes: Boxes, intervals: np.ndarray, p_mw: np.ndarray) -> list[np.ndarray]:
        return [self._uphill(boxes, k, start[None])[0] for k, start in zip(intervals, p_mw, strict=True)]

    def tangent(self, boxes: Boxes, box: int, p_mw: np.ndarray) -> Tangent | None:
        model = self.flow.reduction.at(boxes.conditions[[box]])
        voltage, power = model.solve(p_mw[None] + 1j * boxes.q_mvar[box])
        return self._tangents(boxes, box, model, voltage, power)[0] if np.isfinite(voltage).all() else None

    def prover(self) -> Prover:
        """The search comes first, as it may show that the engine disagrees with the ports."""
        flow = self.flow
        return Prover(
            flow.reduction, Bounds.of(self.table, flow.allowance), flow.uncovered, stepped(self._limits.feeder)
        )

    def violations(self, times: pd.DatetimeIndex, points: Points) -> pd.DataFrame:
        findings, phased = Findings(self._limits), self._phased(points)
        for block, solution in solved_blocks(self._engine, phased, "hold"):
            findings.add(solution, self._limits.read(phased[block], solution))
        series = replace(phased, conditions=self.conditions_at(times))
        return findings.violations(times, series, phased, np.arange(len(times)), is_sample=True)[0]

    def _phased(self, points: Points) -> PhasePoints:
        return PhasePoints(points.conditions, points.buses, self._limits.phases, points.power_mva)

    def _phase_corners(self) -> np.ndarray:
        """Each phase exports or imports as one. A site on several phases goes with most of them, or with its first."""
        weights = [
            [(1.1 if phases[0] == each else 1.0) * (each in phases) for phases in self._limits.phases]
            for each in SINGLE_PHASES
        ]
        return np.unique(np.array(list(itertools.product((-1, 1), repeat=3))) @ np.array(weights) > 0, axis=0)

    def _uphill(self, boxes: Boxes, box: int, starts_mw: np.ndarray) -> list[np.ndarray]:
        model, found = self.flow.reduction.at(boxes.conditions[[box]]), []
        voltage, power = model.solve(starts_mw + 1j * boxes.q_mvar[box], last_step=STEERING_STEP)
        # With no solution, the slopes at no load still tell which way is worse.
        lost = ~np.isfinite(voltage).all(axis=1)
        voltage[lost], power[lost] = model.open_voltage, 0
        most = MOST_LIMITS if model.network.is_dense else MOST_SPARSE_LIMITS
        for p_mw, (past, slopes, _) in zip(starts_mw, self._tangents(boxes, box, model, voltage, power), strict=True):
            chosen = [nearest(past, rows, most) for rows in self._kinds]
            rows, kind = np.concatenate(chosen), np.arange(len(chosen)).repeat([len(each) for each in chosen])
            slope = slopes(rows, slice(None))
            best = promising(past[rows], slope, boxes.room_mw(box, p_mw), always=len(rows))
            firsts = {(kind[each], (slope[each] > 0).tobytes()): each for each in best[::-1]}
            best = best[np.isin(best, list(firsts.values()))]
            rank = (kind[best, None] == kind[best]).cumsum(axis=1).diagonal()
            found.append(boxes.at(box, slope[best[rank <= MOST_CORNERS]] > 0))
        return found

    def _tangents(
        self, boxes: Boxes, box: int, model: PortModel, voltage: np.ndarray, power: np.ndarray
    ) -> list[Tangent]:
        """The ports give the slopes, even where they leave out too much to give the values."""
        phasors = model.phasors(voltage, power)
        readings = model.gauges.read(phasors)
        past = self._limits.ranked(self._limits.past_of(model.gauges.by_limit(readings)))
        if boxes.own_past is not None:
            past = past - boxes.own_past[box, : past.shape[1]]

        def slopes(at: int, rows: np.ndarray, sites: slice) -> np.ndarray:
            gauges = model.gauges[model.gauges.highest(readings[at], rows)]
            return np.asarray(
                model.slopes(voltage[at], power[at], phasors[at], gauges)[:, sites] * self._towards[rows, None]
            )

        most = len(self.table) if model.network.is_dense else MOST_LIMITS
        return [Tangent(each, partial(slopes, at), most) for at, each in enumerate(past)]
