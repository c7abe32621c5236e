"""What every mechanism's data has in common: sites connected to a network."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from netsim.allocation import Connections
from netsim.errors import InfeasibleError
from netsim.models import Box, Network

# As a share of a typical site: more than a solver's rounding, less than anything that matters.
ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Connected:
    """`connections` lists the same sites as `network`."""

    network: Network
    connections: Connections

    @property
    def site_names(self) -> list[str]:
        return [str(name) for name in self.network.sites.get_level_values("participant")]

    @property
    def step_hours(self) -> float:
        return self.network.timeline.step_hours

    @property
    def power_unit_mw(self) -> float:
        return self.connections.typical_mw

    def hold_within(
        self,
        injection_mw: cp.Expression,
        low_mw: np.ndarray,
        high_mw: np.ndarray,
        most_import_mw: np.ndarray,
        most_export_mw: np.ndarray,
        breach: cp.Expression | float,
    ) -> list[cp.Constraint]:
        """Keep injections between two limits, but for `breach`, which is a share of a typical site."""
        unit = self.power_unit_mw
        # A limit far beyond a site's reach would only spoil the scaling.
        high, low = np.minimum(high_mw, most_export_mw + unit), np.maximum(low_mw, -most_import_mw - unit)
        return [(injection_mw - high) / unit <= breach, (low - injection_mw) / unit <= breach]

    def envelope_breach(self, limits: Box, interval: int, site: int, injection_mw: float) -> InfeasibleError:
        """For a site whose nearest schedule still has this injection."""
        direction, limit_mw = ("import", -limits.low_mw) if injection_mw < 0 else ("export", limits.high_mw)
        cap_mw = (self.connections.imports if injection_mw < 0 else self.connections.exports).cap_mw[site]
        remedy = f"Raise {direction}_cap_mw."
        if cap_mw >= abs(injection_mw):
            remedy = f"Raise {direction}_floor_mw, or choose another rule."
        return InfeasibleError(
            f"{self.network.timeline.label(int(interval))}: {self.site_names[site]} cannot keep within its {direction} "
            f"limit of {limit_mw[interval, site]:.4g} MW, and needs {abs(injection_mw):.4g} MW. {remedy}"
        )
