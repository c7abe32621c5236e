"""The regions in which devices move from a plan, each within the `leeway` that it gives.

The *dispatchable* region holds the plants' outputs that the devices can make up for, with the exchange with the wider
grid as scheduled. The *exchange* region holds the active and reactive power that the feeder can draw from that grid.
Over several intervals each has a region of its own. The leeway holds for any path, so these are independent.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from markets.absorbing import NO_WORSE
from markets.devices import Batteries
from markets.moves import Baseline, freedom_of, most_output_mw
from markets.outcome import site_table
from markets.participant import SetPoints
from netsim.errors import InfeasibleError, InputError
from netsim.models import Network
from netsim.models.network import SLIVER
from netsim.physics.limits import REGULATES
from netsim.regions.absorption import Search, Survey
from netsim.regions.freedom import Freedom
from netsim.regions.limit_rows import Coupling
from netsim.regions.outline import Outline
from netsim.regions.projection import project
from netsim.regions.system import System
from netsim.regions.walks import ARRIVED, Axes, Walks, flow_of
from netsim.soft_open_points import soft_open_points_of

EXCHANGE_AXES = ("p_mw", "q_mvar")
# As a share of the way from the region's centre.
NOTABLY_GIVEN_UP = 0.02
AS_PLANNED = (
    "No dispatch was found that makes no limit worse, so the region is of those that are no worse than the plan."
)
PLANNED_ANEW = "Later intervals must be planned anew."
BATTERIES_FREED = "A battery need not end half full, and its switches are not counted."
FEEDERS_OWN = "The region is the feeder's own: a rule's envelopes may allow less."
ENDS_AT_TAP = (
    "The region ends where a tap or capacitor would move further, and no limit need bind there. The feeder may be "
    'able to do much more: feeder.controllers = "frozen" shows how much with them held.'
)
FOLLOWS = "Nothing can steer {0}, so only {1} can be chosen. The region is the thin band in which {0} then follows."


@dataclass(frozen=True, eq=False)
class Flexibility:
    """The region of one interval. `planned` is the baseline's point.

    `steered` marks the axes that can be chosen. `dispatch` has a row for each point of the survey.
    """

    interval: int
    freedom: Freedom
    outline: Outline
    survey: Survey
    dispatch: np.ndarray
    planned: np.ndarray
    steered: np.ndarray
    given_up: float
    notes: tuple[str, ...]

    def dispatch_for(self, points: np.ndarray) -> np.ndarray:
        return self.outline.dispatch_for(points[:, self.steered])


@dataclass(frozen=True, eq=False)
class Offer:
    """The regions of consecutive intervals. With `drops_forecast_errors`, the case has some and the regions none.

    `case_model` is the network model that the case asks for.
    """

    network: Network
    baseline: Baseline
    intervals: Sequence[Flexibility]
    drops_forecast_errors: bool = False
    case_model: str = "ac"

    @property
    def notes(self) -> Iterator[str]:
        has_later = self.intervals[-1].interval + 1 < len(self.network.timeline)
        devices = self.baseline.set_points.participants.devices
        has_battery = any(isinstance(device, Batteries) and device.energy_mwh.any() for device in devices)
        yield " ".join([PLANNED_ANEW] * has_later + [BATTERIES_FREED] * has_battery + [FEEDERS_OWN])
        if self.drops_forecast_errors:
            yield "The region keeps no room for the forecast errors under [uncertainty], and they are not judged."
        if self.case_model != "ac":
            yield f"This kind of region is always found on the AC power flow, and not on the model {self.case_model}."
        regions = (each.survey.region for each in self.intervals)
        edges = (causes for region in regions if region.projected for causes in region.labels)
        if any(REGULATES in cause for causes in edges for cause in causes):
            yield ENDS_AT_TAP
        yield from dict.fromkeys(note for each in self.intervals for note in each.notes)
        if (given_up := max(each.given_up for each in self.intervals)) > NOTABLY_GIVEN_UP:
            far = f"up to {100 * given_up:.0f} % further" if given_up <= 1 else "over twice as far"
            yield (
                "The region is convex, and what the feeder can do is not. "
                f"Some points {far} from its centre can be met too."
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
            for (device, unit), p_mw in zip(each.freedom.moves.unit, dispatch, strict=True):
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
    leeways = baseline.leeways(slice(interval, interval + 1))
    freedom = freedom_of(coupling, baseline, leeways, 0, unit_mw, axes)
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
    highest = np.array([most_output_mw(network, axis) for axis in axes])
    outline, notes = _outline(coupling, freedom, on_axes, lambda walks: Outline(walks, names, 0 * axes, highest, True))
    survey, dispatch = outline.survey(search)
    planned = on_moves @ moves.planned
    steered = np.ones(len(axes), bool)
    given_up = outline.given_up(survey.region)
    found = Flexibility(interval, freedom, outline, survey, dispatch, planned, steered, given_up, notes)
    return Offer(network, baseline, [found])


def exchange(couplings: Sequence[Coupling], baseline: Baseline, unit_mw: float, search: Search) -> Offer:
    """The couplings are of consecutive intervals, which share the random points."""
    network = couplings[0].network
    leeways = baseline.leeways(slice(couplings[0].interval, couplings[-1].interval + 1))
    search = replace(search, samples=-(-search.samples // len(couplings)))
    intervals = []
    for row, coupling in enumerate(couplings):
        label = network.timeline.label(coupling.interval)
        if coupling.exchange_limit_mw == 0:
            raise InputError(f"{label}: there is no exchange, since the microgrid stands alone; set exchange_limit_mw")
        freedom = freedom_of(coupling, baseline, leeways, row, unit_mw, None)
        if not _steered(freedom).any():
            fixed = ". A load with a fixed energy has none in an offer that covers all its time" * (len(couplings) > 1)
            raise InputError(
                f"{label}: there is nothing to move: no plant, battery, generator, flexible load or soft open point "
                f"has room to change the exchange{fixed}. Add one, or choose another --time or fewer --intervals"
            )
        intervals.append(_exchange_in(coupling, freedom, search))
    return Offer(network, baseline, intervals)


def _exchange_in(coupling: Coupling, freedom: Freedom, search: Search) -> Flexibility:
    network, interval = coupling.network, coupling.interval
    steered = _steered(freedom)
    names = tuple(np.array(EXCHANGE_AXES)[steered].tolist())
    most_mw = np.full(len(network.physics.root_buses), coupling.exchange_limit_mw)
    on_moves = np.zeros((len(names), len(freedom.moves.site)))
    axes = Axes(on_moves, np.array([1, -1j])[steered], -most_mw, most_mw, "the exchange limit")
    endless = np.full(len(names), np.inf)
    outline, notes = _outline(coupling, freedom, axes, lambda walks: Outline(walks, names, -endless, endless, False))
    survey, dispatch = outline.survey(search)
    given_up = outline.given_up(survey.region)

    def drawn(dispatch: np.ndarray) -> np.ndarray:
        supply_mva = flow_of(network, interval, freedom, dispatch).supply_mva.sum(axis=1)
        return np.column_stack([supply_mva.real, supply_mva.imag])

    planned = drawn(freedom.moves.planned[None])
    if not steered.all():
        survey = _as_band(survey, drawn(dispatch), planned, int(steered.argmax()), freedom.unit_mw)
        notes += (FOLLOWS.format(EXCHANGE_AXES[steered.argmin()], *names),)
    return Flexibility(interval, freedom, outline, survey, dispatch, planned[0], steered, given_up, notes)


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
