"""One convex problem, with the network linearised at a box.

The variables move the box: its high end by h, its low end by l, and its reactive power by q. A limit whose worst point
is at the shares x, with the sensitivities a + jb to the sites' power there, becomes the row

    overshoot + a . (x h + (1 - x) l) + b . q <= 0

The box's deviations stay where that point has them. A plant's output follows the ends of an envelope as its vertex
does, and in a schedule it is a further change. The supply is linear in h and q, and the losses are quadratic.
"""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from netsim.errors import InfeasibleError
from netsim.models.box import Box
from netsim.models.losses import LossModel
from netsim.models.network import ACCURACY, Network
from netsim.models.pricing import limit_costs_at_nodes, marginal_costs
from netsim.models.problem import MarginalCosts, Problem
from netsim.models.sparse_rows import SparseRows, sparse_rows
from netsim.models.stress import Stress
from netsim.physics import Kind
from netsim.solvers import Optimum, Solver

# These make 0.01 pu count like 10 % of a rating, and both like the problem's other numbers.
VOLTAGE_WEIGHT = 100.0
LOADING_WEIGHT = 10.0
# These are shares of a typical cost.
LEAST_SUPPLY_WEIGHT = 1e-3
NEGLIGIBLE_DUAL = 1e-9
# In typical costs, for each 0.01 pu or 10 % of a rating that stays broken: far above any price that a market knows.
RELIEF_CHARGE = 1e4
WORSENING_WEIGHT = 10.0
# As a share of a site's power.
LEAST_CARRIED = 0.05
# The row of a limit that has less room than this, with the sites idle, is not thinned.
THINNED_FROM = 10 * ACCURACY


def row_weights(network: Network, worst: Stress) -> np.ndarray:
    return np.where(network.limits.on_voltage[worst.limit], VOLTAGE_WEIGHT, LOADING_WEIGHT)


@dataclass(frozen=True, eq=False)
class Step:
    """`duals` are those of the rows of `worst`. `supply_price` is per MW over an interval, at each grid connection.

    Its imaginary part is the price per Mvar. `unseen_costs` are those of what the rows left out, for each change.
    `yielded` are the intervals in which a limit gave way.
    """

    optimum: Optimum
    worst: Stress
    duals: np.ndarray
    supply_price: np.ndarray
    unseen_costs: list[np.ndarray]
    yielded: np.ndarray


