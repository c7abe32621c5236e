"""What the power flows on a radial feeder share."""

from abc import abstractmethod
from functools import cached_property
from typing import cast

import numpy as np

from netsim.conditions import Conditions
from netsim.physics.interface import EVERY, Flow
from netsim.physics.radial.radial_feeder import RadialFeeder, of_cells


class RadialFlow(Flow):
    voltage: np.ndarray
    """Referred magnitudes."""
    series_power: np.ndarray
    """Into each branch's impedance at the parent's end. At a root, what the external grid supplies."""

    def __init__(self, radial: RadialFeeder, conditions: Conditions, injection: np.ndarray) -> None:
        self.radial, self.limits, self.state = radial, radial.limits, radial.at(conditions)
        self._solve(injection)
        self.voltage_pu, self.supply_mva = self.voltage * self.state.ratio, self.series_power[:, radial.tree.roots]

    @cached_property
    def excess(self) -> np.ndarray:
        """Whole columns are much quicker to take than single cells."""
        return self.excess_of(cast(np.ndarray, EVERY), np.arange(len(self.limits)))

    def excess_of(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return self.limits.excess(
            limits, self.voltage_pu[points, self.limits.node[limits]], self.end_power(points, limits)
        )

    def rated_power(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        voltage_pu = self.voltage_pu[points, self.limits.node[limits]]
        return self.end_power(points, limits), self.limits.rating_mva(limits, voltage_pu)

    def end_shunt(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """What to multiply voltage by, and add to the series current, for the current at these limits' branch ends."""
        branch, state = self.limits.branch[limits], self.state
        at_parent, at_child = (of_cells(end, points, branch) for end in (state.shunt_at_parent, state.shunt_at_child))
        return np.where(self.limits.node[limits] != branch, at_parent, -at_child)

    def excess_tangents(self, points: np.ndarray, limits: np.ndarray, nodes: slice | np.ndarray = EVERY) -> np.ndarray:
        node = self.limits.node[limits]
        per_pu, per_power = self.limits.slopes(limits, self.voltage_pu[points, node], self.end_power(points, limits))
        return self._tangents(points, limits, per_pu * of_cells(self.state.ratio, points, node), per_power)[:, nodes]

    @abstractmethod
    def end_power(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """The power that flows away from the root at each limit's branch end."""

    @abstractmethod
    def _solve(self, injection: np.ndarray) -> None: ...

    @abstractmethod
    def _tangents(
        self, points: np.ndarray, limits: np.ndarray, per_voltage: np.ndarray, per_power: np.ndarray
    ) -> np.ndarray:
        """Of `per_voltage` times the limit's voltage, plus the dot product of `per_power` and its end power."""

    def _placed(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A row for each value, which stands at its node among zeros."""
        rows = np.zeros((len(nodes), len(self.radial.tree)), complex, "F")
        rows[np.arange(len(nodes)), nodes] = values
        return rows
