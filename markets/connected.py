"""What every mechanism's data has in common: sites connected to a network."""

from dataclasses import dataclass

from netsim.allocation import Connections
from netsim.errors import InfeasibleError
from netsim.models import Box, Network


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

    def envelope_breach(self, limits: Box, interval: int, site: int, injection_mw: float) -> InfeasibleError:
        """For a site whose nearest schedule still has this injection."""
        direction, limit_mw = ("import", -limits.low_mw) if injection_mw < 0 else ("export", limits.high_mw)
        return InfeasibleError(
            f"{self.network.timeline.label(int(interval))}: {self.site_names[site]} cannot keep within its {direction} "
            f"limit of {limit_mw[interval, site]:.4g} MW, and needs {abs(injection_mw):.4g} MW. "
            f"Raise {direction}_floor_mw or {direction}_cap_mw, or choose another rule."
        )
