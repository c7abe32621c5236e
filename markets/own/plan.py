"""The convex problem that a user's mechanism may complete, and its solution on the network.

Voltages and flows y are variables, tied to the sites' power s by the AC power flow linearised at the last answer s0:

    y = y0 + dy/ds (s - s0)

The problem is solved again until the power flow at its answer gives what that line foretold. Only the quantities that
the problem uses are tied, and the others are filled in afterwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

from markets.devices import Batteries, FlexibleLoads, HeatPumps, Renewables, Vehicles
from markets.devices.storing_load import NO_SHORTFALL, REACH_MARGIN
from markets.envelope_trading.trading import Terms
from markets.market import Method
from markets.own.checks import OutcomeError
from markets.own.loads import indoor_c
from markets.own.network_view import Point, PowerFlow, trial
from markets.participant import WORTH_OF_A_NEED, SetPoints
from netsim.errors import ConvergenceError
from netsim.models import NetworkOptimum, Problem, minimise_on
from netsim.solvers import Optimum

# As a share of a battery's power: above the solver's rounding, below anything that matters.
BOTH_WAYS = 1e-4
# A voltage counts in these, and a flow in typical sites. The line must be right to a share `ACCURACY` of that.
VOLTAGE_UNIT_PU = 0.01
ACCURACY = 1e-4
MOST_ROUNDS = 30
# Where the cost is flat, answers can hop for ever. A round that does not halve the miss makes the next step dearer.
FIRST_STIFFNESS = 1e-3
STIFFENING = 4.0


@dataclass(eq=False)
class PlanSolver:
    """Solves a mechanism's problems, within the network's limits or not, and keeps the last solution.

    `prices_per_mwh` are at the sites. Where the problem used voltages or flows, `optimum` lacks their part in them.
    """

    terms: Terms
    method: Method
    on_network: bool
    under_envelopes: bool
    optimum: NetworkOptimum | None = None
    set_points: SetPoints | None = None
    operated: SetPoints | None = None
    q_mvar: np.ndarray | None = None
    prices_per_mwh: np.ndarray | None = None
    used_quantities: bool = False

    def solve(self, problem: Problem) -> tuple[Optimum, np.ndarray]:
        """Return the optimum, and what one more MWh drawn at each site in each interval adds to its cost."""
        network = self.terms.network
        if self.on_network:
            self.optimum = minimise_on(network, problem, self.method.solver, self.method.progress)
            assert self.optimum.at_nodes is not None
            at_sites = self.optimum.at_nodes.total[:, network.physics.site_nodes]
            return self.optimum.optimum, -at_sites / self.terms.step_hours
        balance = (self.terms.lossless_supply_mw(problem.p_mw) - problem.supply_mw) / problem.power_unit_mw == 0
        optimum = self.method.solver.minimise(problem.cost, [*problem.constraints, balance], problem.cost_unit)
        dual = optimum.dual(balance)[:, network.physics.site_area]
        return optimum, dual / (problem.power_unit_mw * self.terms.step_hours)


@dataclass(frozen=True, eq=False)
class Quantity:
    """One table of a `PowerFlow`, as a variable of about the size one."""

    name: str
    scaled: cp.Variable
    unit: float
    origin: float

    def of(self, flow: PowerFlow) -> np.ndarray:
        return np.asarray((getattr(flow, self.name).to_numpy() - self.origin) / self.unit)


class Plan:
    """Expressions of times by participants, but for the supply and the network's quantities.

    `supply_mw` is what the wider grid gives, times by grid connections, with the feeder's own load and its losses.
    `supply_cost` is that at the tariff. `constraints` are the devices' own limits.
    """

    def __init__(self, solver: PlanSolver) -> None:
        self._solver = solver
        terms = solver.terms
        sites = terms.participants
        if not solver.under_envelopes and (sizes_mva := terms.network.free_inverter_mva).any():
            sites = sites.with_devices(replace(sites.renewables, circle_mva=sizes_mva[sites.renewables.site]))
        self._devices = sites.plan()
        self._quantities: list[Quantity] = []
        self._point: Point | None = None
        self._controls_reactive = False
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
        self.indoor_c = indoor_c(self._devices)
        supply = cp.Variable((len(terms.network.timeline), len(terms.network.physics.root_buses)))
        self.supply_mw = terms.power_unit_mw * supply
        buy = terms.tariff.buy_per_mwh[:, None] / terms.tariff.typical_per_mwh
        sell = terms.tariff.sell_per_mwh[:, None] / terms.tariff.typical_per_mwh
        dearer = cp.maximum(cp.multiply(buy, supply), cp.multiply(sell, supply))
        self.supply_cost = terms.power_unit_mw * terms.cost_unit_per_mw * cp.sum(dearer)

    @property
    def q_mvar(self) -> cp.Expression:
        """The reactive power of the inverters that have only a size. It stays zero unless this is read first."""
        self._controls_reactive = True
        return self._devices.total("q_mvar")

    @cached_property
    def vm_pu(self) -> cp.Expression:
        """Times by `buses`."""
        return self._quantity("vm_pu", VOLTAGE_UNIT_PU, 1.0)

    @cached_property
    def flow_mw(self) -> cp.Expression:
        """Times by `branches`."""
        return self._quantity("flow_mw", self._solver.terms.power_unit_mw)

    @cached_property
    def flow_mvar(self) -> cp.Expression:
        """Times by `branches`."""
        return self._quantity("flow_mvar", self._solver.terms.power_unit_mw)

    @property
    def buses(self) -> pd.Index:
        return self._idle.vm_pu.columns

    @property
    def branches(self) -> pd.Index:
        return self._idle.flow_mw.columns

    def minimise(self, cost: cp.Expression, constraints: Sequence[cp.Constraint] = ()) -> pd.DataFrame:
        """Solve within the limits of the devices and of the network, and leave the optimum in the expressions.

        Returns the nodal prices, times by participants: what one more MWh drawn there would add to `cost`.
        """
        if isinstance(cost, cp.Minimize | cp.Maximize) or isinstance(constraints, cp.Constraint):
            raise OutcomeError(
                "minimise takes the cost itself and a list of constraints, as in minimise(cost, [x <= 1])"
            )
        solver = self._solver
        terms = solver.terms
        cost = cp.Constant(0) + cost
        rows = [*self.constraints, *constraints]
        if not (cost.is_scalar() and (stated := cp.Problem(cp.Minimize(cost), rows)).is_dcp()):
            raise OutcomeError("its cost must be one number, and its problem convex by cvxpy's rules")
        variables = {variable.id for variable in stated.variables()}
        used = [each for each in self._quantities if each.scaled.id in variables]
        prices = self._solve(cost, rows, used)
        if (self._devices.both_ways() > BOTH_WAYS).any():
            # It pays to waste energy by going both ways at once, which no battery can.
            battery = self._devices.of(Batteries)
            charging = np.where(battery.gain_mwh.value > 0, 1.0, 0.0)
            unused_mw = cp.multiply(1 - charging, battery.charge_mw) + cp.multiply(charging, battery.discharge_mw)
            rows.append(unused_mw / terms.power_unit_mw == 0)
            prices = self._solve(cost, rows, used)
        shortfall = (cp.Constant(0) + self._devices.shortfall_mw) / terms.power_unit_mw
        if shortfall.value > NO_SHORTFALL:
            # The penalty on a simulated need that is out of reach is nobody's cost, so the prices come from a solve
            # that forgives a little more than is lacking. The last solve brings the schedule back.
            beyond = cp.pos(shortfall - shortfall.value - REACH_MARGIN)
            penalty = WORTH_OF_A_NEED * terms.cost_unit_per_mw * terms.power_unit_mw
            prices = self._solve(cost + penalty * (beyond - shortfall), rows, used)
            self._solve(cost, rows, used)
        self._fill_in(self._quantities)
        assert self._point is not None
        solver.set_points = SetPoints(terms.participants, self._devices.set_points().by_device)
        solver.q_mvar = self._point.site_mva.imag
        solver.prices_per_mwh = prices.copy()
        solver.used_quantities = bool(used)
        return pd.DataFrame(prices, terms.network.timeline.times, pd.Index(terms.site_names, name="participant"))

    def _solve(self, cost: cp.Expression, constraints: list[cp.Constraint], used: list[Quantity]) -> np.ndarray:
        terms = self._solver.terms
        q_mvar = self._devices.q_mvar
        if q_mvar is not None and not self._controls_reactive:
            constraints = [*constraints, q_mvar / terms.power_unit_mw == 0]
            q_mvar = None
        problem = Problem(
            cost=cost + self._devices.objective(terms.cost_unit_per_mw),
            constraints=constraints,
            power_unit_mw=terms.power_unit_mw,
            cost_unit_per_mw=terms.cost_unit_per_mw,
            p_mw=self.schedule_mw,
            q_mvar=q_mvar,
            supply_mw=self.supply_mw,
            plant_mw=self._devices.plant_mw,
        )
        prices = _solve_with(used, problem, self._solver) if used else self._solver.solve(problem)[1]
        self._point = _point_of(problem)
        return prices

    def _quantity(self, name: str, unit: float, origin: float = 0.0) -> cp.Expression:
        quantity = Quantity(name, cp.Variable(getattr(self._idle, name).shape), unit, origin)
        self._quantities.append(quantity)
        self._fill_in([quantity])
        return origin + unit * quantity.scaled

    def _fill_in(self, quantities: list[Quantity]) -> None:
        if quantities and self._point is not None:
            flow = _solved_flow(self._solver.terms, self._point)
            for quantity in quantities:
                quantity.scaled.value = quantity.of(flow)

    @cached_property
    def _idle(self) -> PowerFlow:
        return trial(self._solver.terms, _idle_point(self._solver.terms))


def _solve_with(used: list[Quantity], problem: Problem, solver: PlanSolver) -> np.ndarray:
    """Solve a problem that holds some of the network's quantities, and return the prices at the sites."""
    terms = solver.terms
    point = _idle_point(terms)
    flow = _solved_flow(terms, point)
    stiffness = 0.0
    last_miss = np.inf
    for _ in range(MOST_ROUNDS):
        active = problem.p_mw - point.site_mva.real
        reactive = cp.multiply(terms.network.mvar_per_mw[None], problem.plant_mw - point.plant_mw)
        if problem.q_mvar is not None:
            reactive = reactive + problem.q_mvar - point.site_mva.imag
        moves_reactive = problem.q_mvar is not None or terms.network.mvar_per_mw.any()
        per_mw = _slopes(flow, used, 1)
        per_mvar = _slopes(flow, used, 1j) if moves_reactive else {}
        lines = [each.of(flow) + _along(active, per_mw[each]) for each in used]
        if moves_reactive:
            lines = [line + _along(reactive, per_mvar[each]) for line, each in zip(lines, used, strict=True)]
        ties = [line == each.scaled for line, each in zip(lines, used, strict=True)]
        cost = problem.cost
        if stiffness:
            moved = cp.sum_squares(active / terms.power_unit_mw) + cp.sum_squares(reactive / terms.power_unit_mw)
            cost = cost + stiffness * problem.cost_unit * moved
        optimum, prices = solver.solve(replace(problem, cost=cost, constraints=[*problem.constraints, *ties]))
        point = _point_of(problem)
        flow = _solved_flow(terms, point)
        misses = np.max(
            [abs(line.value - each.of(flow)).max(axis=1) for line, each in zip(lines, used, strict=True)], 0
        )
        if misses.max() <= ACCURACY:
            duals = (
                np.einsum("tq,tsq->ts", optimum.dual(tie), per_mw[each]) for tie, each in zip(ties, used, strict=True)
            )
            return np.asarray(prices - sum(duals) / terms.step_hours)
        if misses.max() > last_miss / 2:
            stiffness = max(STIFFENING * stiffness, FIRST_STIFFNESS)
        last_miss = misses.max()
        problem = replace(problem, start=problem.box())
    raise ConvergenceError(
        f"the plan's voltages and flows and their power flow did not agree within {MOST_ROUNDS} rounds; they differ "
        f"most at {terms.network.timeline.label(int(misses.argmax()))}"
    )


