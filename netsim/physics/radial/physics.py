"""A radial feeder behind the seam. In a tree, all of a site's power passes each branch on its way to the root."""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, cast

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.physics.balanced.physics import BalancedPhysics, Extremes
from netsim.physics.flow import Flow
from netsim.physics.interface import SiteInverters
from netsim.physics.radial.feeder import RadialFeeder
from netsim.physics.radial.flows import RadialAcFlow, RadialDcFlow, RadialFlow, RadialLinearFlow


class RadialPhysics(BalancedPhysics):
    # The cone model has no power flow of its own: where it is exact, it is the AC one.
    flows: ClassVar = {"dc": RadialDcFlow, "lindistflow": RadialLinearFlow, "socp": RadialAcFlow, "ac": RadialAcFlow}
    is_thread_safe = True

    def __init__(self, radial: RadialFeeder, sites: pd.MultiIndex, name: str, inverters: SiteInverters) -> None:
        super().__init__(name, radial, sites, radial.tree.root_number, radial.tree.roots, inverters)
        self.radial = radial
        self._tree = radial.tree

    def one_area(self, area: int, sites: pd.MultiIndex) -> "RadialPhysics":
        return RadialPhysics(self.radial.one_tree(area), sites, self.name, self._inverters)

    def distribution_factors(self, limits: np.ndarray) -> np.ndarray:
        return self._downstream(self.limits.branch[limits])

    @cached_property
    def groups(self) -> np.ndarray:
        return (2 * self._segment + (self._carried > 0))[self.limits.branch]

    @cached_property
    def loss_paths(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        carrying = np.flatnonzero(self._carried)
        runs, run_of_branch = np.unique(self._segment[carrying], return_inverse=True)
        into_runs = sparse.csr_array((np.ones(len(carrying)), (carrying, run_of_branch)), (len(self.area), len(runs)))
        return into_runs, sparse.csr_array(self._downstream(runs).T.astype(float))

    def squared_rise(self, idle: Flow) -> np.ndarray:
        branches = cast(RadialFlow, idle.nominal).branches
        passes = self._downstream(np.arange(len(self.area))).T
        return (2 * self._tree.sum_from_root(branches.impedance.real * passes) * branches.ratio**2).T

    def _extremes(self, flows: Sequence[Flow], width_mw: np.ndarray) -> Extremes:
        """Add up each branch's largest drop, and its largest rise."""
        corners = cast(Sequence[RadialFlow], flows)
        rises = np.array([flow.voltage - flow.voltage[:, self._tree.parent] for flow in corners])
        at_root = corners[0].voltage[:, self._tree.roots[self.area]]
        lowest = at_root + self._tree.sum_from_root(rises.min(axis=0))
        # Behind a reactance the rise is a parabola in the flow, and its top may lie between the two corners.
        high, low = corners[:2]
        bend = abs(high.branches.impedance * (high.series_power - low.series_power)) ** 2 / at_root**3
        above_ends = np.maximum(bend / 2 - abs(rises[0] - rises[1]), 0) ** 2 / np.maximum(2 * bend, 1e-300)
        top = np.maximum(rises.max(axis=0), rises[:2].max(axis=0) + above_ends)
        highest = at_root + self._tree.sum_from_root(top)
        ratio = corners[0].branches.ratio
        return Extremes(np.maximum(lowest, 0.1) * ratio, highest * ratio)

    @property
    def _impedances(self) -> np.ndarray:
        return self.radial.stored.impedance

    def _transfer_impedances(self) -> np.ndarray:
        """Each is the impedance of the path that two sites share on their way to the external grid."""
        carries = self._downstream(np.arange(len(self.area))) * 1.0
        return carries.T @ (self._impedances[:, None] * carries)

    def _downstream(self, branches: np.ndarray) -> np.ndarray:
        """Return branches by sites: whether the site's power passes the branch."""
        return (self.site_nodes >= branches[:, None]) & (self.site_nodes < self._tree.subtree_end[branches, None])

    @cached_property
    def _carried(self) -> np.ndarray:
        """The number of sites behind each branch."""
        return self._tree.sum_downstream(np.bincount(self.site_nodes, minlength=len(self.area)))

    @cached_property
    def _segment(self) -> np.ndarray:
        """For each node, the first node of the run of branches that carry the same sites as its branch.

        A node with no site downstream belongs to the run that its lateral hangs on.
        """
        segment = np.arange(len(self.area))
        for node, parent in enumerate(self._tree.parent):
            if self._carried[node] in (0, self._carried[parent]):
                segment[node] = segment[parent]
        return segment
