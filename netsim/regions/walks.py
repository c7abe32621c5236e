"""Walks through a region whose axes depend on the losses, by successive linear programmes on the AC power flow.

A point of the region is a linear function of a dispatch x and of the supply from the wider grid. A walk starts at some
dispatch. Each step linearises the power flow there, and solves for the change d of the dispatch:

    along a ray       maximise s <= 1, where  point + J d = origin + s (target - origin)
    in a direction    maximise  direction . J d

within the limits and the moves' bounds. Every row may be eased at a high price, so a step always exists. A small price
on |d| makes the last steps Newton's. A move that turns back has its step halved. Where a ray ends before its target,
the duals give the outward normal there, and the causes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import highspy
import numpy as np

from netsim.models import Network
from netsim.models.network import ACCURACY
from netsim.physics import Coordinates, Flow, Plants
from netsim.regions.freedom import Freedom
from netsim.regions.limit_rows import USUAL_HALF_BAND_PU, Coupling
from netsim.rows import Rows
from netsim.wording import some

MOST_STEPS = 40
# As shares of a typical site: how nearly a point is met, how nearly a converter balances, and a solver's rounding.
ARRIVED, BALANCED, ROUNDING = 1e-5, 1e-7, 1e-8
# As a share of the way. A walk whose end moves by less than this has found it.
SETTLED = 1e-4
STEP_PRICE, EASING_PRICE = 1e-4, 1e4
# A cause is named if it holds the point back by this much for each MW.
NOTABLE = 0.02
# So many of the limits that a point breaks most are added to those that are linearised.
NEWLY_WATCHED = 3
NOT_FOUND = "no dispatch was found beyond it"


@dataclass(frozen=True, eq=False)
class Axes:
    """A point is `on_moves @ dispatch` and the real part of `on_supply` times the supply of all areas together.

    The active supply of each area stays between `low_mw` and `high_mw`, for the `reason`.
    """

    on_moves: np.ndarray
    on_supply: np.ndarray
    low_mw: np.ndarray
    high_mw: np.ndarray
    reason: str


@dataclass(frozen=True, eq=False)
class Ends(Rows):
    """Where each walk ended. One that has `arrived` meets its target and keeps every limit in the AC power flow."""

    dispatch: np.ndarray
    point: np.ndarray
    arrived: np.ndarray
    normal: np.ndarray
    causes: np.ndarray

    @property
    def is_found(self) -> np.ndarray:
        """False for a walk that gave up before it had arrived or met an edge."""
        return np.asarray(self.arrived | np.array([causes != (NOT_FOUND,) for causes in self.causes], bool))


class _Linear(NamedTuple):
    """The power flow around one dispatch: `matrix @ change <= room_mw`, and the point with its sensitivities."""

    matrix: np.ndarray
    room_mw: np.ndarray
    point: np.ndarray
    jacobian: np.ndarray


class _Step(NamedTuple):
    change: np.ndarray
    point: np.ndarray
    eased: float
    normal: np.ndarray
    row_duals: np.ndarray


class Walks:
    """`allowance` is the excess that each limit may have."""

    def __init__(self, coupling: Coupling, freedom: Freedom, allowance: np.ndarray, axes: Axes) -> None:
        self.freedom = freedom
        self.axes = axes
        self._coupling = coupling
        self._network = coupling.network
        self._allowance = allowance
        self._exact = freedom.exact_rows(coupling.low_mw, coupling.high_mw, coupling.users)
        self._held = np.isfinite(np.r_[axes.high_mw, axes.low_mw])
        self._watched = np.zeros(0, int)
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("primal_feasibility_tolerance", ROUNDING / 10)

    def flow(self, dispatch: np.ndarray) -> Flow:
        return flow_of(self._network, self._coupling.interval, self.freedom, dispatch)

    def points(self, dispatch: np.ndarray, flow: Flow) -> np.ndarray:
        supply_mva = flow.supply_mva.sum(axis=1, keepdims=True)
        return np.asarray(dispatch @ self.axes.on_moves.T + (supply_mva * self.axes.on_supply).real)

    def into_limits(self, start: np.ndarray) -> Ends:
        """Find any dispatch that keeps the limits, near to this one."""
        return self._walk(start[None], np.zeros((1, len(self.axes.on_supply))), None)

    def furthest(self, starts: np.ndarray, directions: np.ndarray) -> Ends:
        """Walk in each direction, from one dispatch or from one for each."""
        return self._walk(np.broadcast_to(starts, (len(directions), starts.shape[-1])), directions, None)

    def towards(self, starts: np.ndarray, origin: np.ndarray, targets: np.ndarray) -> Ends:
        return self._walk(starts, targets - origin, origin)

    def _walk(self, starts: np.ndarray, ways: np.ndarray, origin: np.ndarray | None) -> Ends:
        moves = self.freedom.moves
        unit_mw = self.freedom.unit_mw
        count = len(ways)
        dispatch = np.clip(starts, moves.low, moves.high)
        # A start with no power flow falls back towards idle devices.
        change = dispatch - np.clip(0, moves.low, moves.high)
        turned = np.zeros(dispatch.shape)
        most = np.tile(np.minimum(moves.high - moves.low, unit_mw * len(self._network.sites)), (count, 1))
        causes = np.empty(count, object)
        causes.fill((NOT_FOUND,))
        reached = np.full(ways.shape, np.nan) if origin is None else origin + ways
        ends = Ends(dispatch, reached, np.zeros(count, bool), ways.copy(), causes)
        last: dict[int, _Step] = {}
        walking = np.arange(count)
        for _ in range(MOST_STEPS):
            if not len(walking):
                break
            flow = self.flow(dispatch[walking])
            points = self.points(dispatch[walking], flow)
            missed = ways[walking] if origin is None else origin + ways[walking] - points
            arrived = self._keeps_limits(dispatch[walking], flow) & (abs(missed).max(axis=1) <= ARRIVED * unit_mw)
            ends.arrived[walking[arrived]] = True
            ends.point[walking[arrived]] = points[arrived]
            going_on = list(lost := walking[~flow.solved])
            change[lost] /= 2
            dispatch[lost] -= change[lost]
            most[lost] = np.minimum(most[lost], abs(change[lost]).max(axis=1, keepdims=True))
            rows = np.flatnonzero(flow.solved & ~arrived)
            for walk, linear in zip(walking[rows], self._linearised(dispatch[walking], flow, rows), strict=True):
                step = self._step(linear, dispatch[walk], most[walk], ways[walk], origin)
                if step is None:
                    continue
                ends.point[walk] = step.point
                if self._has_ended(step, last.get(walk), linear.point, ways[walk], origin):
                    ends.normal[walk] = step.normal
                    ends.causes[walk] = self._causes(step, linear, dispatch[walk] + step.change)
                    continue
                last[walk] = step
                is_held_back = abs(step.change) >= most[walk] * (1 - SETTLED)
                most[walk] *= np.where(step.change * turned[walk] < 0, 0.5, np.where(is_held_back, 1.5, 1))
                turned[walk] = np.where(step.change != 0, np.sign(step.change), turned[walk])
                change[walk] = step.change
                dispatch[walk] = np.clip(dispatch[walk] + step.change, moves.low, moves.high)
                going_on.append(walk)
            walking = np.array(sorted(going_on), int)
        return ends

    def _has_ended(
        self, step: _Step, before: _Step | None, point: np.ndarray, way: np.ndarray, origin: np.ndarray | None
    ) -> bool:
        """Tell whether two steps in a row foresee the same end, which is short of any target."""
        if before is None:
            return False
        unit_mw = self.freedom.unit_mw
        if step.eased > ROUNDING:
            return abs(step.eased - before.eased) <= 10 * SETTLED * step.eased
        if origin is None:
            # Steps that jump to and fro over a peak both foresee more than the peak, so the walk must be there too.
            return bool(way.any() and abs((step.point - [before.point, point]) @ way).max() <= SETTLED * unit_mw)
        is_short = abs(origin + way - step.point).max() > ARRIVED * unit_mw / 2
        return bool(is_short and abs(step.point - before.point).max() <= SETTLED * abs(way).max())

    def _supply_overshoot_mw(self, flow: Flow) -> np.ndarray:
        supply_mw = flow.supply_mva.real
        return np.hstack([supply_mw - self.axes.high_mw, self.axes.low_mw - supply_mw])[:, self._held]

    def _keeps_limits(self, dispatch: np.ndarray, flow: Flow) -> np.ndarray:
        matrix, bound, _ = self._exact
        unit_mw = self.freedom.unit_mw
        return np.asarray(
            flow.solved
            & (flow.excess <= self._allowance + ACCURACY).all(axis=1)
            & (self._supply_overshoot_mw(flow) <= ARRIVED * unit_mw).all(axis=1)
            & (dispatch @ matrix.T <= bound + BALANCED * unit_mw).all(axis=1)
            & (abs(self.freedom.imbalances(dispatch)[0]) <= BALANCED * unit_mw).all(axis=1)
        )

    def _linearised(self, dispatch: np.ndarray, flow: Flow, rows: np.ndarray) -> list[_Linear]:
        if not len(rows):
            return []
        freedom = self.freedom
        network = self._network
        on_limits, room_mw = self._limit_rows(flow, rows)
        # A fixed power factor ties reactive power to the output.
        to_sites = freedom.to_sites + 1j * freedom.to_plants * network.mvar_per_mw
        active, reactive = (
            (flow.supply_sensitivities(part, rows)[:, None, network.physics.site_nodes] * to_sites.conj()).real.sum(2)
            for part in (1, 1j)
        )
        supply = (active + 1j * reactive)[:, None]
        jacobians = self.axes.on_moves + (self.axes.on_supply[:, None] * supply).real
        by_area = active[:, None] * network.physics.in_area[freedom.moves.site].T
        on_supply = np.concatenate([by_area, -by_area], axis=1)[:, self._held]
        made_mw, on_links = freedom.imbalances(dispatch[rows])
        matrices = np.concatenate([on_limits, on_supply, on_links, -on_links], axis=1)
        rooms_mw = np.hstack([room_mw, -self._supply_overshoot_mw(flow)[rows], -made_mw, made_mw])
        return list(map(_Linear, matrices, rooms_mw, self.points(dispatch, flow)[rows], jacobians))

    def _limit_rows(self, flow: Flow, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Linearise every limit that any walk has broken, each scaled to the move that bears most on it."""
        freedom = self.freedom
        overshoot = flow.excess[rows] - self._allowance
        ranked = overshoot / np.where(self._network.limits.on_voltage, USUAL_HALF_BAND_PU, 1)
        worst = np.argsort(-ranked, axis=1)[:, :NEWLY_WATCHED]
        self._watched = watched = np.union1d(self._watched, worst[np.take_along_axis(overshoot, worst, 1) > 0])
        slopes = np.zeros((len(rows) * len(watched), len(freedom.to_sites)))
        if len(watched):
            found = flow.sensitivities(rows.repeat(len(watched)), np.tile(watched, len(rows)))
            slopes += (found.sites @ freedom.to_sites.conj().T).real
            if found.plants is not None:
                slopes += found.plants.output_mw @ freedom.to_plants.T
        by_point = np.nan_to_num(slopes).reshape(len(rows), len(watched), len(freedom.to_sites))
        size = np.maximum(abs(by_point).max(axis=2), ACCURACY / freedom.unit_mw)
        return by_point / size[..., None], -overshoot[:, watched] / size

    def _step(
        self, linear: _Linear, dispatch: np.ndarray, most: np.ndarray, way: np.ndarray, origin: np.ndarray | None
    ) -> _Step | None:
        """The columns are each move's rise and fall, the way along a ray, and the easing, all in typical sites."""
        moves = self.freedom.moves
        unit_mw = self.freedom.unit_mw
        exact, bound, _ = self._exact
        matrix = np.vstack([linear.matrix, exact])
        room_mw = np.r_[linear.room_mw, bound - exact @ dispatch]
        length = float(np.linalg.norm(way))
        along = np.zeros(len(matrix))
        gain = way @ linear.jacobian
        if origin is not None:
            matrix = np.vstack([matrix, linear.jacobian, -linear.jacobian])
            room_mw = np.r_[room_mw, origin - linear.point, linear.point - origin]
            along = np.r_[along, -way, way] / (length or 1)
            gain = 0 * gain
        # A row that no step can reach would only weigh on the solver.
        near = np.flatnonzero((abs(matrix) @ most >= room_mw) | (along != 0))
        rows = np.column_stack([matrix[near], -matrix[near], along[near], -np.ones(len(near))])
        lowest = np.r_[0 * most, 0 * most, -length, 0] / unit_mw
        rise, fall = np.minimum(moves.high - dispatch, most), np.minimum(dispatch - moves.low, most)
        highest = np.r_[rise, fall, length, np.inf] / unit_mw
        cost = np.r_[STEP_PRICE - gain, STEP_PRICE + gain, -1.0, EASING_PRICE]
        if (solved := self._minimise(cost, lowest, highest, rows, room_mw[near] / unit_mw)) is None:
            return None
        values, duals = solved[0], np.zeros(len(matrix))
        duals[near] = solved[1]
        change = unit_mw * (values[: len(most)] - values[len(most) : -2])
        if origin is None:
            return _Step(change, linear.point + linear.jacobian @ change, values[-1], way, duals)
        duals, above, below = np.split(duals, [-2 * len(way), -len(way)])
        point = origin + way * values[-2] * unit_mw / (length or 1)
        return _Step(change, point, values[-1], below - above if values[-1] <= ROUNDING else way, duals)

    def _minimise(
        self, cost: np.ndarray, lowest: np.ndarray, highest: np.ndarray, rows: np.ndarray, bound: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the solution and the price of each row, or None if the solver fails. The walk then ends short."""
        highs = self._highs
        highs.clearModel()
        highs.addVars(len(cost), lowest, highest)
        highs.changeColsCost(len(cost), np.arange(len(cost)), cost)
        row, column = np.nonzero(rows)
        starts = np.searchsorted(row, np.arange(len(rows)))
        highs.addRows(len(rows), np.full(len(rows), -np.inf), bound, len(row), starts, column, rows[row, column])
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = highs.getSolution()
        return np.array(solution.col_value), -np.array(solution.row_dual)

    def _causes(self, step: _Step, linear: _Linear, dispatch: np.ndarray) -> tuple[str, ...]:
        moves = self.freedom.moves
        exact, _, exact_names = self._exact
        size = EASING_PRICE if step.eased > ROUNDING else float(np.linalg.norm(step.normal)) or 1.0
        names = [self._network.limits.name(limit) for limit in self._watched.tolist()]
        names += [self.axes.reason] * self._held.sum() + [""] * 2 * len(self.freedom.links) + list(exact_names)
        causes = [name for name, dual in zip(names, step.row_duals / size, strict=True) if name and dual > NOTABLE]
        gain = (step.normal @ linear.jacobian - step.row_duals @ np.vstack([linear.matrix, exact])) / size
        rounding_mw = BALANCED * self.freedom.unit_mw
        at_high = (gain > NOTABLE) & (dispatch >= moves.high - rounding_mw)
        at_low = (gain < -NOTABLE) & (dispatch <= moves.low + rounding_mw)
        ended_by = np.where(at_high, moves.high_cause, np.where(at_low, moves.low_cause, ""))
        for cause in filter(None, dict.fromkeys(ended_by)):
            causes.append(f"{cause} {some(dict.fromkeys(moves.owner[ended_by == cause]))}")
        return tuple(dict.fromkeys(causes)) or ("the losses",)


def flow_of(network: Network, interval: int, freedom: Freedom, dispatch: np.ndarray) -> Flow:
    """The supply depends on what really flows, so the inverters make their cuts."""
    plants = Plants.giving(freedom.plant_mw(dispatch), with_cuts=True)
    point = Coordinates.of(freedom.site_mva(dispatch))._replace(plants=plants)
    return network.flow(np.full(len(dispatch), interval), point)
