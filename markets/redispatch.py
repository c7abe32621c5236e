"""The regions in which devices move from a plan, each within the `leeway` that it gives.

The *dispatchable* region holds the plants' outputs that the devices can make up for, with the exchange with the wider
grid as scheduled. The *exchange* region holds the active and reactive power that the feeder can draw from that grid.
Over several intervals each has a region of its own. The leeway holds for any path, so these are independent.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from markets.absorbing import NO_WORSE
from markets.devices import Generators, Renewables
from markets.devices.device import Leeway
from markets.devices.soft_open_point import Terminals
from markets.outcome import site_table
from markets.participant import Participants, SetPoints
from netsim.errors import InfeasibleError, InputError
from netsim.models import Network
from netsim.models.network import SLIVER
from netsim.regions.absorption import Search, Survey
from netsim.regions.freedom import Circle, Freedom, Link, Moves
from netsim.regions.limit_rows import Coupling
from netsim.regions.outline import ENDLESS, Outline
from netsim.regions.projection import project
from netsim.regions.system import System
from netsim.regions.walks import ARRIVED, Axes, Walks, flow_of
from netsim.soft_open_points import soft_open_points_of

EXCHANGE_AXES = ("p_mw", "q_mvar")
# As a share of a typical site. A unit with less leeway than this does not move.
LEAST_LEEWAY = 1e-6
# As a share of the way from the region's centre.
NOTABLY_GIVEN_UP = 0.02
AS_PLANNED = (
    "No dispatch was found that makes no limit worse, so the region is of those that are no worse than the plan."
)
PLANNED_ANEW = (
    "Later intervals must be planned anew: a battery need not end half full, and its switches are not counted. The "
    "region is the feeder's own: a rule's envelopes may allow less."
)
FOLLOWS = "Nothing can steer {0}, so only {1} can be chosen. The region is the thin band in which {0} then follows."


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


@dataclass(frozen=True, eq=False)
class Flexibility:
    """The region of one interval. `planned` is the baseline's point, and `planned_mva` its power at each site.

    `steered` marks the axes that can be chosen. `dispatch` has a row for each point of the survey, and `dispatch_for`
    finds that of other points. `units` has the device and the unit of each move, or -1 for a reactive one.
    """

    interval: int
    survey: Survey
    planned: np.ndarray
    planned_mva: np.ndarray
    steered: np.ndarray
    freedom: Freedom
    units: np.ndarray
    dispatch: np.ndarray
    dispatch_for: Callable[[np.ndarray], np.ndarray]
    given_up: float
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Offer:
    """The regions of consecutive intervals."""

    network: Network
    baseline: Baseline
    intervals: Sequence[Flexibility]

    @property
    def notes(self) -> Iterator[str]:
        yield PLANNED_ANEW
        yield from dict.fromkeys(note for each in self.intervals for note in each.notes)
        if (given_up := max(each.given_up for each in self.intervals)) > NOTABLY_GIVEN_UP:
            yield (
                f"The region is convex, and what the feeder can do is not. Some points up to {100 * given_up:.0f} % "
                "further from its centre can be met too."
            )
        feeder = self.network.feeder
        running = self.network.sites.get_level_values("participant")
        if idle := [each.name for each in soft_open_points_of(feeder.net, feeder.name) if each.name not in running]:
            yield f"These soft open points stand idle, since the case's mechanism does not run them: {', '.join(idle)}."

    def device_table(self, dispatches: Sequence[np.ndarray]) -> pd.DataFrame:
        """Return what the devices do under one dispatch in each interval."""
        planned = self.baseline.set_points
        powers = [p_mw.copy() for p_mw in planned.by_device]
        for each, dispatch in zip(self.intervals, dispatches, strict=True):
            for (device, unit), p_mw in zip(each.units, dispatch, strict=True):
                if device >= 0:
                    powers[device][each.interval, unit] = p_mw
        table = site_table(self.network, SetPoints(planned.participants, powers).columns())
        times = self.network.timeline.times[[each.interval for each in self.intervals]]
        return table[table.time.isin(times)].reset_index(drop=True)


def dispatchable(
    coupling: Coupling, baseline: Baseline, axes: np.ndarray, grid_reserve_mw: float, unit_mw: float, search: Search
) -> Offer:
    """`axes` are positions of sites. Each area's exchange may leave its schedule by `grid_reserve_mw`."""
    network, interval = coupling.network, coupling.interval
    leeways = _leeways(baseline, slice(interval, interval + 1))
    freedom, units = _freedom(coupling, baseline, leeways, 0, unit_mw, axes)
    moves = freedom.moves
    area = network.physics.site_area
    answers = (moves.along == 1) & ~moves.is_plant & (moves.high > moves.low)
    if not grid_reserve_mw and len(alone := axes[~np.isin(area[axes], area[moves.site[answers]])]):
        raise InputError(
            f"{network.timeline.label(interval)}: there is nothing to move: no battery, generator, flexible load or "
            f"soft open point has room to make up for {coupling.users[alone[0]]}. Add one, choose another --time, or "
            "let the wider grid do so with --grid-reserve-mw"
        )
    supply_mw = flow_of(network, interval, freedom, moves.planned[None]).supply_mva.real[0]
    if not np.isfinite(supply_mw).all():
        raise InfeasibleError(
            f"{network.timeline.label(interval)}: the region is empty: the schedule has no power flow"
        )
    # The sliver keeps a schedule with no headroom inside its own region.
    room_mw = grid_reserve_mw + ARRIVED * unit_mw
    most_mw = np.maximum(coupling.exchange_limit_mw, abs(supply_mw) + ARRIVED * unit_mw)
    low_mw, high_mw = np.maximum(supply_mw - room_mw, -most_mw), np.minimum(supply_mw + room_mw, most_mw)
    on_moves = 1.0 * (moves.is_plant & (moves.site == axes[:, None]))
    reason = "the reserve of the wider grid" if grid_reserve_mw else ""
    on_axes = Axes(on_moves, np.zeros(len(axes)), low_mw, high_mw, reason)
    names = tuple(coupling.users[axis] for axis in axes)
    highest = np.array([_most_output_mw(network, axis) for axis in axes])
    outline, notes = _outline(coupling, freedom, on_axes, lambda walks: Outline(walks, names, 0 * axes, highest, True))
    survey, dispatch = outline.survey(search)
    planned = on_moves @ moves.planned, baseline.site_mva[interval]
    found = dispatch, outline.dispatch_for, outline.given_up(survey.region), notes
    return Offer(network, baseline, [Flexibility(interval, survey, *planned, axes >= 0, freedom, units, *found)])


