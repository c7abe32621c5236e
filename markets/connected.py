"""What every mechanism's data has in common: participants connected to a network."""

from dataclasses import dataclass
from typing import TypeVar

import cvxpy as cp
import numpy as np

from markets.directions import OpenDirections, open_directions
from markets.participant import Participants, Plan
from netsim.allocation import Connections
from netsim.errors import InfeasibleError
from netsim.models import Box, Network
from netsim.solvers import Solver

# As a share of a typical site: more than a solver's rounding, less than anything that matters.
ROUNDING = 1e-7

Limits = TypeVar("Limits", Box, Box | None)


@dataclass(frozen=True, eq=False)
class Connected:
    """`network`, `connections` and `participants` all list the same sites."""

    network: Network
    connections: Connections
    participants: Participants

    @property
    def site_names(self) -> list[str]:
        return [str(name) for name in self.network.sites.get_level_values("participant")]

    @property
    def step_hours(self) -> float:
        return self.network.timeline.step_hours

    @property
    def power_unit_mw(self) -> float:
        """The size of a typical site, by which problems are scaled."""
        return self.connections.typical_mw

    def lossless_supply_mw(self, p_mw: cp.Expression) -> cp.Expression:
        """Return what each grid connection supplies in each interval if the network has no losses."""
        return self.network.own_demand_mw() - p_mw @ self.network.physics.in_area

    def import_needs_mw(self) -> list[np.ndarray]:
        """Return the import that envelopes should serve first: the firm one, and then the steady one if it is more."""
        firm_mw = self.participants.firm_import_mw
        steady_mw = self.participants.steady_import_mw
        return [firm_mw] if np.array_equal(firm_mw, steady_mw) else [firm_mw, steady_mw]

    def hold_within(
        self, plan: Plan, limits: Box | None, breach: cp.Expression | float = ROUNDING
    ) -> list[cp.Constraint]:
        """Keep a plan within its sites' envelopes, if any, but for `breach`, which is a share of a typical site."""
        if limits is None:
            return []
        unit = self.power_unit_mw
        # A limit far beyond what a site can do would only spoil the scaling.
        high_mw = np.minimum(limits.high_mw, plan.participants.most_export_mw + unit)
        low_mw = np.maximum(limits.low_mw, -plan.participants.most_import_mw - unit)
        return [(plan.p_mw - high_mw) / unit <= breach, (low_mw - plan.p_mw) / unit <= breach]

    def open_meters(self, inverted: np.ndarray, sites: Participants, limits: Box | None) -> OpenDirections | None:
        """Leave it to the solver whether each site's meter buys or sells in the inverted intervals."""
        bought_mw = sites.most_import_mw if limits is None else np.minimum(sites.most_import_mw, -limits.low_mw)
        sold_mw = sites.most_export_mw if limits is None else np.minimum(sites.most_export_mw, limits.high_mw)
        return open_directions(inverted, bought_mw / self.power_unit_mw, sold_mw / self.power_unit_mw)

    def least_breach(self, plan: Plan, limits: Box, solver: Solver) -> np.ndarray:
        """Solve a plan for the schedule nearest to envelopes that it cannot keep, and return how far outside it is."""
        breach = cp.Variable(plan.p_mw.shape, nonneg=True)
        solver.minimise(cp.sum(breach), [*plan.constraints, *self.hold_within(plan, limits, breach)])
        return np.asarray(breach.value)

    def breach_error(self, limits: Box, interval: int, site: int, injection_mw: float) -> InfeasibleError:
        """Explain that a site's nearest schedule still has this injection."""
        importing = injection_mw < limits.low_mw[interval, site]
        direction = "import" if importing else "export"
        limit_mw = -limits.low_mw if importing else limits.high_mw
        cap_mw = (self.connections.imports if importing else self.connections.exports).cap_mw[site]
        remedy = f"Raise {direction}_cap_mw."
        if cap_mw >= abs(injection_mw):
            remedy = f"Raise {direction}_floor_mw, or choose another rule."
        return InfeasibleError(
            f"{self.network.timeline.label(int(interval))}: {self.site_names[site]} cannot keep within its {direction} "
            f"limit of {limit_mw[interval, site]:.4g} MW, and needs {abs(injection_mw):.4g} MW. {remedy}"
        )


def limits_at(limits: Limits, sites: list[int] | np.ndarray) -> Limits:
    """Return the envelopes of some of the sites, if there are envelopes."""
    return limits if limits is None else limits.of_sites(sites)


def own_place(network: Network, site: int) -> Network:
    """Return what an agent in a negotiation is shown of the network: the times and its own name, but no feeder."""
    return Network(None, network.timeline, network.sites[[site]])  # type: ignore[arg-type]
