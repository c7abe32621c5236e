"""A feeder's limits, on the nodes and branch ends of a physics."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from netsim.feeder import Feeder
from netsim.microgrid_connections import connections_of
from netsim.physics.limits import Kind, Limits
from netsim.tap_changers import TapControl

# A limit on supply counts its excess as a share of itself, or of this if that is more.
LEAST_SUPPLY_SPAN_MVA = 0.1


def feeder_limits(
    feeder: Feeder, node_of_bus: pd.Series, ratings: Iterable[pd.DataFrame], supply_at: Callable[[int], int]
) -> Limits:
    """Of a balanced one."""
    own = pd.concat([*_voltage_limits(feeder.net.bus, node_of_bus), *ratings])
    own = own[np.isfinite(own.bound) & (own.bound > 0)]
    watched = node_of_bus.reindex(feeder.control.bus, fill_value=-1).to_numpy()
    guards = guard_limits(feeder.control, feeder.changers.names, watched)
    return Limits.of([own, *guards, *supply_limits(feeder, node_of_bus, supply_at)])


def end_ratings(rated: pd.DataFrame, node: Any, branch: Any, limit_ka: Any, kv: np.ndarray) -> list[pd.DataFrame]:
    """For one end of each branch."""
    return [
        Limits.rows(Kind.CURRENT, node, branch, np.sqrt(3) * kv[node] * limit_ka, rated.element),
        Limits.rows(Kind.APPARENT_POWER, node, branch, rated.rating_mva, rated.element),
    ]


def _voltage_limits(buses: pd.DataFrame, node_of_bus: pd.Series) -> list[pd.DataFrame]:
    node = node_of_bus.to_numpy()
    names = [f"bus {bus}" for bus in node_of_bus.index]
    return [
        Limits.rows(kind, node, node, buses[column][node_of_bus.index].to_numpy(float), names)
        for kind, column in ((Kind.OVERVOLTAGE, "max_vm_pu"), (Kind.UNDERVOLTAGE, "min_vm_pu"))
    ]


def guard_limits(control: TapControl, names: list[str], watched: np.ndarray) -> list[pd.DataFrame]:
    """`watched` is the node of each controller, or -1."""
    if not len(live := np.flatnonzero(watched >= 0)):
        return []
    node = watched[live]
    return [
        Limits.rows(kind, node, node, bound[live], np.array(names, object)[live], controller=live)
        for kind, bound in ((Kind.OVERVOLTAGE, control.upper_pu), (Kind.UNDERVOLTAGE, control.lower_pu))
    ]


def supply_limits(feeder: Feeder, node_of_bus: pd.Series, supply_at: Callable[[int], int]) -> list[pd.DataFrame]:
    """`supply_at` gives the `branch` that stands for the supply at a slack's node."""
    tables = []
    for connection in connections_of(feeder.net, feeder.name):
        for kind, limit, unit, along in (
            connection.under_errors().sides() if connection.bus in node_of_bus.index else ()
        ):
            name = f"the {kind.removeprefix('excess ')} limit of {limit:g} {unit} at {connection.element}"
            node, span = [node_of_bus[connection.bus]], max(abs(limit), LEAST_SUPPLY_SPAN_MVA)
            tables.append(Limits.rows(Kind.SUPPLY, node, supply_at(node[0]), limit / span, name, along=along / span))
    return tables
