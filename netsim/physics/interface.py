"""All that a problem may ask of a physics."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.physics.limits import Limits

MODELS = ("dc", "lindistflow", "socp", "ac")
EVERY = slice(None)
# Where a search for a limit's worst point starts: with every site at one end, or with only the limit's own sites there.
HIGH, LOW, OTHERS_REVERSED = 0, 1, 2


class Flow(ABC):
    """Many operating points, solved at once. Arrays have a row per point, which is NaN where there is no solution.

    A *tangent* is complex: its real part is the change per MW injected at each node, its imaginary part per Mvar.
    """

    limits: Limits
    voltage_pu: np.ndarray
    """Magnitudes, by nodes."""
    supply_mva: np.ndarray
    """Complex, by areas: what the external grid gives."""

    @property
    def nominal(self) -> "Flow":
        """With one set of taps for each point."""
        return self

    @property
    def solved(self) -> np.ndarray:
        return np.isfinite(self.voltage_pu).all(axis=1)

    @cached_property
    def excess(self) -> np.ndarray:
        """Points by limits."""
        return self.excess_of(np.arange(len(self.voltage_pu))[:, None], np.arange(len(self.limits)))

    @abstractmethod
    def excess_of(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def excess_tangents(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """A row for each pair of a point and a limit."""

    @abstractmethod
    def rated_power(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The complex power that flows away from the grid at each limit's branch end, and the MVA that it may reach."""

    @abstractmethod
    def loss_mw(self) -> np.ndarray:
        """Of all branches, for each point."""

    @abstractmethod
    def loss_tangents(self) -> np.ndarray: ...

    @abstractmethod
    def loss_curvature(self) -> np.ndarray:
        """Each branch's loss per squared MW or Mvar of its flow."""

    @abstractmethod
    def supply_tangents(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        """Of the power that each node's own area is supplied with: the active, or with `part` 1j the reactive."""


class Physics(ABC):
    """A feeder with some sites on it. A *node* is a place to inject, and an *area* all that hangs on one connection.

    `node_of_bus` holds the supplied buses alone. `area` and `nominal_kv` are by nodes, and `root_buses` by areas.
    """

    limits: Limits
    node_of_bus: pd.Series
    site_nodes: np.ndarray
    area: np.ndarray
    nominal_kv: np.ndarray
    root_buses: list[int]
    reactive_per_active: float
    """Of the losses, roughly."""

    @cached_property
    def site_area(self) -> np.ndarray:
        return self.area[self.site_nodes]

    @cached_property
    def in_area(self) -> np.ndarray:
        """Sites by areas."""
        return np.eye(len(self.root_buses))[self.site_area]

    @abstractmethod
    def flow(self, model: str, conditions: Conditions, injection: np.ndarray) -> Flow:
        """`injection` is complex, points by sites."""

    @abstractmethod
    def own_load_mw(self, conditions: Conditions) -> np.ndarray:
        """Points by areas, at nominal voltage."""

    @abstractmethod
    def one_area(self, area: int, sites: pd.MultiIndex) -> "Physics":
        """With nothing left of the others."""

    @abstractmethod
    def passes(self, limits: np.ndarray) -> np.ndarray:
        """Limits by sites: the share of the site's power that passes the limit's branch."""

    @abstractmethod
    def start(self, corner: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Limits by sites: 1 where a search from this corner has the site at its high end, else 0."""

    @property
    @abstractmethod
    def groups(self) -> np.ndarray:
        """By limits. Those of one kind and group rise and fall together, so that only the tightest needs a search."""

    @abstractmethod
    def voltage_range(self, flows: Sequence[Flow]) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on `voltage_pu` in a box, from its two extreme corners and its idle point."""

    @property
    @abstractmethod
    def loss_paths(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Paths are runs of branches that carry the same sites. Branches by paths, and sites by paths."""

    @abstractmethod
    def squared_rise(self, idle: Flow) -> np.ndarray:
        """Nodes by sites: the rise of the squared voltage per MW, at the one point of a linear flow."""

    @abstractmethod
    def distance_ohm(self) -> np.ndarray:
        """Sites by sites: |Z_ii + Z_jj - 2 Z_ij| of the series impedances, at the sites' highest voltage level."""
