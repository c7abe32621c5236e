"""The data of a dispatch, and its connections to the wider grid."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from markets.connected import Connected
from markets.devices import Generators
from markets.directions import Directions, OpenDirections, open_directions, rebate
from netsim.uncertainty import Exposure
from netsim.uncertainty.corners import Corners

# Room for the losses in a bound on what the grid supplies.
WITH_LOSSES = 1.2


@dataclass(frozen=True, eq=False)
class SupplyPlan:
    """Tables of intervals by connections, in which import is positive. `q_mvar` is None where it has no limit."""

    p_mw: cp.Expression
    q_mvar: cp.Expression | None
    cost: cp.Expression
    constraints: list[cp.Constraint]


@dataclass(frozen=True, eq=False)
class GridConnections:
    """Prices are intervals by connections, and the rest a value per connection. No limit is infinity."""

    buy_per_mwh: np.ndarray
    sell_per_mwh: np.ndarray
    cost_quadratic: np.ndarray
    p_min_mw: np.ndarray
    p_max_mw: np.ndarray
    q_min_mvar: np.ndarray
    q_max_mvar: np.ndarray

    @property
    def inverted(self) -> np.ndarray:
        """Marks the intervals whose sale price is above the purchase price."""
        return np.asarray((self.sell_per_mwh > self.buy_per_mwh).any(axis=1))

    def plan(self, step_hours: float, unit_mw: float, directions: Directions = None) -> SupplyPlan:
        """`unit_mw` is the size of a typical exchange."""
        active = cp.Variable(self.buy_per_mwh.shape)
        constraints = _between(active, self.p_min_mw / unit_mw, self.p_max_mw / unit_mw)
        per_hour = unit_mw * cp.multiply(self.sell_per_mwh, active)
        if ((spread := self.buy_per_mwh - self.sell_per_mwh) > 0).any():
            # Where there is no spread, a charge on a purchase of nothing keeps the solver's own variable bounded.
            charged = np.where(spread > 0, spread, spread.max())
            per_hour += unit_mw * cp.multiply(charged, cp.pos(cp.multiply(1.0 * (spread > 0), active)))
        if self.inverted.any():
            per_hour -= unit_mw * rebate(self.inverted, np.maximum(-spread, 0), -active, directions)
        if self.cost_quadratic.any():
            per_hour += unit_mw**2 * cp.multiply(self.cost_quadratic[None], cp.square(active))
        q_mvar = None
        if np.isfinite([self.q_min_mvar, self.q_max_mvar]).any():
            reactive = cp.Variable(active.shape)
            constraints += _between(reactive, self.q_min_mvar / unit_mw, self.q_max_mvar / unit_mw)
            q_mvar = unit_mw * reactive
        return SupplyPlan(unit_mw * active, q_mvar, step_hours * per_hour, constraints)

    def bill(self, supply_mw: np.ndarray, step_hours: float) -> float:
        price = np.where(supply_mw > 0, self.buy_per_mwh, self.sell_per_mwh) + self.cost_quadratic * supply_mw
        return step_hours * float((price * supply_mw).sum())

    def room_for_reserve(
        self, supply_mw: cp.Expression, unit_mw: float, up_mw: cp.Expression, down_mw: cp.Expression
    ) -> list[cp.Constraint]:
        """The limits on active power hold with the reserves called too."""
        endless = np.full(len(self.p_max_mw), np.inf)
        return [
            *_between((supply_mw + up_mw) / unit_mw, -endless, self.p_max_mw / unit_mw),
            *_between((supply_mw - down_mw) / unit_mw, self.p_min_mw / unit_mw, endless),
        ]


def _between(values: cp.Expression, low: np.ndarray, high: np.ndarray) -> list[cp.Constraint]:
    """Each row is divided by its bound, so that a limit that stands for infinity does not spoil the scaling."""
    constraints = []
    if (fixed := low == high).any():
        constraints.append(values[:, fixed] == low[None, fixed])
    for sign, bound in ((-1, low), (1, high)):
        if (held := np.isfinite(bound) & ~fixed).any():
            weight = sign / np.maximum(abs(bound[None, held]), 1)
            constraints.append(cp.multiply(weight, values[:, held] - bound[None, held]) <= 0)
    return constraints


@dataclass(frozen=True, eq=False)
class Terms(Connected):
    """The forecast errors are the network's `uncertainty`, and `plant_source` says which of them each site's plant has.

    With a `rule`, every site also keeps within its envelope.
    """

    plant_source: np.ndarray
    grid: GridConnections
    grid_reserve_mw: float
    rule: str | None
    notes: tuple[str, ...]

    @property
    def power_unit_mw(self) -> float:
        """The size of a typical site, but no more than the load, since a generator's maximum may stand for infinity."""
        sites = self.participants
        load_mw = abs(self.network.own_load_mw).max() + sites.import_size_mw.sum()
        if not (sites.import_size_mw + sites.export_size_mw).any():
            return float(load_mw) or 1.0
        return float(min(self.connections.typical_mw, 10 * load_mw or np.inf))

    @property
    def cost_unit_per_mw(self) -> float:
        units = self.participants.of(Generators)
        at_grid = np.maximum(abs(self.grid.buy_per_mwh), abs(self.grid.sell_per_mwh)).mean()
        at_grid += self.power_unit_mw * self.grid.cost_quadratic.mean()
        at_units = (abs(units.cost_per_mwh) + units.cost_quadratic * units.p_max_mw).max(initial=0)
        return self.step_hours * float(at_grid or at_units or 1.0)

    @property
    def cost_unit(self) -> float:
        return self.power_unit_mw * self.cost_unit_per_mw

    def added_grid_bill(self, supply_mw: np.ndarray, on_network: bool = True) -> float:
        """Return what this supply costs beyond that of the feeder with every site idle."""
        idle_mw = self.network.idle_flow().supply_mva.real if on_network else self.network.own_demand_mw()
        return self.grid.bill(supply_mw, self.step_hours) - self.grid.bill(idle_mw, self.step_hours)

    def exposure(self) -> Exposure:
        """Return how the forecast errors, which the case must have, reach the sites."""
        network = self.network
        assert network.uncertainty is not None
        return Exposure(
            network.uncertainty,
            self.participants.demand_mw,
            self.participants.available_mw,
            self.participants.installed_mw,
            self.plant_source,
            network.own_load_mw,
            network.physics.site_area,
            tuple(f"bus {bus}" for bus in network.physics.root_buses),
            fixed_mvar=network.fixed_mvar,
        )

    def import_needs_mw(self) -> list[np.ndarray]:
        """The steady import also has room for forecast errors."""
        if self.network.uncertainty is None:
            return super().import_needs_mw()
        exposure = self.exposure()
        corners = Corners.of(exposure)
        error_mw = np.zeros(self.network.shape)
        np.maximum.at(error_mw, corners.interval, -exposure.site_errors_mw(corners.interval, corners.errors))
        return [self.participants.firm_import_mw, self.participants.steady_import_mw + error_mw]

    def open_directions(self, relaxed: bool = False) -> OpenDirections | None:
        """Make the variables that say whether each grid connection buys or sells, if any interval is inverted."""
        if not self.grid.inverted.any():
            return None
        behind = self.network.physics.in_area
        own_mw = self.network.own_demand_mw()
        bought_mw = np.minimum(WITH_LOSSES * (own_mw + self.participants.import_size_mw @ behind), self.grid.p_max_mw)
        sold_mw = np.minimum(self.participants.export_size_mw @ behind - own_mw, -self.grid.p_min_mw)
        unit = self.power_unit_mw
        return open_directions(self.grid.inverted, bought_mw / unit, sold_mw / unit, relaxed)

    def key_of_limit(self, field: str) -> str:
        """Return what the case calls a limit of `grid`."""
        return field
