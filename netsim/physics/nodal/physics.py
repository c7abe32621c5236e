"""A circuit behind the seam."""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from netsim.conditions import Conditions
from netsim.physics.balanced.physics import BalancedPhysics, Reach
from netsim.physics.interface import Flow
from netsim.physics.nodal.ac_flow import AcFlow
from netsim.physics.nodal.admittances import Admittances
from netsim.physics.nodal.circuit import Circuit
from netsim.physics.nodal.flow import NodalFlow
from netsim.physics.nodal.linear_flow import DcFlow, LinDistFlow

FLOWS: dict[str, type[NodalFlow]] = {"dc": DcFlow, "lindistflow": LinDistFlow, "ac": AcFlow}
# Shares of a site's power are rounded to this many digits, so that branches which carry the same sites look alike.
SHARE_DIGITS = 9
# Slopes are read at two corners of a box, and may be this much steeper elsewhere.
STEEPER = 1.2
MOST_KEPT_SETTINGS = 256


class NodalPhysics(BalancedPhysics):
    models = ("dc", "lindistflow", "ac")
    nature = "has a loop, or a generator that holds its voltage"
    directions_compete = True

    def __init__(self, circuit: Circuit, sites: pd.MultiIndex, name: str) -> None:
        nodes, impedance = circuit.node_of_bus, circuit.branches[0]
        super().__init__(name, circuit.limits, nodes, sites)
        self.circuit, self.area, self.nominal_kv = circuit, circuit.area, circuit.nominal_kv
        first_slacks = circuit.slacks[np.unique(self.area[circuit.slacks], return_index=True)[1]]
        self.root_buses = [int(nodes.index[nodes == slack][0]) for slack in first_slacks]
        self.reactive_per_active = float(abs(impedance.imag).sum() / max(abs(impedance.real).sum(), 1e-12))
        self._kept: dict[tuple[float, ...], Admittances] = {}

    def flow(self, model: str, conditions: Conditions, injection: np.ndarray) -> NodalFlow:
        return FLOWS[model](self.circuit, self._matrices_at, conditions, injection @ self.site_to_node)

    def _matrices_at(self, taps: tuple[float, ...]) -> Admittances:
        if taps not in self._kept:
            if len(self._kept) == MOST_KEPT_SETTINGS:
                self._kept.clear()
            tapped = self.circuit.tapped
            self._kept[taps] = Admittances(self.circuit, tapped(np.array(taps)) if tapped else self.circuit.branches)
        return self._kept[taps]

    @property
    def cells_per_search(self) -> int:
        """Searches at the same point share its factorisation, which saves more than a block that fits the cache."""
        return max(1, len(self.area) // 8)

    def own_load_mw(self, conditions: Conditions) -> np.ndarray:
        by_area = self.circuit.load.real.sum(axis=0) @ self.circuit.in_area
        return conditions.load_scale[:, None] * by_area[conditions.row]

    def one_area(self, area: int, sites: pd.MultiIndex) -> "NodalPhysics":
        return NodalPhysics(self.circuit.one_area(area), sites, self.name)

    def passes(self, limits: np.ndarray) -> np.ndarray:
        return self._shares[self.limits.branch[limits]]

    @cached_property
    def groups(self) -> np.ndarray:
        """Ratings that carry the same shares of all that moves, and other limits at nodes whose voltages move alike."""
        limits, (voltage, shares) = self.limits, self._per_ampere
        of_node, of_end = (_labels(each) for each in (voltage.T / (abs(voltage).max(initial=0) or 1), shares))
        carrying = ~limits.on_voltage & shares[limits.branch].any(axis=1)
        return np.where(carrying, len(of_node) + of_end[limits.branch], of_node[limits.node])

    def reach(self, flows: Sequence[Flow], width_mw: np.ndarray) -> Reach:
        """Voltage is concave, so the tangents at either corner bound it from above."""
        limits, nominal = self.limits, [cast(NodalFlow, flow.nominal) for flow in flows]
        high, low = nominal[:2]
        above, below = np.full((2, *high.voltage_pu.shape), np.nan)
        swing = np.zeros(high.end_powers.shape)
        for point in np.flatnonzero(high.solved & low.solved).tolist():
            squared, power = map(
                np.array, zip(*(flow.response(point, self.site_nodes) for flow in (high, low)), strict=True)
            )
            above[point] = width_mw[point] @ np.maximum(-squared[0], 0)
            below[point] = STEEPER * width_mw[point] @ np.maximum(-squared.min(axis=0), 0)
            swing[point] = STEEPER * width_mw[point] / 2 @ abs(power).max(axis=0)
        lowest = np.minimum(low.voltage_pu**2 - below, nominal[2].voltage_pu ** 2)
        middle = (high.end_powers + low.end_powers)[:, limits.branch] / 2
        worst_way = np.exp(1j * np.angle(np.where(limits.on_supply, limits.along, middle)))
        voltage_pu = (high.voltage_pu + low.voltage_pu)[:, limits.node] / 2
        mixed = limits.excess(np.arange(len(limits)), voltage_pu, middle + swing[:, limits.branch] * worst_way)
        return Reach(np.sqrt(np.maximum(lowest, 0.01)), np.sqrt(high.voltage_pu**2 + above), mixed)

    @cached_property
    def loss_paths(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        shares = self._shares[: self.circuit.branch_count]
        carrying = np.flatnonzero(shares.any(axis=1))
        paths, path_of_branch = np.unique(shares[carrying], return_inverse=True, axis=0)
        into_paths = sparse.csr_array((np.ones(len(carrying)), (carrying, path_of_branch)), (len(shares), len(paths)))
        return into_paths, sparse.csr_array(paths.T)

    def squared_rise(self, idle: Flow) -> np.ndarray:
        return cast(NodalFlow, idle.nominal).response(0, self.site_nodes)[0].T

    def distance_ohm(self) -> np.ndarray:
        shared = self._per_ampere[0][: len(self.site_nodes), self.site_nodes]
        own = shared.diagonal()
        return abs(own[:, None] + own - 2 * shared) * self.nominal_kv[self.site_nodes].max() ** 2

    @property
    def _shares(self) -> np.ndarray:
        return self._per_ampere[1][:, : len(self.site_nodes)]

    @cached_property
    def _per_ampere(self) -> tuple[np.ndarray, np.ndarray]:
        """For a current at each site and then at each held node, on the impedances without their ratios.

        A row for each with the voltages, and a column for each with the share that passes each end towards the grid.
        """
        nodes = np.r_[self.site_nodes, self.circuit.held]
        branches, free = self.circuit.branches.copy(), self.circuit.free
        branches[3] = 1
        matrices, voltage = Admittances(self.circuit, branches), np.equal.outer(nodes, np.arange(len(self.area))) + 0j
        voltage[:, free] = splu(matrices.among_free.tocsc()).solve(voltage[:, free].T).T
        voltage[:, self.circuit.slacks] = 0
        return voltage, np.round(-self.circuit.outward[:, None] * (matrices.ends @ voltage.T).real, SHARE_DIGITS) + 0.0


def _labels(rows: np.ndarray) -> np.ndarray:
    """The same for rows that look alike."""
    return np.unique(np.round(np.c_[rows.real, rows.imag], SHARE_DIGITS) + 0.0, return_inverse=True, axis=0)[1]
