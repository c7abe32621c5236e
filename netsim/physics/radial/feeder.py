"""A balanced feeder as a tree of impedances, per unit on 1 MVA, so that powers are in MW.

Transformer ratios are referred away: a node's real voltage in pu is its referred voltage times its `ratio`.
Phase shifts change nothing in a tree, and are left out. The last axis of each array is the nodes, or the branches that
feed them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.physics.balanced.conversion import Converted, end_ratings
from netsim.physics.balanced.passive import passive_terms
from netsim.physics.injections import Terms
from netsim.physics.limits import Limits
from netsim.physics.radial.tree import Tree, grow_tree
from netsim.tap_changers import TapCurves

# More than the squared voltage at a transformer's shunt ever is.
SQUARED_VOLTAGE_BOUND = 1.5


class Referred(NamedTuple):
    """The branches at some taps. An array has a row per point only where the points' taps can differ.

    `branch_shunt` is the sum of the branches' shunts at each node, and `shunt` adds the node's own.
    """

    ratio: np.ndarray
    impedance: np.ndarray
    shunt_at_parent: np.ndarray
    shunt_at_child: np.ndarray
    branch_shunt: np.ndarray
    shunt: np.ndarray


@dataclass(frozen=True, eq=False)
class RadialFeeder:
    """`branches` holds the impedance, the shunts at the parent's and the child's end, and the child's voltage over the
    parent's, at the stored taps. `tapped` gives the same for points with taps of their own.

    The ideal transformer is at the child's end unless `ratio_at_parent`. `source_pu` has a column for each root.
    `elements` names each node's branch, whose from end is at the ideal transformer.
    """

    tree: Tree
    node_of_bus: pd.Series
    nominal_kv: np.ndarray
    branches: np.ndarray
    elements: np.ndarray
    ratio_at_parent: np.ndarray
    node_shunt: np.ndarray
    source_pu: np.ndarray
    passive: Terms
    limits: Limits
    tapped: Callable[[np.ndarray], np.ndarray] | None

    def at(self, taps: np.ndarray) -> Referred:
        return self.stored if self.tapped is None else self._referred(self.tapped(taps))

    @cached_property
    def stored(self) -> Referred:
        return self._referred(self.branches)

    def _referred(self, branches: np.ndarray) -> Referred:
        impedance, at_parent, at_child, step = branches
        ratio = np.exp(self.tree.sum_from_root(np.log(step.real)))
        referral = np.where(self.ratio_at_parent, ratio, ratio[..., self.tree.parent]) ** 2
        at_parent = at_parent * referral
        at_child = at_child * referral
        branch_shunt = at_child + at_parent @ self.tree.to_parent
        shunt = self.node_shunt * ratio**2 + branch_shunt
        return Referred(ratio, impedance / referral, at_parent, at_child, branch_shunt, shunt)

    def one_tree(self, number: int) -> "RadialFeeder":
        """Each tree is a run of nodes, so its own numbers are those of the whole less that of its root."""
        inside = self.tree.root_number == number
        root = self.tree.roots[number]
        limits = self.limits[inside[self.limits.node]]
        passive = self.passive.kept(inside[self.passive.table.place])
        tapped = self.tapped
        return RadialFeeder(
            tree=Tree(self.tree.parent[inside] - root),
            node_of_bus=self.node_of_bus[inside[self.node_of_bus]] - root,
            nominal_kv=self.nominal_kv[inside],
            branches=self.branches[:, inside],
            elements=self.elements[inside],
            ratio_at_parent=self.ratio_at_parent[inside],
            node_shunt=self.node_shunt[inside],
            source_pu=self.source_pu[:, [number]],
            passive=passive.assign(place=passive.table.place - root),
            limits=replace(limits, node=limits.node - root, branch=limits.branch - root),
            tapped=tapped and (lambda taps: tapped(taps)[..., inside]),
        )


def extract_radial(converted: Converted) -> RadialFeeder | None:
    """Return None for a network with a loop, or with a generator that holds its voltage."""
    banks = _parallel_transformers(converted.branches)
    branches = _merge_banks(converted.branches, banks, converted.kv)
    if converted.held or (grown := grow_tree(list(converted.slacks), branches[["start", "end"]].to_numpy())) is None:
        return None
    tree, nodes, rows = grown
    node_of_bus = converted.node_of_bus(nodes)
    kv = converted.kv[nodes]
    from_is_parent = np.append(branches.start, -1)[rows] != nodes

    def by_node(table: pd.DataFrame) -> np.ndarray:
        """Return `RadialFeeder.branches`. The converter puts the ideal transformer at the from end."""
        impedance, at_from, at_to = (np.append(table[name], 0)[rows] for name in ("impedance", "at_from", "at_to"))
        tap = np.append(table.tap, 1.0)[rows]
        return np.where(from_is_parent, [impedance, at_from, at_to, 1 / tap], [impedance, at_to, at_from, tap])

    def at_other_taps(tapped: Any) -> np.ndarray:
        return by_node(_merge_banks(converted.branches_of(tapped), banks, converted.kv))

    rated = branches.reindex(rows).reset_index(drop=True)
    branch = np.arange(len(tree))
    ratings = [
        *end_ratings(rated, tree.parent, branch, np.where(from_is_parent, rated.from_ka, rated.to_ka), kv),
        *end_ratings(rated, branch, branch, np.where(from_is_parent, rated.to_ka, rated.from_ka), kv),
    ]
    return RadialFeeder(
        tree=tree,
        node_of_bus=node_of_bus,
        nominal_kv=kv,
        branches=by_node(branches),
        elements=rated.element.to_numpy(),
        ratio_at_parent=from_is_parent,
        node_shunt=converted.shunt[nodes],
        source_pu=np.column_stack(np.broadcast_arrays(*(converted.slacks[root] for root in nodes[tree.roots]))),
        passive=passive_terms(converted.feeder, node_of_bus),
        # A root has no branch, so the power at its own end of it is the supply.
        limits=converted.limits(node_of_bus, ratings, lambda root: root),
        tapped=_tapped(converted.feeder, rated.element.fillna(""), by_node(branches), at_other_taps),
    )


def _tapped(
    feeder: Feeder, elements: pd.Series, stored: np.ndarray, read: Callable[[Any], np.ndarray]
) -> Callable[[np.ndarray], np.ndarray] | None:
    changers = feeder.changers
    if not len(changers):
        return None
    # A bank is one branch, so its units must be moved together.
    banks = [changers.owners(pd.Series(name.split(" and "))) for name in elements]
    owners = np.array([bank.max() for bank in banks])
    moving = np.flatnonzero(owners >= 0)
    if not len(moving):
        return None
    curves = TapCurves(changers, feeder.net, lambda net: read(net)[:, moving], owners[moving])
    shared = [node for node in moving if len(banks[node]) > 1]

    def tapped(taps: np.ndarray) -> np.ndarray:
        for node in shared:
            if banks[node].min() < 0 or np.ptp(taps[:, banks[node]], axis=1).any():
                raise InputError(
                    f"{feeder.name}: the taps of the parallel {elements[node]} move apart, so a current would "
                    "circulate, which markets cannot model; give them the same controller or profile"
                )
        branches = np.repeat(stored[:, None], len(taps), axis=1)
        branches[:, :, moving] = curves.at(taps)
        return branches

    return tapped


def _parallel_transformers(branches: pd.DataFrame) -> list[pd.Index]:
    """Find the banks with the same ends, ratio and shift. In any other a current circulates, and that is a loop."""
    transformers = branches[branches.element.str.startswith("trafo ")]
    groups = transformers.groupby(["start", "end", transformers.tap.round(9), transformers["shift"].round(6) % 360])
    return [bank.index for _, bank in groups if len(bank) > 1]


def _merge_banks(branches: pd.DataFrame, banks: list[pd.Index], kv: np.ndarray) -> pd.DataFrame:
    if not banks:
        return branches
    single = branches.drop([row for bank in banks for row in bank])
    return pd.concat([single, *(_merged(branches.loc[bank], kv) for bank in banks)], ignore_index=True)


def _merged(bank: pd.DataFrame, kv: np.ndarray) -> pd.DataFrame:
    """The bank is full when its first unit is. Each carries a fixed share of the current, but for its own shunt."""
    impedance = 1 / (1 / bank.impedance).sum()
    share = impedance / bank.impedance
    shunts = {end: bank[end].sum() for end in ("at_from", "at_to")}
    stray_mva = SQUARED_VOLTAGE_BOUND * np.maximum(*(abs(bank[end] - share * total) for end, total in shunts.items()))
    per_mva = {"from_ka": 1 / (np.sqrt(3) * kv[bank.start]), "to_ka": 1 / (np.sqrt(3) * kv[bank.end]), "rating_mva": 1}
    ratings = {name: ((bank[name] - stray_mva * unit) / abs(share)).min() for name, unit in per_mva.items()}
    return bank.iloc[:1].assign(element=" and ".join(bank.element), impedance=impedance, **shunts, **ratings)
