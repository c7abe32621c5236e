"""Chance constraints: reserves shared out affinely, and the injections that result when they are called."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from markets.devices.battery import Batteries, BatteryPlan
from markets.devices.generator import GeneratorPlan, Generators
from netsim.errors import InfeasibleError
from netsim.models import Box, Network, Problem
from netsim.solvers import Solver
from netsim.timeline import Timeline
from netsim.uncertainty import Exposure, ReservePolicy
from netsim.uncertainty.corners import Corners

# As a share of the need.
NEGLIGIBLE_SHORTFALL = 1e-6

GridRoom = Callable[[cp.Expression, cp.Expression], list[cp.Constraint]]
"""The rows under which the grid connections can deliver an upward and a downward reserve, each intervals by areas."""


@dataclass(frozen=True, eq=False)
class Headroom:
    """How far the units at `sites` can move from their plan: no further than any of the interval-by-unit bounds."""

    sites: Sequence[int]
    size_mw: np.ndarray
    up_mw: list[cp.Expression]
    down_mw: list[cp.Expression]

    @classmethod
    def of_generators(cls, sites: Sequence[int], units: Generators, plan: GeneratorPlan, hours: float) -> "Headroom":
        """A unit that is off holds none. A call and the planned change from the interval before share one ramp."""
        most, least = (cp.multiply(limit[None], plan.running) for limit in (units.p_max_mw, units.p_min_mw))
        ramp = np.broadcast_to(np.minimum(units.ramp_mw_per_hour * hours, units.p_max_mw), most.shape)
        up, down = [most - plan.output_mw], [plan.output_mw - least]
        if (ramp < units.p_max_mw).any():
            before = np.maximum(np.arange(len(ramp)) - 1, 0)
            rise_mw, off = plan.output_mw - plan.output_mw[before], 1 - plan.running
            # A unit may start at its minimum output, and stop from it, whatever its ramp.
            leap_mw = np.maximum(units.p_min_mw - ramp, 0)
            up += [cp.Constant(ramp), ramp + cp.multiply(leap_mw, off[before]) - rise_mw]
            down += [cp.Constant(ramp), ramp + cp.multiply(leap_mw, off) + rise_mw]
        return cls(sites, units.p_max_mw, up, down)

    @classmethod
    def of_batteries(cls, sites: Sequence[int], units: Batteries, plan: BatteryPlan, hours: float) -> "Headroom":
        """The stored energy, and the room left, must cover a call that lasts the interval."""
        per_mwh, power_mw = units.efficiency[None] / hours, units.power_mw[None]
        up = [power_mw - plan.output_mw, cp.multiply(per_mwh, plan.stored_mwh)]
        down = [power_mw + plan.output_mw, cp.multiply(per_mwh, units.energy_mwh[None] - plan.stored_mwh)]
        return cls(sites, units.power_mw, up, down)


class ReservePlan:
    """Each unit takes a share of its area's shortage, and another of its surplus. The shares are variables.

    Each grid connection may take up to `grid_reserve_mw` (one number, or one per area) as well, within `grid_room`.
    `up_mw` and `down_mw` are the reserves held, intervals by sites.
    """

    def __init__(
        self,
        exposure: Exposure,
        headroom: Sequence[Headroom],
        grid_reserve_mw: float | np.ndarray = 0.0,
        grid_room: GridRoom | None = None,
    ) -> None:
        self._grid_room = grid_room if np.any(grid_reserve_mw) else None
        self.exposure, self.corners = exposure, Corners.of(exposure)
        self._needs = exposure.reserve_need_mw()
        self._limits: list[cp.Constraint] = []
        self._shares = [self._share_out(headroom, upward) for upward in (True, False)]
        self.up_mw, self.down_mw = (
            cp.multiply(need[:, exposure.area], share) for need, share in zip(self._needs, self._shares, strict=True)
        )
        self.grid_up_mw, self.grid_down_mw = (
            need - held @ exposure.in_area for need, held in zip(self._needs, (self.up_mw, self.down_mw), strict=True)
        )
        self._left = [1 - share @ exposure.in_area for share in self._shares]
        self._most_left = [
            np.minimum(np.divide(grid_reserve_mw, need, out=np.ones(need.shape), where=need > 0), 1)
            for need in self._needs
        ]
        self.constraints = [*self._limits, *self._within_grid_room(self._left)]
        for left, most in zip(self._left, self._most_left, strict=True):
            # Two inequalities with no room between them would trouble an interior-point solver.
            self.constraints += [left >= 0, left <= most] if most.all() else _closed_or_between(left, most)

    def at_corners(self, p_mw: cp.Expression) -> cp.Expression:
        """Corners by sites: the planned injections, plus the errors, plus the reserves that they call."""
        exposure, interval, errors = self.exposure, self.corners.interval, self.corners.errors
        shortage_mw = exposure.shortage_mw(interval, errors)[:, exposure.area]
        up, down = (self.repeated(share) for share in self._shares)
        called_mw = cp.multiply(np.maximum(shortage_mw, 0), up) + cp.multiply(np.minimum(shortage_mw, 0), down)
        return self.repeated(p_mw) + exposure.site_errors_mw(interval, errors) + called_mw

    def repeated(self, by_interval: cp.Expression) -> cp.Expression:
        """A row for each corner, from a row for each interval."""
        return sparse.eye_array(by_interval.shape[0], format="csr")[self.corners.interval] @ by_interval

    def network_at_corners(self, network: Network) -> Network:
        corners = self.corners
        return network.at_points(corners.timeline(network.timeline), corners.load_factor)

    def problem_at_corners(self, problem: Problem) -> Problem:
        """For `network_at_corners`. The first rows of its optimum are the forecasts. Add `constraints` yourself."""
        start, rows = problem.start, self.corners.interval
        if start is not None and len(start.high_mw) < len(rows):
            start = Box(start.low_mw[rows], start.high_mw[rows], start.q_mvar[rows])
        q_mvar = None if problem.q_mvar is None else self.repeated(problem.q_mvar)
        return replace(problem, p_mw=self.at_corners(problem.p_mw), q_mvar=q_mvar, start=start)

    def policy(self) -> ReservePolicy:
        """Of a solved plan."""
        held = (self.up_mw, self.down_mw, self.grid_up_mw, self.grid_down_mw)
        return ReservePolicy(*(np.maximum(reserve.value, 0) for reserve in held))

    def shortfall(
        self, constraints: Sequence[cp.Constraint], timeline: Timeline, solver: Solver
    ) -> InfeasibleError | None:
        """The error to raise if units within `constraints`, which leave out this plan's, cannot hold the reserve."""
        lacking = [cp.Variable(left.shape, nonneg=True) for left in self._left]
        rows = [left <= most + lack for left, most, lack in zip(self._left, self._most_left, lacking, strict=True)]
        rows += self._within_grid_room([left - lack for left, lack in zip(self._left, lacking, strict=True)])
        solver.minimise(sum(map(cp.sum, lacking)), [*constraints, *self._limits, *rows, *(x >= 0 for x in self._left)])
        share = np.array([lack.value for lack in lacking])
        if share.max() <= NEGLIGIBLE_SHORTFALL:
            return None
        # One range of output serves both directions, so only their sum is short by a definite amount.
        lacking_mw = (share * self._needs).sum(axis=0)
        interval, area = np.unravel_index(lacking_mw.argmax(), lacking_mw.shape)
        count = np.count_nonzero((share > NEGLIGIBLE_SHORTFALL).any(axis=(0, 2)))
        up_mw, down_mw = (need[interval, area] for need in self._needs)
        where = f" behind {self.exposure.area_names[area]}" if share.shape[2] > 1 else ""
        return InfeasibleError(
            f"{timeline.label(int(interval))}{f' (the worst of {count} intervals)' if count > 1 else ''}: a confidence "
            f"of {100 * self.exposure.uncertainty.confidence:g} % needs {up_mw:.4g} MW of upward and {down_mw:.4g} MW "
            f"of downward reserve{where}, and the generators and batteries fall {lacking_mw.max():.4g} MW short. "
            "Lower uncertainty.confidence, add units, or raise uncertainty.grid_reserve_mw and the grid's limits."
        )

    def _within_grid_room(self, shares: Sequence[cp.Expression]) -> list[cp.Constraint]:
        up_mw, down_mw = (cp.multiply(need, share) for need, share in zip(self._needs, shares, strict=True))
        return self._grid_room(up_mw, down_mw) if self._grid_room else []

    def _share_out(self, headroom: Sequence[Headroom], upward: bool) -> cp.Expression:
        """Intervals by sites."""
        need_mw, area = self._needs[0 if upward else 1], self.exposure.area
        total = cp.Constant(np.zeros((len(need_mw), len(area))))
        for units in headroom:
            if not (present := units.size_mw > 0).any():
                continue
            share, sites = cp.Variable((len(need_mw), int(present.sum()))), np.asarray(units.sites)[present]
            held_mw, per_mw = cp.multiply(need_mw[:, area[sites]], share), 1 / units.size_mw[None, present]
            bounds = units.up_mw if upward else units.down_mw
            self._limits += [share >= 0, *(cp.multiply(per_mw, held_mw - bound[:, present]) <= 0 for bound in bounds)]
            total = total + share @ sparse.eye_array(len(area), format="csr")[sites]
        return total


def _closed_or_between(left: cp.Expression, most: np.ndarray) -> list[cp.Constraint]:
    open_ = most > 0
    return [left[~open_] == 0, *([left[open_] >= 0, left[open_] <= most[open_]] if open_.any() else [])]
