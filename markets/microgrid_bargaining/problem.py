"""The dispatch of some microgrids, with soft open points and generators that start and stop."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from markets.directions import Directions
from markets.dispatch.fleet import Fleet
from markets.dispatch.problem import DispatchProblem, Model, Regime
from markets.microgrid_bargaining.fleet import LinkedFleet, LinkedPlan
from markets.microgrid_bargaining.terms import Microgrids
from netsim.models import Box, Problem

ROUNDING = 1e-6

# What the neighbours ask of the power sent to them, which is intervals by outer terminals, in MW.
Boundary = Callable[[cp.Expression], Model]


@dataclass(frozen=True, eq=False)
class Study(Regime):
    """Where it is `hedged` but not `limits_hedged`, it holds reserves yet keeps the limits at the forecast alone."""

    limits_hedged: bool = True


@dataclass(frozen=True, eq=False)
class Choices:
    """`running` and `charging` are as the devices take them. `loss_charge` is per MW lost in each interval."""

    running: np.ndarray | cp.Variable
    charging: np.ndarray | cp.Variable | None
    loss_charge: np.ndarray
    most_line_charge: np.ndarray | float = np.inf
    directions: Directions = None


class MicrogridProblem(DispatchProblem):
    """`held` are the reserves, whether or not the network's limits take account of them."""

    terms: Microgrids
    regime: Study
    plan: LinkedPlan

    def __init__(self, terms: Microgrids, regime: Study, choices: Choices, boundary: Boundary) -> None:
        self.choices, self._boundary = choices, boundary
        super().__init__(terms, regime, directions=choices.directions)
        in_lines_mw = self.supply.p_mw - self.lossless_supply_mw(self.plan.p_mw)
        self._steering = cp.sum(choices.loss_charge @ self.plan.terminal.loss_mw)
        self._steering += cp.sum(np.minimum(choices.loss_charge, choices.most_line_charge) @ in_lines_mw)
        if len(outer := terms.fleet.outer):
            cost, constraints = boundary(self.plan.terminal.sent_mw[:, outer])
            self._steering += cost
            self.own_constraints += constraints
        self.held = self.reserves
        if self.held and not regime.limits_hedged:
            self.own_constraints += self.held.constraints
            self.reserves, self.network = None, terms.network.at_points(terms.network.timeline)

    def tightening(self) -> list[cp.Constraint]:
        """Rows that every commitment meets anyway. They stop a sliver of a unit from holding a whole reserve, which
        brings the relaxed problem much nearer to the true one."""
        held, running = self.held, self.choices.running
        if held is None or not isinstance(running, cp.Variable):
            return []
        terms, fleet, exposure = self.terms, self.terms.fleet, held.exposure
        sites, needs = fleet.generator_sites, exposure.reserve_need_mw()
        range_mw, in_area = (fleet.generators.p_max_mw - fleet.generators.p_min_mw)[sites], exposure.in_area[sites]
        # A stand-in for a missing generator shares its site with other devices.
        real = np.flatnonzero(fleet.batteries.power_mw[sites] == 0)
        rows = [
            (reserve[:, sites] - cp.multiply(need @ in_area.T, running))[:, real] / terms.power_unit_mw <= 0
            for reserve, need in zip((held.up_mw, held.down_mw), needs, strict=True)
            if len(real)
        ]
        left_mw = sum(needs) - 2 * (fleet.batteries.power_mw @ exposure.in_area + terms.grid_reserve_mw)
        widest_mw = (range_mw[:, None] * in_area).max(axis=0)
        fewest = np.ceil(np.divide(left_mw, widest_mw, out=np.zeros(left_mw.shape), where=widest_mw > 0) - ROUNDING)
        # More than there are is a shortage of reserve, which is better explained without this row.
        return [*rows, running @ in_area >= np.clip(fewest, 0, in_area.sum(axis=0))]

    def plan_fleet(self, fleet: Fleet, charging: np.ndarray | cp.Variable | None) -> LinkedPlan:
        assert isinstance(fleet, LinkedFleet)
        terms, choices = self.terms, self.choices
        return LinkedPlan(fleet, terms.step_hours, terms.power_unit_mw, choices.charging, choices.running)

    def under(self, regime: Regime) -> "MicrogridProblem":
        assert isinstance(regime, Study)
        return MicrogridProblem(self.terms, regime, self.choices, self._boundary)

    def formulate(self, extra_demand_mw: float = 0.0, start: Box | None = None) -> Problem:
        problem, q_mvar = super().formulate(extra_demand_mw, start), self.plan.q_mvar
        q_mvar = self.reserves.repeated(q_mvar) if self.reserves else q_mvar
        return replace(problem, cost=problem.cost + self._steering, q_mvar=q_mvar)
