"""The second-order cone relaxation of DistFlow. Its cost is a lower bound, and under export it can be unsafe."""

from dataclasses import replace
from typing import cast

import cvxpy as cp
import numpy as np

from netsim.models.claims import claims
from netsim.models.losses import scenario_shares
from netsim.models.network import Network
from netsim.models.pricing import limit_costs_at_nodes
from netsim.models.problem import MarginalCosts, NetworkOptimum, Problem
from netsim.physics import Kind
from netsim.physics.radial import RadialPhysics
from netsim.physics.radial.flow import RadialFlow
from netsim.solvers import Optimum, Solver


def minimise_on_cones(network: Network, problem: Problem, solver: Solver) -> NetworkOptimum:
    """A box is held to the limits at its two extreme corners."""
    priced = problem.loss_cost_per_mw is not None and problem.loss_cost_per_mw.any()
    shares = scenario_shares(problem.loss_scenarios if priced else 1)
    reactive = np.zeros(network.shape) if problem.q_mvar is None else problem.q_mvar
    scenarios = [BranchFlow(network, problem, share * problem.p_mw, share * reactive) for share in shares]
    lows = [] if problem.lowest_p_mw is None else [BranchFlow(network, problem, problem.lowest_p_mw, reactive)]
    high, corners = scenarios[-1], [scenarios[-1], *lows]
    cost = problem.cost
    if priced and problem.loss_cost_per_mw is not None:
        cost = cost + problem.loss_cost_per_mw @ sum(flow.loss_mw for flow in scenarios) / len(scenarios)
    supplies = ((high.supply_mw, problem.supply_mw), (high.supply_mvar, problem.supply_mvar))
    balances = [
        (needed[: given.shape[0]] - given) / high.unit_mw == 0 for needed, given in supplies if given is not None
    ]
    physics = [constraint for flow in (*scenarios, *lows) for constraint in flow.physics]
    limits = [constraint for corner in corners for constraint in corner.hold_to_limits()]
    optimum = solver.minimise(cost, [*problem.constraints, *physics, *balances, *limits], problem.cost_unit)

    box, area = problem.box(), network.physics.area
    planned = slice(balances[0].shape[0] if balances else None)
    nothing, price = (np.zeros((len(network.timeline), len(area)), kind) for kind in (float, complex))
    for part, balance in zip((1, 1j), balances, strict=False):
        price[planned] += part * optimum.dual(balance)[:, area] / high.unit_mw
    raising = np.tensordot(shares, [flow.injection_cost(optimum) for flow in scenarios], 1)
    at_nodes = high.split(optimum, raising, price, box.at(network.intervals, 1.0))
    lowering_low = MarginalCosts(nothing, nothing, nothing, nothing)
    if lows:
        parts = lows[0].split(optimum, lows[0].injection_cost(optimum), nothing, box.at(network.intervals, 0.0))
        lowering_low = replace(lowering_low, congestion=-parts.congestion, voltage=-parts.voltage, loss=-parts.loss)
    claimed = claims(network, np.vstack([corner.excess()[planned] for corner in corners]))
    figures = {"cone_gap_mw": float(high.invented_loss_mw()[planned].max()), "lower_bound": optimum.cost}
    raising_high, lowering_low = at_nodes.at(network.physics.site_nodes), lowering_low.at(network.physics.site_nodes)
    return NetworkOptimum(
        optimum, box, raising_high, lowering_low, at_nodes if balances else None, claimed, network, figures
    )


