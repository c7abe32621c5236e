"""Sampling in balance: on the fast engine, with PyPSA to repeat the worst points."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.cores import in_parallel
from validation.circuit.boxes import Boxes
from validation.circuit.grid import Points
from validation.engines.fallback import solve_fast
from validation.engines.tap_motion import controlled_voltages, follow_taps
from validation.limits.baseline import Baseline
from validation.limits.recheck import AGREEMENT_PERCENT, AGREEMENT_PU, recheck
from validation.limits.screening import Screening, screen, screen_at_taps
from validation.limits.table import Limits
from validation.limits.violations import Solved
from validation.ports.balanced import BalancedReduction
from validation.proof.box import Bounds
from validation.proof.prover import Prover
from validation.replay import judge
from validation.sampling.corners import BranchCorners
from validation.sampling.tap_reach import at_reachable_taps, stepped
from validation.sampling.uphill import Tangent, balanced_tangent, uphill_corners

# Up to so many nodes, threads would mostly wait for Python's lock.
SMALL_CIRCUIT = 1000


class BalancedBench:
    has_exact_tangents = True

    def __init__(self, limits: Limits, participants: np.ndarray, buses: np.ndarray) -> None:
        self._limits, self._grid, self._participants, self._buses = limits, limits.grid, participants, buses
        self.table, self.size = limits.table, limits.grid.circuit.size
        self.shares_cores = self.size > SMALL_CIRCUIT

    def conditions_at(self, times: pd.DatetimeIndex) -> Conditions:
        return self._grid.feeder.conditions_at(times)

    def before_taps(self, series: Points) -> Points:
        return follow_taps(self._grid, series).before

    def screen(self, points: Points) -> Screening:
        return screen(self._limits, points)

    def screen_at_taps(self, points: Points) -> Screening:
        return screen_at_taps(self._limits, points)

    def recheck(self, points: Points, label: Callable[[int], str]) -> None:
        recheck(self._limits, points, self._solve(points), label)

    def own_past(self, times: pd.DatetimeIndex, idle: Points) -> np.ndarray | None:
        return Baseline(self._limits, times, idle, self._participants).past()

    def at_reachable_taps(self, boxes: Boxes) -> tuple[Boxes, np.ndarray, np.ndarray]:
        return at_reachable_taps(self._grid, boxes, lambda points: controlled_voltages(self._grid, points))

    def first_corners(self, boxes: Boxes) -> Iterator[tuple[int, np.ndarray]]:
        intervals = np.arange(len(boxes))
        low, high, centre = (
            self._solve(boxes.points(intervals, p_mw)) for p_mw in (boxes.low_mw, boxes.high_mw, boxes.centre_mw)
        )
        flows = self._grid.branch_power(boxes.conditions, centre)[0]
        lowest_vm_pu = np.fmin.reduce(np.abs([low, high, centre]))
        for k in range(len(boxes)):
            yield k, boxes.at(k, self._branch_corners.worth_trying(boxes.width_mw(k) / 2, flows[k], lowest_vm_pu[k]))
        for p_mw, voltage in ((boxes.low_mw, low), (boxes.high_mw, high)):
            yield from enumerate(self._uphill(boxes, intervals, p_mw, voltage))

    def uphill(self, boxes: Boxes, intervals: np.ndarray, p_mw: np.ndarray) -> list[np.ndarray]:
        return self._uphill(boxes, intervals, p_mw, self._solve(boxes.points(intervals, p_mw)))

    def tangent(self, boxes: Boxes, box: int, p_mw: np.ndarray) -> Tangent | None:
        point = boxes.points(np.array([box]), p_mw[None])
        return self._tangents(point, self._solve(point))(0)

    def prover(self) -> Prover:
        return self._prover

    def violations(self, times: pd.DatetimeIndex, points: Points) -> pd.DataFrame:
        solved = Solved(times, self._participants, points, np.arange(len(times)), self._solve(points), True)
        return judge(self._limits, solved, "fast").violations

    @cached_property
    def _prover(self) -> Prover:
        reduction = BalancedReduction(self._limits, self._buses)
        kinds = self.table.kind[: reduction.gauges.row[-1] + 1]
        allowance = np.where(kinds == "overload", AGREEMENT_PERCENT, AGREEMENT_PU)
        return Prover(reduction, Bounds.of(self.table, allowance), reduction.uncovered, stepped(self._grid.feeder))

    @cached_property
    def _branch_corners(self) -> BranchCorners:
        return BranchCorners(self._limits, self._buses)

    def _solve(self, points: Points) -> np.ndarray:
        return solve_fast(self._grid, points)[0]

    def _uphill(self, boxes: Boxes, intervals: np.ndarray, p_mw: np.ndarray, voltage: np.ndarray) -> list[np.ndarray]:
        tangents = self._tangents(boxes.points(intervals, p_mw), voltage)

        def corners(row: int) -> np.ndarray:
            tangent, box = tangents(row), intervals[row]
            return boxes.at(box, uphill_corners(tangent, boxes.room_mw(box, p_mw[row]))) if tangent else p_mw[:0]

        return list((in_parallel if self.shares_cores else map)(corners, range(len(intervals))))

    def _tangents(self, points: Points, voltage: np.ndarray) -> Callable[[int], Tangent | None]:
        """One at a time, since each holds a factorisation."""
        readings = self._limits.read(points, voltage)
        circuits = [self._grid.set_points.circuit_at(taps) for taps in points.conditions.taps]

        def at(row: int) -> Tangent | None:
            if not (readings.resolved[row] and self._limits.movable.any()):
                return None
            found = voltage[row], readings.values[row], readings.added[row]
            return balanced_tangent(self._limits, circuits[row], points.buses, *found)

        return at
