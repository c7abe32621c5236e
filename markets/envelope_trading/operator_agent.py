"""The operator in the negotiation. It knows the feeder and the connections' sizes, and hears of limits alone."""

from dataclasses import dataclass, replace

import numpy as np
import piqp

from markets.admm import Pull
from markets.envelope_trading.central import tight_intervals
from markets.envelope_trading.prosumer_agent import CUSHION
from netsim.allocation import Connections
from netsim.allocation.allocate import require_safe_floors
from netsim.errors import ConvergenceError
from netsim.models import Box, MarginalCosts, Network
from netsim.models.linearised_step import row_weights
from netsim.models.losses import LossModel
from netsim.models.network import ACCURACY
from netsim.models.pricing import marginal_costs
from netsim.models.stress import NOTHING_WATCHED, Stress, find_stress
from netsim.models.successive import step_towards

# Sensitivities are taken anew once a limit has moved far, or a little if they are stale.
# Moves are shares of a typical site.
FAR_MOVE, NEAR_MOVE, STALE_ROUNDS = 0.03, 1e-4, 3
MOST_CORRECTIONS = 40
# Under a light penalty, corrections can slide along a flat limit for ever. After so many, each is this much stiffer.
FREE_CORRECTIONS, STIFFENING = 8, 2.0
SOLVER_ACCURACY = 1e-10


