"""A radial feeder behind the seam."""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.physics.balanced.physics import BalancedPhysics, Reach
from netsim.physics.interface import Flow
from netsim.physics.radial.ac_flow import AcFlow
from netsim.physics.radial.flow import RadialFlow
from netsim.physics.radial.linear_flow import DcFlow, LinDistFlow
from netsim.physics.radial.radial_feeder import RadialFeeder

# The cone model has no power flow of its own: where it is exact, it is the AC one.
FLOWS: dict[str, type[RadialFlow]] = {"dc": DcFlow, "lindistflow": LinDistFlow, "socp": AcFlow, "ac": AcFlow}


class RadialPhysics(BalancedPhysics):
    is_thread_safe = True

    def __init__(self, radial: RadialFeeder, sites: pd.MultiIndex, name: str) -> None:
        tree, nodes, impedance = radial.tree, radial.node_of_bus, radial.impedance
        super().__init__(name, radial.limits, nodes, sites)
        self.radial, self.area, self.nominal_kv = radial, tree.root_number, radial.nominal_kv
        self.root_buses = [int(nodes.index[nodes == root][0]) for root in tree.roots]
        self.reactive_per_active = float(abs(impedance.imag).sum() / max(abs(impedance.real).sum(), 1e-12))

    def flow(self, model: str, conditions: Conditions, injection: np.ndarray) -> RadialFlow:
        return FLOWS[model](self.radial, conditions, np.asfortranarray(injection @ self.site_to_node, complex))

    def own_load_mw(self, conditions: Conditions) -> np.ndarray:
        by_area = self.radial.load.real.sum(axis=0) @ np.eye(len(self.root_buses))[self.area]
        return conditions.load_scale[:, None] * by_area[conditions.row]

    def one_area(self, area: int, sites: pd.MultiIndex) -> "RadialPhysics":
        return RadialPhysics(self.radial.one_tree(area), sites, self.name)

    def passes(self, limits: np.ndarray) -> np.ndarray:
        return self._downstream(self.limits.branch[limits])

    @cached_property
    def groups(self) -> np.ndarray:
        return (2 * self._segment + (self._carried > 0))[self.limits.branch]

    def reach(self, flows: Sequence[Flow], width_mw: np.ndarray) -> Reach:
        """From each branch's largest drop and rise."""
        tree, nominal = self.radial.tree, [cast(RadialFlow, flow.nominal) for flow in flows]
        state, rises = nominal[0].state, np.array([flow.voltage - flow.voltage[:, tree.parent] for flow in nominal])
        at_root = nominal[0].voltage[:, tree.roots[self.area]]
        lowest, highest = (at_root + tree.sum_from_root(rise) for rise in (rises.min(0), rises.max(0)))
        return Reach(np.maximum(lowest, 0.1) * state.ratio, highest * state.ratio)

    @cached_property
    def loss_paths(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        carrying = np.flatnonzero(self._carried)
        runs, run_of_branch = np.unique(self._segment[carrying], return_inverse=True)
        into_runs = sparse.csr_array((np.ones(len(carrying)), (carrying, run_of_branch)), (len(self.area), len(runs)))
        return into_runs, sparse.csr_array(self._downstream(runs).T.astype(float))

    def squared_rise(self, idle: Flow) -> np.ndarray:
        state, passes = cast(RadialFlow, idle.nominal).state, self._downstream(np.arange(len(self.area))).T
        return (2 * self.radial.tree.sum_from_root(state.impedance.real * passes) * state.ratio**2).T

    def distance_ohm(self) -> np.ndarray:
        """In a tree, Z_ij is the impedance of the path that the two sites share on their way to the external grid."""
        carries = self._downstream(np.arange(len(self.area))) * 1.0
        shared = carries.T @ (self.radial.impedance[:, None] * carries)
        own = shared.diagonal()
        return abs(own[:, None] + own - 2 * shared) * self.nominal_kv[self.site_nodes].max() ** 2

    def _downstream(self, branches: np.ndarray) -> np.ndarray:
        """Branches by sites: whether the site's power passes the branch."""
        return (self.site_nodes >= branches[:, None]) & (self.site_nodes < self.radial.tree.subtree_end[branches, None])

    @cached_property
    def _carried(self) -> np.ndarray:
        return self.radial.tree.sum_downstream(np.bincount(self.site_nodes, minlength=len(self.area)))

    @cached_property
    def _segment(self) -> np.ndarray:
        """For each node, the first node of the run of branches that carry the same sites as its branch.

        A node with no site downstream belongs to the run that its lateral hangs on.
        """
        segment = np.arange(len(self.area))
        for node, parent in enumerate(self.radial.tree.parent):
            if self._carried[node] in (0, self._carried[parent]):
                segment[node] = segment[parent]
        return segment
