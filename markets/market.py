"""What the front door asks of a mechanism."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from markets.outcome import Outcome
from netsim.allocation import Connections
from netsim.models import Network
from netsim.solvers import Solver


@dataclass(frozen=True)
class Method:
    """How to clear. `progress` receives a line of text whenever there is news."""

    solve: Literal["central", "distributed"] = "central"
    solver: Solver = field(default_factory=Solver)
    progress: Callable[[str], None] = lambda _: None


@dataclass(frozen=True, eq=False)
class Market(ABC):
    """A mechanism with all its data. `connections` lists the same sites as `network`."""

    network: Network
    connections: Connections

    @abstractmethod
    def clear(self, method: Method) -> Outcome:
        """The network-aware outcome."""

    @abstractmethod
    def compare(self, method: Method) -> list[Outcome]:
        """One outcome per regime. The last is the network-aware one."""