class LinearisedProblem:
    """What `thinning` leaves out of the rows enters the cost, at the duals of the step before. So the steps still end
    at the exact optimum. When `yielding`, a feeder that breaks limits by itself may stay so, at a high charge."""

    def __init__(
        self, network: Network, problem: Problem, box: Box, worst: Stress, thinning: float = 0, yielding: bool = False
    ) -> None:
        self.network = network
        self.problem = problem
        self.worst = worst
        room = (network.allowance - network.idle_excess)[worst.interval, worst.limit]
        self._thinning = np.where(abs(room) < THINNED_FROM, 0.0, thinning)
        self._high = problem.p_mw - box.high_mw
        low = None if problem.lowest_p_mw is None else problem.lowest_p_mw - box.low_mw
        self._reactive = None if problem.q_mvar is None else problem.q_mvar - box.q_mvar
        self._plant = None
        if problem.plant_mw is not None and network.physics.law.inverters and not problem.plant_mw.is_constant():
            self._plant = problem.plant_mw - (0 if box.plant_mw is None else box.plant_mw)
        self._changes = [change for change in (self._high, low, self._reactive, self._plant) if change is not None]
        self._loss_cost = problem.loss_prices
        self._losses = LossModel(network, box, problem.loss_scenarios, bool(self._loss_cost.any()))
        self._weights = row_weights(network, worst)
        self._yielded, self._charge = self._yielding() if yielding and network.carries_on else (None, 0.0)
        self._unpriced = np.zeros((len(network.timeline), len(network.physics.root_buses)))
        self._balances: list[cp.Constraint] = []
        self._deliverable: list[cp.Constraint] = []
        if problem.supply_mw is not None:
            self._flow = network.flow_in(box)
            supplies = [problem.supply_mw]
            if problem.supply_mvar is not None and network.model != "dc":
                supplies.append(problem.supply_mvar)
            supplied = slice(problem.supply_mw.shape[0])
            self._supply_sensitivities = [
                self._flow.supply_sensitivities(part, supplied) for part in (1, 1j)[: len(supplies)]
            ]
            self._balances = [self._balance(number, supply) for number, supply in enumerate(supplies)]
            if self._plant is not None and problem.plant_mw is not None and box.plant_mw is not None:
                # What an inverter would cut must not count as supply.
                most_mw = self._flow.nominal.injections.most_output_mw()[supplied]
                if (held := np.isfinite(most_mw)).any():
                    self._deliverable = [
                        (problem.plant_mw[supplied][held] - most_mw[held]) / problem.power_unit_mw <= 0
                    ]

    def solve(self, solver: Solver, before: Step | None, stiffness: np.ndarray) -> Step:
        """The prices of the step `before` weigh the supply's curvature. `stiffness` holds each interval back."""
        problem = self.problem
        supply_price = self._unpriced if before is None else before.supply_price
        overshoot, parts = self._overshoot() if len(self.worst) else (None, [])
        rows = [] if overshoot is None else [overshoot <= 0, *(each for part in parts for each in part.constraints)]
        cost = problem.cost + self._loss_terms(self._supply_weight(supply_price)) + self._drag(stiffness)
        cost = cost + self._import_curvature(before) + self._charge
        for unseen, change in zip(before.unseen_costs if before else [], self._changes, strict=False):
            cost = cost + unseen @ cp.vec(change, order="C") if unseen.any() else cost
        optimum = solver.minimise(
            cost, [*problem.constraints, *self._balances, *self._deliverable, *rows], problem.cost_unit
        )
        duals = optimum.dual(rows[0]) * self._weights if rows else np.zeros(0)
        price = np.zeros(supply_price.shape, complex)
        for part, balance in zip((1, 1j), self._balances, strict=False):
            price[: balance.shape[0]] += part * optimum.dual(balance) / problem.power_unit_mw
        given = np.zeros(len(self.worst)) if self._yielded is None else self._yielded.value / self._weights
        unseen_costs = [duals @ part.left_out for part in parts]
        return Step(optimum, self.worst, duals, price, unseen_costs, self.worst.interval[given > ACCURACY])

    def least_overshoot(self, solver: Solver) -> np.ndarray:
        """For a problem with no solution: leave the variables as near the limits as they get, and say how near."""
        if not len(self.worst):
            raise InfeasibleError("the participants' own limits cannot all be met")
        left = cp.Variable(len(self.worst), nonneg=True)
        cost = cp.sum(left) + self._drag(np.full(len(self.network.timeline), 1e-6)) / self.problem.cost_unit
        overshoot, parts = self._overshoot()
        totals = [each for part in parts for each in part.constraints]
        solver.minimise(cost, [*self.problem.constraints, *self._balances, *totals, overshoot <= left])
        return left.value / self._weights

    def constraints(self) -> list[cp.Constraint]:
        """Return the balances and the limits, for a caller that solves by itself and without thinning."""
        return [*self._balances, *self._deliverable, *([self._overshoot()[0] <= 0] if len(self.worst) else [])]

    def curvature(self) -> cp.Expression:
        """Return the losses' cost and the supply's curvature at a typical price, for such a caller."""
        return self._loss_terms(self._supply_weight(self._unpriced)) + self._charge

    def _yielding(self) -> tuple[cp.Variable | None, cp.Expression | float]:
        """Return how far each row gives way, and the charge. Going past what the feeder does by itself costs more."""
        network = self.network
        worst = self.worst
        if not len(worst):
            return None, 0.0
        own = np.maximum(network.own_excess - network.allowance, 0)[worst.interval, worst.limit] * self._weights
        given = cp.Variable(len(worst), nonneg=True)
        return given, RELIEF_CHARGE * self.problem.cost_unit * cp.sum(given + WORSENING_WEIGHT * cp.pos(given - own))

    def marginal_costs(self, step: Step) -> tuple[MarginalCosts, MarginalCosts, MarginalCosts | None]:
        """Price the high end, the low end and the nodes, with the duals of the step that led to this box."""
        network = self.network
        loss = self._loss_cost[:, None] * self._losses.sensitivities.real
        if not self._balances:
            return *marginal_costs(network, step.worst, step.duals, np.zeros(network.shape), loss), None
        price = step.supply_price[:, network.physics.area]
        binding = step.duals > NEGLIGIBLE_DUAL * self.problem.cost_unit
        rows = step.worst[binding]
        congestion, voltage = limit_costs_at_nodes(network, self._flow, rows.interval, rows.limit, step.duals[binding])
        # Beyond the intervals with a supply, there is no price.
        active, *reactive = (
            np.pad(each.real, ((0, len(price) - len(each)), (0, 0))) for each in self._supply_sensitivities
        )
        reactive_limit = sum(price.imag * each for each in reactive) + 0 * congestion
        supply_loss = price.real * (1 + active)
        at_nodes = MarginalCosts(congestion + reactive_limit, voltage, -price.real, supply_loss)
        at_sites = at_nodes.at(network.physics.site_nodes)
        high, low = marginal_costs(network, step.worst, step.duals, at_sites.energy, loss + at_sites.loss)
        return replace(high, congestion=high.congestion + reactive_limit[:, network.physics.site_nodes]), low, at_nodes

    def _balance(self, reactive: int, supply: cp.Expression) -> cp.Constraint:
        physics = self.network.physics
        power = self._flow.supply_mva[: supply.shape[0]]
        change = self._along(self._supply_sensitivities[reactive][:, physics.site_nodes]) @ physics.in_area
        needed = change + (power.imag if reactive else power.real)
        return (needed - supply) / self.problem.power_unit_mw == 0

    def _supply_weight(self, price: np.ndarray) -> np.ndarray:
        """Weigh each interval's losses. That only shapes the steps, so it may be rough where the price is unknown."""
        weight = np.zeros(len(price))
        if self._balances:
            count = self._balances[0].shape[0]
            per_loss = abs(price.real) + self.network.physics.reactive_per_active * abs(price.imag)
            least = self.problem.cost_unit_per_mw * (LEAST_SUPPLY_WEIGHT if price.any() else 1)
            weight[:count] = np.maximum(per_loss, least).max(1)[:count]
        return weight

    def _along(self, sensitivities: np.ndarray) -> cp.Expression:
        """Return each site's effect at the high end, in as many of the first intervals as there are sensitivities."""
        rows = slice(len(sensitivities))
        change = cp.multiply(sensitivities.real, self._high[rows])
        if self._plant is not None:
            change += cp.multiply(sensitivities.imag * self.network.mvar_per_mw, self._plant[rows])
        return change if self._reactive is None else change + cp.multiply(sensitivities.imag, self._reactive[rows])

    def _loss_terms(self, supply_weight: np.ndarray) -> cp.Expression:
        losses = self._losses
        price = self._loss_cost
        cost = price @ (losses.loss_mw + cp.sum(self._along(losses.sensitivities), axis=1)) if price.any() else 0
        # At a negative price the true curvature is concave. Its mirror image leads to the same stationary point.
        weight = np.sqrt((abs(price) + supply_weight)[:, None] * losses.curvature / self.problem.cost_unit)
        curved = np.flatnonzero(weight.any(axis=1))
        changes = [change[curved] for change in (self._high, self._reactive) if change is not None and len(curved)]
        squares = sum(cp.sum_squares(cp.multiply(weight[curved], change @ losses.passes)) for change in changes)
        return cost + self.problem.cost_unit * squares

    def _import_curvature(self, before: Step | None) -> cp.Expression | float:
        """Losses load a limit like more import. Unseen, that makes the steps hop between sites that are alike."""
        low = self.problem.lowest_p_mw
        if before is None or low is None or low.is_constant():
            return 0.0
        worst = before.worst
        passes = self._losses.passes
        price = np.zeros(self.network.shape)
        per_loss = -worst.sensitivities.real - self.network.physics.reactive_per_active * worst.sensitivities.imag
        np.add.at(price, worst.interval, before.duals[:, None] * (1 - worst.site_share) * np.maximum(per_loss, 0))
        weight = price @ abs(passes) / abs(passes).sum(axis=0) * self._losses.curvature / self.problem.cost_unit
        return self.problem.cost_unit * cp.sum_squares(cp.multiply(np.sqrt(abs(weight)), self._changes[1] @ passes))

    def _drag(self, stiffness: np.ndarray) -> cp.Expression:
        changes = self._changes if stiffness.any() else []
        weight = np.sqrt(stiffness)[:, None] / self.problem.power_unit_mw
        return self.problem.cost_unit * sum(cp.sum_squares(cp.multiply(weight, change)) for change in changes)

    def _overshoot(self) -> tuple[cp.Expression, list[SparseRows]]:
        network = self.network
        worst = self.worst
        rows = self._rows(worst, self._thinning)
        overshoot = worst.overshoot(network) + sum(part.value for part in rows)
        rated = np.flatnonzero(network.limits.is_rating[worst.limit] & (network.model != "dc"))
        if self._reactive is None:
            rated = rated[network.physics.turning(worst.limit[rated])]
            # A branch with no site behind it hardly curves, and a cone so flat only troubles the solver.
            carried = abs(network.physics.distribution_factors(worst.limit[rated])).max(axis=1, initial=0)
            rated = rated[(carried > LEAST_CARRIED) | (network.limits.kind[worst.limit[rated]] == Kind.UNBALANCE)]
        if len(rated):
            # A rating is a circle in P and Q. Without its curvature, the steps would slide to and fro along it.
            passes = np.conj(network.physics.distribution_factors(worst.limit[rated]) * 1.0)
            turned = 1j * worst.power_direction[rated, None] * passes
            share = worst.site_share[rated]
            at_ends = {"per_high": turned.real * share, "per_low": turned.real * (1 - share)}
            sideways = replace(
                worst[rated], sensitivities=turned, per_output=turned.imag * network.mvar_per_mw, **at_ends
            )
            across = self._rows(sideways, 0)
            curvature = cp.square(sum(part.value for part in across)) / 2
            overshoot = overshoot + sparse.eye_array(len(worst), format="csc")[:, rated] @ curvature
        return cp.multiply(self._weights, overshoot) - (0 if self._yielded is None else self._yielded), rows

    def _rows(self, worst: Stress, thinning: np.ndarray | float) -> list[SparseRows]:
        """Return the effect of each of the changes on each row, at that row's place in the box."""
        slopes = (
            [worst.per_high + worst.per_low] if self.problem.lowest_p_mw is None else [worst.per_high, worst.per_low]
        )
        slopes += [] if self._reactive is None else [worst.sensitivities.imag]
        slopes += [] if self._plant is None else [worst.per_output]
        pairs = zip(slopes, self._changes, strict=True)
        return [sparse_rows(coefficients, worst.interval, change, thinning) for coefficients, change in pairs]
