"""The participants of every mechanism. Each is a list of devices at one site.

`Participants` holds the devices, a `Plan` puts them into an optimisation problem, and `SetPoints` say what each is to
do. Their tables are intervals by sites, and power is injection.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
from scipy import sparse

from markets.devices import Batteries, Demand, Device, DevicePlan, PowerRange, Renewables, StoringLoads
from markets.devices.device import Headroom, Mode, State
from netsim.models import Box

# As a share of a typical price. It settles ties in favour of idle devices, and is not counted as a cost.
RELUCTANCE = 1e-5
# In typical prices. It is what a plan would pay to avoid a shortfall, and is not counted as a cost either.
WORTH_OF_A_NEED = 50

Kind = TypeVar("Kind", bound=Device)


@dataclass(frozen=True, eq=False)
class Participants:
    """`devices` has one entry for each class, and always those for demand, renewable plants and batteries."""

    devices: tuple[Device, ...]
    shape: tuple[int, int]
    step_hours: float

    def __len__(self) -> int:
        return self.shape[1]

    def __getitem__(self, sites: list[int] | np.ndarray) -> "Participants":
        position = np.full(len(self), -1)
        position[sites] = range(len(sites))
        kept = (device[position[device.site] >= 0] for device in self.devices)
        devices = tuple(replace(device, site=position[device.site]) for device in kept)
        return replace(self, devices=devices, shape=(self.shape[0], len(sites)))

    def of(self, kind: type[Kind]) -> Kind:
        return next(device for device in self.devices if type(device) is kind)

    def with_devices(self, *devices: Device) -> "Participants":
        """Return the participants with these devices added, each in place of any of its own kind."""
        by_kind = {type(device): device for device in (*self.devices, *devices)}
        return replace(self, devices=tuple(by_kind.values()))

    def with_storing_loads(self, **changes: bool) -> "Participants":
        """Return the participants with other flags on their vehicles and heat pumps."""
        return self.with_devices(*(replace(device, **changes) for device in self.storing_loads))  # type: ignore[arg-type]

    def window(self, rows: slice, states: Sequence[State] | None = None) -> "Participants":
        """Return the participants over some of their intervals. `states` has an entry for each device."""
        pairs = zip(self.devices, states or [{}] * len(self.devices), strict=True)
        devices = tuple(device.window(rows, self.step_hours, state) for device, state in pairs)
        return replace(self, devices=devices, shape=(len(range(self.shape[0])[rows]), len(self)))

    def at_sites(self, device: Device, by_unit: Any) -> Any:
        """Add up the values of a device's units at each site. They may be an array or an expression."""
        if np.array_equal(device.site, np.arange(len(self))):
            return by_unit
        return by_unit @ sparse.eye_array(len(self), format="csr")[device.site]

    def columns_of(self, device: Device, by_unit: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Add up each column at the sites. One that the device averages is NaN at a site with no unit."""
        columns = {name: self.at_sites(device, values) + 0.0 for name, values in by_unit.items()}
        for name in columns.keys() & device.AVERAGED:
            units = np.bincount(device.site, minlength=len(self))
            columns[name] /= np.where(units > 0, units, np.nan)
        return columns

    @property
    def storing_loads(self) -> list[StoringLoads]:
        return [device for device in self.devices if isinstance(device, StoringLoads)]

    @property
    def renewables(self) -> Renewables:
        return self.of(Renewables)

    @property
    def batteries(self) -> Batteries:
        return self.of(Batteries)

    @property
    def demand_mw(self) -> np.ndarray:
        return self.at_sites(self.of(Demand), self.of(Demand).demand_mw)

    @property
    def available_mw(self) -> np.ndarray:
        """The renewable output that the weather gives."""
        return self.at_sites(self.renewables, self.renewables.available_mw)

    @property
    def installed_mw(self) -> np.ndarray:
        """The size of each site's renewable plant."""
        return self.at_sites(self.renewables, self.renewables.installed_mw)

    @cached_property
    def ranges(self) -> dict[Device, PowerRange]:
        return {device: device.power_range(self.shape[0], self.step_hours) for device in self.devices}

    @property
    def link_intervals(self) -> bool:
        return any(device.links_intervals and device.in_use(power).any() for device, power in self.ranges.items())

    def total(self, by_device: Iterable[np.ndarray]) -> np.ndarray:
        """Add up an array for each device at the sites."""
        return np.sum([self.at_sites(*pair) for pair in zip(self.devices, by_device, strict=True)], axis=0)

    @cached_property
    def most_import_mw(self) -> np.ndarray:
        """What a site draws with all its loads at their most and nothing generating."""
        return self.total(np.maximum(-power.low_mw, 0) for power in self.ranges.values())

    @cached_property
    def most_generation_mw(self) -> np.ndarray:
        """What a site injects with all its sources at their most and nothing drawing."""
        return self.total(np.maximum(power.high_mw, 0) for power in self.ranges.values())

    @cached_property
    def most_export_mw(self) -> np.ndarray:
        """What a site can inject once its least demand is served."""
        return np.maximum(self.total(power.high_mw for power in self.ranges.values()), 0)

    @property
    def firm_import_mw(self) -> np.ndarray:
        """The demand that cannot wait and that a site's own plants cannot meet, with its storage idle."""
        return -self.total(power.firm_mw for power in self.ranges.values())

    @property
    def steady_import_mw(self) -> np.ndarray:
        """The firm import, and also what must be drawn at some time, such as a vehicle's charge."""
        return -self.total(power.steady_mw for power in self.ranges.values())

    @cached_property
    def import_size_mw(self) -> np.ndarray:
        return np.asarray(self.most_import_mw.max(axis=0))

    @cached_property
    def export_size_mw(self) -> np.ndarray:
        return self.total(device.export_size_mw(power) for device, power in self.ranges.items())

    def in_use(self, kind: type[Kind]) -> Kind:
        """Return those units of a kind that have variables in a plan. Its mode has a column for each."""
        device = self.of(kind)
        return device[device.in_use(self.ranges[device])]

    def binaries(self, kind: type[Device]) -> cp.Variable | None:
        """Make a mode that is left to the solver, or None if there is no unit of that kind."""
        units = len(self.in_use(kind))
        return cp.Variable((self.shape[0], units), boolean=True) if units else None

    def plan(self, **modes: Mode) -> "Plan":
        return Plan(self, modes)


class Plan:
    """All devices in one problem. `q_mvar` is None if no device has reactive power.

    `parts` maps the units in use of each device to their own plan.
    """

    def __init__(self, participants: Participants, modes: dict[str, Mode]) -> None:
        self.participants = participants
        self.parts: dict[Device, DevicePlan] = {}
        for device, power in participants.ranges.items():
            if len(units := device[device.in_use(power)]):
                self.parts[units] = units.plan(participants.shape[0], participants.step_hours, modes.get(device.MODE))
        self.constraints = [row for part in self.parts.values() for row in part.constraints]
        self.p_mw = self.total("p_mw")
        self.q_mvar = self.total("q_mvar") if any(part.q_mvar is not None for part in self.parts.values()) else None
        self.plant_mw = self.total("p_mw", Renewables)
        self.cost = self.total("cost")

    def of(self, kind: type[Device]) -> Any:
        """Return the plan of one kind of device, or None if no unit of it is in use."""
        return next((part for units, part in self.parts.items() if type(units) is kind), None)

    def total(self, name: str, kind: type[Device] | None = None) -> cp.Expression:
        """Add up one expression of the plans of all devices, or of one kind, at the sites."""
        named = ((units, getattr(part, name)) for units, part in self.parts.items() if kind in (None, type(units)))
        terms = [self.participants.at_sites(units, by_unit) for units, by_unit in named if by_unit is not None]
        return sum(terms[1:], terms[0]) if terms else cp.Constant(np.zeros(self.participants.shape))

    def objective(self, cost_unit_per_mw: float) -> cp.Expression:
        """Return the devices' cost with a tie-break, given the typical cost of one MW over one interval."""
        effort_mw = sum(cp.sum(part.effort_mw) for part in self.parts.values() if part.effort_mw is not None)
        weighed_mw = RELUCTANCE * effort_mw + WORTH_OF_A_NEED * self.shortfall_mw
        return cp.sum(self.cost) + cost_unit_per_mw * weighed_mw

    @property
    def shortfall_mw(self) -> Any:
        """What all devices lack in all intervals, which is the number 0 if none may fall short."""
        return sum(cp.sum(part.shortfall_mw) for part in self.parts.values() if part.shortfall_mw is not None)

    def headroom(self) -> Iterator[tuple[Device, Headroom]]:
        for units, part in self.parts.items():
            if room := units.headroom(part, self.participants.step_hours):
                yield units, room

    def injection_mw(self, limits: Box | None) -> np.ndarray:
        """Return the injections of a solved plan. None passes its limit, even in the solver's last digits."""
        return np.clip(self.p_mw.value, limits.low_mw, limits.high_mw) if limits else np.asarray(self.p_mw.value)

    def both_ways(self) -> np.ndarray:
        """Return the share of its power at which each battery of a solved plan charges and discharges at once."""
        if (battery := self.of(Batteries)) is None:
            return np.zeros((self.participants.shape[0], 0))
        both_mw = np.minimum(battery.charge_mw.value, battery.discharge_mw.value)
        return np.asarray(both_mw / self.participants.in_use(Batteries).power_mw)

    def charging(self) -> np.ndarray | None:
        """Return the mode of a solved plan's batteries, which is true where the stored energy rises."""
        battery = self.of(Batteries)
        return None if battery is None else np.asarray(battery.gain_mwh.value) > 0

    def set_points(self) -> "SetPoints":
        """Return the powers of a solved plan, cleared of the solver's rounding."""
        powers = []
        for device, power in self.participants.ranges.items():
            p_mw = np.zeros(power.low_mw.shape)
            if part := self.of(type(device)):
                p_mw[:, device.in_use(power)] = part.p_mw.value
            powers.append(np.clip(p_mw, power.low_mw, power.high_mw))
        return SetPoints(self.participants, powers)


@dataclass(frozen=True, eq=False)
class SetPoints:
    """`by_device` has a table of intervals by units for each device of the `participants`."""

    participants: Participants
    by_device: Sequence[np.ndarray]

    @classmethod
    def joined(cls, participants: Participants, parts: Iterable[tuple[Any, Sequence[np.ndarray]]]) -> "SetPoints":
        """Each part has the positions of some sites, and the tables of their devices. A later part prevails."""
        powers = [np.zeros((participants.shape[0], len(device))) for device in participants.devices]
        for sites, by_device in parts:
            for device, whole_mw, p_mw in zip(participants.devices, powers, by_device, strict=True):
                whole_mw[:, np.isin(device.site, sites)] = p_mw
        return cls(participants, powers)

    def at(self, sites: Any) -> list[np.ndarray]:
        """Return the tables of the devices at these sites."""
        return [p_mw[:, np.isin(device.site, sites)] for device, p_mw in self._pairs()]

    def of(self, kind: type[Device]) -> np.ndarray:
        return next(p_mw for device, p_mw in self._pairs() if type(device) is kind)

    @property
    def injection_mw(self) -> np.ndarray:
        return self.participants.total(self.by_device)

    def columns(self, *first: str) -> dict[str, np.ndarray]:
        """Return the columns of the table of devices, with those named `first` at the front."""
        sites = self.participants
        columns: dict[str, np.ndarray] = {}
        for device, p_mw in self._pairs():
            columns |= sites.columns_of(device, device.columns(p_mw, sites.step_hours))
        return {name: columns[name] for name in first} | columns

    def bill_items(self) -> dict[str, np.ndarray]:
        """Return what each site spends on its devices in all, or no item if they are all free to run."""
        sites = self.participants
        spent = []
        for device, p_mw in self._pairs():
            if len(device) and (cost := device.cost(cp.Constant(p_mw), sites.step_hours)) is not None:
                spent.append(sites.at_sites(device, cost.value.sum(axis=0)))
        return {"device_cost": np.sum(spent, axis=0)} if spent else {}

    def _pairs(self) -> Iterator[tuple[Device, np.ndarray]]:
        return zip(self.participants.devices, self.by_device, strict=True)
