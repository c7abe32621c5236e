"""The cheapest operation of one plant alone, or of any coalition, from one problem that sees all its members.

It is a mixed-integer problem: batteries, turbines and vehicles all have binaries. It has a variable for each trade that
saves more than its fee, and a trade's shadow price lies midway between what energy is worth to its two sides.
"""

from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

from markets.admm import Record
from markets.connected import limits_at
from markets.devices import Batteries, Device, Generators, Renewables
from markets.devices.ev import Sessions
from markets.fees import TradePlan
from markets.settlement import Alliance
from markets.trades import Trades
from markets.vpp_bargaining.terms import Terms, match
from netsim.errors import InfeasibleError
from netsim.models import Box
from netsim.solvers import Optimum, Solver

# What a bill calls the cost of each kind of device. That of any other kind is its `device_cost`.
COST_ITEMS: dict[type[Device], str] = {
    Generators: "turbine_cost",
    Batteries: "battery_cost",
    Renewables: "curtailment_cost",
}
# The table of devices opens with these, and those of the other devices follow.
FIRST_COLUMNS = ("demand_mw", "shift_mw", "ev_mw", "renewable_mw", "curtailed_mw", "generator_mw")


@dataclass(frozen=True, eq=False)
class Operation:
    """One plant's schedule. `devices` hold a value per interval, and `turbines` are intervals by the plant's units."""

    injection_mw: np.ndarray
    costs: dict[str, float]
    devices: dict[str, np.ndarray]
    turbines: dict[str, np.ndarray]
    charging_start_hour: np.ndarray
    set_points: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Clearing:
    """There is an operation for each plant. `searches` are the mixed-integer solves behind them."""

    operations: list[Operation]
    searches: list[Optimum]
    trades: Trades = field(default_factory=Trades.none)
    record: Record | None = None

    @property
    def injection_mw(self) -> np.ndarray:
        return np.column_stack([operation.injection_mw for operation in self.operations])


class CoalitionProblem:
    """`sold` is what a lone plant sells to partners outside the problem, in units of a typical plant."""

    def __init__(self, terms: Terms, sites: list[int], limits: Box | None, sold: cp.Expression | None = None) -> None:
        self._terms = terms
        self._limits = limits = limits_at(limits, sites)
        plants = terms.participants[sites]
        unit = terms.power_unit_mw
        self.plan = plants.plan(charging=plants.binaries(Batteries), running=plants.binaries(Generators))
        fees = 0
        if (possible := terms.margin_per_mwh[:, sites][:, :, sites] > 0).any():
            trades = TradePlan(possible)
            sold = trades.sold - trades.bought
            fees = terms.fee_per_mwh[np.ix_(sites, sites)][trades.seller, trades.buyer] @ trades.power
        to_grid = self.plan.p_mw / unit - (0 if sold is None else sold)
        self.grid = terms.tariff.plan(to_grid, terms.open_meters(terms.tariff.inverted, plants, limits))
        self.cost = cp.sum(self.plan.cost) + terms.step_hours * unit * (self.grid.cost + fees)
        self.constraints = [*self.plan.constraints, *self.grid.constraints, *terms.hold_within(self.plan, limits, 0.0)]
        if sold is not None and len(capped := np.flatnonzero(np.isfinite(terms.trade_limit_mw[sites]))):
            most = terms.trade_limit_mw[sites][None, capped] / unit
            self.constraints += [sold[:, capped] <= most, sold[:, capped] >= -most]

    def solve(self, solver: Solver) -> Optimum:
        return solver.minimise(self.cost, self.constraints, self._terms.cost_unit)

    def operations(self) -> list[Operation]:
        """Return each plant's part of the solved problem."""
        plan = self.plan
        plants = plan.participants
        injection_mw = plan.injection_mw(self._limits)
        costs = {name: plan.total("cost", kind).value.sum(axis=0) for kind, name in COST_ITEMS.items()}
        if any(part.cost is not None and type(units) not in COST_ITEMS for units, part in plan.parts.items()):
            costs["device_cost"] = plan.cost.value.sum(axis=0) - sum(costs.values())
        set_points = plan.set_points()
        devices = set_points.columns(*FIRST_COLUMNS)
        turbines = {}
        if generators := plan.of(Generators):
            turbines = {"running": generators.running.value, "p_mw": generators.p_mw.value}
        start_hour = plan.of(Sessions).start_hour.value if plan.of(Sessions) else np.zeros(0)
        return [
            Operation(
                injection_mw[:, site],
                {name: float(_cleaned(values[site])) for name, values in costs.items()},
                {name: _cleaned(values[:, site]) for name, values in devices.items()},
                {name: _cleaned(values[:, plants.of(Generators).site == site]) for name, values in turbines.items()},
                start_hour[plants.of(Sessions).site == site],
                set_points.at(site),
            )
            for site in range(len(plants))
        ]


