"""The renewable outputs that a feeder can absorb from any participants, whatever their market."""

from dataclasses import dataclass, replace

import numpy as np

from markets.connected import Connected
from markets.participants import ElasticParticipants, Participants
from netsim.allocation.levels import granting
from netsim.allocation.tap_room import with_tap_room_at_any_size
from netsim.errors import InfeasibleError, InputError
from netsim.regions.absorption import Absorption, Search, Survey
from netsim.regions.limit_rows import Coupling, LimitRows

AT_REST = (
    "In the region, batteries, vehicles, turbines and soft open points stand idle, and no demand is shifted. "
    "It is the feeder's own: a rule's envelopes may allow less."
)
NO_WORSE = (
    "No output mends the limits that the feeder breaks by itself, so the region is of those that make them no worse."
)


@dataclass(frozen=True, eq=False)
class GridCoupling(Coupling):
    """With the limits that the network itself stores for its grid connections."""

    def linear_rows(self) -> LimitRows:
        network, rows = self.network, super().linear_rows()
        if not len(supply := np.flatnonzero(network.limits.on_supply)):
            return rows
        idle, points = self.flow(np.zeros((1, len(network.sites)))), 0 * supply
        matrix = idle.excess_tangents(points, supply)[:, network.physics.site_nodes].real
        bound = network.allowance[self.interval, supply] - idle.excess_of(points, supply)
        names = [network.limits.name(limit) for limit in supply.tolist()]
        return rows + LimitRows.of(matrix, bound, names, span=1.0, limit=supply, side=0)


def choose_axes(names: list[str], installed_mw: np.ndarray, chosen: tuple[str, ...] | None) -> np.ndarray:
    if chosen is None:
        if not installed_mw.any():
            raise InputError(
                "a region needs an axis; give a participant a renewable_mw above 0, or name one with --axis"
            )
        return np.flatnonzero(installed_mw)
    if unknown := [name for name in chosen if name not in names]:
        raise InputError(f"the axis {unknown[0]!r} is not a participant; they are {', '.join(names[:20])}")
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError("the axes must name at least one participant, and none twice")
    return np.array([names.index(name) for name in chosen])


def survey(
    market: Connected, sites: Participants, interval: int, axes: np.ndarray, search: Search
) -> tuple[dict[str, Survey], tuple[str, ...]]:
    """Generators and elastic loads may take any value in their range. A shiftable load keeps to its mean."""
    base_mw = (sites.renewables.available_mw - sites.demand_mw)[interval]
    base_mw[axes] = -sites.demand_mw[interval, axes]
    least_mw = most_mw = np.zeros(len(sites))
    if isinstance(sites, ElasticParticipants):
        loads = sites.flexible
        least_mw = loads.steady_mw(market.step_hours)[interval]
        most_mw = np.where(np.isnan(loads.energy_mwh), loads.max_mw[interval], least_mw)
    if (units := getattr(sites, "generators", None)) is not None:
        base_mw, most_mw = base_mw + units.p_max_mw, most_mw + units.p_max_mw - units.p_min_mw
    network = with_tap_room_at_any_size(market.network, market.connections, axes).changed(forecasts=0)
    coupling = GridCoupling(
        network, interval, np.inf, -market.connections.imports.cap_mw, market.connections.exports.cap_mw
    )
    absorption, notes = Absorption(coupling, axes, base_mw, least_mw, most_mw, market.power_unit_mw), [AT_REST]
    try:
        central = absorption.dispatchable(search)
    except InfeasibleError:
        if not network.stressed[interval]:
            raise
        absorption = replace(absorption, coupling=replace(coupling, network=granting(network)))
        central, notes = absorption.dispatchable(search), [*notes, NO_WORSE]
    return {"central": central, "sharing": central, "self_serving": absorption.self_serving(search)}, tuple(notes)
