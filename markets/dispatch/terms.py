"""The data of a dispatch."""

from dataclasses import dataclass

import numpy as np

from markets.connected import Connected
from markets.directions import OpenDirections, open_directions
from markets.dispatch.fleet import Fleet
from markets.dispatch.grid import GridConnections
from netsim.uncertainty.corners import Corners

# Room for the losses in a bound on what the grid supplies.
WITH_LOSSES = 1.2


@dataclass(frozen=True, eq=False)
class Terms(Connected):
    """The forecast errors are the network's `uncertainty`. With a `rule`, every site also keeps within its envelope."""

    fleet: Fleet
    grid: GridConnections
    grid_reserve_mw: float
    rule: str | None
    notes: tuple[str, ...]

    @property
    def power_unit_mw(self) -> float:
        """A typical site, but no more than the load: a generator's maximum may stand for infinity."""
        load_mw = abs(self.network.own_load_mw).max() + self.fleet.import_size_mw.sum()
        if not (self.fleet.import_size_mw + self.fleet.export_size_mw).any():
            return float(load_mw) or 1.0
        return float(min(self.connections.typical_mw, 10 * load_mw or np.inf))

    @property
    def cost_unit_per_mw(self) -> float:
        units, unit_mw = self.fleet.generators, self.power_unit_mw
        at_grid = np.maximum(abs(self.grid.buy_per_mwh), abs(self.grid.sell_per_mwh)).mean()
        at_grid += unit_mw * self.grid.cost_quadratic.mean()
        at_units = (abs(units.cost_per_mwh) + units.cost_quadratic * units.p_max_mw).max()
        return self.step_hours * float(at_grid or at_units or 1.0)

    def import_needs_mw(self) -> list[np.ndarray]:
        """The second table has room for shiftable loads and for forecast errors."""
        fleet, network, lacking_mw = self.fleet, self.network, self.fleet.lacking_mw
        error_mw = np.zeros(network.shape)
        if network.uncertainty is not None:
            exposure = fleet.exposure(network, network.uncertainty)
            corners = Corners.of(exposure)
            np.maximum.at(error_mw, corners.interval, -exposure.site_errors_mw(corners.interval, corners.errors))
        return [lacking_mw + fleet.flexible.min_mw, lacking_mw + fleet.flexible.steady_mw(self.step_hours) + error_mw]

    def open_directions(self, relaxed: bool = False) -> OpenDirections | None:
        """Of the grid connections."""
        if not self.grid.inverted.any():
            return None
        network, fleet, behind = self.network, self.fleet, self.network.physics.in_area
        own_mw = network.idle_flow("dc").supply_mva.real
        bought_mw = np.minimum(WITH_LOSSES * (own_mw + fleet.import_size_mw @ behind), self.grid.p_max_mw)
        sold_mw = np.minimum(fleet.export_size_mw @ behind - own_mw, -self.grid.p_min_mw)
        return open_directions(
            self.grid.inverted, bought_mw / self.power_unit_mw, sold_mw / self.power_unit_mw, relaxed
        )

    def key_of_limit(self, field: str) -> str:
        """What the case calls a limit of `grid`."""
        return field
