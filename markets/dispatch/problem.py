"""One optimal power flow, with the directions of batteries and grid connections either free or given.

It minimises the cost of the devices and of what the grid connections supply, within the network's model. The price at
a node is the cost of one more MW of demand there. Under forecast errors, it also holds reserves and keeps the limits at
every corner of the errors.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import cvxpy as cp
import numpy as np

from markets.connected import ROUNDING
from markets.devices import Batteries, Generators
from markets.devices.device import Mode
from markets.directions import Directions
from markets.dispatch.terms import Terms
from markets.market import Method
from markets.participant import RELUCTANCE
from markets.reserves import ReservePlan
from netsim.errors import ConvergenceError
from netsim.models import Box, MarginalCosts, Problem, minimise_on
from netsim.models.claims import claims
from netsim.models.linearised_step import LinearisedProblem
from netsim.models.stress import Stress

# As a share of all sites' power.
SUPPLY_ACCURACY = 1e-5
MOST_RESTARTS = 8
# As a share of a battery's power: above the solver's rounding, below anything that matters.
BOTH_WAYS = 1e-4

Model = tuple[cp.Expression, list[cp.Constraint]]


@dataclass(frozen=True, eq=False)
class Regime:
    """What a dispatch respects: the network, forecast errors, and envelopes."""

    name: str
    on_network: bool = True
    hedged: bool = False
    limits: Box | None = None


@dataclass(frozen=True, eq=False)
class DispatchOptimum:
    """`demand_costs` are those of one more MW of demand in each interval at each node. `box` can start a solve."""

    demand_costs: MarginalCosts
    box: Box | None = None
    claimed: Mapping[str, float] = field(default_factory=dict)
    cone_gap_mw: float | None = None


class DispatchProblem:
    """`charging` and `running` are the modes of batteries and generators.

    `selling` holds the directions of the grid connections, if they are given and any interval is inverted.
    """

    def __init__(
        self, terms: Terms, regime: Regime, charging: Mode = None, directions: Directions = None, running: Mode = None
    ) -> None:
        self.terms = terms
        self.regime = regime
        self.charging = charging
        self.selling = directions if isinstance(directions, np.ndarray) else None
        network = terms.network
        sites = terms.participants
        if not regime.on_network or network.model == "dc" or regime.limits is not None:
            sites = sites.with_devices(*(device.without_reactive_control() for device in sites.devices))
        elif any(circle_mva := network.free_inverter_mva):
            sites = sites.with_devices(replace(sites.renewables, circle_mva=circle_mva[sites.renewables.site]))
        self.plan = sites.plan(charging=charging, running=running)
        self.supply = terms.grid.plan(terms.step_hours, terms.power_unit_mw, directions)
        self.cost = cp.sum(self.plan.cost) + cp.sum(self.supply.cost)
        self.own_constraints = [*self.plan.constraints, *self.supply.constraints]
        self.reserves = None
        self.network = network.at_points(network.timeline)
        if regime.hedged and network.uncertainty is not None:
            grid_room = partial(terms.grid.room_for_reserve, self.supply.p_mw, terms.power_unit_mw)
            self.reserves = ReservePlan(terms.exposure(), self.plan, terms.grid_reserve_mw, grid_room)
            self.network = self.reserves.network_at_corners(network)

    def under(self, regime: Regime) -> "DispatchProblem":
        return DispatchProblem(self.terms, regime, directions=self.selling)

    def solve(self, method: Method, start: Box | None = None, extra_demand_mw: float = 0.0) -> DispatchOptimum:
        """Leave the optimum in the plans. `extra_demand_mw` is added at each site and each grid connection."""
        problem = self.formulate(extra_demand_mw, start)
        problem = replace(problem, constraints=[*problem.constraints, *self.within_envelopes()])
        return self.minimise(problem, method)

    def formulate(self, extra_demand_mw: float = 0.0, start: Box | None = None) -> Problem:
        """Pose the problem with all its constraints but the envelopes."""
        terms = self.terms
        plan = self.plan
        cost = plan.objective(terms.cost_unit_per_mw) + cp.sum(self.supply.cost)
        if generators := plan.of(Generators):
            # Where a generator costs the same as the grid, it stays idle.
            effort_mw = generators.p_mw if generators.q_mvar is None else generators.p_mw + cp.abs(generators.q_mvar)
            cost += RELUCTANCE * terms.cost_unit_per_mw * cp.sum(effort_mw)
        problem = Problem(
            cost=cost,
            constraints=[*self.own_constraints, *(self.reserves.constraints if self.reserves else [])],
            power_unit_mw=terms.power_unit_mw,
            cost_unit_per_mw=terms.cost_unit_per_mw,
            p_mw=plan.p_mw - extra_demand_mw,
            q_mvar=plan.q_mvar,
            supply_mw=self.supply.p_mw - extra_demand_mw,
            supply_mvar=self.supply.q_mvar,
            start=start,
            plant_mw=plan.plant_mw,
        )
        return self.reserves.problem_at_corners(problem) if self.reserves else problem

    def linearised(self, box: Box | None, stress: Stress | None) -> Model:
        """Return one fixed model for a search or a negotiation: linear at `box`, with losses to second order."""
        problem = self.formulate()
        constraints = [*problem.constraints, *self.within_envelopes(), *self.tightening()]
        if box is None or stress is None:
            return problem.cost, [*constraints, self.lossless_balance(problem.p_mw, problem.supply_mw)]
        linear = LinearisedProblem(self.network, problem, box, stress, yielding=True)
        return problem.cost + linear.curvature(), [*constraints, *linear.constraints()]

    def tightening(self) -> list[cp.Constraint]:
        """Return the constraints that only help a search."""
        return []

    def burning(self) -> np.ndarray:
        """Mark the intervals of the solved problem in which a battery wastes energy by going both ways at once."""
        lossy = self.terms.participants.in_use(Batteries).efficiency < 1
        return np.asarray(((self.plan.both_ways() > BOTH_WAYS) & lossy).any(axis=1))

    def within_envelopes(self, breach: cp.Expression | float = ROUNDING) -> list[cp.Constraint]:
        """Keep the envelopes, under forecast errors too, but for `breach`, which is a share of a typical site."""
        if (limits := self.regime.limits) is None:
            return []
        p_mw = self.plan.p_mw
        intervals = self.terms.network.intervals
        if reserves := self.reserves:
            p_mw = reserves.at_corners(p_mw)
            intervals = reserves.corners.interval
            breach = breach if isinstance(breach, float) else reserves.repeated(breach)
        unit = self.terms.power_unit_mw
        # Errors can take a site past its size. A limit far beyond even that would only spoil the scaling.
        high_mw = np.minimum(limits.high_mw[intervals], 2 * self.terms.participants.export_size_mw + unit)
        low_mw = np.maximum(limits.low_mw[intervals], -10 * self.terms.participants.import_size_mw - unit)
        return [(p_mw - high_mw) / unit <= breach, (low_mw - p_mw) / unit <= breach]

    def minimise(self, problem: Problem, method: Method) -> DispatchOptimum:
        if not self.regime.on_network:
            return self._without_network(problem, method)
        forecast = self.terms.network
        network = self.network
        for _ in range(MOST_RESTARTS):
            optimum = minimise_on(network, problem, method.solver, method.progress)
            assert optimum.at_nodes is not None and problem.supply_mw is not None
            costs = MarginalCosts(*(-self._by_interval(part) for part in vars(optimum.at_nodes).values()))
            if network.model == "socp":
                return DispatchOptimum(costs, optimum.box, optimum.claimed, optimum.figures["cone_gap_mw"])
            flow = forecast.flow_in(optimum.box)
            # Where energy is free, the cost settles before the losses have.
            mismatch_mw = abs(flow.supply_mva.real - problem.supply_mw.value).max(axis=1)
            if mismatch_mw.max() <= SUPPLY_ACCURACY * problem.power_unit_mw * len(network.sites):
                return DispatchOptimum(costs, optimum.box, claims(forecast, flow.excess))
            problem = replace(problem, start=optimum.box)
        raise ConvergenceError(
            f"{network.timeline.label(int(mismatch_mw.argmax()))}: the dispatch and its power flow still differ by "
            f"{mismatch_mw.max():.3g} MW at the grid connection"
        )

    def lossless_balance(self, p_mw: cp.Expression, supply_mw: cp.Expression | None) -> cp.Constraint:
        return (self.terms.lossless_supply_mw(p_mw) - supply_mw) / self.terms.power_unit_mw == 0

    def _without_network(self, problem: Problem, method: Method) -> DispatchOptimum:
        balance = self.lossless_balance(problem.p_mw, problem.supply_mw)
        optimum = method.solver.minimise(problem.cost, [*problem.constraints, balance], problem.cost_unit)
        energy = optimum.dual(balance)[:, self.network.physics.area] / problem.power_unit_mw
        return DispatchOptimum(MarginalCosts(0 * energy, 0 * energy, energy, 0 * energy))

    def _by_interval(self, values: np.ndarray) -> np.ndarray:
        """Demand that is certain is there at every corner of its interval."""
        if self.reserves is None:
            return values
        total = np.zeros((len(self.terms.network.timeline), values.shape[1]))
        np.add.at(total, self.reserves.corners.interval, values)
        return total
