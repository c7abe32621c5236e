"""What a three-phase engine offers the judge. Limits, blame and wording are the judge's, and the same for all."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.schedule import Schedule
from validation.phases.gauging import Gauging
from validation.ports.model import Reduction
from validation.ports.supply import Supply

# "follow": consecutive intervals, each of which starts with the taps that the last one left.
# "settle": unrelated points, at each of which the controls act from its own `conditions.taps`.
# "hold": unrelated points, with the taps kept at `conditions.taps`.
Controls = Literal["follow", "settle", "hold"]


@dataclass(frozen=True, eq=False)
class PhasePoints:
    """Operating points: the feeder's own conditions, and complex injections (points by sites) on top.

    A site has a bus and one of `netsim.phases.PHASES`. One phase is connected to the neutral, a pair between its two
    phases, and "abc" takes a third on each. Without `own_generation`, the feeder's own generators and storage are
    off, which tells their part in a violation from that of its loads.
    """

    conditions: Conditions
    buses: np.ndarray
    phases: np.ndarray
    power_mva: np.ndarray
    own_generation: bool = True

    def __len__(self) -> int:
        return len(self.conditions)

    def __getitem__(self, rows: Any) -> "PhasePoints":
        return replace(self, conditions=self.conditions[rows], power_mva=self.power_mva[rows])

    def tapped(self, taps: np.ndarray) -> "PhasePoints":
        return replace(self, conditions=self.conditions.tapped(taps))


@dataclass(frozen=True, eq=False)
class Solution:
    """Every array has a row per point. Where a point is not `resolved`, only its `taps` and `hunting` are read."""

    resolved: np.ndarray
    hunting: np.ndarray  # the controls found no rest; such a point is not resolved
    voltage_pu: np.ndarray  # complex, by terminals, on their `base_volts`
    current_ka: np.ndarray  # complex, by the two ends, by conductors; positive into the element
    power_mva: np.ndarray  # likewise; summed over an element's conductors and ends, its real part is the loss
    source_mva: np.ndarray  # complex, by sources: what each gives
    behind_mva: np.ndarray  # by sources: the sizes of all other power in its part of the network, summed
    delivered_mva: np.ndarray  # complex, by sites: what each really injected
    unserved_mva: np.ndarray  # by the terminals that are not `supplied`: the size of the feeder's own demand there
    taps: np.ndarray  # by `changers`, after the controls have acted

    @property
    def slack_mva(self) -> np.ndarray:
        return self.source_mva.sum(axis=1)


class PhaseReduction(Reduction, Protocol):
    @property
    def supply(self) -> Supply: ...


class PhaseEngine(Protocol):
    """A feeder made ready for three-phase power flows. Buses are labelled as in the index of `feeder.net.bus`."""

    @property
    def name(self) -> str:
        """As a result names its engine."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user must know about how the feeder was modelled."""

    @property
    def terminals(self) -> pd.DataFrame:
        """A row per voltage that a customer can see: `bus`, `phase`, `base_volts` and `supplied`.

        That is phase to neutral ("a", "b", "c"), or on a delta system phase to phase ("ab", "bc", "ca").
        """

    @property
    def conductors(self) -> pd.DataFrame:
        """A row per energised conductor: `element`, `from_bus`, `to_bus`, `phase` ("a", "b", "c" or "n") and ratings.

        `from_ka` and `to_ka` bound its current at each end, and `rating_mva` its apparent power. NaN is no limit.
        """

    @property
    def changers(self) -> tuple[str, ...]:
        """The name of each column of `Conditions.taps`."""

    def source_at(self, bus: Any) -> int | None:
        """Which of the sources is there."""

    def conditions_at(self, times: pd.DatetimeIndex) -> Conditions:
        """With each controlled tap at its stored position."""

    def background(self, times: pd.DatetimeIndex, conditions: Conditions, voltage_pu: np.ndarray) -> Schedule:
        """The feeder's own power that a result folder holds in its schedule, and not in its network."""

    def solve(self, points: PhasePoints, controls: Controls) -> Solution:
        """Never raises for a point without a solution. Long series come in blocks, each with its starting taps."""

    def settled(self, points: PhasePoints) -> tuple[np.ndarray, np.ndarray]:
        """The `taps` and `hunting` that solving with "settle" would give."""

    def reduction(self, buses: np.ndarray, phases: np.ndarray, gauging: Gauging) -> PhaseReduction:
        """The same circuit at its ports, with sites at these buses and phases."""
