"""From the devices' leeway around a plan to the variables of one interval, which a region's walks may change."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markets.devices import Generators, Renewables
from markets.devices.leeway import Leeway
from markets.devices.soft_open_point import Terminals
from markets.participant import Participants, SetPoints
from netsim.models import Network
from netsim.regions.freedom import ENDLESS, Circle, Freedom, Link, Moves
from netsim.regions.limit_rows import Coupling

# As a share of a typical site. A unit with less leeway than this does not move.
LEAST_LEEWAY = 1e-6
NO_UNIT = (-1, -1)


@dataclass(frozen=True, eq=False)
class Baseline:
    """The plan from which devices move. `site_mva` is intervals by sites. A `scheduled` one is a market's."""

    set_points: SetPoints
    site_mva: np.ndarray
    scheduled: bool

    @classmethod
    def steady(cls, sites: Participants) -> "Baseline":
        """Batteries idle, generators give their least, and loads draw what they need in good time."""
        powers = [
            device.region_range(power)[0] if isinstance(device, Generators) else power.steady_mw
            for device, power in sites.ranges.items()
        ]
        set_points = SetPoints(sites, powers)
        return cls(set_points, set_points.injection_mw + 0j, scheduled=False)

    def leeways(self, rows: slice) -> list[Leeway]:
        sites = self.set_points.participants
        pairs = zip(sites.devices, self.set_points.by_device, strict=True)
        return [device.leeway(p_mw, rows, sites.step_hours, self.scheduled) for device, p_mw in pairs]

    def plant_mw(self, interval: int) -> np.ndarray:
        sites = self.set_points.participants
        return np.asarray(sites.at_sites(sites.renewables, self.set_points.of(Renewables))[interval])


class _Move(NamedTuple):
    """One row of `Moves`."""

    site: int
    low: float
    high: float
    low_cause: str = "the reactive range of"
    high_cause: str = "the reactive range of"
    planned: float = 0.0
    unit: tuple[int, int] = NO_UNIT
    along: complex = 1
    is_plant: bool = False


def most_output_mw(network: Network, site: int) -> float:
    inverter = network.site_inverters[site]
    return np.inf if inverter is None else float(inverter.most_output_mw)


def freedom_of(
    coupling: Coupling, baseline: Baseline, leeways: list[Leeway], row: int, unit_mw: float, axes: np.ndarray | None
) -> Freedom:
    """With `axes`, the plants of those sites give any output and the others keep theirs. Without, all may curtail.

    `row` is the coupling's interval among those of the `leeways`.
    """
    listed: list[_Move] = []
    circles = _add_plants(listed, coupling, baseline, axes)
    links = []
    for number, device in enumerate(baseline.set_points.participants.devices):
        leeway = leeways[number].in_row(row)
        if isinstance(device, Terminals):
            links += _add_links(listed, number, device, leeway, coupling.users)
        elif not isinstance(device, Renewables):
            for unit, site in enumerate(device.site):
                active, reactive = _moves_of(leeway, site, number, unit)
                if active.high - active.low > LEAST_LEEWAY * unit_mw:
                    listed.append(active)
                if reactive.low or reactive.high:
                    listed.append(reactive)
    circles += [terminal for link in links for terminal in link.terminals]

    fixed_mva = baseline.site_mva[coupling.interval].copy()
    fixed_plant_mw = baseline.plant_mw(coupling.interval).copy()
    for move in listed:
        if move.along == 1:
            fixed_mva[move.site] -= move.planned
        if move.is_plant:
            fixed_plant_mw[move.site] = 0
    planned = _planned(listed, fixed_mva.imag)
    fixed_mva.imag[[move.site for move in listed if move.along == 1j]] = 0
    endless_mw = ENDLESS * unit_mw
    moves = Moves(
        site=np.array([move.site for move in listed], int),
        unit=np.array([move.unit for move in listed], int).reshape(-1, 2),
        along=np.array([move.along for move in listed], complex),
        is_plant=np.array([move.is_plant for move in listed], bool),
        planned=planned,
        low=np.maximum([move.low for move in listed], -endless_mw),
        high=np.minimum([move.high for move in listed], endless_mw),
        low_cause=np.array([move.low_cause for move in listed], object),
        high_cause=np.array([move.high_cause for move in listed], object),
        owner=np.array([coupling.users[move.site] for move in listed], object),
    )
    return Freedom(moves, fixed_mva, fixed_plant_mw, tuple(circles), tuple(links), unit_mw)


def _planned(listed: list[_Move], site_mvar: np.ndarray) -> np.ndarray:
    """A schedule has only the reactive power of each site, so its units take that up in turn."""
    planned = np.array([np.clip(move.planned, move.low, move.high) for move in listed], float)
    for number, move in enumerate(listed):
        if move.along == 1j:
            at_site = [other.site == move.site and other.along == 1j for other in listed]
            lacking_mvar = site_mvar[move.site] - planned[at_site].sum()
            planned[number] = np.clip(planned[number] + lacking_mvar, move.low, move.high)
    return planned


def _moves_of(leeway: Leeway, site: int, device: int, unit: int) -> tuple[_Move, _Move]:
    """Return the active and the reactive move of one unit."""
    planned, low, high, low_cause, high_cause, low_mvar, high_mvar = (each[unit] for each in vars(leeway).values())
    active = _Move(site, low, high, str(low_cause), str(high_cause), planned, (device, unit))
    return active, _Move(site, low_mvar, high_mvar, along=1j)


def _add_links(listed: list[_Move], number: int, device: Terminals, leeway: Leeway, names: list[str]) -> list[Link]:
    circles = []
    for unit, site in enumerate(device.site):
        name = f"the rating of the soft open point {names[site]}"
        circles.append(Circle(len(listed), len(listed) + 1, device.rating_mva[unit], name))
        listed += _moves_of(leeway, site, number, unit)
    pairs = (np.flatnonzero(device.link == link) for link in np.unique(device.link))
    return [Link((circles[first], circles[second]), device.loss_factor[first]) for first, second in pairs]


def _add_plants(listed: list[_Move], coupling: Coupling, baseline: Baseline, axes: np.ndarray | None) -> list[Circle]:
    """Add each plant's output and free reactive power, and return the inverters that hold the two together."""
    network = coupling.network
    sites = baseline.set_points.participants
    planned_mw = baseline.plant_mw(coupling.interval)
    circles = []
    for site, available_mw in enumerate(sites.available_mw[coupling.interval]):
        most_mw = most_output_mw(network, site)
        is_axis = axes is not None and site in axes
        # An idle inverter may be off.
        size_mva = network.free_inverter_mva[site] * (is_axis or available_mw > 0)
        if is_axis:
            move = _Move(site, 0.0, most_mw, "zero output of", "the inverter of")
        elif axes is None and available_mw > 0:
            move = _Move(site, 0.0, min(available_mw, most_mw), "zero output of", "the full output of")
        elif size_mva:
            kept_mw = min(planned_mw[site], most_mw)
            move = _Move(site, kept_mw, kept_mw, "", "")
        else:
            continue
        own = np.flatnonzero(sites.renewables.site == site)
        unit = (sites.devices.index(sites.renewables), int(own[0])) if len(own) else NO_UNIT
        listed.append(move._replace(planned=planned_mw[site], unit=unit, is_plant=True))
        if size_mva:
            circles.append(Circle(len(listed) - 1, len(listed), size_mva, f"the inverter of {coupling.users[site]}"))
            listed.append(_Move(site, -size_mva, size_mva, along=1j))
    return circles
