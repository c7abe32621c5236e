"""What a problem may ask of a physics."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.errors import Fault, InputError
from netsim.inverters import Inverter
from netsim.physics.flow import Coordinates, Flow, SolvedFlow
from netsim.physics.injections import EVERY, InjectionLaw
from netsim.physics.inverters import InverterLaw
from netsim.physics.limits import Limits
from netsim.tap_changers import TapControl

MODELS = ("dc", "lindistflow", "socp", "ac")
# As a share of an inverter's size: the power with which its effect on the voltages is measured.
PROBE = 1e-3

SiteInverters = Mapping[tuple[Any, ...], Inverter]
"""The inverter of each site that has one, by the site's label."""


class Screening(NamedTuple):
    """What a search of a box may find, judged from a few of its corners.

    `most` is an excess that the search will not pass, and `likely` one that ranks the limits of a group. Both are
    intervals by limits. `starts` is starts by limits, and marks the corners that each should be searched from.
    """

    most: np.ndarray
    likely: np.ndarray
    starts: np.ndarray


class Regulators(NamedTuple):
    """Tap changers, the controlled ones first, and their stored positions."""

    control: TapControl
    names: list[str]
    stored: np.ndarray


class Physics(ABC):
    """A feeder with some sites on it. A *node* has a voltage and a price. An *area* is a connected part of the network.

    `node_of_bus` holds the supplied buses alone, and `places` the node of each bus or phase that has a price.
    """

    flows: ClassVar[Mapping[str, type[SolvedFlow]]]
    """The power flow for each model that it can serve."""
    nature = ""
    """Why it can serve no other model."""
    is_thread_safe = False
    """Whether several threads may solve its flows at once."""
    has_estimates = False
    """Whether `most_from` can rule a limit out."""
    directions_compete = False
    """Whether one site's import can load a limit as another's export does, so that they share the same room."""

    law: InjectionLaw
    area: np.ndarray
    """The area of each node."""
    nominal_kv: np.ndarray
    sources: list[int | str]
    """The bus of each source. An area may have several."""
    root_buses: list[int | str]
    """The bus of each area's first source."""
    notes: tuple[str, ...] = ()
    regulators: Regulators | None = None
    """The tap changers of a model that keeps them in itself, and not in the feeder's tables."""

    def __init__(self, name: str, converted: Any, node_of_bus: pd.Series, sites: pd.MultiIndex) -> None:
        """`converted` is what its power flows are solved on."""
        if faults := [
            Fault(name, f"bus {bus}", f"{participant} is connected here, but no path leads to a slack")
            for participant, bus, *_ in sites
            if bus not in node_of_bus.index
        ]:
            raise InputError(faults)
        self.name = name
        self._converted = converted
        self.limits: Limits = converted.limits
        self.node_of_bus = node_of_bus
        self.places = node_of_bus.sort_index().rename_axis("bus")
        self.site_nodes: np.ndarray = node_of_bus[sites.get_level_values("bus")].to_numpy()

    @property
    def passive(self) -> pd.Index:
        """The names of the feeder's own loads and plants that have any power, such as "sgen 3" or "load.house"."""
        return self.law.elements

    @cached_property
    def site_area(self) -> np.ndarray:
        return self.area[self.site_nodes]

    @cached_property
    def in_area(self) -> np.ndarray:
        """Sites by areas, with a one where the site lies."""
        return np.eye(len(self.root_buses))[self.site_area]

    @property
    def cells_per_search(self) -> int:
        """The length of the arrays that one limit's search works on."""
        return len(self.area)

    @cached_property
    def reactive_per_active(self) -> float:
        """About how many Mvar are lost with each MW."""
        return float(abs(self._impedances.imag).sum() / max(abs(self._impedances.real).sum(), 1e-12))

    def flow(self, model: str, conditions: Conditions, injection: np.ndarray | Coordinates) -> SolvedFlow:
        """Solve a point for each row of `injection`, which may be just the sites' complex power."""
        inverters = self.law.inverters
        if inverters is not None and inverters.has_curves and inverters.rise is None and len(conditions):
            inverters.rise = self._rise(inverters, conditions)
        given = Coordinates.of(injection)
        given = given if inverters else given._replace(plants=None)
        return self.flows[model](self._converted, self.law, conditions, given)

    def _rise(self, inverters: InverterLaw, conditions: Conditions) -> np.ndarray:
        """Take differences on the unloaded network, at the taps and sources of the first point."""
        terms = self.law.terms
        unloaded = InjectionLaw(terms.kept(np.zeros(len(terms.table), bool)), inverters.to_places)
        probes_mva = np.diag(PROBE * inverters.size_mva)
        given = Coordinates.of(np.vstack([0 * probes_mva[:1], probes_mva, 1j * probes_mva]))
        flow = self.flows["ac"](self._converted, unloaded, conditions[np.zeros(len(given.sites), int)], given)
        measured_pu = flow.injections.measured_by(inverters, flow.place_voltage, EVERY)
        per_mw, per_mvar = np.split(np.nan_to_num(measured_pu[1:] - measured_pu[0]), 2)
        return np.asarray((per_mw + 1j * per_mvar).T / probes_mva.diagonal())

    def own_load_mw(self, conditions: Conditions) -> np.ndarray:
        """Return the feeder's own load at nominal voltage, points by areas."""
        by_area = -self.law.scaled_mva.real @ np.eye(len(self.root_buses))[self._place_area]
        return conditions.load_scale[:, None] * by_area[conditions.row]

    def distance_ohm(self) -> np.ndarray:
        """Return |Z_ii + Z_jj - Z_ij - Z_ji| of the series impedances for each pair of sites, at the highest kV."""
        shared = self._transfer_impedances()
        own = shared.diagonal()
        return abs(own[:, None] + own - shared - shared.T) * self.nominal_kv[self.site_nodes].max() ** 2

    def in_balance(self, sites: pd.MultiIndex) -> "Physics":
        """Return the physics that a model which ignores the phases would have."""
        return self

    def turning(self, limits: np.ndarray) -> np.ndarray:
        """Tell for each limit whether the sites' active power alone moves its flow in more than one direction."""
        return np.zeros(len(limits), bool)

    def most_from(
        self, flow: Flow, points: np.ndarray, limits: np.ndarray, up_mw: np.ndarray, down_mw: np.ndarray
    ) -> np.ndarray:
        """Return starts by points by limits: an excess that a search will not pass, judged from solved points alone.

        Each site may move `up_mw` or `down_mw` from a point. The limits are all ratings, or all others, and one row
        may stand for all starts. Only a physics that `has_estimates` gives less than infinity.
        """
        return np.full((1, len(points), len(limits)), np.inf)

    def most_per_mw(self) -> np.ndarray:
        """Return limits by sites: the most that a MW either way adds to the excess, if the physics `has_estimates`."""
        raise NotImplementedError

    def between_starts(self, limits: np.ndarray, width_mw: np.ndarray) -> np.ndarray:
        """Return how far apart the ends of searches for a voltage may lie, with a row of widths for each limit."""
        return np.full(len(limits), np.inf)

    @abstractmethod
    def one_area(self, area: int, sites: pd.MultiIndex) -> "Physics":
        """Return the physics of one area, with nothing left of the others."""

    @abstractmethod
    def distribution_factors(self, limits: np.ndarray) -> np.ndarray:
        """Return limits by sites: the share of the site's power that passes the limit's branch.

        It is complex where a site's active power arrives turned, as in a neutral.
        """

    @abstractmethod
    def start(self, corner: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Return limits by sites: 1 where a search from this corner has the site at its high end, and else 0."""

    @abstractmethod
    def screen(self, corners: Sequence[Flow], idlest: Callable[[], Flow], width_mw: np.ndarray) -> list[Screening]:
        """Judge a box of the sites' active power by the flows at its high and low corner, and maybe at its idlest."""

    @property
    @abstractmethod
    def groups(self) -> np.ndarray:
        """A label for each limit. The sites move those of one kind and label together, so one search serves them."""

    @property
    @abstractmethod
    def loss_paths(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Branches by paths, and sites by paths. A path is a run of branches that carry the same sites."""

    @abstractmethod
    def squared_rise(self, idle: Flow) -> np.ndarray:
        """Return nodes by sites: the rise of the squared voltage per MW, at the one point of a linear flow."""

    @property
    def _place_area(self) -> np.ndarray:
        return self.area

    @property
    @abstractmethod
    def _impedances(self) -> np.ndarray:
        """Some impedances that are typical of where the losses arise."""

    @abstractmethod
    def _transfer_impedances(self) -> np.ndarray:
        """Return sites by sites, per unit: the voltage at one for a current at the other."""
