"""The network operator in the negotiation. It sees requests for limits, and never a device or a trade."""

from dataclasses import dataclass

import numpy as np
import piqp

from markets.admm import Pull
from netsim.errors import ConvergenceError
from netsim.models import Box, MarginalCosts, Network
from netsim.models.losses import LossModel
from netsim.models.network import ACCURACY
from netsim.models.pricing import marginal_costs
from netsim.models.stress import NOTHING_WATCHED, find_stress
from netsim.models.successive import step_towards, worst_overshoot
from netsim.models.tangent_step import row_weights

# Tangents are taken anew once a limit has moved far, or a little if they are stale. Moves are shares of a typical site.
FAR_MOVE, NEAR_MOVE, STALE_ROUNDS = 0.1, 2e-3, 10
MOST_CORRECTIONS = 40


@dataclass(frozen=True, eq=False)
class IntervalProblem:
    """Minimise `x . curvature . x / 2 + slope . x` and the pull, with `matrix . x <= room`, between two bounds."""

    curvature: np.ndarray
    slope: np.ndarray
    matrix: np.ndarray
    room: np.ndarray
    least: np.ndarray
    most: np.ndarray

    def solve(self, centre: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        """The limits and the rows' duals. The bounds' lower end, if misleading tangents leave no solution."""
        quadratic = np.asfortranarray(self.curvature + penalty * np.eye(len(centre)))
        rows = (np.asfortranarray(self.matrix), None, self.room) if len(self.room) else (None, None, None)
        solver = piqp.DenseSolver()
        solver.setup(quadratic, self.slope - penalty * centre, None, None, *rows, self.least, self.most)
        if solver.solve() != piqp.PIQP_SOLVED:
            return self.least, np.zeros(len(self.room))
        return np.clip(solver.result.x, self.least, self.most), solver.result.z_u.copy()


class OperatorAgent:
    """Grants each site a row of scaled limits: export in every interval, then import in the `tight` ones.

    `least` and `most` bound the envelopes. `loss_price` is per interval, in units of the typical price.
    """

    def __init__(
        self,
        network: Network,
        least: Box,
        most: Box,
        tight: np.ndarray,
        loss_price: np.ndarray,
        loss_scenarios: int,
        unit_mw: float,
    ) -> None:
        self._network, self._least, self._most, self._tight = network, least, most, tight
        self._loss_price, self._scenarios, self._unit = loss_price, loss_scenarios, unit_mw
        self._watched, self._granted, self._anchor = NOTHING_WATCHED, least, least
        self._age = 0
        self._linearise()

    def grant(self, pull: Pull) -> np.ndarray:
        moved = abs(self.rows(self._granted) - self.rows(self._anchor)).max()
        if moved > (NEAR_MOVE if self._age >= STALE_ROUNDS else FAR_MOVE):
            self._linearise()
        self._age, self._pull = self._age + 1, pull
        self._respond()
        return self.rows(self._granted)

    def issue(self) -> tuple[Box, tuple[MarginalCosts, MarginalCosts]]:
        """The last grant, corrected until the power flow confirms it. Its costs are in units of the typical price."""
        for _ in range(MOST_CORRECTIONS):
            stress, duals = self._stress, self._duals
            if self._linearise() and worst_overshoot(self._network, self._stress).max() <= ACCURACY:
                loss = self._loss_price[:, None] * self._losses.tangents.real
                return self._granted, marginal_costs(self._network, stress, duals, np.zeros_like(loss), loss)
            self._respond()
        raise ConvergenceError("the operator could not confirm the negotiated envelopes in its power flow")

    def rows(self, box: Box) -> np.ndarray:
        return np.vstack([box.high_mw, -box.low_mw[self._tight]]).T / self._unit

    def _linearise(self) -> bool:
        """Whether the tangents could be taken at the very limits last granted."""
        network = self._network
        self._anchor, arrived = step_towards(network, self._anchor, self._granted)
        self._stress = find_stress(network, self._anchor, self._watched)
        self._weights = row_weights(network, self._stress)
        self._losses = LossModel(network, self._anchor, self._scenarios)
        self._problems, self._age = [self._interval_problem(interval) for interval in network.intervals], 0
        return arrived

    def _interval_problem(self, interval: int) -> IntervalProblem:
        here = self._stress.interval == interval
        stress, losses, price = self._stress[here], self._losses, self._loss_price[interval]
        anchor, least, most = (
            self._entries(self.rows(box), interval) for box in (self._anchor, self._least, self._most)
        )
        tangents = stress.tangents.real * self._unit * self._weights[here, None]
        matrix = np.hstack([tangents * stress.share, tangents * (stress.share - 1)])[:, : len(anchor)]
        sites, passes = len(self._network.sites), losses.passes.toarray()
        curvature, slope = np.zeros((len(anchor), len(anchor))), np.zeros(len(anchor))
        curvature[:sites, :sites] = 2 * price * self._unit * (passes * losses.curvature[interval]) @ passes.T
        slope[:sites] = price * losses.tangents[interval].real
        room = matrix @ anchor - stress.overshoot(self._network) * self._weights[here]
        return IntervalProblem(curvature, slope - curvature @ anchor, matrix, room, least, most)

    def _entries(self, rows: np.ndarray, interval: int) -> np.ndarray:
        """One interval's export limits, then its import limits if it is tight."""
        imports = [len(self._tight) + int(self._tight[:interval].sum())] if self._tight[interval] else []
        return rows[:, [interval, *imports]].ravel(order="F")

    def _respond(self) -> None:
        low_mw, high_mw = self._least.low_mw.copy(), np.empty(self._network.shape)
        duals = np.zeros(len(self._stress))
        for interval, problem in enumerate(self._problems):
            centre = self._entries(self._pull.centre, interval)
            limits, duals[self._stress.interval == interval] = problem.solve(centre, self._pull.penalty)
            high_mw[interval], import_mw = np.split(self._unit * limits, [high_mw.shape[1]])
            if self._tight[interval]:
                low_mw[interval] = -import_mw
        self._granted, self._duals = Box(low_mw, high_mw, self._least.q_mvar), duals * self._weights * self._unit
        self._watched = np.unique(np.vstack([self._watched, self._stress.keys[duals > ACCURACY]]), axis=0)
