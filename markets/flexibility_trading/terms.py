"""The data of a flexibility market."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from markets.admm import Negotiation
from markets.connected import Connected
from markets.flexibility_trading.exchange import LimitedTariff
from markets.flexibility_trading.sites import Sites
from netsim.timeline import Timeline


@dataclass(frozen=True)
class TariffSearch:
    mean_cap_per_mwh: float
    highest_per_mwh: float
    population: int
    generations: int
    seed: int


@dataclass(frozen=True)
class LeaseTerms:
    """The prices of capacity are for a day. A lease holds `energy_margin` times the energy that it uses."""

    capacity_per_mwh: float
    power_per_mw: float
    throughput_per_mwh: float
    energy_margin: float
    smoothing_weight: float


@dataclass(frozen=True)
class Fees:
    """An hour's trade of P MW costs `quadratic` P² + `per_mwh` P in transmission, half from each side."""

    per_mwh: float
    quadratic: float


@dataclass(frozen=True, eq=False)
class Requests:
    """The operator's calls for more injection, or for less where negative. `links` says who can talk to whom."""

    timeline: Timeline
    request_mw: np.ndarray
    links: np.ndarray
    method: str


@dataclass(frozen=True, eq=False)
class Terms(Connected):
    """The microgrids come first among the sites. With `lease_terms`, the last site is the shared storage.

    `tariff` is the fixed one or, with a `search`, the flat one at the cap. `partners` is microgrids by microgrids.
    """

    sites: Sites
    tariff: LimitedTariff
    wholesale_per_mwh: np.ndarray
    search: TariffSearch | None
    lease_terms: LeaseTerms | None
    fees: Fees
    partners: np.ndarray
    requests: Requests | None
    rule: str
    negotiation: Negotiation

    @property
    def microgrids(self) -> int:
        return len(self.partners)

    @property
    def is_microgrid(self) -> np.ndarray:
        return np.arange(len(self.network.sites)) < self.microgrids

    @property
    def cost_unit(self) -> float:
        """What a typical site pays in one interval."""
        return self.tariff.typical_per_mwh * self.power_unit_mw * self.step_hours

    def wholesale_cost(self, draw_mw: np.ndarray) -> float:
        """What the sites' total draw adds to the operator's bill upstream, where an export earns nothing."""
        bought_mw = np.maximum(self._own_draw_mw + draw_mw, 0) - np.maximum(self._own_draw_mw, 0)
        return self.step_hours * float(self.wholesale_per_mwh @ bought_mw)

    @cached_property
    def _own_draw_mw(self) -> np.ndarray:
        return np.asarray(self.network.idle_flow().supply_mva.real.sum(axis=1))
