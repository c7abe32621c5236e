"""The two lossless approximations."""

import numpy as np

from netsim.physics.interface import EVERY
from netsim.physics.radial.flow import RadialFlow
from netsim.physics.radial.radial_feeder import of_cells, of_points


class LinDistFlow(RadialFlow):
    """Squared voltage falls linearly with the flows. Shunts and loads draw what they would at the slack's voltage."""

    def _solve(self, injection: np.ndarray) -> None:
        state = self.state
        self.series_power = self._flows_at(state.slack_voltage, injection)
        drop = 2 * self.radial.tree.sum_from_root((state.impedance.conj() * self.series_power).real)
        squared = state.slack_voltage**2 - drop
        self.voltage = np.sqrt(np.where(squared > 0, squared, np.nan))

    def _flows_at(self, voltage: np.ndarray, injection: np.ndarray) -> np.ndarray:
        constant, linear, square = self.state.demand
        return self.radial.tree.sum_downstream(constant + linear * voltage + square * voltage**2 - injection)

    def end_power(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        branch = self.limits.branch[limits]
        charging = self.end_shunt(points, limits).conj() * of_cells(self.state.slack_voltage, points, branch) ** 2
        return self.series_power[points, branch] + charging

    def loss_mw(self) -> np.ndarray:
        return np.zeros(len(self.voltage))

    def loss_tangents(self) -> np.ndarray:
        return np.zeros(self.voltage.shape, complex)

    def loss_curvature(self) -> np.ndarray:
        return np.zeros(self.voltage.shape)

    def supply_tangents(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        return np.full(self.voltage[points].shape, -part + 0j)

    def _tangents(
        self, points: np.ndarray, limits: np.ndarray, per_voltage: np.ndarray, per_power: np.ndarray
    ) -> np.ndarray:
        tree, table = self.radial.tree, self.limits
        node = table.node[limits]
        on_path = tree.sum_downstream(self._placed(node, per_voltage / self.voltage[points, node]))
        return tree.sum_from_root(
            of_points(self.state.impedance, points) * on_path - self._placed(table.branch[limits], per_power)
        )


class DcFlow(LinDistFlow):
    """Active power alone, with every bus at its nominal voltage. No voltage limit ever binds."""

    def _solve(self, injection: np.ndarray) -> None:
        self.voltage = np.broadcast_to(1 / self.state.ratio, injection.shape)
        self.series_power = self._flows_at(1 / self.state.ratio, injection).real + 0j

    def end_power(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return self.series_power[points, self.limits.branch[limits]]

    def supply_tangents(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        return super().supply_tangents(part.real, points)

    def excess_of(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return np.where(self.limits.on_voltage[limits], -1.0, super().excess_of(points, limits))

    def _tangents(
        self, points: np.ndarray, limits: np.ndarray, per_voltage: np.ndarray, per_power: np.ndarray
    ) -> np.ndarray:
        return super()._tangents(points, limits, np.zeros_like(per_voltage), per_power.real)
