"""The limits at grid connections, held against the power that each slack gives in the power flow."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from netsim.errors import InputError
from netsim.microgrid_connections import SIDES, TABLE, MicrogridConnection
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
        rows = [
            (kind, connection.element, _slack_position(grid, connection), limit, unit)
            for connection in connections
            for kind, limit, unit, _ in connection.sides()
        ]
        self.table = pd.DataFrame(rows, columns=["kind", "element", "position", "limit", "unit"])
        self._nodes = grid.node_of_bus[self.table.position.to_numpy(int)]
        self._along = np.array([SIDES[kind][2] for kind in self.table.kind], complex)

    @cached_property
    def _behind(self) -> np.ndarray:
        """Nodes by limits: whether the node is in that connection's microgrid."""
        circuit = self._grid.circuit
        branches = coo_array((np.ones(len(circuit.start)), (circuit.start, circuit.end)), shape=(circuit.size,) * 2)
        _, island = connected_components(branches, directed=False)
        return np.asarray(island[:, None] == island[self._nodes], float)

    def read(self, points: Points, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points by limits: the power in the limit's direction, and how far that is past it, as in `Readings`."""
        grid, limit = self._grid, self.table.limit.to_numpy(float)
        injection = grid.injection(points, voltage)
        values = (grid.supply(self._nodes, points, voltage, injection) * self._along.conj()).real
        size = np.maximum(abs(limit), SHARE_OF_OWN_POWER * np.abs(injection) @ self._behind)
        margin, rounding = (
            grid.feeder.tolerance.loading_percent / 100,
            ROUNDING_MVA + grid.circuit.mismatch_tolerance_mva,
        )
        # In these spans, a hundredth of a percent is never less than the rounding.
        return values, (values - limit - margin * size - rounding) / np.maximum(size, 1e4 * rounding)


def _slack_position(grid: Grid, connection: MicrogridConnection) -> int:
    position = int(grid.buses.get_indexer([connection.bus])[0])
    if grid.node_of_bus[position] not in grid.circuit.slack_nodes:
        raise InputError(
            f"{grid.feeder.name}, {TABLE} of {connection.name}: bus {connection.bus} has no external grid or slack "
            "generator in service, so its limits cannot be judged; give the bus that has, or delete the row"
        )
    return position
