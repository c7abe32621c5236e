"""The data of some microgrids, and one microgrid's share of it."""

from dataclasses import dataclass, replace

import numpy as np

from markets.dispatch.grid import GridConnections
from markets.dispatch.terms import Terms
from markets.microgrid_bargaining.fleet import LinkedFleet
from netsim.allocation import Connections, LimitBounds
from netsim.radial import RadialFeeder
from netsim.radial.limits import Limits
from netsim.radial.tree import Tree


@dataclass(frozen=True, eq=False)
class Microgrids(Terms):
    """A microgrid is all that hangs on one grid connection. `names` are in the order of the connections."""

    fleet: LinkedFleet
    names: tuple[str, ...]

    @property
    def owner(self) -> np.ndarray:
        """For each site, the position of its microgrid."""
        return self.network.radial.tree.root_number[self.network.site_nodes]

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
        sites, whole = np.flatnonzero(self.owner == microgrid), self.network
        network = replace(whole, feeder=replace(whole.feeder, net=None), sites=whole.sites[sites])
        vars(network)["radial"] = _one_tree(whole.radial, microgrid)
        imports, exports = (
            LimitBounds(*(values[sites] for values in vars(side).values())) for side in vars(self.connections).values()
        )
        return Microgrids(
            network=network,
            connections=Connections(imports, exports),
            fleet=self.fleet.at(sites.tolist()),
            grid=GridConnections(*(values[..., [microgrid]] for values in vars(self.grid).values())),
            grid_reserve_mw=self.grid_reserve_mw,
            rule=self.rule,
            notes=(),
            names=(self.names[microgrid],),
        )


def _one_tree(radial: RadialFeeder, number: int) -> RadialFeeder:
    """Each tree is a run of nodes."""
    nodes = np.flatnonzero(radial.tree.root_number == number)
    first, kept = nodes[0], np.isin(radial.limits.node, nodes)
    limits = Limits(*(getattr(radial.limits, name)[kept] for name in Limits.__dataclass_fields__))
    return replace(
        radial,
        **{name: values[..., nodes] for name, values in vars(radial).items() if isinstance(values, np.ndarray)},
        tree=Tree(radial.tree.parent[nodes] - first),
        node_of_bus=radial.node_of_bus[radial.node_of_bus.isin(nodes)] - first,
        limits=replace(limits, node=limits.node - first, branch=limits.branch - first),
    )
