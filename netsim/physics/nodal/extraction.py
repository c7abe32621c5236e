"""From a converted network to a `Circuit`."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from netsim.physics.balanced.conversion import Converted
from netsim.physics.feeder_limits import end_ratings, feeder_limits
from netsim.physics.nodal.circuit import Circuit
from netsim.tap_changers import TapCurves


def extract_circuit(converted: Converted) -> Circuit:
    size, slacks, branches = len(converted.kv), list(converted.slacks), converted.branches
    graph = sparse.csr_array((np.ones(len(branches)), (branches.start, branches.end)), (size, size))
    depth = csgraph.dijkstra(graph, directed=False, indices=slacks, unweighted=True, min_only=True)
    part = csgraph.connected_components(graph, directed=False)[1]
    nodes, node_at = np.flatnonzero(np.isfinite(depth)), np.isfinite(depth).cumsum() - 1
    branches = branches[branches.start.isin(nodes)]
    start, end, count = node_at[branches.start], node_at[branches.end], len(branches)
    outward = np.where(depth[branches.start] <= depth[branches.end], 1, -1)
    node_of_bus, kv, rated = converted.node_of_bus(nodes), converted.kv[nodes], branches.reset_index(drop=True)
    ratings = [
        *end_ratings(rated, start, np.arange(count), rated.from_ka, kv),
        *end_ratings(rated, end, count + np.arange(count), rated.to_ka, kv),
    ]
    supply_at = {node: 2 * count + number for number, node in enumerate(node_at[slacks])}
    held = [position for position in converted.held if np.isfinite(depth[position])]
    magnitudes = np.column_stack(np.broadcast_arrays(*converted.slacks.values()))
    load, other_demand = converted.demand(nodes)
    return Circuit(
        node_of_bus=node_of_bus,
        nominal_kv=kv,
        area=pd.Index(pd.unique(part[slacks])).get_indexer(part[nodes]),
        end_node=np.r_[start, end, node_at[slacks]],
        outward=np.r_[outward, -outward, np.ones(len(slacks))],
        branches=_parameters(branches),
        node_shunt=converted.shunt[nodes],
        slack_voltage=magnitudes * np.exp(1j * converted.angle[slacks]),
        held=node_at[held],
        held_pu=np.array([converted.held[position] for position in held]),
        load=load,
        other_demand=other_demand,
        limits=feeder_limits(converted.feeder, node_of_bus, ratings, supply_at.__getitem__),
        ratings=rated,
        tapped=_tapped(converted, branches),
    )


def _parameters(branches: pd.DataFrame) -> np.ndarray:
    ratio = branches.tap * np.exp(1j * np.radians(branches["shift"]))
    return np.array([branches.impedance, branches.at_from, branches.at_to, ratio], complex)


def _tapped(converted: Converted, branches: pd.DataFrame) -> Callable[[np.ndarray], np.ndarray] | None:
    feeder, stored = converted.feeder, _parameters(branches)
    if not len(feeder.changers) or not (moving := (owners := feeder.changers.owners(branches.element)) >= 0).any():
        return None
    rows = branches.index[moving]
    curves = TapCurves(
        feeder.changers, feeder.net, lambda net: _parameters(converted.branches_of(net).loc[rows]), owners[moving]
    )

    def tapped(taps: np.ndarray) -> np.ndarray:
        parameters = stored.copy()
        parameters[:, moving] = curves.at(taps[None])[:, 0]
        return parameters

    return tapped
