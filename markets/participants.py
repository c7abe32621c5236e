"""The participants of every mechanism, with their devices. A mechanism adds its own terms in a subclass."""

from dataclasses import dataclass

import numpy as np

from markets.devices import Batteries, Renewables
from markets.devices.flexible_load import FlexibleLoads
from markets.devices.per_site import PerSite

# As a share of a typical price. It settles ties in favour of idle devices, and is not counted as a cost.
RELUCTANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Participants(PerSite):
    """Each device has a value for every site, of zero size where there is none. `installed_mw` is of the renewables.

    `demand_mw` and the bounds on power are intervals by sites. The sizes, which rules share room by, are per site.
    """

    demand_mw: np.ndarray
    renewables: Renewables
    installed_mw: np.ndarray
    batteries: Batteries

    def __len__(self) -> int:
        return len(self.installed_mw)

    @property
    def most_demand_mw(self) -> np.ndarray:
        return self.demand_mw

    @property
    def dispatchable_mw(self) -> np.ndarray:
        """The size of each site's generators, in a mechanism that has any."""
        return np.zeros(len(self))

    @property
    def most_import_mw(self) -> np.ndarray:
        return self.most_demand_mw + self.batteries.power_mw

    @property
    def most_generation_mw(self) -> np.ndarray:
        """A bound on export that leaves the demand out."""
        return self.renewables.available_mw + self.batteries.power_mw + self.dispatchable_mw

    @property
    def lacking_mw(self) -> np.ndarray:
        """What a site's own plants cannot meet of `demand_mw`, with its battery idle."""
        return self.demand_mw - self.renewables.available_mw - self.dispatchable_mw

    @property
    def import_size_mw(self) -> np.ndarray:
        return np.asarray(self.most_import_mw.max(axis=0))

    @property
    def export_size_mw(self) -> np.ndarray:
        return self.installed_mw + self.batteries.power_mw + self.dispatchable_mw


@dataclass(frozen=True, eq=False)
class ElasticParticipants(Participants):
    """With a flexible load on top of the demand."""

    flexible: FlexibleLoads

    @staticmethod
    def idle(intervals: int, sites: int) -> "ElasticParticipants":
        none, zero = np.zeros((intervals, sites)), np.zeros(sites)
        flexible = FlexibleLoads(none, none, zero, zero, zero + np.nan, zero + np.inf)
        return ElasticParticipants(none, Renewables(none), zero, Batteries(zero, zero, zero + 1), flexible)

    @property
    def most_demand_mw(self) -> np.ndarray:
        return self.demand_mw + self.flexible.max_mw


@dataclass(frozen=True, eq=False)
class ShiftingParticipants(Participants):
    """Up to `shiftable_share` of the demand may be added or shed in each interval, and batteries wear at a cost."""

    shiftable_share: np.ndarray
    battery_cost_per_mwh: np.ndarray

    @property
    def shiftable_mw(self) -> np.ndarray:
        return self.shiftable_share * self.demand_mw

    @property
    def most_demand_mw(self) -> np.ndarray:
        return (1 + self.shiftable_share) * self.demand_mw

    @property
    def export_size_mw(self) -> np.ndarray:
        """By the period's peak, not by what is installed."""
        return np.asarray(self.most_generation_mw.max(axis=0))
