"""What the front door asks of a mechanism."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

from markets.connected import Connected
from markets.outcome import Outcome
from netsim.allocation.tap_room import with_tap_room
from netsim.errors import InputError
from netsim.regions.absorption import Search, Survey
from netsim.solvers import Solver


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

    def with_tap_room(self) -> Self:
        return replace(self, network=with_tap_room(self.network, self.connections))

    @abstractmethod
    def clear(self, method: Method) -> Outcome:
        """The network-aware outcome."""

    @abstractmethod
    def compare(self, method: Method) -> list[Outcome]:
        """One outcome per regime. The last is the network-aware one."""

    def regions(self, request: RegionRequest) -> Regions:
        """The renewable outputs that can be absorbed in one interval."""
        raise InputError('this mechanism has no absorbable region; `region` needs mechanism = "energy-sharing"')
