"""The protocol through which mechanisms, simulations and regions use any device.

One `Device` holds all the *units* of its kind, such as all the batteries of a case. Each array in it has a value per
unit, or is a table of intervals by units. Power is injection, so that of a load is negative. A *set point* is the
power that a unit is told to inject in an interval.

A new device must write `power_range`, `plan` and `columns`. The other methods have defaults.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self, TypeAlias

import cvxpy as cp
import numpy as np

from markets.devices.leeway import Leeway

# The on-off choices of a device in each interval: given as flags, left to the solver as a variable, or left out.
Mode: TypeAlias = np.ndarray | cp.Variable | None
# New values for those fields of a device that one interval hands to the next, such as a battery's charge.
State = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class PowerRange:
    """Bounds on injection, as tables of intervals by units.

    In any one interval the power lies between `low_mw` and `high_mw`. `firm_mw` is the most that a unit gives without
    using stored energy. `steady_mw` is the same for a unit that also draws, in good time, the energy that it needs.
    """

    low_mw: np.ndarray
    high_mw: np.ndarray
    firm_mw: np.ndarray
    steady_mw: np.ndarray


@dataclass(frozen=True, eq=False)
class DevicePlan:
    """A device's part of an optimisation problem. The expressions are tables of intervals by units.

    `cost` is the money spent in each interval. `effort_mw` is kept small where that costs nothing, which settles ties.
    `shortfall_mw` is what a unit lacks to meet its needs, and is avoided at almost any cost.
    """

    p_mw: cp.Expression
    constraints: list[cp.Constraint]
    q_mvar: cp.Expression | None = field(default=None, kw_only=True)
    cost: cp.Expression | None = field(default=None, kw_only=True)
    effort_mw: cp.Expression | None = field(default=None, kw_only=True)
    shortfall_mw: cp.Expression | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Headroom:
    """How far units of the size `size_mw` can move from their plan: no further than any of the listed bounds."""

    size_mw: np.ndarray
    up_mw: list[cp.Expression]
    down_mw: list[cp.Expression]


@dataclass(frozen=True, eq=False)
class Device(ABC):
    """`site` is the position of each unit's participant. By default each participant in turn has one unit."""

    NAME: ClassVar[str] = "device"
    """What a message calls one unit."""
    AVERAGED: ClassVar[tuple[str, ...]] = ()
    """Those of its `columns` and `observed` values that show the mean of a site's units, and not their sum."""
    MODE: ClassVar[str] = ""
    """The name under which a mechanism passes this device's `Mode`, if it has one."""
    RESPONDS: ClassVar[bool] = False
    """Whether a unit leaves its set point when a forecast error would take its site out of its envelope."""

    site: np.ndarray = field(default_factory=lambda: np.zeros(0, int), kw_only=True)

    def __post_init__(self) -> None:
        if not len(self.site):
            units = max(values.shape[-1] for values in self._arrays().values())
            object.__setattr__(self, "site", np.arange(units))

    def __len__(self) -> int:
        return len(self.site)

    def __getitem__(self, units: list[int] | np.ndarray) -> Self:
        return replace(self, **{name: values[..., units] for name, values in self._arrays().items()})

    def followed_by(self, other: Self) -> Self:
        """Return the units of both, each at the site that it had."""
        joined = {name: np.concatenate([own, getattr(other, name)], axis=-1) for name, own in self._arrays().items()}
        return replace(self, **joined)

    @abstractmethod
    def power_range(self, intervals: int, step_hours: float) -> PowerRange:
        """Return the bounds that requests for envelopes and the scaling of problems rest on."""

    @abstractmethod
    def plan(self, intervals: int, step_hours: float, mode: Mode = None) -> DevicePlan:
        """Make the variables and constraints. Variables that are shares of a unit's size keep a problem well scaled."""

    @abstractmethod
    def columns(self, p_mw: np.ndarray, step_hours: float) -> dict[str, np.ndarray]:
        """Return what the table of devices shows for these set points. The units of one site are added up."""

    def cost(self, p_mw: cp.Expression, step_hours: float) -> cp.Expression | None:
        """Return the money that these set points cost in each interval, or None if running the device is free."""
        return None

    @property
    def links_intervals(self) -> bool:
        """Whether what a unit does in one interval may bear on another, as through stored energy or a ramp."""
        return True

    def in_use(self, power: PowerRange) -> np.ndarray:
        """Mark the units that need variables. One that can have no power would only weigh on the solver."""
        return np.asarray(power.low_mw.any(axis=0) | power.high_mw.any(axis=0))

    def export_size_mw(self, power: PowerRange) -> np.ndarray:
        """Return the size of each unit, by which a rule shares out the room for export."""
        return np.maximum(power.high_mw.max(axis=0), 0)

    def region_range(self, power: PowerRange) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the most injection in a region, which looks at one interval by itself."""
        return power.steady_mw, power.steady_mw

    def leeway(self, planned_mw: np.ndarray, rows: slice, step_hours: float, scheduled: bool) -> Leeway:
        """Return how far units can leave a plan of all intervals in these `rows`, having kept to it until then.

        If the plan is `scheduled`, they ramp from it too, and stay off where it has them off.
        """
        return Leeway(*[planned_mw[rows]] * 3)

    def headroom(self, plan: Any, step_hours: float) -> Headroom | None:
        """Return the room for reserves that one of its own plans leaves, or None if the device holds no reserves."""
        return None

    def without_reactive_control(self) -> Self:
        """Return the device as near to unity power factor as it can be."""
        return self

    def window(self, rows: slice, step_hours: float, state: State) -> Self:
        """Return the device over some of its intervals, starting from the state that those before have left."""
        timed: dict[str, Any] = {name: values[rows] for name, values in self._arrays().items() if values.ndim == 2}
        return replace(self, **timed | state)

    def with_reachable_end(self, low_mw: np.ndarray, high_mw: np.ndarray, step_hours: float) -> Self:
        """Return a window that ends as near to its usual final state as powers within these bounds can take it."""
        return self

    def carry_out(self, set_point_mw: np.ndarray, step_hours: float) -> np.ndarray:
        """Return the power that each unit really gives for its set point, in a window of one interval."""
        power = self.power_range(1, step_hours)
        return np.asarray(np.clip(set_point_mw, power.low_mw[0], power.high_mw[0]))

    def observed(self, step_hours: float) -> dict[str, np.ndarray]:
        """Return what an agent sees of each unit before a window of one interval."""
        return {}

    def state_after(self, p_mw: np.ndarray, step_hours: float) -> State:
        """Return the state in which this power leaves a window of one interval."""
        return {}

    def _arrays(self) -> dict[str, Any]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def scaled(factor: np.ndarray | float, table: cp.Expression) -> cp.Expression:
    """Multiply a table of intervals by units by a factor for each unit."""
    return cp.multiply(np.broadcast_to(factor, table.shape), table)
