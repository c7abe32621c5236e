"""What a mechanism hands to a network model, and what it gets back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from netsim.models.box import Box
from netsim.models.network import Network
from netsim.rows import Rows
from netsim.solvers import Optimum


@dataclass(frozen=True, eq=False)
class Problem:
    """A convex problem of the participants, with the interval-by-site expressions that the network sees.

    With `lowest_p_mw`, the limits hold at every injection between it and `p_mw`. With `supply_mw` (intervals by grid
    connections), the model makes it equal to what the external grid supplies at `p_mw`, and likewise `supply_mvar`.
    These two may cover the first intervals only, where the rest are the same times under forecast errors.
    The model adds the cost of losses: their mean with `p_mw` scaled by 1/S, 2/S ... 1, for S `loss_scenarios`.
    `plant_mw` is the part of a schedule's `p_mw` that passes the sites' inverters. Without it, that may be anything.
    The units scale the problem: a typical site's power, and the typical cost of one MW over one interval.
    The network is first linearised at `start`, or with every site idle.
    A `steady` problem has the same `p_mw` in all intervals, so a limit needs holding only where it is tightest.
    """

    cost: cp.Expression
    constraints: Sequence[cp.Constraint]
    power_unit_mw: float
    cost_unit_per_mw: float
    p_mw: cp.Expression
    lowest_p_mw: cp.Expression | None = None
    q_mvar: cp.Expression | None = None
    supply_mw: cp.Expression | None = None
    loss_cost_per_mw: np.ndarray | None = None
    loss_scenarios: int = 1
    start: Box | None = None
    supply_mvar: cp.Expression | None = None
    steady: bool = False
    plant_mw: cp.Expression | None = None

    @property
    def cost_unit(self) -> float:
        return self.power_unit_mw * self.cost_unit_per_mw

    @property
    def loss_prices(self) -> np.ndarray:
        return np.zeros(self.p_mw.shape[0]) if self.loss_cost_per_mw is None else self.loss_cost_per_mw

    def box(self) -> Box:
        """Return the box at the variables' present values."""
        high = np.asarray(self.p_mw.value, float)
        low = high if self.lowest_p_mw is None else np.minimum(self.lowest_p_mw.value, high)
        q_mvar = np.zeros_like(high) if self.q_mvar is None else np.asarray(self.q_mvar.value, float)
        return Box(
            low, high, q_mvar, plant_mw=None if self.plant_mw is None else np.asarray(self.plant_mw.value, float)
        )


@dataclass(frozen=True, eq=False)
class MarginalCosts(Rows):
    """Intervals by sites or nodes: what one more MW costs the rest of the problem over the interval, by cause."""

    congestion: np.ndarray
    voltage: np.ndarray
    energy: np.ndarray
    loss: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.congestion + self.voltage + self.energy + self.loss

    def at(self, columns: np.ndarray) -> "MarginalCosts":
        return MarginalCosts(*(part[:, columns] for part in (self.congestion, self.voltage, self.energy, self.loss)))


@dataclass(frozen=True, eq=False)
class NetworkOptimum:
    """`raising_high` is the cost of a higher `p_mw`, and `lowering_low` that of a lower `lowest_p_mw`.
    `at_nodes` is the cost of one more MW injected at each node, for a problem with `supply_mw`.

    `optimum` gives the duals of the mechanism's own constraints. `claimed` holds the extreme voltages and loading that
    the model expects, and `figures` whatever else it has to report. `network` has the limits that were kept,
    relaxed where they could not be mended.
    """

    optimum: Optimum
    box: Box
    raising_high: MarginalCosts
    lowering_low: MarginalCosts
    at_nodes: MarginalCosts | None
    claimed: Mapping[str, float]
    network: Network
    figures: Mapping[str, float] = field(default_factory=dict)
