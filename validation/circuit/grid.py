"""A feeder made ready for power flows, and the operating points to run on it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.feeder import Feeder
from validation.circuit.admittances import Circuit
from validation.circuit.caveats import caveats
from validation.circuit.conversion import UNSUPPLIED, convert
from validation.circuit.own_power import OwnPower, read_own_power
from validation.circuit.refusals import require_replayable
from validation.circuit.set_points import SetPoints
from validation.circuit.tables import named

# Long series are worked through in blocks of about this many values, which bounds memory and suits the cache.
BLOCK_CELLS = 200_000


def blocks(count: int, width: int, most: int = BLOCK_CELLS) -> Iterator[slice]:
    step = max(1, min(most, BLOCK_CELLS // max(1, width)))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


@dataclass(frozen=True, eq=False)
class Points:
    """Operating points: the feeder's own conditions, and complex injections (points by sites) on top.

    `buses` holds the user's bus id of each site. `own_past` is points by limits: how many spans past its limit the
    feeder by itself takes each that it breaks, and zero for the others.
    """

    conditions: Conditions
    buses: np.ndarray
    power_mva: np.ndarray
    own_past: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.conditions)

    def __getitem__(self, rows: Any) -> "Points":
        own_past = None if self.own_past is None else self.own_past[rows]
        return Points(self.conditions[rows], self.buses, self.power_mva[rows], own_past)

    def tapped(self, taps: np.ndarray) -> "Points":
        return replace(self, conditions=self.conditions.tapped(taps))


@dataclass(frozen=True, eq=False)
class Grid:
    """`branches` describes the user's energised branches, indexed by their position in `circuit`.

    `circuit` has the stored taps and slack voltages. `set_points` has those of any point.
    """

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
        return cls(feeder, found.circuit, found.node_of_bus, found.node_kv, found.branches, read_own_power(feeder))

    @property
    def buses(self) -> pd.Index:
        return self.feeder.net.bus.index.rename("bus")

    @cached_property
    def supplied(self) -> np.ndarray:
        return self.node_of_bus != UNSUPPLIED

    @cached_property
    def notes(self) -> tuple[str, ...]:
        cut_off = ~self.supplied & self.feeder.net.bus.in_service.to_numpy(bool)
        idle = ~self.supplied & (abs(self.own.generation).sum(axis=0) > 0)
        sentences = {"no path to a slack, so no voltage": cut_off, "unsupplied, so its generation is left out": idle}
        own = [f"{named('bus', self.buses[where])}: {text}." for text, where in sentences.items() if where.any()]
        return (*self.feeder.notes, *caveats(self.feeder), *own)

    @cached_property
    def set_points(self) -> SetPoints:
        return SetPoints(self.feeder, self.circuit, self.branches.element, self.node_of_bus)

    @cached_property
    def node_loads(self) -> list[sparse.csr_array]:
        """Entry k is the injection of the own loads that varies with voltage to the power k, as shapes by nodes."""
        return [part @ self._bus_to_node for part in self.own.loads]

    @cached_property
    def has_voltage_dependent_loads(self) -> bool:
        return any(part.count_nonzero() for part in self.node_loads[1:])

    def shapes(self, conditions: Conditions) -> np.ndarray:
        """Points by shapes, as `OwnPower` counts them."""
        return np.column_stack([np.ones(len(conditions)), self.feeder.profiles.values[conditions.row]])

    def load_shapes(self, conditions: Conditions) -> np.ndarray:
        return conditions.load_scale[:, None] * self.shapes(conditions)

    def nodes_of(self, buses: np.ndarray) -> np.ndarray:
        return self.node_of_bus[self.buses.get_indexer(buses)]

    def injecting_nodes(self, buses: np.ndarray) -> np.ndarray:
        """Where constant power may enter, given sites at `buses`. The slacks keep the list from being empty."""
        own = np.r_[self._fixed_power.nonzero()[1], self.node_loads[0].nonzero()[1]]
        nodes = np.r_[own, self.nodes_of(buses), self.circuit.pv_nodes, self.circuit.slack_nodes]
        return np.unique(nodes[nodes != UNSUPPLIED])

    def constant_power(self, points: Points) -> np.ndarray:
        """Points by nodes: all injection that does not depend on voltage."""
        sites = self._bus_to_node[self.buses.get_indexer(points.buses)]
        shapes = self.shapes(points.conditions)
        weights = np.hstack([points.conditions.load_scale[:, None] * shapes, shapes])
        return np.ascontiguousarray(weights @ self._own_power + points.power_mva @ sites)

    def injection(self, points: Points, voltage: np.ndarray) -> np.ndarray:
        power = self.constant_power(points)
        if self.has_voltage_dependent_loads:
            vm_pu, shapes = np.abs(voltage), self.load_shapes(points.conditions)
            power += vm_pu * (shapes @ self.node_loads[1] + vm_pu * (shapes @ self.node_loads[2]))
        return power

    def supply(self, slacks: np.ndarray, points: Points, voltage: np.ndarray, injection: np.ndarray) -> np.ndarray:
        """Points by `slacks`: what each gives, beside the `injection` of all else (points by nodes)."""
        return self.set_points.power_into(slacks, points.conditions, voltage) - injection[:, slacks]

    def bus_vm_pu(self, voltage: np.ndarray) -> np.ndarray:
        return np.where(self.supplied, np.abs(voltage)[:, self.node_of_bus], np.nan)

    def branch_power(self, conditions: Conditions, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at_start, at_end = self.set_points.branch_power(conditions, voltage)
        rows = self.branches.index.to_numpy()
        return at_start[:, rows], at_end[:, rows]

    def background(self, conditions: Conditions, voltage: np.ndarray) -> np.ndarray:
        """Points by `own.listed_buses`. Loads are as drawn, or at their nominal value where there is no voltage."""
        listed, shapes = self.own.listed_buses, self.load_shapes(conditions)
        constant, current, impedance = (part[:, listed] for part in self.own.loads)
        power = shapes @ constant
        if current.count_nonzero() or impedance.count_nonzero():
            vm_pu = np.nan_to_num(self.bus_vm_pu(voltage)[:, listed], nan=1.0)
            power += vm_pu * (shapes @ current + vm_pu * (shapes @ impedance))
        demand, generation = self.own.profiled
        if demand.nnz or generation.nnz:
            power += self.shapes(conditions)[:, 1:] @ (demand + generation * self.supplied).tocsr()[:, listed]
        return power

    @cached_property
    def _fixed_power(self) -> sparse.csr_array:
        return (self.own.other_demand + self.own.generation) @ self._bus_to_node

    @cached_property
    def _own_power(self) -> sparse.csr_array:
        return sparse.vstack([self.node_loads[0], self._fixed_power], format="csr")

    @cached_property
    def _bus_to_node(self) -> sparse.csr_array:
        buses = np.flatnonzero(self.supplied)
        entries = (np.ones(len(buses)), (buses, self.node_of_bus[buses]))
        return sparse.csr_array(entries, shape=(len(self.supplied), self.circuit.size))
