"""What a power flow engine offers the judge. Limits, causes, searches and wording are the judge's, and serve them all.

A balanced feeder is the case of one conductor: each bus has one terminal and each branch one conductor, on "abc".
"""

from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.errors import Fault
from netsim.feeder import Feeder
from netsim.schedule import Schedule
from validation.circuit.caveats import Omissions
from validation.circuit.inverters import Inverters
from validation.circuit.ports import LAST_STEP, PortFlow, PortModel, Supply
from validation.circuit.quantities import Quantities
from validation.engines.control_rules import ControlReadings, ControlRules
from validation.engines.influence import ByDifferences, Influence, Violating
from validation.engines.tap_range import TapStates
from validation.points import Boxes, Coordinates, Points, Probes, Solution

# "follow": consecutive intervals, each of which starts with the taps that the last one left.
# "settle": unrelated points, at each of which the controls act from its own `conditions.taps`.
# "hold": unrelated points, with the taps kept at `conditions.taps`.
Controls = Literal["follow", "settle", "hold"]
# A power flow that only steers a search need not be fine.
ROUGH_STEP = 1e-5


class Linearised(NamedTuple):
    """The monitored `quantities` at one point, with their `readings`.

    `sensitivities` takes some of them and some coordinates, and gives the change of each for one unit of each. If it
    `is_costly`, each quantity takes several sparse solves. Any `inverters` stand at `inverter_pu`, and react to their
    voltage. A site's MW or Mvar is then one more that flows, with no change in what its plant offers.
    """

    quantities: Quantities
    readings: np.ndarray
    sensitivities: Callable[[Quantities, np.ndarray], np.ndarray]
    is_costly: bool = False
    inverters: Inverters | None = None
    inverter_pu: np.ndarray | None = None


class Reduction(Protocol):
    """An engine's circuit, reduced to the ports of the feeder's own elements and of some coordinates.

    Unless it `is_complete`, the feeder has something that the ports leave out, so they can only steer. `uncovered` is
    that, or what else bars any proof, as a reason for the user.
    """

    is_complete: bool
    uncovered: str
    supply: Supply
    # What the controls measure, on the phasors of its models.
    control_readings: ControlReadings

    def at(self, conditions: Conditions) -> PortModel:
        """Return the model for points that share one."""

    def linearise(self, points: Points, rough: bool) -> Callable[[int], Linearised | None]:
        """Return what linearises one of these points, or gives None if it has no power flow."""
        flows: dict[int, tuple[PortFlow, int]] = {}
        for rows in points.sharing_a_model():
            model = self.at(points.conditions[rows])
            flow = model.solve(points.values[rows], last_step=ROUGH_STEP if rough else LAST_STEP)
            if rough:
                # With no solution, the sensitivities at no load still tell which way is worse.
                lost = ~np.isfinite(flow.voltage).all(axis=1)
                flow.voltage[lost] = model.open_voltage
                flow.power[lost] = 0
            flows |= {row: (flow, at) for at, row in enumerate(rows)}

        def linearised(point: int) -> Linearised | None:
            group, at = flows[point]
            flow = group[at]
            if not np.isfinite(flow.voltage).all():
                return None
            quantities = flow.model.quantities
            inverters = flow.model.inverters
            is_costly = not flow.model.network.is_dense
            vm_pu = inverters.voltage(flow.voltage) if inverters else None
            return Linearised(quantities, flow.read(quantities), flow.sensitivities, is_costly, inverters, vm_pu)

        return linearised

    def branch_corners(self, boxes: Boxes) -> Iterable[np.ndarray]:
        """Yield for each box the corners that load its branches most, if the circuit's shape tells them."""
        return ()


