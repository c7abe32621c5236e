"""What the physics of balanced networks share: which limits a box may break, and where to search for them."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.names import identifier
from netsim.physics.flow import Flow
from netsim.physics.injections import InjectionLaw
from netsim.physics.interface import Physics, Screening, SiteInverters

# A search starts with every site at one end. Adding the third puts all but the limit's own sites at the other end.
HIGH, LOW, OTHERS_REVERSED = range(3)


class Extremes(NamedTuple):
    """Bounds on the voltages in a box, and on the excess of a rating where sites in a loop pull against each other."""

    lowest_pu: np.ndarray
    highest_pu: np.ndarray
    mixed_excess: np.ndarray | float = -np.inf


class BalancedPhysics(Physics):
    def __init__(
        self,
        name: str,
        converted: Any,
        sites: pd.MultiIndex,
        area: np.ndarray,
        slacks: np.ndarray,
        inverters: SiteInverters,
    ) -> None:
        super().__init__(name, converted, converted.node_of_bus, sites)
        self.area = area
        self.nominal_kv = converted.nominal_kv
        self._inverters = inverters
        of_sites = sparse.eye_array(len(area), format="csr")[self.site_nodes]
        self.law = InjectionLaw(converted.passive, of_sites, [inverters.get(site) for site in sites])
        self.sources = [identifier(self.node_of_bus.index[self.node_of_bus == slack][0]) for slack in slacks]
        self.root_buses = [self.sources[first] for first in np.unique(area[slacks], return_index=True)[1]]

    def start(self, corner: np.ndarray, limits: np.ndarray) -> np.ndarray:
        reversed_ = (self.distribution_factors(limits) <= 0) & (corner >= OTHERS_REVERSED)[:, None]
        return ((corner % 2 == HIGH)[:, None] ^ reversed_).astype(float)

    def screen(self, corners: Sequence[Flow], idlest: Callable[[], Flow], width_mw: np.ndarray) -> list[Screening]:
        limits = self.limits
        flows = [flow.nominal for flow in (*corners, idlest())]
        lowest, highest, mixed = self._extremes(flows, width_mw)
        extreme_pu = np.where(limits.sign > 0, highest[:, limits.node], lowest[:, limits.node])
        beyond_pu = limits.sign * (extreme_pu - limits.bound)
        by_taps = np.max([corner.excess - corner.nominal.excess for corner in corners], axis=0)
        screenings = []
        for corner, flow in zip((HIGH, LOW), flows, strict=False):
            starts = np.zeros((2 * OTHERS_REVERSED, len(limits)), bool)
            # Voltage is concave in the injections, so it has one peak, and one start finds it.
            starts[corner] = ~limits.on_voltage | (limits.sign < 0) | (corner == HIGH)
            starts[corner + OTHERS_REVERSED] = limits.is_rating
            # The same power takes more current, and more losses, where other sites pull the voltage down.
            loading = (1 + np.fmax(flow.excess, mixed)) * (flow.voltage_pu / lowest)[:, limits.node] - 1
            most = np.where(limits.on_voltage, beyond_pu, loading)
            screenings.append(Screening(most + by_taps, flow.excess + by_taps, starts))
        return screenings

    @abstractmethod
    def _extremes(self, flows: Sequence[Flow], width_mw: np.ndarray) -> Extremes: ...
