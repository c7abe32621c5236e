"""What every power flow on a radial feeder can tell."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from netsim.conditions import Conditions
from netsim.radial.limits import Kind
from netsim.radial.radial_feeder import RadialFeeder, of_cells

EVERY = slice(None)


class Flow(ABC):
    """Many operating points, solved at once. Arrays are points by nodes, and NaN for a point with no solution.

    A *tangent* is complex: its real part is the change per MW injected at each node, its imaginary part per Mvar.
    """

    voltage: np.ndarray
    """Referred magnitudes."""
    series_power: np.ndarray
    """Into each branch's impedance at the parent's end. At a root, what the external grid supplies."""

    def __init__(self, radial: RadialFeeder, conditions: Conditions, injection: np.ndarray) -> None:
        self.radial, self.state = radial, radial.at(conditions)
        self._solve(injection)

    @property
    def nominal(self) -> "Flow":
        """With one set of taps for each point."""
        return self

    @property
    def voltage_pu(self) -> np.ndarray:
        return self.voltage * self.state.ratio

    @property
    def solved(self) -> np.ndarray:
        return np.isfinite(self.voltage).all(axis=1)

    @property
    def supply_mw(self) -> np.ndarray:
        """Points by roots."""
        return self.series_power[:, self.radial.tree.roots].real

    @cached_property
    def excess(self) -> np.ndarray:
        """Points by limits."""
        return self.excess_of(np.arange(len(self.voltage))[:, None], np.arange(len(self.radial.limits)))

    def excess_of(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        table = self.radial.limits
        off_band = table.off_band(limits, self._at_limits_pu(points, limits))
        overload = abs(self.end_power(points, limits)) / self.rating_mva(points, limits) - 1
        return np.where(table.on_voltage[limits], off_band, overload)

    def rating_mva(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        table = self.radial.limits
        return table.bound[limits] * np.where(
            table.kind[limits] == Kind.CURRENT, self._at_limits_pu(points, limits), 1.0
        )

    def end_shunt(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """What to multiply voltage by, and add to the series current, for the current at these limits' branch ends."""
        table, state = self.radial.limits, self.state
        at_parent, at_child = (
            of_cells(shunt, points, table.branch[limits]) for shunt in (state.shunt_at_parent, state.shunt_at_child)
        )
        return np.where(table.at_parent[limits], at_parent, -at_child)

    def excess_tangents(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """A row for each pair of a point and a limit."""
        table = self.radial.limits
        node, power = table.node[limits], self.end_power(points, limits)
        voltage, rating = self.voltage[points, node], self.rating_mva(points, limits)
        per_voltage = np.select(
            [table.on_voltage[limits], table.kind[limits] == Kind.CURRENT],
            [
                table.sign[limits] * voltage * of_cells(self.state.ratio, points, node) ** 2 / table.bound[limits],
                -abs(power) / rating / voltage,
            ],
        )
        per_power = np.where(table.on_voltage[limits], 0, np.exp(1j * np.angle(power)) / rating)
        return self._tangents(points, limits, per_voltage, per_power)

    @abstractmethod
    def end_power(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """The power that flows away from the root at each limit's branch end."""

    @abstractmethod
    def loss_mw(self) -> np.ndarray:
        """Of all branches, for each point."""

    @abstractmethod
    def loss_tangents(self) -> np.ndarray: ...

    @abstractmethod
    def loss_curvature(self) -> np.ndarray:
        """Each branch's loss per squared MW or Mvar of its flow."""

    @abstractmethod
    def supply_tangents(self, part: complex = 1, points: slice = EVERY) -> np.ndarray:
        """Of the power that each node's own root supplies: the active power, or with `part` 1j the reactive."""

    def _solve(self, injection: np.ndarray) -> None:
        raise NotImplementedError

    def _tangents(
        self, points: np.ndarray, limits: np.ndarray, per_voltage: np.ndarray, per_power: np.ndarray
    ) -> np.ndarray:
        """Of `per_voltage` times the limit's voltage, plus the dot product of `per_power` and its end power."""
        raise NotImplementedError

    def _at_limits_pu(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        node = self.radial.limits.node[limits]
        return self.voltage[points, node] * of_cells(self.state.ratio, points, node)

    def _placed(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A row for each value, which stands at its node among zeros."""
        rows = np.zeros((len(nodes), len(self.radial.tree)), complex)
        rows[np.arange(len(nodes)), nodes] = values
        return rows