class Engine(Protocol):
    """A feeder made ready for power flows. Buses are labelled as in the index of `feeder.net.bus`."""

    feeder: Feeder
    # As a result names it.
    name: str
    in_phases: bool
    # Why an unbalanced feeder is judged in balance all the same.
    obstacles: tuple[Fault, ...] = ()
    # How far its voltages may be from those of its own ports.
    agreement_pu: float
    # The power that rounding may leave unaccounted for at a node.
    mismatch_mva: float = 0.0
    # Whether a source's terminals keep exactly their voltage, whatever flows.
    has_stiff_sources: bool = False
    # Whether its ports solve many points much sooner than it does.
    samples_on_ports: bool = True
    is_thread_safe: bool = False
    # Whether an interval may depend on those before it, through taps, storage or controls.
    has_memory: bool
    # What the user must know about how the feeder was modelled.
    notes: tuple[str, ...]
    # A row per voltage that a customer can see: `bus`, `phase`, `base_volts`, `supplied` and `at_source`. In three
    # phases that is phase to neutral ("a", "b", "c"), or on a delta system phase to phase ("ab", "bc", "ca").
    terminals: pd.DataFrame
    # A row per energised conductor: `element`, `from_bus`, `to_bus` and `phase`, which is "n" for a neutral.
    # `from_ka` and `to_ka` bound its current at each end, and `rating_mva` its apparent power. NaN is no limit.
    conductors: pd.DataFrame
    probes: Probes
    # The name of each column of `Conditions.taps`.
    changers: tuple[str, ...]
    # When the controls move them.
    control_rules: ControlRules
    # The first so many sources are slacks. Any others are generators that hold their voltage.
    slack_count: int

    @property
    def quick(self) -> "Engine":
        """The engine for many points and for all that is not reported. Its state is laid out as this one's."""
        return self

    @property
    def referee(self) -> "Engine | None":
        """The engine that must repeat this one's worst points."""
        return None

    def on(self, feeder: Feeder) -> "Engine":
        """Return the same kind of engine for the same network, on other intervals or taps."""

    def starting_from(self, taps: np.ndarray) -> "Engine":
        """Return this engine with the controlled taps stored at these positions."""

    def source_at(self, bus: Any) -> int | None: ...

    def conditions_at(self, times: pd.DatetimeIndex) -> Conditions:
        """Each controlled tap is at its stored position."""

    def solve(self, points: Points, controls: Controls) -> Solution:
        """This never raises for a point without a solution."""

    def moved_taps(self, points: Points, controls: Controls) -> tuple[np.ndarray, np.ndarray]:
        """Return only the `taps` and `hunting` of a solution. Among unrelated points, they need not be as fine."""

    def tap_states(self, boxes: Boxes, driving: np.ndarray, reduction: Reduction) -> TapStates:
        """Find the states of the taps at which the boxes of consecutive intervals are searched.

        `driving` is boxes by points by coordinates: where the controls' readings are highest and lowest.
        """

    def reduction(self, coordinates: Coordinates, quantities: Quantities, phasors: sparse.csr_array) -> Reduction:
        """`phasors` makes those that the quantities count from the stacked probes."""

    def inverter_power(self, times: pd.Index, points: Points, solution: Solution) -> Schedule | None:
        """Return what the inverters that the judge applies add to the sites and to the `background`, if there are any.

        Its `plant_mw` is what their plants offer. Of the feeder's own, that is only the part which is background.
        """

    def influence(self, violating: Violating) -> Influence:
        return ByDifferences(lambda points: self.solve(points, "hold"), violating)

    def forecast_mw(self, conditions: Conditions, coordinates: Coordinates) -> np.ndarray:
        """Return what each of the coordinates' elements injects at its forecast. For a source that is zero."""

    def background(self, times: pd.DatetimeIndex, conditions: Conditions, solution: Solution) -> Schedule:
        """Return the feeder's own power that a result folder holds in its schedule, and not in its network."""

    def omissions(self, loading_percent: pd.DataFrame, source_mva: np.ndarray, searched: bool) -> Omissions:
        """Name what the feeder holds that a replay with these results leaves out, and a search if there was one."""
