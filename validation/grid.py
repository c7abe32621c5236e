"""A feeder made ready for power flows, and the operating points to run on it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.feeder import Feeder
from validation.caveats import caveats
from validation.circuit import Circuit
from validation.conversion import UNSUPPLIED, convert
from validation.own_power import OwnPower, read_own_power
from validation.refusals import require_replayable
from validation.tables import named

# Long series are worked through in blocks of about this many values, which bounds memory and suits the cache.
BLOCK_CELLS = 200_000


def blocks(count: int, width: int) -> Iterator[slice]:
    step = max(1, BLOCK_CELLS // max(1, width))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


@dataclass(frozen=True, eq=False)
class Points:
    """Operating points: a scale for the feeder's own loads, and complex injections (points by sites) on top.

    `buses` holds the user's bus id of each site.
    """

    load_scale: np.ndarray
    buses: np.ndarray
    power_mva: np.ndarray

    def __len__(self) -> int:
        return len(self.load_scale)

    def __getitem__(self, rows: Any) -> "Points":
        return Points(self.load_scale[rows], self.buses, self.power_mva[rows])


@dataclass(frozen=True, eq=False)
class Grid:
    """`branches` describes the user's energised branches, indexed by their position in `circuit`."""

    feeder: Feeder
    circuit: Circuit
    node_of_bus: np.ndarray
    node_kv: np.ndarray
    branches: pd.DataFrame
    own: OwnPower

    @classmethod
    def from_feeder(cls, feeder: Feeder) -> "Grid":
        require_replayable(feeder)
        found = convert(feeder.net, feeder.name)
        return cls(feeder, found.circuit, found.node_of_bus, found.node_kv, found.branches, read_own_power(feeder.net))

    @property
    def buses(self) -> pd.Index:
        return self.feeder.net.bus.index.rename("bus")

    @cached_property
    def supplied(self) -> np.ndarray:
        return self.node_of_bus != UNSUPPLIED

    @cached_property
    def notes(self) -> tuple[str, ...]:
        cut_off = ~self.supplied & self.feeder.net.bus.in_service.to_numpy(bool)
        idle = ~self.supplied & (self.own.generation != 0)
        sentences = {"no path to a slack, so no voltage": cut_off, "unsupplied, so its generation is left out": idle}
        own = [f"{named('bus', self.buses[where])}: {text}." for text, where in sentences.items() if where.any()]
        return (*self.feeder.notes, *caveats(self.feeder.net), *own)

    @cached_property
    def node_loads(self) -> np.ndarray:
        """Row k is the injection of the own loads that varies with voltage to the power k."""
        return self.own.loads @ self._bus_to_node

    @property
    def has_voltage_dependent_loads(self) -> bool:
        return bool(self.node_loads[1:].any())

    def nodes_of(self, buses: np.ndarray) -> np.ndarray:
        return self.node_of_bus[self.buses.get_indexer(buses)]

    def injecting_nodes(self, buses: np.ndarray) -> np.ndarray:
        """Where constant power may enter, given sites at `buses`. The slacks keep the list from being empty."""
        own = np.flatnonzero((self._fixed_power != 0) | (self.node_loads[0] != 0))
        nodes = np.r_[own, self.nodes_of(buses), self.circuit.pv_nodes, self.circuit.slack_nodes]
        return np.unique(nodes[nodes != UNSUPPLIED])

    def constant_power(self, points: Points) -> np.ndarray:
        """Points by nodes: all injection that does not depend on voltage."""
        sites = points.power_mva @ self._bus_to_node[self.buses.get_indexer(points.buses)]
        power = np.outer(points.load_scale, self.node_loads[0])
        power += self._fixed_power
        power += sites
        return power

    def injection(self, points: Points, voltage: np.ndarray) -> np.ndarray:
        power = self.constant_power(points)
        if self.has_voltage_dependent_loads:
            vm_pu = np.abs(voltage)
            power += points.load_scale[:, None] * vm_pu * (self.node_loads[1] + vm_pu * self.node_loads[2])
        return power

    def bus_vm_pu(self, voltage: np.ndarray) -> np.ndarray:
        return np.where(self.supplied, np.abs(voltage)[:, self.node_of_bus], np.nan)

    def branch_power(self, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at_start, at_end = self.circuit.branch_power(voltage)
        rows = self.branches.index.to_numpy()
        return at_start[:, rows], at_end[:, rows]

    def own_loads(self, load_scale: np.ndarray, voltage: np.ndarray) -> np.ndarray:
        """Points by `own.load_buses`: as drawn, or at the nominal value where there is no voltage."""
        constant, current, impedance = self.own.loads[:, self.own.load_buses]
        if not (current.any() or impedance.any()):
            return np.outer(load_scale, constant)
        vm_pu = np.nan_to_num(self.bus_vm_pu(voltage)[:, self.own.load_buses], nan=1.0)
        return load_scale[:, None] * (constant + vm_pu * (current + vm_pu * impedance))

    @cached_property
    def _fixed_power(self) -> np.ndarray:
        return (self.own.other_demand + self.own.generation) @ self._bus_to_node

    @cached_property
    def _bus_to_node(self) -> sparse.csr_array:
        buses = np.flatnonzero(self.supplied)
        entries = (np.ones(len(buses)), (buses, self.node_of_bus[buses]))
        return sparse.csr_array(entries, shape=(len(self.supplied), self.circuit.size))
