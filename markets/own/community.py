"""What a user's mechanism gets and returns, and the problem that it may complete.

A function knows demand, renewable plants, batteries and the loads of `loads.py` by name. Any further device runs at its
steady power, which the function sees as part of the demand, unless it returns the schedule of a plan that it solved.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from markets.devices import Batteries, FlexibleLoads, HeatPumps, Renewables, Vehicles
from markets.envelope_trading.trading import Terms
from markets.market import Method
from markets.own import loads
from markets.own.checks import OutcomeError, other_demand_mw, values_of
from markets.participant import SetPoints
from netsim.envelopes import Envelopes
from netsim.models import Box, NetworkOptimum, Problem, minimise_on

# As a share of a battery's power: above the solver's rounding, below anything that matters.
BOTH_WAYS = 1e-4
HEAT_PUMP_FIELDS = (
    "power_mw", "cop", "heat_loss_mw_per_k", "heat_capacity_mwh_per_k", "comfort_min_c", "comfort_max_c", "outdoor_c",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Clearing:
    """What a mechanism decided. All but `trades` are times by participants: DataFrames, arrays or solved expressions.

    `schedule_mw` is each one's net injection, and `battery_mw` its battery's part of that, positive when it discharges.
    `ev_mw`, `heat_pump_mw` and `elastic_mw` are what its vehicles, heat pumps and flexible load draw as part of it.
    `trades` has the columns time, seller, buyer, p_mw and price_per_mwh. What a participant does not trade is billed
    at `prices_per_mwh`, which may be one Series by time, or else at the tariff. `figures` are numbers for summary.json.
    """

    schedule_mw: Any
    trades: Any = None
    battery_mw: Any = None
    prices_per_mwh: Any = None
    figures: Mapping[str, float] = field(default_factory=dict)
    ev_mw: Any = None
    heat_pump_mw: Any = None
    elastic_mw: Any = None


@dataclass(frozen=True, eq=False)
class Community:
    """The participants of a case. A mechanism gets its own copy of every table.

    `participants` has a row for each, by name. `demand_mw` and `renewable_mw`, the output that is available, are times
    by participants. `tariff` has buy_per_mwh and sell_per_mwh for each time. `terms` are the case's [terms].
    """

    participants: pd.DataFrame
    demand_mw: pd.DataFrame
    renewable_mw: pd.DataFrame
    tariff: pd.DataFrame
    step_hours: float
    terms: dict[str, Any]
    _solver: "PlanSolver" = field(repr=False)

    @cached_property
    def ev_sessions(self) -> pd.DataFrame:
        """A row for each stay of a vehicle, cut to these times, with the `energy_mwh` that is due within them."""
        return loads.stays_table(self._solver.terms.participants, self.demand_mw)

    @cached_property
    def heat_pumps(self) -> pd.DataFrame:
        """A row for each time and heat pump. `start_c` is the temperature before the first of the times."""
        fields = {name: name for name in HEAT_PUMP_FIELDS} | {"start_c": "start"}
        return loads.units_table(self._solver.terms.participants, "heat_pump_mw", self.demand_mw, fields)

    @cached_property
    def flexible_loads(self) -> pd.DataFrame:
        """A row for each time and flexible load. `elastic_energy_mwh` is its total over the times, if it has one."""
        fields = {f"elastic_{name}": name for name in ("min_mw", "max_mw", "energy_mwh", "ramp_mw_per_hour")}
        fields |= {name: name for name in ("disutility_quadratic", "disutility_linear")}
        return loads.units_table(self._solver.terms.participants, "elastic_mw", self.demand_mw, fields)

    def operate(
        self,
        envelopes: Envelopes | None = None,
        battery_mw: Any = None,
        *,
        ev_mw: Any = None,
        heat_pump_mw: Any = None,
        elastic_mw: Any = None,
    ) -> Clearing:
        """Run each site by itself, and curtail what its export limit has no room for.

        Each device follows its table as far as its own limits, its needs and the envelope allow. By default a vehicle
        charges on arrival, a heat pump holds its temperature, and a battery serves its owner.
        """
        like = self.demand_mw
        terms = self._solver.terms
        sites = terms.participants
        import_mw = export_mw = np.full(like.shape, np.inf)
        if envelopes is not None:
            import_mw = values_of(envelopes.import_limit_mw, like, "import_limit_mw")
            export_mw = values_of(envelopes.export_limit_mw, like, "export_limit_mw")
        wanted_mw = loads.tables_of({"ev_mw": ev_mw, "heat_pump_mw": heat_pump_mw, "elastic_mw": elastic_mw}, like)
        others = loads.run_loads(terms, self._solver.method.solver, Box.of_limits(import_mw, export_mw), wanted_mw)
        demand_mw = other_demand_mw(others)
        net_mw = sites.available_mw - demand_mw
        bounds_mw = (-import_mw - net_mw, export_mw + demand_mw)
        if battery_mw is None:
            output_mw = sites.batteries.serve(-net_mw, *bounds_mw, self.step_hours)
        else:
            output_mw = sites.batteries.steer(values_of(battery_mw, like, "battery_mw"), *bounds_mw, self.step_hours)
        schedule_mw = np.clip(export_mw, output_mw - demand_mw, output_mw + net_mw)
        chosen = {sites.batteries: output_mw, sites.renewables: schedule_mw + demand_mw - output_mw}
        by_device = [chosen.get(*pair) for pair in zip(sites.devices, others.by_device, strict=True)]
        self._solver.set_points = replace(others, by_device=by_device)
        tables = {"schedule_mw": schedule_mw, "battery_mw": output_mw, **loads.drawn_mw(others)}
        return Clearing(**{name: pd.DataFrame(values.copy(), *like.axes) for name, values in tables.items()})

    def plan(self) -> "Plan":
        """The devices as cvxpy expressions, to state a problem in and solve it within the network's limits."""
        return Plan(self._solver)


