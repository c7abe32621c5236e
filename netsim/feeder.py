"""A pandapower network with the limits it is held to."""

import copy
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from netsim.band import settle_band, store_band

# Marks a network that gridclear wrote: its bus table holds the band as it was applied.
STORED_TOLERANCE = "gridclear_tolerance"


@dataclass(frozen=True)
class Tolerance:
    """How far past a limit a value must be to count as a violation."""

    voltage_pu: float = 1e-4
    loading_percent: float = 0.1


@dataclass(frozen=True, eq=False)
class Feeder:
    """A private copy of a pandapower network, which nothing may change.

    `net.bus.min_vm_pu` and `max_vm_pu` hold the band of every bus. A line's `max_i_ka` bounds its current. An
    optional `rating_mva` column of `line`, `trafo` or `impedance` bounds apparent power at both ends. NaN is no limit.
    A transformer is held to its nameplate current unless its optional `nameplate_limit` column is False.
    `load_scale` multiplies `net.load` alone. `notes` are warnings that the user must see.
    """

    name: str
    net: Any
    tolerance: Tolerance = Tolerance()
    load_scale: float | pd.Series = 1.0
    notes: tuple[str, ...] = ()

    @classmethod
    def from_net(
        cls, net: Any, name: str = "feeder", v_min_pu: float | None = None, v_max_pu: float | None = None
    ) -> "Feeder":
        """Copy `net` and settle its band: the arguments, else a stored one, else the default or a tighter own one."""
        net = copy.deepcopy(net)
        net.user_pf_options = {}
        stored = net.pop(STORED_TOLERANCE, None)
        notes = settle_band(net, name, bool(stored), v_min_pu, v_max_pu)
        return cls(name, net, Tolerance(**stored) if stored else Tolerance(), notes=notes)

    def load_scale_at(self, times: pd.DatetimeIndex) -> np.ndarray:
        if isinstance(self.load_scale, pd.Series):
            return self.load_scale.loc[times].to_numpy(float)
        return np.full(len(times), float(self.load_scale))

    def net_without_loads(self) -> Any:
        """The network as a result folder stores it, beside a schedule that holds the loads."""
        net = copy.deepcopy(self.net)
        net.load = net.load.iloc[:0]
        self.mark(net)
        return net

    def mark(self, net: Any) -> None:
        """Make a copy of this feeder's network keep its band and tolerances when it is read again."""
        net[STORED_TOLERANCE] = asdict(self.tolerance)
        store_band(net)
