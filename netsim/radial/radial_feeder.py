"""A feeder as a tree of impedances."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from netsim.radial.limits import Limits
from netsim.radial.tree import Tree


@dataclass(frozen=True, eq=False)
class RadialFeeder:
    """Per unit on 1 MVA, so powers are in MW, with every transformer ratio referred away.

    A node's real voltage in pu is its referred voltage times `ratio`. Arrays have a value per node, or per the branch
    that feeds it. Row k of `load` is the feeder's own load that varies with referred voltage to the power k; it follows
    the load scale, and `other_demand` (the feeder's own generators, storage, motors and wards) does not.
    `node_of_bus` holds the supplied buses alone.
    """

    tree: Tree
    node_of_bus: pd.Series
    nominal_kv: np.ndarray
    ratio: np.ndarray
    slack_voltage: np.ndarray
    impedance: np.ndarray
    shunt_at_parent: np.ndarray
    shunt_at_child: np.ndarray
    node_shunt: np.ndarray
    load: np.ndarray
    other_demand: np.ndarray
    limits: Limits

    @property
    def branch_shunt(self) -> np.ndarray:
        """At each node, the shunt admittance of all branch ends there."""
        shunt = self.shunt_at_child.copy()
        np.add.at(shunt, self.tree.parent, self.shunt_at_parent)
        return shunt

    def end_shunt(self, limits: np.ndarray) -> np.ndarray:
        """What to multiply voltage by, and add to the series current, for the current at these limits' branch ends."""
        branch = self.limits.branch[limits]
        return np.where(self.limits.at_parent[limits], self.shunt_at_parent[branch], -self.shunt_at_child[branch])

    def demand(self, load_scale: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points by nodes: the power drawn at a referred voltage of 1, in parts that vary with its power 0, 1, 2."""
        constant, linear, square = (np.outer(load_scale, part) for part in self.load)
        return constant + self.other_demand, linear, square + (self.node_shunt + self.branch_shunt).conj()
