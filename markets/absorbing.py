"""The renewable outputs that a feeder can absorb from any participants, whatever their market.

The plants on the axes of the region vary freely. Every other device takes any power in its `region_range`, and an
output is absorbed if some choice of those powers keeps all the network's limits.
"""

from dataclasses import dataclass, replace

import numpy as np

from markets.connected import Connected
from netsim.errors import ConvergenceError, InfeasibleError, InputError
from netsim.regions.absorption import Absorption, Search, Survey
from netsim.regions.anchors import anchored, at_rest, own_excess, resting_excess
from netsim.regions.limit_rows import Coupling, LimitRows

AT_REST = (
    "In the region, batteries, vehicles, turbines and soft open points stand idle, and no demand is shifted. "
    "It is the feeder's own: a rule's envelopes may allow less."
)
NO_WORSE = (
    "No output mends the limits that the feeder breaks by itself, so the region is of those that make them no worse."
)
LEAST_WORSE = (
    "No output was found that leaves every limit as the feeder by itself does, because of {}. So the region is of "
    "those that are no worse than with each plant on an axis meeting its own site's demand."
)


@dataclass(frozen=True, eq=False)
class GridCoupling(Coupling):
    """Adds the limits that the network itself stores for its grid connections."""

    def linear_rows(self) -> LimitRows:
        network = self.network
        rows = super().linear_rows()
        if not len(supply := np.flatnonzero(network.limits.on_supply)):
            return rows
        idle = self.flow(np.zeros((1, len(self.users))))
        points = 0 * supply
        slopes = idle.excess_sensitivities(points, supply)[:, network.physics.site_nodes]
        matrix = np.hstack([slopes.real, slopes.imag[:, self.free]])
        bound = self.allowance[supply] - idle.excess_of(points, supply)
        names = [network.limits.name(limit) for limit in supply.tolist()]
        return rows + LimitRows.of(matrix, bound, names, span=1.0, limit=supply, side=0)


def choose_axes(market: Connected, chosen: tuple[str, ...] | None, noun: str) -> np.ndarray:
    """Return the positions of the chosen sites, or of all with a plant. Messages call a site by the `noun`."""
    names = market.site_names
    if chosen is None:
        if not market.participants.installed_mw.any():
            raise InputError(f"a region needs an axis; give a {noun} a renewable_mw above 0, or name one with --axis")
        return np.flatnonzero(market.participants.installed_mw)
    if unknown := [name for name in chosen if name not in names]:
        raise InputError(f"the axis {unknown[0]!r} is not a {noun}; the {noun}s are {', '.join(names[:20])}")
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"the axes must name at least one {noun}, and none twice")
    return np.array([names.index(name) for name in chosen])


def survey(
    market: Connected, coupling: Coupling, axes: np.ndarray, search: Search
) -> tuple[dict[str, Survey], tuple[str, ...]]:
    """Return the region of each way of operating, and notes on them.

    The sharing game has an equilibrium exactly where a dispatch exists, so its region is the central one.
    """
    sites = market.participants
    interval = coupling.interval
    ends = [device.region_range(power) for device, power in sites.ranges.items()]
    low_mw = sites.total(low[interval] for low, _ in ends)
    high_mw = sites.total(high[interval] for _, high in ends)
    # All devices but the plants and the demand count as one elastic demand, which is negative where they generate.
    spare_mw = sites.available_mw[interval] - sites.demand_mw[interval]
    base_mw = spare_mw.copy()
    base_mw[axes] = -sites.demand_mw[interval, axes]
    most_mvar = _most_mvar(coupling, sites.available_mw[interval], axes)
    free = np.flatnonzero(most_mvar)
    coupling = replace(coupling, free=free)
    demands = np.r_[spare_mw - high_mw, -most_mvar[free]], np.r_[spare_mw - low_mw, most_mvar[free]]
    absorption = Absorption(coupling, axes, np.r_[base_mw, np.zeros(len(free))], *demands, market.power_unit_mw)
    notes: tuple[str, ...] = ()
    try:
        central = absorption.dispatchable(search)
    except (InfeasibleError, ConvergenceError):
        if (found := _around_anchors(absorption)) is None:
            raise
        absorption, notes = found
        central = absorption.dispatchable(search)
    return {"central": central, "sharing": central, "self_serving": absorption.self_serving(search)}, notes


def _most_mvar(coupling: Coupling, available_mw: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the reactive power that each site may choose: that which fits in an inverter with only a size."""
    network = coupling.network
    size_mva = network.free_inverter_mva
    # An idle inverter may be off.
    most_mvar = np.sqrt(np.maximum(size_mva**2 - available_mw**2, 0)) * (available_mw > 0)
    most_mvar[axes] = size_mva[axes]
    return np.asarray(most_mvar * (network.model != "dc"))


def _around_anchors(absorption: Absorption) -> tuple[Absorption, tuple[str, ...]] | None:
    """Keep the limits if some output does, or else make none worse, or else do no worse than the sites at rest."""
    coupling = absorption.coupling
    network = coupling.network
    interval = coupling.interval
    own = own_excess(coupling)
    resting_mw = at_rest(absorption)[0]
    resting = resting_excess(absorption)
    is_broken = own > network.tolerated
    no_worse = (NO_WORSE,) * int(is_broken.any())
    # What the judge does not count as a violation, or as a worse one, is granted with no note.
    is_worse = resting > np.where(is_broken, own, 0) + network.tolerated
    unnoticed = np.maximum(own, np.where(is_worse, own, resting))
    offers = [(np.where(is_broken, -np.inf, unnoticed), tuple[str, ...]())]
    if network.carries_on:
        causes = {
            "the sites' reactive demand": network.fixed_mvar[interval].any(),
            "the firm demand of sites with no plant on an axis": (resting_mw < 0).any(),
            "output that is not on an axis": (resting_mw > 0).any(),
            "the inverters' reactive power": network.inverter_ranges is not None,
        }
        because = " and ".join(cause for cause, is_there in causes.items() if is_there)
        offers += [(unnoticed, no_worse), (np.maximum(own, resting), (LEAST_WORSE.format(because),))]
    for granted, notes in offers:
        if found := anchored(absorption, granted):
            return found, notes
    return None
