"""What the front door asks of a mechanism."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Literal, Self, TypeVar

import numpy as np

from markets.absorbing import choose_axes, survey
from markets.connected import Connected
from markets.outcome import Outcome
from markets.participants import Participants
from netsim.allocation import Allocation, allocate
from netsim.allocation.levels import granting
from netsim.allocation.tap_room import with_tap_room
from netsim.errors import InfeasibleError
from netsim.regions.absorption import Search, Survey
from netsim.solvers import Solver

Cleared = TypeVar("Cleared")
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
    """None leaves the choice to the market. `axes` names participants."""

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

    @property
    def participants(self) -> Participants:
        """With an entry for each site, under whichever name the mechanism keeps them."""
        return next(value for each in fields(self) if isinstance(value := getattr(self, each.name), Participants))

    def with_tap_room(self) -> Self:
        return replace(self, network=with_tap_room(self.network, self.connections))

    @abstractmethod
    def clear(self, method: Method) -> Outcome:
        """The network-aware outcome."""

    @abstractmethod
    def compare(self, method: Method) -> list[Outcome]:
        """One outcome per regime. The last is the network-aware one."""

    @abstractmethod
    def import_needs_mw(self) -> list[np.ndarray]:
        """Intervals by sites, with batteries idle: the firm demand that a site's own plants cannot meet.

        Any further table is larger, and has room also for what must be drawn at some time, such as a vehicle's charge.
        """

    def under_rule(self, rule: str, solver: Solver, clear: Callable[[Allocation], Cleared]) -> Cleared:
        """Clear within a rule's envelopes. Only a failure shows that they leave no time for a demand that can wait,
        or that firm demand must add to a limit that the feeder breaks by itself."""
        needs_mw, network = self.import_needs_mw(), self.network
        offers = [(network, needs_mw[:1]), (network, needs_mw)]
        if network.carries_on:
            offers += [(granting(network, needs_mw[count - 1]), needs_mw[:count]) for count in (1, len(needs_mw))]
        failure, refused = InfeasibleError(), None
        for offered, needed_mw in offers:
            allocation = allocate(offered, self.connections, rule, solver, needed_mw)
            if refused is None or not np.array_equal(allocation.box.low_mw, refused):
                notes = allocation.notes + (FIRM_DEMAND_ADDS,) * (offered is not network)
                try:
                    return clear(replace(allocation, notes=notes))
                except InfeasibleError as error:
                    failure, refused = error, allocation.box.low_mw
        raise failure

    def regions(self, request: RegionRequest) -> Regions:
        """The renewable outputs that can be absorbed in one interval."""
        sites, available_mw = self.participants, self.participants.renewables.available_mw
        interval = int(available_mw.sum(axis=1).argmax()) if request.interval is None else request.interval
        axes = choose_axes(self.site_names, sites.installed_mw, request.axes)
        return Regions(interval, available_mw[interval, axes], *survey(self, sites, interval, axes, request.search))
