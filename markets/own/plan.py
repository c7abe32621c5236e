"""A community's devices as a cvxpy problem that a user completes."""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd

from markets.envelope_trading.terms import Terms
from markets.market import Method
from markets.own.tables import OutcomeError
from netsim.models import NetworkOptimum, Problem, minimise_on

# As a share of a battery's power: above the solver's rounding, below anything that matters.
BOTH_WAYS = 1e-4


@dataclass(eq=False)
class Operator:
    """Solves a mechanism's problems, within the network's limits or not, and keeps the last optimum on the network."""

    terms: Terms
    method: Method
    on_network: bool
    optimum: NetworkOptimum | None = None

    def prices_per_mwh(self, problem: Problem) -> np.ndarray:
        """Solve. Intervals by sites: what one more MWh drawn there adds to the cost."""
        network, solver = self.terms.network, self.method.solver
        if self.on_network:
            self.optimum = minimise_on(network, problem, solver, self.method.progress)
            assert self.optimum.at_nodes is not None
            return -self.optimum.at_nodes.total[:, network.physics.site_nodes] / self.terms.step_hours
        lossless_mw = network.idle_flow("dc").supply_mva.real - problem.p_mw @ network.physics.in_area
        balance = (lossless_mw - problem.supply_mw) / problem.power_unit_mw == 0
        optimum = solver.minimise(problem.cost, [*problem.constraints, balance], problem.cost_unit)
        return optimum.dual(balance)[:, network.physics.site_area] / (problem.power_unit_mw * self.terms.step_hours)


class Plan:
    """Expressions of times by participants, but for the supply.

    `supply_mw` is what the wider grid gives, times by grid connections, with the feeder's own load and its losses.
    `supply_cost` is that at the tariff. `constraints` are the devices' own limits.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator, terms = operator, operator.terms
        self._devices = devices = terms.prosumers.plan(terms.step_hours)
        self.schedule_mw, self.constraints = devices.injection_mw, devices.constraints
        self.curtailed_mw = terms.prosumers.renewables.available_mw - devices.renewable.output_mw
        self.charge_mw, self.discharge_mw = devices.battery.charge_mw, devices.battery.discharge_mw
        self.battery_mw, self.stored_mwh = devices.battery.output_mw, devices.battery.stored_mwh
        supply = cp.Variable((len(terms.network.timeline), len(terms.network.physics.root_buses)))
        self.supply_mw = terms.power_unit_mw * supply
        buy, sell = (price[:, None] / terms.tariff.typical_per_mwh for price in vars(terms.tariff).values())
        dearer = cp.maximum(cp.multiply(buy, supply), cp.multiply(sell, supply))
        self.supply_cost = terms.power_unit_mw * terms.cost_unit_per_mw * cp.sum(dearer)

    def minimise(self, cost: cp.Expression, constraints: Sequence[cp.Constraint] = ()) -> pd.DataFrame:
        """Solve within the limits of the devices and of the network, and leave the optimum in the expressions.

        Returns the nodal prices, times by participants: what one more MWh drawn there would add to `cost`.
        """
        if isinstance(cost, cp.Minimize | cp.Maximize) or isinstance(constraints, cp.Constraint):
            raise OutcomeError(
                "minimise takes the cost itself and a list of constraints, as in minimise(cost, [x <= 1])"
            )
        terms, cost = self._operator.terms, cp.Constant(0) + cost
        rows = [*self.constraints, *constraints]
        if not (cost.is_scalar() and cp.Problem(cp.Minimize(cost), rows).is_dcp()):
            raise OutcomeError("its cost must be one number, and its problem convex by cvxpy's rules")
        prices = self._solve(cost, rows)
        power_mw = terms.prosumers.batteries.power_mw
        if (np.minimum(self.charge_mw.value, self.discharge_mw.value) > BOTH_WAYS * power_mw).any():
            # It pays to waste energy by going both ways at once, which no battery can.
            charging = self._devices.battery.charging() * 1.0
            unused_mw = cp.multiply(1 - charging, self.charge_mw) + cp.multiply(charging, self.discharge_mw)
            prices = self._solve(cost, [*rows, unused_mw / terms.power_unit_mw == 0])
        return pd.DataFrame(prices, terms.network.timeline.times, pd.Index(terms.site_names, name="participant"))

    def _solve(self, cost: cp.Expression, constraints: list[cp.Constraint]) -> np.ndarray:
        terms = self._operator.terms
        problem = Problem(
            cost=cost + self._devices.tie_break(terms.cost_unit_per_mw),
            constraints=constraints,
            power_unit_mw=terms.power_unit_mw,
            cost_unit_per_mw=terms.cost_unit_per_mw,
            p_mw=self.schedule_mw,
            supply_mw=self.supply_mw,
        )
        return self._operator.prices_per_mwh(problem)