@dataclass(frozen=True, eq=False)
class IntervalProblem:
    """Minimise `x . curvature . x / 2 + slope . x` and the pull, with `matrix . x <= room`, between two bounds.

    `fallback` is the answer if misleading sensitivities leave no solution.
    """

    curvature: np.ndarray
    slope: np.ndarray
    matrix: np.ndarray
    room: np.ndarray
    least: np.ndarray
    most: np.ndarray
    fallback: np.ndarray

    def solve(self, centre: np.ndarray, penalty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The limits and the rows' duals."""
        limits, free = self.least.copy(), self.least < self.most
        if not free.any():
            return limits, np.zeros(len(self.room))
        # The solver is given each limit's change from the centre, in units that make its curvature 1.
        limits[free] = np.clip(centre, self.least, self.most)[free]
        quadratic = self.curvature + np.diag(penalty)
        scale = 1 / np.sqrt(quadratic.diagonal()[free])
        slope = (quadratic @ limits + self.slope - penalty * centre)[free] * scale
        quadratic = np.asfortranarray(quadratic[np.ix_(free, free)] * np.outer(scale, scale))
        matrix, room = np.asfortranarray(self.matrix[:, free] * scale), self.room - self.matrix @ limits
        bounds = ((end - limits)[free] / scale for end in (self.least, self.most))
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = SOLVER_ACCURACY
        solver.setup(quadratic, slope, None, None, *((matrix, None, room) if len(room) else (None,) * 3), *bounds)
        if solver.solve() != piqp.PIQP_SOLVED:
            return self.fallback, np.zeros(len(self.room))
        limits[free] += scale * solver.result.x
        return np.clip(limits, self.least, self.most), solver.result.z_u.copy()


class OperatorAgent:
    """Grants each site a row of scaled limits: export in every interval, and then import.

    `loss_price` is per interval, in units of the typical price. `offer` is the most that it would issue. In `crowded`
    intervals the feeder cannot carry every connection's full import, and it must hear the requests before any round.
    With `least` limits below the floors, it may issue commitments. Any import can then free room, so all is `tight`.
    """

    _age: int
    _stress: Stress

    def __init__(
        self,
        network: Network,
        connections: Connections,
        loss_price: np.ndarray,
        loss_scenarios: int,
        least: Box | None = None,
    ) -> None:
        self._network, self._loss_price, self._scenarios = network, loss_price, loss_scenarios
        self._unit, self._committing = connections.typical_mw, least
        imports, everywhere = connections.imports, np.ones(network.shape)
        size_mw = everywhere * np.clip(imports.size_mw, imports.floor_mw, imports.cap_mw)
        self.offer = Box.of_limits(size_mw, everywhere * connections.exports.most_mw(network))
        if least is None:
            self._floors = require_safe_floors(network, connections)
            self.crowded = tight_intervals(network, size_mw + CUSHION * self._unit, self._floors)
        else:
            self._floors = Box.of_limits(np.maximum(-least.low_mw, 0), np.maximum(least.high_mw, 0))
            self.crowded = np.ones(len(network.timeline), bool)

    def hear_requests(self, request_mw: np.ndarray) -> None:
        """Crowded intervals by sites. They are granted as they are, except in the intervals that are `tight`."""
        import_mw = -self.offer.low_mw
        import_mw[self.crowded] = request_mw
        self.offer = replace(self.offer, low_mw=-import_mw)
        self.tight = self.crowded & (bool(self._committing) or tight_intervals(self._network, import_mw, self._floors))
        granted = (self.crowded & ~self.tight)[:, None]
        least = self._first = replace(self._floors, low_mw=np.where(granted, -import_mw, self._floors.low_mw))
        self._least = self._committing or least
        cushion_mw = CUSHION * self._unit
        export_mw = self.offer.high_mw + cushion_mw * bool(self._committing)
        self._most = Box.of_limits(import_mw + cushion_mw * ~granted, export_mw)
        self.opening = self.rows(replace(self._most, high_mw=least.high_mw))
        self._watched, self._granted, self._anchor = NOTHING_WATCHED, least, least
        self._duals = np.zeros(0)
        self._linearise()
        self.grant(Pull(self.opening, np.ones_like(self.opening)))

    def grant(self, pull: Pull) -> np.ndarray:
        moved = abs(self.rows(self._granted) - self.rows(self._anchor)).max()
        if moved > (NEAR_MOVE if self._age >= STALE_ROUNDS else FAR_MOVE):
            self._linearise()
        self._age, self._pull = self._age + 1, pull
        self._respond()
        return self._answer

    @property
    def loss_cost(self) -> float:
        """In typical costs, where the sensitivities were last taken."""
        return float(self._loss_price @ self._losses.loss_mw) / self._unit

    def issue(self) -> tuple[Box, tuple[MarginalCosts, MarginalCosts]]:
        """The last grant, corrected until the power flow confirms it. Its costs are in units of the typical price."""
        least = self._least
        try:
            return self._confirmed()
        finally:
            self._least = least

    def _confirmed(self) -> tuple[Box, tuple[MarginalCosts, MarginalCosts]]:
        for number in range(MOST_CORRECTIONS):
            stress, duals = self._stress, self._duals
            # Where two limits have met, no correction may count on their crossing.
            met_mw = np.where(self._granted.low_mw >= self._granted.high_mw, self._granted.high_mw, np.nan)
            if self._committing:
                self._least = Box.of_limits(-np.fmin(self._least.low_mw, met_mw), np.fmax(self._least.high_mw, met_mw))
            if self._linearise() and self._stress.worst_overshoot(self._network).max() <= ACCURACY:
                loss = self._loss_price[:, None] * self._losses.sensitivities.real
                ends = (self._granted.low_mw, self._granted.high_mw)
                low_mw, high_mw = np.clip(ends, self.offer.low_mw, self.offer.high_mw)
                limits = Box.of_limits(-low_mw, high_mw)
                return limits, marginal_costs(self._network, stress, duals, np.zeros_like(loss), loss)
            if number >= FREE_CORRECTIONS:
                # This pull has the same price at the last answer.
                centre = self._answer + (self._pull.centre - self._answer) / STIFFENING
                self._pull = Pull(centre, STIFFENING * self._pull.penalty)
            self._respond()
        raise ConvergenceError("the operator could not confirm the negotiated envelopes in its power flow")

    def rows(self, box: Box) -> np.ndarray:
        return np.vstack([box.high_mw, -box.low_mw]).T / self._unit

    def _linearise(self) -> bool:
        """Whether the sensitivities could be taken at the very limits last granted."""
        network, before = self._network, self._anchor
        self._anchor, arrived = step_towards(network, before, self._granted)
        stress, self._bend = find_stress(network, self._anchor, self._watched), np.zeros(len(network.timeline))
        if (binding := self._duals > 0).any():
            earlier = self._stress[binding]
            again = earlier.moved_to(network, self._anchor)
            self._bend = self._measure_bend(before, earlier, again, self._duals[binding])
            # A limit can have two worst points. Held at one at a time, the envelopes would swing between the two.
            known = set(_points(stress))
            stress = Stress.joined([stress, again[np.array([point not in known for point in _points(again)])]])
        self._stress, self._duals = stress, np.zeros(len(stress))
        self._weights = row_weights(network, self._stress)
        self._losses = LossModel(network, self._anchor, self._scenarios)
        self._problems, self._age = [self._interval_problem(interval) for interval in network.intervals], 0
        return arrived

    def _measure_bend(self, before: Box, earlier: Stress, again: Stress, duals: np.ndarray) -> np.ndarray:
        """For each interval, how the binding limits curved along the last move. On a linear model alone, dear room
        would all go to one site and then all to another."""
        count = len(self._network.timeline)
        now, then = ((rows.by_sites(self._anchor) - rows.by_sites(before)).sum(axis=1) for rows in (again, earlier))
        turn = np.bincount(earlier.interval, duals * (now - then) / self._unit, count)
        moved = ((self.rows(self._anchor) - self.rows(before)) ** 2).reshape(-1, count).sum(axis=0)
        return np.asarray(np.maximum(turn, 0) / (moved + ACCURACY**2))

    def _interval_problem(self, interval: int) -> IntervalProblem:
        here = self._stress.interval == interval
        stress, losses, price = self._stress[here], self._losses, self._loss_price[interval]
        anchor, least, most, first = (
            self._entries(self.rows(box), interval) for box in (self._anchor, self._least, self._most, self._first)
        )
        matrix = np.hstack([stress.per_high, -stress.per_low]) * self._unit * self._weights[here, None]
        sites, passes = len(self._network.sites), losses.passes.toarray()
        curvature, slope = self._bend[interval] * np.eye(len(anchor)), np.zeros(len(anchor))
        curvature[:sites, :sites] += 2 * price * self._unit * (passes * losses.curvature[interval]) @ passes.T
        slope[:sites] = price * losses.sensitivities[interval].real
        room = matrix @ anchor - stress.overshoot(self._network) * self._weights[here]
        return IntervalProblem(curvature, slope - curvature @ anchor, matrix, room, least, most, first)

    def _entries(self, rows: np.ndarray, interval: int) -> np.ndarray:
        """One interval's export limits, then its import limits."""
        return rows[:, interval :: len(self._network.timeline)].ravel(order="F")

    def _respond(self) -> None:
        limits, duals = np.empty((len(self._problems), 2 * len(self._network.sites))), np.zeros(len(self._stress))
        for interval, problem in enumerate(self._problems):
            pull = (self._entries(rows, interval) for rows in (self._pull.centre, self._pull.penalty))
            limits[interval], duals[self._stress.interval == interval] = problem.solve(*pull)
        export_mw, import_mw = np.hsplit(self._unit * limits, 2)
        self._answer = np.vstack([export_mw, import_mw]).T / self._unit
        # The prosumers keep their two limits from crossing. If the operator did too, no one price would clear a site
        # with a fixed demand. So an answer may cross by its residual, and only the box is mended.
        import_mw = np.maximum(import_mw, -export_mw)
        duals[duals <= ACCURACY] = 0
        self._granted, self._duals = Box.of_limits(import_mw, export_mw), duals * self._weights * self._unit
        self._watched = np.unique(np.vstack([self._watched, self._stress.keys[duals > 0]]), axis=0)


def _points(stress: Stress) -> list[bytes]:
    return [row.tobytes() for row in np.column_stack([stress.interval, stress.limit, stress.share.round(1) + 0.0])]