def stand_alone(terms: Terms, limits: Box | None, solver: Solver) -> Clearing:
    operations = []
    searches = []
    for site in range(len(terms.participants)):
        problem = CoalitionProblem(terms, [site], limits)
        try:
            searches.append(problem.solve(solver))
        except InfeasibleError:
            if limits is None:
                raise
            interval = int(terms.least_breach(problem.plan, limits_at(limits, [site]), solver).argmax())
            raise terms.breach_error(limits, interval, site, problem.plan.p_mw.value[interval, 0]) from None
        operations += problem.operations()
    return Clearing(operations, searches)


def clear_centrally(terms: Terms, limits: Box | None, solver: Solver) -> Clearing:
    problem = CoalitionProblem(terms, list(range(len(terms.participants))), limits)
    optimum = problem.solve(solver)
    clearing = Clearing(problem.operations(), [optimum])
    premium = optimum.dual(problem.grid.covered) / (terms.step_hours * terms.power_unit_mw)
    value = terms.tariff.between(terms.tariff.sell_per_mwh[:, None] + premium)
    # The two values differ by the fee, of which each side pays half.
    price = (value[:, :, None] + value[:, None, :]) / 2
    return replace(clearing, trades=match(terms, clearing.injection_mw, price, solver))


def _cleaned(values: np.ndarray) -> np.ndarray:
    """Drop the solver's rounding, which would show an idle device as a thousandth of a watt."""
    return np.round(values, 8) + 0.0


def cost_items(terms: Terms, clearing: Clearing) -> dict[str, np.ndarray]:
    """Return what each plant pays for a clearing, before any payment between plants."""
    operations = clearing.operations
    trades = clearing.trades
    names = dict.fromkeys(name for each in operations for name in each.costs)
    items = {name: np.array([each.costs.get(name, 0.0) for each in operations]) for name in names}
    to_grid_mw = clearing.injection_mw - trades.net_sales(terms.network.shape)
    return items | {
        "grid_cost": terms.step_hours * terms.tariff.cost_per_hour(to_grid_mw).sum(axis=0),
        "network_fee": trades.fees(terms.participants),
    }


def alliance_of(terms: Terms, alone: Clearing, together: Clearing) -> Alliance:
    before = np.sum(list(cost_items(terms, alone).values()), axis=0)
    after = np.sum(list(cost_items(terms, together).values()), axis=0)
    return Alliance(before, after, together.trades, terms.tariff, terms.step_hours)


def where_it_pays(terms: Terms, alone: Clearing, together: Clearing) -> Clearing:
    """A plant that does not trade keeps to its own plan, as all do if there is nothing to gain.

    Two searches end a little apart, and that difference is nobody's gain.
    """
    trading = alliance_of(terms, alone, together).trading
    pairs = zip(trading, together.operations, alone.operations, strict=True)
    together = replace(together, operations=[allied if trades else own for trades, allied, own in pairs])
    alliance = alliance_of(terms, alone, together)
    if alliance.gain.sum() > alliance.rounding:
        return together
    return replace(together, operations=alone.operations, trades=Trades.none())
