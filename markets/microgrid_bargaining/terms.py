"""The data of some microgrids, and one microgrid's share of it."""

from dataclasses import dataclass

import numpy as np

from markets.dispatch.grid import GridConnections
from markets.dispatch.terms import Terms
from markets.microgrid_bargaining.fleet import LinkedFleet
from netsim.allocation import Connections, LimitBounds


@dataclass(frozen=True, eq=False)
class Microgrids(Terms):
    """A microgrid is all that hangs on one grid connection. `names` are in the order of the connections."""

    fleet: LinkedFleet
    names: tuple[str, ...]

    @property
    def owner(self) -> np.ndarray:
        """For each site, the position of its microgrid."""
        return self.network.physics.site_area

    @property
    def power_unit_mw(self) -> float:
        """A typical site. A converter's rating may stand for infinity, so it counts only if there is nothing else."""
        network, fleet = self.network, self.fleet
        sizes_mw = np.maximum(fleet.import_size_mw, fleet.export_size_mw)[fleet.device_sites]
        load_mw = abs(network.own_load_mw).max() + fleet.demand_mw.max(axis=0).sum()
        typical_mw = min(sizes_mw.mean(), 10 * load_mw or np.inf) if sizes_mw.any() else load_mw
        return float(typical_mw or (fleet.terminals.rating_mva.mean() if len(fleet.link) else 1))

    @property
    def cost_unit(self) -> float:
        return self.power_unit_mw * self.cost_unit_per_mw

    def key_of_limit(self, field: str) -> str:
        return {"p_max_mw": "import_limit_mw", "p_min_mw": "export_limit_mw"}.get(field, "q_limit_mvar")

    def one(self, microgrid: int) -> "Microgrids":
        """All that its own operator knows: its tree and devices, the tariff and the model of forecast errors."""
        sites = np.flatnonzero(self.owner == microgrid)
        imports, exports = (
            LimitBounds(*(values[sites] for values in vars(side).values())) for side in vars(self.connections).values()
        )
        return Microgrids(
            network=self.network.of_one_area(microgrid, sites),
            connections=Connections(imports, exports),
            fleet=self.fleet[sites],
            grid=GridConnections(*(values[..., [microgrid]] for values in vars(self.grid).values())),
            grid_reserve_mw=self.grid_reserve_mw,
            rule=self.rule,
            notes=(),
            names=(self.names[microgrid],),
        )
