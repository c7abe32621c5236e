"""One optimal power flow, with the directions of batteries and grid connections either free or given."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import cvxpy as cp
import numpy as np

from markets.directions import Directions
from markets.dispatch.fleet import Fleet, FleetPlan
from markets.dispatch.terms import Terms
from markets.market import Method
from markets.reserves import ReservePlan
from netsim.errors import ConvergenceError
from netsim.models import Box, MarginalCosts, Problem, minimise_on
from netsim.models.claims import claims
from netsim.models.stress import Stress
from netsim.models.tangent_step import TangentProblem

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
class Optimum:
    """`demand_costs` are intervals by nodes: the cost of one more MW of demand. `box` can start another solve."""

    demand_costs: MarginalCosts
    box: Box | None = None
    claimed: Mapping[str, float] = field(default_factory=dict)
    cone_gap_mw: float | None = None


class DispatchProblem:
    """`selling` holds the directions of the grid connections, if they are given and any interval is inverted."""

    def __init__(
        self,
        terms: Terms,
        regime: Regime,
        charging: np.ndarray | cp.Variable | None = None,
        directions: Directions = None,
    ) -> None:
        self.charging, self.selling = charging, directions if isinstance(directions, np.ndarray) else None
        self.terms, self.regime, network = terms, regime, terms.network
        controls_reactive = regime.on_network and network.model != "dc" and regime.limits is None
        fleet = terms.fleet if controls_reactive else terms.fleet.without_reactive_control()
        self.plan = plan = self.plan_fleet(fleet, charging)
        self.supply = terms.grid.plan(terms.step_hours, terms.power_unit_mw, directions)
        self.cost = plan.cost + cp.sum(self.supply.cost)
        self.own_constraints = [*plan.constraints, *self.supply.constraints]
        self.reserves, self.network = None, network.at_points(network.timeline)
        if regime.hedged and network.uncertainty is not None:
            exposure = fleet.exposure(network, network.uncertainty)
            grid_room = partial(terms.grid.room_for_reserve, self.supply.p_mw, terms.power_unit_mw)
            self.reserves = ReservePlan(exposure, plan.headroom(), terms.grid_reserve_mw, grid_room)
            self.network = self.reserves.network_at_corners(network)

    def plan_fleet(self, fleet: Fleet, charging: np.ndarray | cp.Variable | None) -> FleetPlan:
        return FleetPlan(fleet, self.terms.step_hours, charging)

    def under(self, regime: Regime) -> "DispatchProblem":
        return DispatchProblem(self.terms, regime, directions=self.selling)

    def solve(self, method: Method, start: Box | None = None, extra_demand_mw: float = 0.0) -> Optimum:
        """Leave the optimum in the plans. `extra_demand_mw` is added at each site and each grid connection."""
        problem = self.formulate(extra_demand_mw, start)
        problem = replace(problem, constraints=[*problem.constraints, *self.within_envelopes()])
        return self.minimise(problem, method)

    def formulate(self, extra_demand_mw: float = 0.0, start: Box | None = None) -> Problem:
        """All but the envelopes."""
        terms, plan, units = self.terms, self.plan, self.plan.fleet.generators
        problem = Problem(
            cost=self.cost + plan.tie_break(terms.cost_unit_per_mw),
            constraints=[*self.own_constraints, *(self.reserves.constraints if self.reserves else [])],
            power_unit_mw=terms.power_unit_mw,
            cost_unit_per_mw=terms.cost_unit_per_mw,
            p_mw=plan.p_mw - extra_demand_mw,
            q_mvar=plan.q_mvar if units.q_min_mvar.any() or units.q_max_mvar.any() else None,
            supply_mw=self.supply.p_mw - extra_demand_mw,
            supply_mvar=self.supply.q_mvar,
            start=start,
        )
        return self.reserves.problem_at_corners(problem) if self.reserves else problem

    def on_tangents(self, box: Box | None, stress: Stress | None) -> Model:
        """One fixed model, for a search or a run of rounds, with the lines' losses to second order."""
        problem = self.formulate()
        constraints = [*problem.constraints, *self.within_envelopes(), *self.tightening()]
        if box is None or stress is None:
            return problem.cost, [*constraints, self.lossless_balance(problem.p_mw, problem.supply_mw)]
        tangents = TangentProblem(self.network, problem, box, stress, yielding=True)
        return problem.cost + tangents.curvature(), [*constraints, *tangents.constraints()]

    def tightening(self) -> list[cp.Constraint]:
        """Rows that only help a search."""
        return []

    def burning(self) -> np.ndarray:
        """For each interval of the solved problem: whether a battery wastes energy by going both ways at once."""
        fleet, battery = self.terms.fleet, self.plan.battery
        units = fleet.batteries[fleet.battery_sites]
        both_ways_mw = np.minimum(battery.charge_mw.value, battery.discharge_mw.value)
        return np.asarray(((both_ways_mw > BOTH_WAYS * units.power_mw) & (units.efficiency < 1)).any(axis=1))

    def within_envelopes(self, breach: cp.Expression | float = 1e-7) -> list[cp.Constraint]:
        """Under forecast errors too. `breach` is by intervals and sites, as a share of a typical site."""
        if (limits := self.regime.limits) is None:
            return []
        fleet, p_mw, low, high = self.terms.fleet, self.plan.p_mw, limits.low_mw, limits.high_mw
        if reserves := self.reserves:
            p_mw, high, low = reserves.at_corners(p_mw), high[reserves.corners.interval], low[reserves.corners.interval]
            breach = breach if isinstance(breach, float) else reserves.repeated(breach)
        return self.terms.hold_within(p_mw, low, high, 10 * fleet.import_size_mw, 2 * fleet.export_size_mw, breach)

    def minimise(self, problem: Problem, method: Method) -> Optimum:
        if not self.regime.on_network:
            return self._without_network(problem, method)
        forecast, network = self.terms.network, self.network
        for _ in range(MOST_RESTARTS):
            optimum = minimise_on(network, problem, method.solver, method.progress)
            assert optimum.at_nodes is not None
            costs = MarginalCosts(*(-self._by_interval(part) for part in vars(optimum.at_nodes).values()))
            if network.model == "socp":
                return Optimum(costs, optimum.box, optimum.claimed, optimum.figures["cone_gap_mw"])
            flow = forecast.flow_in(optimum.box)
            # Where energy is free, the cost settles before the losses have.
            mismatch_mw = abs(flow.supply_mva.real - _value(problem.supply_mw)).max(axis=1)
            if mismatch_mw.max() <= SUPPLY_ACCURACY * problem.power_unit_mw * len(network.sites):
                return Optimum(costs, optimum.box, claims(forecast, flow.excess))
            problem = replace(problem, start=optimum.box)
        raise ConvergenceError(
            f"{network.timeline.label(int(mismatch_mw.argmax()))}: the dispatch and its power flow still differ by "
            f"{mismatch_mw.max():.3g} MW at the grid connection"
        )

    def lossless_supply_mw(self, p_mw: cp.Expression) -> cp.Expression:
        """Intervals by grid connections."""
        network = self.terms.network
        own_mw = network.idle_flow("dc").supply_mva.real
        return own_mw - p_mw @ network.physics.in_area

    def lossless_balance(self, p_mw: cp.Expression, supply_mw: cp.Expression | None) -> cp.Constraint:
        return (self.lossless_supply_mw(p_mw) - supply_mw) / self.terms.power_unit_mw == 0

    def _without_network(self, problem: Problem, method: Method) -> Optimum:
        balance = self.lossless_balance(problem.p_mw, problem.supply_mw)
        optimum = method.solver.minimise(problem.cost, [*problem.constraints, balance], problem.cost_unit)
        energy = optimum.dual(balance)[:, self.network.physics.area] / problem.power_unit_mw
        return Optimum(MarginalCosts(0 * energy, 0 * energy, energy, 0 * energy))

    def _by_interval(self, values: np.ndarray) -> np.ndarray:
        """Demand that is certain is there at every corner of its interval."""
        if self.reserves is None:
            return values
        total = np.zeros((len(self.terms.network.timeline), values.shape[1]))
        np.add.at(total, self.reserves.corners.interval, values)
        return total


def _value(expression: cp.Expression | None) -> np.ndarray:
    assert expression is not None
    return np.asarray(expression.value)
