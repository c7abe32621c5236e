"""The data of a sharing microgrid, and its dispatch of least disutility by an operator who knows all of that.

A user's price is the dual of its own balance. The bidding game ends at the same demands and prices.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from markets.connected import Connected
from markets.devices.flexible_load import FlexibleLoads
from markets.market import Method
from markets.tariff import Tariff
from netsim.errors import InfeasibleError
from netsim.models import Box, Network, Problem, minimise_on
from netsim.physics import Flow
from netsim.regions.limit_rows import Coupling, fed_sites, idle_flow

ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Clearing:
    """Tables of intervals by users. A price is what the user pays for net demand, and is paid for a surplus."""

    demand_mw: np.ndarray
    price_per_mwh: np.ndarray
    figures: dict[str, Any] = field(default_factory=dict)
    claimed: dict[str, float] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Microgrid(Connected):
    """Its users have a firm demand, a plant that cannot curtail, and a flexible load. Powers are intervals by users.

    In an interval whose `exchange_limit_mw` is zero, the microgrid stands alone.
    """

    exchange_limit_mw: np.ndarray
    tariff: Tariff

    @property
    def loads(self) -> FlexibleLoads:
        return self.participants.of(FlexibleLoads)

    @cached_property
    def spare_mw(self) -> np.ndarray:
        """What each user has left for its elastic demand and for sharing."""
        return self.participants.available_mw - self.participants.demand_mw

    @property
    def stands_alone(self) -> np.ndarray:
        return self.exchange_limit_mw == 0

    @cached_property
    def price_unit_per_mwh(self) -> float:
        """The size of a user's marginal disutility, or of the tariff."""
        loads = self.loads
        marginal = 2 * loads.disutility_quadratic * loads.max_mw.max(axis=0) + abs(loads.disutility_linear)
        prices = np.r_[marginal, abs(self.tariff.buy_per_mwh).mean()]
        return float(np.median(prices[prices > 0])) if prices.any() else 1.0

    @cached_property
    def own_demand_mw(self) -> np.ndarray:
        """The feeder's own load less its own generation, at each grid connection that feeds a user."""
        return idle_flow(self.network, self.network.intervals).supply_mva.real[:, fed_sites(self.network)[0]]

    def lossless_exchange_mw(self, injection_mw: Any) -> Any:
        """Return what is drawn from each of those connections."""
        return self.own_demand_mw - injection_mw @ fed_sites(self.network)[1].T

    def ac_flow(self, injection_mw: np.ndarray, plant_mw: np.ndarray | None = None) -> Flow:
        plant_mw = self.participants.available_mw if plant_mw is None else plant_mw
        return self.network.scheduled(injection_mw, plant_mw, "ac")

    def billed_exchange_mw(self, injection_mw: np.ndarray, plant_mw: np.ndarray | None = None) -> np.ndarray:
        """Return the same with the losses, where the model has them."""
        network = self.network
        lossless_mw = self.lossless_exchange_mw(injection_mw)
        real_mw = self.ac_flow(injection_mw, plant_mw).supply_mva.real[:, fed_sites(network)[0]]
        return np.where(np.isfinite(real_mw) & (network.model in ("ac", "socp")), real_mw, lossless_mw)

    def disutility_per_hour(self, demand_mw: np.ndarray) -> np.ndarray:
        return np.asarray(self.loads.cost(cp.Constant(-demand_mw), 1.0).value)

    def better_selling(self, buying_mw: np.ndarray, selling_mw: np.ndarray, on_network: bool = True) -> np.ndarray:
        """Choose each connection's direction in inverted intervals, given the best demands at either price.

        Intervals and connections are independent, so the cheaper of the two is the optimum.
        """
        exchange_mw = self.billed_exchange_mw if on_network else self.lossless_exchange_mw

        def cost(demand_mw: np.ndarray, price_per_mwh: np.ndarray) -> np.ndarray:
            disutility = self.disutility_per_hour(demand_mw) @ fed_sites(self.network)[1].T
            return np.asarray(disutility + price_per_mwh[:, None] * exchange_mw(self.spare_mw - demand_mw))

        at_purchase = cost(buying_mw, self.tariff.buy_per_mwh)
        at_sale = cost(selling_mw, self.tariff.sell_per_mwh)
        return np.asarray((at_sale < at_purchase)[self.tariff.inverted])

    def coupling(self, network: Network, interval: int, limits: Box) -> Coupling:
        limit_mw = float(self.exchange_limit_mw[interval])
        plant_mw = self.participants.available_mw[interval]
        return Coupling(network, interval, limit_mw, limits.low_mw[interval], limits.high_mw[interval], plant_mw)