def _slopes(flow: PowerFlow, used: list[Quantity], direction: complex) -> dict[Quantity, np.ndarray]:
    """Return each scaled quantity's sensitivities, as intervals by sites by its columns."""
    by_time = [flow.per_mw(time) if direction == 1 else flow.per_mvar(time) for time in flow.vm_pu.index]
    return {each: np.array([getattr(tables, each.name) for tables in by_time]) / each.unit for each in used}


def _along(change: cp.Expression, slopes: np.ndarray) -> cp.Expression:
    # What is left of a zero after a difference would only fill the solver's matrix.
    kept = np.where(abs(slopes) > 1e-7 * abs(slopes).max(), slopes, 0)
    matrix = sparse.block_diag([sparse.csr_array(each.T) for each in kept], format="csr")
    return cp.reshape(matrix @ cp.vec(change, order="C"), (len(slopes), slopes.shape[2]), order="C")


def _idle_point(terms: Terms) -> Point:
    nothing = np.zeros(terms.network.shape)
    return Point(terms.network.intervals, nothing + 0j, nothing)


def _point_of(problem: Problem) -> Point:
    box = problem.box()
    assert box.plant_mw is not None
    return Point(np.arange(len(box.high_mw)), box.high_mw + 1j * box.q_mvar, box.plant_mw)


def _solved_flow(terms: Terms, point: Point) -> PowerFlow:
    flow = trial(terms, point)
    if (unsolved := flow.vm_pu.isna().any(axis=1).to_numpy()).any():
        raise ConvergenceError(
            f"{terms.network.timeline.label(int(unsolved.argmax()))}: the plan's power flow has no solution, so it has "
            "no voltages or flows"
        )
    return flow
