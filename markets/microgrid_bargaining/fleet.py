"""A fleet of devices with the terminals of soft open points among its sites."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from markets.devices.soft_open_point import Terminals
from markets.dispatch.fleet import Fleet, FleetPlan


@dataclass(frozen=True, eq=False)
class LinkedFleet(Fleet):
    """The terminals are the last sites. `link` gives each terminal the number of its soft open point."""

    terminals: Terminals
    link: np.ndarray

    @property
    def terminal_sites(self) -> np.ndarray:
        return np.arange(self.device_sites.stop, len(self))

    @property
    def device_sites(self) -> slice:
        return slice(len(self) - len(self.link))

    @property
    def outer(self) -> np.ndarray:
        """The terminals whose other end belongs to somebody else."""
        return np.flatnonzero(np.bincount(self.link)[self.link] == 1)

    @property
    def import_size_mw(self) -> np.ndarray:
        return super().import_size_mw + self._rating_mva

    @property
    def export_size_mw(self) -> np.ndarray:
        return super().export_size_mw + self._rating_mva

    def without_reactive_control(self) -> "LinkedFleet":
        terminals = replace(self.terminals, q_limit_mvar=np.zeros(len(self.link)))
        return replace(self, generators=super().without_reactive_control().generators, terminals=terminals)

    def __getitem__(self, sites: list[int] | np.ndarray) -> "LinkedFleet":
        kept = np.flatnonzero(np.isin(self.terminal_sites, sites))
        return self._at(sites, terminals=self.terminals[kept], link=self.link[kept])

    @property
    def _rating_mva(self) -> np.ndarray:
        return np.bincount(self.terminal_sites, self.terminals.rating_mva, len(self))


class LinkedPlan(FleetPlan):
    """A DC link with both its ends in the fleet is balanced. The others are left to the caller."""

    def __init__(
        self,
        fleet: LinkedFleet,
        step_hours: float,
        unit_mw: float,
        charging: np.ndarray | cp.Variable | None,
        running: np.ndarray | cp.Variable,
    ) -> None:
        super().__init__(fleet, step_hours, charging, running)
        self.terminal = terminal = fleet.terminals.plan(len(fleet.demand_mw), unit_mw)
        self.p_mw += self._placed(terminal.p_mw, list(fleet.terminal_sites))
        self.q_mvar += self._placed(terminal.q_mvar, list(fleet.terminal_sites))
        self.constraints += terminal.constraints
        if len(whole := np.flatnonzero(np.bincount(fleet.link) == 2)):
            self.constraints.append(terminal.sent_mw @ ((fleet.link[:, None] == whole) / unit_mw) == 0)
