"""A feeder as a tree of impedances."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.physics.limits import Limits
from netsim.physics.radial.tree import Tree


@dataclass(frozen=True, eq=False)
class RadialState:
    """The feeder at some operating points, per unit on 1 MVA, with every transformer ratio referred away.

    A node's real voltage in pu is its referred voltage times `ratio`. Arrays have a value per node, or per the branch
    that feeds it, and a row per point only where the points differ. `demand[k]` always has: it is the power drawn at a
    referred voltage of 1 that varies with that voltage to the power k.
    """

    ratio: np.ndarray
    slack_voltage: np.ndarray
    impedance: np.ndarray
    shunt_at_parent: np.ndarray
    shunt_at_child: np.ndarray
    branch_shunt: np.ndarray
    demand: tuple[np.ndarray, np.ndarray, np.ndarray]


def of_points(values: np.ndarray, points: np.ndarray | slice) -> np.ndarray:
    """Rows of an array of `RadialState`, in the order that suits the tree's sums."""
    return values if values.ndim == 1 else values.T.take(np.arange(len(values))[points], axis=1).T


def of_cells(values: np.ndarray, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return values[nodes] if values.ndim == 1 else values[points, nodes]


@dataclass(frozen=True, eq=False)
class RadialFeeder:
    """Per unit on 1 MVA, so powers are in MW. The last axis of each array is the nodes, or the branches that feed them.

    `branches` are at the stored taps: the impedance, the shunts at the parent's and the child's end, and the ratio of
    the child's voltage to the parent's. The ideal transformer is at the child's end unless `ratio_at_parent`.
    `tapped` gives the same for points with taps of their own.

    `slack_voltage` has a row for each row of the profiles. `load` and `other_demand` are those of `Converted.demand`.
    """

    tree: Tree
    node_of_bus: pd.Series
    nominal_kv: np.ndarray
    branches: np.ndarray
    ratio_at_parent: np.ndarray
    node_shunt: np.ndarray
    slack_voltage: np.ndarray
    load: np.ndarray
    other_demand: np.ndarray
    limits: Limits
    tapped: Callable[[np.ndarray], np.ndarray] | None = None

    def at(self, conditions: Conditions) -> RadialState:
        rows = conditions.row
        referred = self._stored if self.tapped is None else self._referred(self.tapped(conditions.taps))
        ratio, impedance, at_parent, at_child, branch_shunt = referred
        scale = conditions.load_scale[:, None]
        constant, linear, square = (
            scale * (part[0] if len(part) == 1 else part[rows]) if part.any() else np.zeros((len(rows), 1), complex)
            for part in self.load
        )
        shunt = (self.node_shunt * ratio**2 + branch_shunt).conj()
        demand = (constant + self.other_demand[rows], linear * ratio, square * ratio**2 + shunt)
        slack_voltage = self.slack_voltage[rows] if len(self.slack_voltage) > 1 else self.slack_voltage[0]
        return RadialState(ratio, slack_voltage, impedance, at_parent, at_child, branch_shunt, demand)

    @property
    def impedance(self) -> np.ndarray:
        """Referred, at the stored taps."""
        return self._stored[1]

    @cached_property
    def _stored(self) -> tuple[np.ndarray, ...]:
        return self._referred(self.branches)

    def _referred(self, branches: np.ndarray) -> tuple[np.ndarray, ...]:
        tree, (impedance, at_parent, at_child, step) = self.tree, branches
        ratio = np.exp(tree.sum_from_root(np.log(step.real)))
        referral = np.where(self.ratio_at_parent, ratio, ratio[..., tree.parent]) ** 2
        at_parent, at_child = at_parent * referral, at_child * referral
        return ratio, impedance / referral, at_parent, at_child, at_child + at_parent @ tree.to_parent

    def one_tree(self, number: int) -> "RadialFeeder":
        """Each tree is a run of nodes."""
        nodes = np.flatnonzero(self.tree.root_number == number)
        first, limits, tapped = nodes[0], self.limits[np.isin(self.limits.node, nodes)], self.tapped
        return replace(
            self,
            **{name: values[..., nodes] for name, values in vars(self).items() if isinstance(values, np.ndarray)},
            tree=Tree(self.tree.parent[nodes] - first),
            node_of_bus=self.node_of_bus[self.node_of_bus.isin(nodes)] - first,
            limits=replace(limits, node=limits.node - first, branch=limits.branch - first),
            tapped=tapped and (lambda taps: tapped(taps)[..., nodes]),
        )
