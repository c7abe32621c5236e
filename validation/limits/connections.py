"""The limits at grid connections, held against the power that each slack gives in the power flow."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.microgrid_connections import SIDES, TABLE, MicrogridConnection
from validation.circuit.admittances import Circuit
from validation.circuit.grid import Grid, Points

# The loading tolerance is taken of a limit, or of this share of the microgrid's own power if that is more. By default
# that allows a limit of zero 1e-4 of that power, ten times the gap between an AC plan and its power flow.
SHARE_OF_OWN_POWER = 0.1
# A watt: a solver's rounding in a microgrid where nothing runs.
ROUNDING_MVA = 1e-6
NOT_IN_ENVELOPES = (
    "The envelopes keep voltages and branch ratings. Points inside them were not held to the limits at the "
    "grid connections, and may break those."
)


class ConnectionLimits:
    """`table` has a row for each limit, as in `Limits.table`. `position` is that of the connection's bus."""

    def __init__(self, grid: Grid, connections: Sequence[MicrogridConnection]) -> None:
        self._grid = grid
        self.table = connection_table(connections, lambda connection: _slack_position(grid, connection))
        self._nodes = grid.node_of_bus[self.table.position.to_numpy(int)]

    @cached_property
    def _behind(self) -> np.ndarray:
        return behind(self._grid.circuit, self._nodes)

    def read(self, points: Points, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points by limits: the power in the limit's direction, and how far that is past it, as in `Readings`."""
        grid, injection = self._grid, self._grid.injection(points, voltage)
        supply_mva, own_mva = grid.supply(self._nodes, points, voltage, injection), np.abs(injection) @ self._behind
        return read_supply(grid.feeder, self.table, supply_mva, own_mva, grid.circuit.mismatch_tolerance_mva)


def connection_table(
    connections: Sequence[MicrogridConnection], position: Callable[[MicrogridConnection], int]
) -> pd.DataFrame:
    rows = [
        (kind, connection.element, position(connection), limit, unit)
        for connection in connections
        for kind, limit, unit, _ in connection.sides()
    ]
    return pd.DataFrame(rows, columns=["kind", "element", "position", "limit", "unit"])


def behind(circuit: Circuit, slacks: np.ndarray) -> np.ndarray:
    """Nodes by `slacks`: whether the node is in that one's microgrid."""
    branches = coo_array((np.ones(len(circuit.start)), (circuit.start, circuit.end)), shape=(circuit.size,) * 2)
    _, island = connected_components(branches, directed=False)
    return np.asarray(island[:, None] == island[slacks], float)


def read_supply(
    feeder: Feeder, table: pd.DataFrame, supply_mva: np.ndarray, own_mva: np.ndarray, mismatch_mva: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """By points and limits, from what each limit's connection gives and the size of all the power behind it."""
    limit, along = table.limit.to_numpy(float), np.array([SIDES[kind][2] for kind in table.kind], complex)
    values, size = (supply_mva * along.conj()).real, np.maximum(abs(limit), SHARE_OF_OWN_POWER * own_mva)
    margin, rounding = feeder.tolerance.loading_percent / 100, ROUNDING_MVA + mismatch_mva
    # In these spans, a hundredth of a percent is never less than the rounding.
    return values, (values - limit - margin * size - rounding) / np.maximum(size, 1e4 * rounding)


def without_a_source(feeder: Feeder, connection: MicrogridConnection) -> InputError:
    return InputError(
        f"{feeder.name}, {TABLE} of {connection.name}: bus {connection.bus} has no external grid or slack "
        "generator in service, so its limits cannot be judged; give the bus that has, or delete the row"
    )


def _slack_position(grid: Grid, connection: MicrogridConnection) -> int:
    position = int(grid.buses.get_indexer([connection.bus])[0])
    if grid.node_of_bus[position] not in grid.circuit.slack_nodes:
        raise without_a_source(grid.feeder, connection)
    return position