def dispatch_centrally(microgrid: Microgrid, method: Method, limits: Box | None) -> Clearing:
    """Dispatch within the network and each user's `limits`. With None, both are ignored."""
    if limits is not None:
        _require_room(microgrid, limits)
    _require_balance(microgrid, limits)
    if not microgrid.tariff.inverted.any():
        return _dispatch(microgrid, method, limits, None)
    shape = microgrid.own_demand_mw[microgrid.tariff.inverted].shape
    buying = _dispatch(microgrid, method, limits, np.zeros(shape, bool)).demand_mw
    selling = _dispatch(microgrid, method, limits, np.ones(shape, bool)).demand_mw
    return _dispatch(microgrid, method, limits, microgrid.better_selling(buying, selling, limits is not None))


def _dispatch(microgrid: Microgrid, method: Method, limits: Box | None, selling: np.ndarray | None) -> Clearing:
    network = microgrid.network
    unit = microgrid.power_unit_mw
    hours = microgrid.step_hours
    plan = microgrid.loads.plan(len(network.timeline), hours)
    injection = cp.Variable(network.shape)
    sharing = injection == (microgrid.spare_mw + plan.p_mw) / unit
    cost = cp.sum(plan.cost)
    constraints = [*plan.constraints, sharing]
    exchange = microgrid.lossless_exchange_mw(unit * injection) / unit
    supply_mw = None
    if len(alone := np.flatnonzero(microgrid.stands_alone)):
        constraints.append(exchange[alone] == 0)
    if not microgrid.stands_alone.all():
        if limits is not None:
            supply = cp.Variable((network.shape[0], len(network.physics.root_buses)))
            exchange = supply[:, fed_sites(network)[0]]
            supply_mw = unit * supply
        traded = microgrid.tariff.plan(-cp.multiply(~microgrid.stands_alone[:, None] * 1.0, exchange), selling)
        cost += hours * unit * traded.cost
        constraints += traded.constraints
        if len(held := np.flatnonzero(~microgrid.stands_alone & np.isfinite(microgrid.exchange_limit_mw))):
            constraints.append(cp.abs(exchange[held]) <= microgrid.exchange_limit_mw[held, None] / unit)

    cost_unit_per_mw = hours * microgrid.price_unit_per_mwh
    figures = {}
    claimed = {}
    if limits is None:
        optimum = method.solver.minimise(cost, constraints, unit * cost_unit_per_mw)
    else:
        for side, limit_mw in ((1, limits.high_mw), (-1, -limits.low_mw)):
            if (capped := np.isfinite(limit_mw)).any():
                constraints.append(side * injection[capped] <= limit_mw[capped] / unit)
        given = {"supply_mw": supply_mw, "plant_mw": cp.Constant(microgrid.participants.available_mw)}
        problem = Problem(cost, constraints, unit, cost_unit_per_mw, unit * injection, **given)
        found = minimise_on(network, problem, method.solver, method.progress)
        optimum = found.optimum
        figures = dict(found.figures)
        claimed = dict(found.claimed)
    demand_mw = np.clip(-plan.p_mw.value, microgrid.loads.min_mw, microgrid.loads.max_mw)
    return Clearing(demand_mw, optimum.dual(sharing) / (unit * hours), figures, claimed)


def _require_room(microgrid: Microgrid, limits: Box) -> None:
    rounding = ROUNDING * microgrid.power_unit_mw
    for way, needed_mw, limit_mw in (
        ("export", microgrid.spare_mw - microgrid.loads.max_mw, limits.high_mw),
        ("import", microgrid.loads.min_mw - microgrid.spare_mw, -limits.low_mw),
    ):
        for interval, user in np.argwhere(needed_mw > limit_mw + rounding)[:1]:
            raise InfeasibleError(
                f"{microgrid.network.timeline.label(interval)}: {microgrid.site_names[user]} must {way} at least "
                f"{needed_mw[interval, user]:.4g} MW, but its {way} limit is {limit_mw[interval, user]:.4g} MW"
            )


def _require_balance(microgrid: Microgrid, limits: Box | None) -> None:
    """Name the commonest cause of an infeasible case, with the figure that mends it."""
    loads = microgrid.loads
    limit_mw = microgrid.exchange_limit_mw
    for side, demand_mw, what, end in ((1, loads.min_mw, "shortage", "low"), (-1, loads.max_mw, "surplus", "high")):
        injection_mw = microgrid.spare_mw - demand_mw
        if limits is not None:
            injection_mw = np.clip(injection_mw, limits.low_mw, limits.high_mw)
        left_mw = (side * microgrid.lossless_exchange_mw(injection_mw)).max(axis=1)
        if (wrong := left_mw > limit_mw + ROUNDING * microgrid.power_unit_mw).any():
            first = int(wrong.argmax())
            others = np.count_nonzero(wrong) - 1
            when = microgrid.network.timeline.label(first) + (f" (and {others} more)" if others else "")
            link = f"may exchange only {limit_mw[first]:g} MW" if limit_mw[first] else "stands alone"
            raise InfeasibleError(
                f"{when}: with every elastic demand as {end} as it may be, a {what} of {left_mw[first]:.4g} MW is "
                f"left, and the microgrid {link}. Change the outputs or exchange_limit_mw; `gridclear region` shows "
                "which outputs can be absorbed"
            )