class BranchFlow:
    """The branch flow equations of one operating point in each interval. Powers are in units of `unit_mw`."""

    def __init__(self, network: Network, problem: Problem, p_mw: cp.Expression, q_mvar: cp.Expression) -> None:
        physics = network.physics
        assert isinstance(physics, RadialPhysics)
        idle = network.idle_flow()
        # Other taps than the nominal ones are taken to shift each limit as they do with the sites idle.
        self._idle, self._allowance = (
            cast(RadialFlow, idle.nominal),
            network.allowance + idle.nominal.excess - idle.excess,
        )
        state, tree = self._idle.state, physics.radial.tree
        constant, linear, square = np.broadcast_arrays(*state.demand)
        constant = constant - 1j * network.fixed_mvar @ physics.site_to_node
        self.network = network
        self.unit_mw = unit = max(abs(constant).sum(axis=1).max(), problem.power_unit_mw * len(network.sites))
        shape = constant.shape
        self._p, self._q, self._current, self._voltage = (cp.Variable(shape) for _ in range(4))
        self._impedance = impedance = np.atleast_2d(state.impedance) * unit
        is_root = tree.parent == np.arange(len(tree))
        to_parent = tree.to_parent
        self._above = self._voltage @ to_parent.T + np.atleast_2d(is_root * state.slack_voltage**2)
        # Near 1 pu, a voltage is about the mean of 1 and its square.
        fixed, varying = (constant + linear / 2) / unit, (square + linear / 2) / unit
        self._balances = [
            flow
            - cp.multiply(part(impedance), self._current)
            - flow @ to_parent
            + injected @ physics.site_to_node / unit
            == part(fixed) + cp.multiply(part(varying), self._voltage)
            for flow, injected, part in ((self._p, p_mw, np.real), (self._q, q_mvar, np.imag))
        ]
        drop = 2 * (cp.multiply(impedance.real, self._p) + cp.multiply(impedance.imag, self._q))
        # Without resistance nothing holds a current down, and the solver would stall on it.
        lossy = np.flatnonzero(abs(impedance[0]) > 1e-7)
        self.physics = [
            *self._balances,
            self._voltage == self._above - drop + cp.multiply(abs(impedance) ** 2, self._current),
            self._current[:, np.setdiff1d(np.arange(len(tree)), lossy)] == 0,
            _at_most_product(*(term[:, lossy] for term in (self._p, self._q, self._current, self._above))),
        ]
        in_shunts = cp.multiply(np.atleast_2d(state.branch_shunt.real), self._voltage)
        self.loss_mw = cp.sum(unit * cp.multiply(impedance.real, self._current) + in_shunts, axis=1)
        self.supply_mw, self.supply_mvar = unit * self._p[:, tree.roots], unit * self._q[:, tree.roots]
        self._held: list[tuple[np.ndarray, cp.Constraint]] = []

    def hold_to_limits(self) -> list[cp.Constraint]:
        limits, allowance = self.network.limits, self._allowance
        rows = np.flatnonzero(limits.on_voltage)
        self._held = [(rows, self._off_band(rows) <= allowance[:, rows])]
        for kind in (Kind.CURRENT, Kind.APPARENT_POWER):
            if len(rows := np.flatnonzero(limits.kind == kind)):
                p, q = (cp.multiply(1 / (1 + allowance[:, rows]), part) for part in self._loading(rows))
                one = np.ones(p.shape)
                bound = self._squared_voltage_pu(rows) if kind == Kind.CURRENT else one
                self._held.append((rows, _at_most_product(p, q, bound, one)))
        supplied = []
        if len(rows := np.flatnonzero(limits.on_supply)):
            area, along = self.network.physics.area[limits.node[rows]], limits.along[None, rows]
            power = cp.multiply(along.real, self.supply_mw[:, area]) + cp.multiply(
                along.imag, self.supply_mvar[:, area]
            )
            held = allowance[:, rows] < 1
            supplied = [power[held] <= (allowance + limits.bound)[:, rows][held]] if held.any() else []
        return [*(constraint for _, constraint in self._held), *supplied]

    def excess(self) -> np.ndarray:
        limits = self.network.limits
        rows = np.where(limits.on_supply, 0, np.arange(len(limits)))
        voltage = np.sqrt(np.maximum(self._squared_voltage_pu(rows).value, 1e-12))
        loading = np.hypot(*(part.value for part in self._loading(rows))) / np.where(
            limits.kind == Kind.CURRENT, voltage, 1
        )
        return np.where(limits.on_voltage, self._off_band(rows).value, loading - 1)

    def invented_loss_mw(self) -> np.ndarray:
        """For each interval, the losses beyond those that the flows would cause. Zero where the relaxation is exact."""
        spare = self._current.value - (self._p.value**2 + self._q.value**2) / self._above.value
        return self.unit_mw * (np.maximum(spare, 0) * self._impedance.real).sum(axis=1)

    def injection_cost(self, optimum: Optimum) -> np.ndarray:
        return optimum.dual(self._balances[0]) / self.unit_mw

    def split(
        self, optimum: Optimum, total: np.ndarray, supply_price: np.ndarray, injection: np.ndarray
    ) -> MarginalCosts:
        """At the nodes. The limits' parts of `total` follow from the AC tangents. The rest is due to losses."""
        network, limits = self.network, self.network.limits
        duals = np.zeros(network.allowance.shape)
        duals[:, self._held[0][0]] = optimum.dual(self._held[0][1])
        for rows, cone in self._held[1:]:
            bound = np.where(limits.kind[rows] == Kind.CURRENT, self._squared_voltage_pu(rows).value, 1)
            duals[:, rows] = optimum.cost_unit * cone.dual_value[0].reshape(bound.shape) * 4 * bound / (bound + 1)
        flow = network.flow(network.intervals, injection)
        interval, limit = np.nonzero((duals > 1e-6 * optimum.cost_unit) & flow.solved[:, None])
        congestion, voltage = limit_costs_at_nodes(network, flow, interval, limit, duals[interval, limit])
        if supply_price.imag.any():
            congestion += np.nan_to_num(supply_price.imag * flow.supply_tangents(1j).real)
        return MarginalCosts(congestion, voltage, -supply_price.real, total - congestion - voltage + supply_price.real)

    def _squared_voltage_pu(self, rows: np.ndarray) -> cp.Expression:
        node = self.network.limits.node[rows]
        return cp.multiply(np.atleast_2d(self._idle.state.ratio)[:, node] ** 2, self._voltage[:, node])

    def _off_band(self, rows: np.ndarray) -> cp.Expression:
        limits = self.network.limits
        bound = limits.bound[None, rows]
        return cp.multiply(limits.sign[rows] / (2 * bound), self._squared_voltage_pu(rows) - bound**2)

    def _loading(self, rows: np.ndarray) -> list[cp.Expression]:
        """The active and the reactive power at these limits' branch ends, over their bounds."""
        limits = self.network.limits
        branch, per_bound = limits.branch[rows], self.unit_mw / limits.bound[None, rows]
        lost = self._impedance[:, branch] * (limits.node[rows] == branch) * per_bound
        charging = self._idle.end_shunt(self.network.intervals[:, None], rows).conj() / limits.bound[None, rows]
        return [
            cp.multiply(per_bound, flow[:, branch])
            - cp.multiply(part(lost), self._current[:, branch])
            + cp.multiply(part(charging), self._voltage[:, limits.node[rows]])
            for flow, part in ((self._p, np.real), (self._q, np.imag))
        ]


def _at_most_product(p: cp.Expression, q: cp.Expression, first: cp.Expression, second: cp.Expression) -> cp.Constraint:
    """Element by element, p^2 + q^2 <= first * second."""
    p, q, total, difference = (cp.vec(term, order="C") for term in (p, q, first + second, first - second))
    return cp.SOC(total, cp.vstack([2 * p, 2 * q, difference]), axis=0)
