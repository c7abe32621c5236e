"""All that a problem may ask of a physics."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.errors import Fault, InputError
from netsim.physics.limits import Limits
from netsim.tap_changers import TapControl

MODELS = ("dc", "lindistflow", "socp", "ac")
EVERY = slice(None)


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
        return self.excess_of(np.arange(len(self.solved))[:, None], np.arange(len(self.limits)))

    @abstractmethod
    def excess_of(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def excess_tangents(self, points: np.ndarray, limits: np.ndarray, nodes: slice | np.ndarray = EVERY) -> np.ndarray:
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


class Outlook(NamedTuple):
    """What a search of a box may find, intervals by limits: an excess that it will not pass, and one that ranks the
    limits of a group. `starts` is starts by limits: where to search from."""

    most: np.ndarray
    likely: np.ndarray
    starts: np.ndarray


class Regulators(NamedTuple):
    """Tap changers, the controlled ones first, and their stored positions."""

    control: TapControl
    names: list[str]
    stored: np.ndarray


class Physics(ABC):
    """A feeder with some sites on it. A *node* is a place to inject, and an *area* a connected part of the network.

    `node_of_bus` holds the supplied buses alone, and `places` the node of each bus or phase that has a price.
    `area` and `nominal_kv` are by nodes, and `root_buses` by areas.
    """

    area: np.ndarray
    nominal_kv: np.ndarray
    root_buses: list[int | str]
    models: tuple[str, ...] = MODELS
    nature = ""
    """Why it has no other models."""
    notes: tuple[str, ...] = ()
    regulators: Regulators | None = None
    """Those of a model that keeps them in itself, and not in the feeder's tables."""
    reactive_per_active: float
    """Of the losses, roughly."""
    is_thread_safe = False
    """Whether several threads may solve its flows at once."""
    directions_compete = False
    """Whether one site's import can load a limit as another's export does, so that they share the same room."""

    def __init__(self, name: str, limits: Limits, node_of_bus: pd.Series, sites: pd.MultiIndex) -> None:
        if faults := [
            Fault(name, f"bus {bus}", f"{participant} is connected here, but no path leads to a slack")
            for participant, bus, *_ in sites
            if bus not in node_of_bus.index
        ]:
            raise InputError(faults)
        self.name, self.limits, self.node_of_bus = name, limits, node_of_bus
        self.places = node_of_bus.sort_index().rename_axis("bus")
        self.site_nodes: np.ndarray = node_of_bus[sites.get_level_values("bus")].to_numpy()

    @cached_property
    def site_to_node(self) -> sparse.csr_array:
        return sparse.eye_array(len(self.area), format="csr")[self.site_nodes]

    @property
    def cells_per_search(self) -> int:
        """The length of the arrays that one limit's search works on."""
        return len(self.area)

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

    def in_balance(self, sites: pd.MultiIndex) -> "Physics":
        """As a model that ignores the phases would have it."""
        return self

    @abstractmethod
    def passes(self, limits: np.ndarray) -> np.ndarray:
        """Limits by sites: the share of the site's power that passes the limit's branch.

        It is complex where a site's active power arrives turned, as in a neutral.
        """

    def turning(self, limits: np.ndarray) -> np.ndarray:
        """Whether active power alone moves each limit's flow in more than one direction."""
        return np.zeros(len(limits), bool)

    @abstractmethod
    def start(self, corner: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Limits by sites: 1 where a search from this corner has the site at its high end, else 0."""

    @property
    @abstractmethod
    def groups(self) -> np.ndarray:
        """By limits. Those of one kind and group rise and fall together, so that only the tightest needs a search."""

    @abstractmethod
    def outlooks(self, flows: Sequence[Flow], width_mw: np.ndarray) -> list[Outlook]:
        """From the flows at a box's high and low corner, and at its idle point."""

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