def exchange(couplings: Sequence[Coupling], baseline: Baseline, unit_mw: float, search: Search) -> Offer:
    """The couplings are of consecutive intervals, which share the random points."""
    network = couplings[0].network
    leeways = _leeways(baseline, slice(couplings[0].interval, couplings[-1].interval + 1))
    search = replace(search, samples=-(-search.samples // len(couplings)))
    intervals = []
    for row, coupling in enumerate(couplings):
        label = network.timeline.label(coupling.interval)
        if coupling.exchange_limit_mw == 0:
            raise InputError(f"{label}: there is no exchange, since the microgrid stands alone; set exchange_limit_mw")
        freedom, units = _freedom(coupling, baseline, leeways, row, unit_mw, None)
        if not _steered(freedom).any():
            raise InputError(
                f"{label}: there is nothing to move: no plant, battery, generator, flexible load or soft open point "
                "has room to change the exchange. Add one, or choose another --time or fewer --intervals"
            )
        intervals.append(_exchange_in(coupling, freedom, units, search))
    return Offer(network, baseline, intervals)


def _exchange_in(coupling: Coupling, freedom: Freedom, units: np.ndarray, search: Search) -> Flexibility:
    network, interval = coupling.network, coupling.interval
    steered = _steered(freedom)
    names = tuple(np.array(EXCHANGE_AXES)[steered].tolist())
    most_mw = np.full(len(network.physics.root_buses), coupling.exchange_limit_mw)
    on_moves = np.zeros((len(names), len(units)))
    axes = Axes(on_moves, np.array([1, -1j])[steered], -most_mw, most_mw, "the exchange limit")
    endless = np.full(len(names), np.inf)
    outline, notes = _outline(coupling, freedom, axes, lambda walks: Outline(walks, names, -endless, endless, False))
    survey, dispatch = outline.survey(search)
    given_up = outline.given_up(survey.region)

    def drawn(dispatch: np.ndarray) -> np.ndarray:
        supply_mva = flow_of(network, interval, freedom, dispatch).supply_mva.sum(axis=1)
        return np.column_stack([supply_mva.real, supply_mva.imag])

    planned = freedom.moves.planned[None]
    if not steered.all():
        survey = _as_band(survey, drawn(dispatch), drawn(planned), int(steered.argmax()), freedom.unit_mw)
        notes += (FOLLOWS.format(EXCHANGE_AXES[steered.argmin()], *names),)
    found = dispatch, lambda points: outline.dispatch_for(points[:, steered]), given_up, notes
    at_plan = drawn(planned)[0], freedom.site_mva(planned)[0]
    return Flexibility(interval, survey, *at_plan, steered, freedom, units, *found)


def _steered(freedom: Freedom) -> np.ndarray:
    """Tell whether the active and the reactive exchange can be chosen. A soft open point only passes power on."""
    moves = freedom.moves
    can_move = moves.high > moves.low
    can_move[[terminal.active for link in freedom.links for terminal in link.terminals]] = False
    return np.array([(can_move & (moves.along == along)).any() for along in (1, 1j)])


def _as_band(survey: Survey, drawn: np.ndarray, planned: np.ndarray, chosen: int, unit_mw: float) -> Survey:
    """Widen the region of one axis to the band that holds the other, which only the losses move."""
    low, high = survey.region.ranges.iloc[0]
    drawn[:, chosen] = survey.output_mw[:, 0]
    points = np.vstack([drawn, planned[(planned[:, chosen] >= low) & (planned[:, chosen] <= high)]])
    along, across = np.eye(2)[[chosen, 1 - chosen]]
    chord = drawn[drawn[:, chosen].argmax()] - drawn[drawn[:, chosen].argmin()]
    tilted = across - along * (chord @ across) / ((chord @ along) or 1)
    sides = np.array([across, -across, tilted, -tilted])
    normals = np.vstack([survey.region.A * along, sides])
    offsets = np.r_[survey.region.b, (points @ sides.T).max(axis=0) + ARRIVED * unit_mw]
    causes = [*survey.region.labels, *[(f"nothing steers {EXCHANGE_AXES[1 - chosen]}",)] * len(sides)]
    system = System.of_axes(EXCHANGE_AXES, normals, offsets, causes, points.min(axis=0) - unit_mw, unit_mw)
    return replace(survey, region=project(system).region, output_mw=drawn)


def _outline(
    coupling: Coupling, freedom: Freedom, axes: Axes, around: Callable[[Walks], Outline]
) -> tuple[Outline, tuple[str, ...]]:
    """Keep the limits if some dispatch does, or else make none worse, or else do no worse than the plan."""
    network, interval = coupling.network, coupling.interval
    planned = np.nan_to_num(flow_of(network, interval, freedom, freedom.moves.planned[None]).excess[0], nan=-np.inf)
    # A market leaves its schedule on a limit to within its own accuracy, which the judge does not count.
    unnoticed = np.where(planned <= network.tolerated / 2, planned, -np.inf)
    offers = [(unnoticed, tuple[str, ...]())]
    if network.carries_on:
        own = np.maximum(unnoticed, np.where(network.limits.of_feeder, network.own_excess[interval], -np.inf))
        offers += [
            (own, (NO_WORSE,)),
            (np.maximum(own, np.where(network.limits.on_supply, own, planned)), (AS_PLANNED,)),
        ]
    failures = []
    for granted, notes in offers:
        try:
            return around(Walks(coupling, freedom, np.maximum(coupling.allowance, granted + SLIVER), axes)), notes
        except InfeasibleError as error:
            failures.append(error)
    raise InfeasibleError(f"{network.timeline.label(interval)}: {failures[0]}")


def _leeways(baseline: Baseline, rows: slice) -> list[Leeway]:
    sites = baseline.set_points.participants
    pairs = zip(sites.devices, baseline.set_points.by_device, strict=True)
    return [device.leeway(p_mw, rows, sites.step_hours, baseline.scheduled) for device, p_mw in pairs]


def _most_output_mw(network: Network, site: int) -> float:
    inverter = network.site_inverters[site]
    return np.inf if inverter is None else float(inverter.most_output_mw)


class _Gathered:
    """The moves of one interval, as they are added."""

    def __init__(self, names: list[str], unit_mw: float) -> None:
        self.rows: list[tuple[Any, ...]] = []
        self.units: list[tuple[int, int]] = []
        self._names = names
        self._endless_mw = ENDLESS * unit_mw

    def active(self, site: int, unit: tuple[int, int], is_plant: bool, planned: float, *ends: Any) -> int:
        """`ends` are the lowest and the highest power, and the cause of each. Return the move's position."""
        return self._add(site, unit, 1, is_plant, planned, *ends)

    def reactive(self, site: int, planned: float, low: float, high: float) -> int:
        return self._add(site, (-1, -1), 1j, False, planned, low, high, *["the reactive range of"] * 2)

    def _add(self, site: int, unit: tuple[int, int], along: complex, is_plant: bool, planned: float, *ends: Any) -> int:
        low, high = np.clip(ends[:2], -self._endless_mw, self._endless_mw)
        planned = np.clip(planned, low, high)
        self.rows.append((site, along + 0j, is_plant, planned, low, high, *ends[2:], self._names[site]))
        self.units.append(unit)
        return len(self.rows) - 1


def _freedom(
    coupling: Coupling, baseline: Baseline, leeways: list[Leeway], row: int, unit_mw: float, axes: np.ndarray | None
) -> tuple[Freedom, np.ndarray]:
    """With `axes`, the plants of those sites give any output and the others keep theirs. Without, all may curtail."""
    interval = coupling.interval
    set_points = baseline.set_points
    sites = set_points.participants
    planned_mva = baseline.site_mva[interval]
    plant_mw = sites.at_sites(sites.renewables, set_points.of(Renewables))[interval]
    gathered = _Gathered(coupling.users, unit_mw)
    circles = _add_plants(gathered, coupling, baseline, axes)
    links = []
    moved_mw = np.zeros(len(sites))
    for number, (device, leeway) in enumerate(zip(sites.devices, leeways, strict=True)):
        if isinstance(device, Renewables):
            continue
        low, high, low_cause, high_cause, low_mvar, high_mvar = leeway.in_row(row)
        planned_mw = set_points.by_device[number][interval]
        is_terminal = isinstance(device, Terminals)
        ends = []
        for unit, site in enumerate(device.site):
            active = reactive = -1
            if is_terminal or high[unit] - low[unit] > LEAST_LEEWAY * unit_mw:
                bounds = low[unit], high[unit], low_cause[unit], high_cause[unit]
                active = gathered.active(site, (number, unit), False, planned_mw[unit], *bounds)
                moved_mw[site] += planned_mw[unit]
            if is_terminal or low_mvar[unit] or high_mvar[unit]:
                reactive = gathered.reactive(site, planned_mva[site].imag, low_mvar[unit], high_mvar[unit])
            if isinstance(device, Terminals):
                name = f"the rating of the soft open point {coupling.users[site]}"
                ends.append(Circle(active, reactive, device.rating_mva[unit], name))
        if isinstance(device, Terminals):
            circles += ends
            pairs = (np.flatnonzero(device.link == link) for link in np.unique(device.link))
            links += [Link((ends[first], ends[second]), device.loss_factor[first]) for first, second in pairs]
    kinds = (int, complex, bool, float, float, float, object, object, object)
    moves = Moves(*(np.array([each[at] for each in gathered.rows], kind) for at, kind in enumerate(kinds)))
    has_plant, has_reactive = (
        np.isin(range(len(sites)), moves.site[each]) for each in (moves.is_plant, moves.along == 1j)
    )
    fixed_mva = planned_mva.real - moved_mw - plant_mw * has_plant + 1j * planned_mva.imag * ~has_reactive
    freedom = Freedom(moves, fixed_mva, plant_mw * ~has_plant, tuple(circles), tuple(links), unit_mw)
    return freedom, np.array(gathered.units, int).reshape(-1, 2)


def _add_plants(gathered: _Gathered, coupling: Coupling, baseline: Baseline, axes: np.ndarray | None) -> list[Circle]:
    """Add each plant's output and free reactive power, and return the inverters that hold the two together."""
    network, interval = coupling.network, coupling.interval
    sites = baseline.set_points.participants
    plants = sites.renewables
    planned_mw = sites.at_sites(plants, baseline.set_points.of(Renewables))[interval]
    circles = []
    for site, available_mw in enumerate(sites.available_mw[interval]):
        most_mw = _most_output_mw(network, site)
        is_axis = axes is not None and site in axes
        # An idle inverter may be off.
        size_mva = network.free_inverter_mva[site] * (is_axis or available_mw > 0)
        if is_axis:
            ends = 0.0, most_mw, "zero output of", "the inverter of"
        elif axes is None and available_mw > 0:
            ends = 0.0, min(available_mw, most_mw), "zero output of", "the full output of"
        elif size_mva:
            ends = *[min(planned_mw[site], most_mw)] * 2, "", ""
        else:
            continue
        own = np.flatnonzero(plants.site == site)
        unit = (sites.devices.index(plants), int(own[0])) if len(own) else (-1, -1)
        active = gathered.active(site, unit, True, planned_mw[site], *ends)
        if size_mva:
            reactive = gathered.reactive(site, baseline.site_mva[interval, site].imag, -size_mva, size_mva)
            circles.append(Circle(active, reactive, size_mva, f"the inverter of {coupling.users[site]}"))
    return circles