@dataclass(eq=False)
class PlanSolver:
    """Solves a mechanism's problems, within the network's limits or not, and keeps the last solution."""

    terms: Terms
    method: Method
    on_network: bool
    optimum: NetworkOptimum | None = None
    set_points: SetPoints | None = None

    def solve(self, problem: Problem) -> np.ndarray:
        """Return what one more MWh drawn at each site in each interval adds to the cost."""
        network = self.terms.network
        if self.on_network:
            self.optimum = minimise_on(network, problem, self.method.solver, self.method.progress)
            assert self.optimum.at_nodes is not None
            return -self.optimum.at_nodes.total[:, network.physics.site_nodes] / self.terms.step_hours
        balance = (self.terms.lossless_supply_mw(problem.p_mw) - problem.supply_mw) / problem.power_unit_mw == 0
        optimum = self.method.solver.minimise(problem.cost, [*problem.constraints, balance], problem.cost_unit)
        return optimum.dual(balance)[:, network.physics.site_area] / (problem.power_unit_mw * self.terms.step_hours)


class Plan:
    """Expressions of times by participants, but for the supply.

    `supply_mw` is what the wider grid gives, times by grid connections, with the feeder's own load and its losses.
    `supply_cost` is that at the tariff. `constraints` are the devices' own limits.
    """

    def __init__(self, solver: PlanSolver) -> None:
        self._solver = solver
        terms = solver.terms
        self._devices = terms.participants.plan()
        self.schedule_mw = self._devices.p_mw
        self.constraints = self._devices.constraints
        self.curtailed_mw = terms.participants.available_mw - self._devices.total("p_mw", Renewables)
        self.battery_mw = self._devices.total("p_mw", Batteries)
        self.charge_mw = self._devices.total("charge_mw", Batteries)
        self.discharge_mw = self._devices.total("discharge_mw", Batteries)
        self.stored_mwh = self._devices.total("stored_mwh", Batteries)
        self.ev_mw = -self._devices.total("p_mw", Vehicles)
        self.heat_pump_mw = -self._devices.total("p_mw", HeatPumps)
        self.elastic_mw = -self._devices.total("p_mw", FlexibleLoads)
        self.indoor_c = loads.indoor_c(self._devices)
        supply = cp.Variable((len(terms.network.timeline), len(terms.network.physics.root_buses)))
        self.supply_mw = terms.power_unit_mw * supply
        buy = terms.tariff.buy_per_mwh[:, None] / terms.tariff.typical_per_mwh
        sell = terms.tariff.sell_per_mwh[:, None] / terms.tariff.typical_per_mwh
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
        terms = self._solver.terms
        cost = cp.Constant(0) + cost
        rows = [*self.constraints, *constraints]
        if not (cost.is_scalar() and cp.Problem(cp.Minimize(cost), rows).is_dcp()):
            raise OutcomeError("its cost must be one number, and its problem convex by cvxpy's rules")
        prices = self._solve(cost, rows)
        if (self._devices.both_ways() > BOTH_WAYS).any():
            # It pays to waste energy by going both ways at once, which no battery can.
            battery = self._devices.of(Batteries)
            charging = np.where(battery.gain_mwh.value > 0, 1.0, 0.0)
            unused_mw = cp.multiply(1 - charging, battery.charge_mw) + cp.multiply(charging, battery.discharge_mw)
            prices = self._solve(cost, [*rows, unused_mw / terms.power_unit_mw == 0])
        self._solver.set_points = self._devices.set_points()
        return pd.DataFrame(prices, terms.network.timeline.times, pd.Index(terms.site_names, name="participant"))

    def _solve(self, cost: cp.Expression, constraints: list[cp.Constraint]) -> np.ndarray:
        terms = self._solver.terms
        problem = Problem(
            cost=cost + self._devices.objective(terms.cost_unit_per_mw),
            constraints=constraints,
            power_unit_mw=terms.power_unit_mw,
            cost_unit_per_mw=terms.cost_unit_per_mw,
            p_mw=self.schedule_mw,
            supply_mw=self.supply_mw,
            plant_mw=self._devices.plant_mw,
        )
        return self._solver.solve(problem)
