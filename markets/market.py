"""What the front door asks of a mechanism."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, Self, TypeVar

import numpy as np

from markets.absorbing import AT_REST, GridCoupling, choose_axes, survey
from markets.connected import Connected
from markets.moves import Baseline
from markets.needs import leaves_time, naming_who_lacks, planned_import_mw
from markets.outcome import Outcome
from markets.participant import Participants
from markets.redispatch import Offer, dispatchable, exchange
from netsim.allocation import Allocation, allocate
from netsim.allocation.continuous_taps import sparing_continuous_taps
from netsim.allocation.levels import granting
from netsim.allocation.margins import deviating, with_margins
from netsim.allocation.tap_room import with_tap_room, with_tap_room_at_any_size
from netsim.errors import InfeasibleError, InputError
from netsim.models import Network
from netsim.regions.absorption import Search, Survey
from netsim.regions.limit_rows import Coupling
from netsim.solvers import Solver

Cleared = TypeVar("Cleared")
# For the mechanisms that always clear under envelopes, where a case names no rule.
USUAL_RULE = "proportional"
FIRM_DEMAND_ADDS = (
    "The feeder breaks a limit by itself. The participants' firm demand is served all the same, also where it makes a "
    "limit worse; there they get no room for more."
)


@dataclass(frozen=True)
class Method:
    """How to clear. `progress` receives a line of text whenever there is news."""

    solve: Literal["central", "distributed"] = "central"
    solver: Solver = field(default_factory=Solver)
    progress: Callable[[str], None] = lambda _: None


@dataclass(frozen=True)
class RegionRequest:
    """`axes` names participants. Where a field is None, the market chooses."""

    interval: int | None = None
    axes: tuple[str, ...] | None = None
    search: Search = field(default_factory=Search)


@dataclass(frozen=True, eq=False)
class Regions:
    """A region for each way of operating, the central one first. `output_mw` is the case's own, on each axis."""

    interval: int
    output_mw: np.ndarray
    surveys: Mapping[str, Survey]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Market(Connected, ABC):
    """A mechanism with all its data."""

    SITE_NOUN: ClassVar[str] = "participant"

    imbalance_per_mwh: np.ndarray | None = field(default=None, kw_only=True)
    """In each interval, the charge on a departure from the plan. Only a simulation has any."""

    @property
    def issuing_rule(self) -> str | None:
        """The rule by which its envelopes are issued, if they come from one."""
        return getattr(self, "rule", None)

    def with_tap_room(self, for_rule: bool = False) -> Self:
        """The taps get the room that they need anywhere within the margins. `for_rule`: a rule issues the envelopes."""
        network = with_tap_room(deviating(self.network), self.connections, for_rule or bool(self.issuing_rule))
        return replace(self, network=network.changed(deviations=self.network.deviations))

    def with_margins(self) -> Self:
        """Return the market on the network that its envelopes must hold on."""
        network = with_margins(self.network)
        return self if network is self.network else replace(self, network=network)

    @abstractmethod
    def clear(self, method: Method) -> Outcome:
        """Return the network-aware outcome."""

    @abstractmethod
    def compare(self, method: Method) -> list[Outcome]:
        """Return one outcome for each regime. The last is the network-aware one."""

    def under_rule(self, rule: str, solver: Solver, clear: Callable[[Allocation], Cleared]) -> Cleared:
        """Clear within a rule's envelopes, and try again with more room for import if that fails.

        Only a failure shows that they leave no time for a demand that can wait, or that firm demand must add to a
        limit that the feeder breaks by itself.
        """
        failure = InfeasibleError()
        too_small = None
        with naming_who_lacks(self, solver):
            for allocation in self._offers(rule, solver):
                # A caller that only wants the envelopes would not notice that a load cannot get its energy.
                if not leaves_time(self, allocation.box, solver):
                    too_small = allocation
                    continue
                try:
                    return clear(allocation)
                except InfeasibleError as error:
                    failure = error
            if too_small is None:
                raise failure
            return clear(too_small)

    def _offers(self, rule: str, solver: Solver) -> Iterator[Allocation]:
        """Yield a rule's envelopes, with ever more import served first. None has the limits of the one before."""
        network = sparing_continuous_taps(with_margins(self.network))
        last_mw = None
        for offered, needed_mw in self._needs(network, solver):
            allocation = allocate(offered, self.connections, rule, solver, needed_mw)
            if last_mw is None or not np.array_equal(allocation.box.low_mw, last_mw):
                notes = allocation.notes if offered is network else (*allocation.notes, FIRM_DEMAND_ADDS)
                yield replace(allocation, notes=notes)
            last_mw = allocation.box.low_mw

    def _needs(self, network: Network, solver: Solver) -> Iterator[tuple[Network, list[np.ndarray]]]:
        """Yield the imports to serve first, each with the network that is to carry them."""
        needs_mw = self.import_needs_mw()
        counts = dict.fromkeys((1, len(needs_mw)))
        for count in counts:
            yield network, needs_mw[:count]
        if (planned_mw := planned_import_mw(self, network, solver)) is not None:
            yield network, [planned_mw]
        for count in counts if network.carries_on else ():
            need_mw = needs_mw[count - 1]
            yield granting(sparing_continuous_taps(network, need_mw), need_mw), needs_mw[:count]

    def regions(self, request: RegionRequest) -> Regions:
        """Find the renewable outputs that can be absorbed in one interval, by default that with the most output."""
        available_mw = self.participants.available_mw
        interval = self._region_interval(request)
        axes = choose_axes(self, request.axes, self.SITE_NOUN)
        coupling, notes = self.region_limits(with_tap_room_at_any_size(self.network, self.connections, axes), interval)
        surveys, further_notes = survey(self, coupling, axes, request.search)
        return Regions(interval, available_mw[interval, axes], surveys, notes + further_notes)

    def dispatchable_region(self, request: RegionRequest, grid_reserve_mw: float) -> Offer:
        """Clear the market, and find the outputs that its devices can make up for in one interval."""
        axes = choose_axes(self, request.axes, self.SITE_NOUN)
        baseline = self._scheduled(request.search)
        coupling = self.region_limits(self._in_ac, self._region_interval(request))[0]
        offer = dispatchable(coupling, baseline, axes, grid_reserve_mw, self.power_unit_mw, request.search)
        return self._with_omissions(offer)

    def exchange_regions(self, request: RegionRequest, intervals: int) -> Offer:
        """Find what the feeder can exchange in so many intervals, by default the first of the series if several."""
        timeline = self.network.timeline
        first = 0 if intervals > 1 and request.interval is None else self._region_interval(request)
        if first + intervals > len(timeline):
            raise InputError(
                f"intervals is {intervals}, but only {len(timeline) - first} run from {timeline.label(first)}"
            )
        network = self._in_ac
        couplings = [self.region_limits(network, first + later)[0] for later in range(intervals)]
        try:
            offer = exchange(couplings, Baseline.steady(self.real_devices), self.power_unit_mw, request.search)
        except InfeasibleError as empty:
            # The limits may only be kept by storing energy beforehand, as the market's schedule does.
            try:
                baseline = self._scheduled(request.search)
            except InfeasibleError:
                raise empty from None
            offer = exchange(couplings, baseline, self.power_unit_mw, request.search)
        return self._with_omissions(offer)

    def _with_omissions(self, offer: Offer) -> Offer:
        network = self.network
        return replace(offer, drops_forecast_errors=network.uncertainty is not None, case_model=network.model)

    @property
    def real_devices(self) -> Participants:
        """The participants without any device that only stands for something else in the mechanism."""
        return self.participants

    @property
    def _in_ac(self) -> Network:
        return self.network.changed(model="ac", uncertainty=None, forecasts=0)

    def _scheduled(self, search: Search) -> Baseline:
        search.progress("Clearing the market")
        outcome = self.clear(Method(progress=search.progress))
        assert outcome.set_points is not None
        site_mva = outcome.schedule.p_mw.to_numpy() + 1j * outcome.schedule.q_mvar.to_numpy()
        return Baseline(outcome.set_points, site_mva, scheduled=True)

    def _region_interval(self, request: RegionRequest) -> int:
        most_output = int(self.participants.available_mw.sum(axis=1).argmax())
        return most_output if request.interval is None else request.interval

    def region_limits(self, network: Network, interval: int) -> tuple[Coupling, tuple[str, ...]]:
        """Return the limits that a region keeps on this network, and notes on what it leaves out."""
        caps_mw = (-self.connections.imports.cap_mw, self.connections.exports.cap_mw)
        plant_mw = self.participants.available_mw[interval]
        return GridCoupling(network.changed(forecasts=0), interval, np.inf, *caps_mw, plant_mw), (AT_REST,)
