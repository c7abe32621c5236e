"""From a converted network to a `RadialFeeder`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.physics.balanced.conversion import Converted
from netsim.physics.feeder_limits import end_ratings, feeder_limits
from netsim.physics.radial.parallel import merge_banks, parallel_transformers
from netsim.physics.radial.radial_feeder import RadialFeeder
from netsim.physics.radial.tree import grow_tree
from netsim.tap_changers import TapCurves


def extract_radial(converted: Converted) -> RadialFeeder | None:
    """None with a loop, or with a generator that holds its voltage."""
    feeder, slacks, banks = converted.feeder, converted.slacks, parallel_transformers(converted.branches)
    branches = merge_banks(converted.branches, banks, converted.kv)
    if converted.held or (grown := grow_tree(list(slacks), branches[["start", "end"]].to_numpy())) is None:
        return None
    tree, nodes, rows = grown
    node_of_bus, kv = converted.node_of_bus(nodes), converted.kv[nodes]
    from_is_parent = np.append(branches.start, -1)[rows] != nodes

    def by_node(table: pd.DataFrame) -> np.ndarray:
        """As `RadialFeeder.branches`. The converter puts the ideal transformer at the from end."""
        impedance, at_from, at_to = (np.append(table[name], 0)[rows] for name in ("impedance", "at_from", "at_to"))
        tap = np.append(table.tap, 1.0)[rows]
        return np.where(from_is_parent, [impedance, at_from, at_to, 1 / tap], [impedance, at_to, at_from, tap])

    def at_other_taps(tapped: Any) -> np.ndarray:
        return by_node(merge_banks(converted.branches_of(tapped), banks, converted.kv))

    rated, branch = branches.reindex(rows).reset_index(drop=True), np.arange(len(tree))
    ratings = [
        *end_ratings(rated, tree.parent, branch, np.where(from_is_parent, rated.from_ka, rated.to_ka), kv),
        *end_ratings(rated, branch, branch, np.where(from_is_parent, rated.to_ka, rated.from_ka), kv),
    ]
    load, other_demand = converted.demand(nodes)
    slack_voltage = np.column_stack(np.broadcast_arrays(*(slacks[root] for root in nodes[tree.roots])))
    return RadialFeeder(
        tree=tree,
        node_of_bus=node_of_bus,
        nominal_kv=kv,
        branches=by_node(branches),
        ratio_at_parent=from_is_parent,
        node_shunt=converted.shunt[nodes],
        slack_voltage=slack_voltage[:, tree.root_number],
        load=load,
        other_demand=other_demand,
        # A root has no branch, so the power at its own end of it is the supply.
        limits=feeder_limits(feeder, node_of_bus, ratings, lambda root: root),
        tapped=_tapped(feeder, rated.element.fillna(""), by_node(branches), at_other_taps),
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
