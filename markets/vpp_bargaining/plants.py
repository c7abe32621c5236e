"""Virtual power plants: their devices, a plan for them, and the operation that a solved plan stands for."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from markets.devices.ev import Sessions
from markets.devices.flexible_load import FlexibleLoads
from markets.devices.generator import Generators
from markets.participants import ShiftingParticipants


@dataclass(frozen=True, eq=False)
class Plants(ShiftingParticipants):
    """`turbine_site` is each turbine's plant. Other arrays have a value per plant. Plants run at unity power factor."""

    shift_ramp_mw_per_hour: np.ndarray
    curtailment_per_mwh: np.ndarray
    trade_limit_mw: np.ndarray
    turbines: Generators
    turbine_name: np.ndarray
    turbine_site: np.ndarray
    sessions: Sessions
    step_hours: float

    def __getitem__(self, sites: list[int] | np.ndarray) -> "Plants":
        place = np.full(len(self), -1)
        place[sites] = range(len(sites))
        units = np.flatnonzero(place[self.turbine_site] >= 0).tolist()
        sessions = self.sessions[place[self.sessions.site] >= 0]
        return self._at(
            sites,
            turbines=self.turbines[units],
            turbine_name=self.turbine_name[units],
            turbine_site=place[self.turbine_site[units]],
            sessions=replace(sessions, site=place[sessions.site]),
        )

    @property
    def most_import_mw(self) -> np.ndarray:
        charging_mw = self.sessions.most_mw(self.demand_mw.shape, self.step_hours) + self.batteries.power_mw
        return self.most_demand_mw + charging_mw

    @property
    def dispatchable_mw(self) -> np.ndarray:
        return np.bincount(self.turbine_site, self.turbines.p_max_mw, len(self))


@dataclass(frozen=True, eq=False)
class Operation:
    """One plant's schedule. `devices` hold a value per interval, `turbines` are intervals by the plant's units."""

    injection_mw: np.ndarray
    costs: dict[str, float]
    devices: dict[str, np.ndarray]
    turbines: dict[str, np.ndarray]
    charging_start_hour: np.ndarray


class PlantPlan:
    """`injection_mw` is intervals by plants. `cost` is that of the devices alone, over all intervals."""

    def __init__(self, plants: Plants) -> None:
        self._plants, shape, step_hours = plants, plants.demand_mw.shape, plants.step_hours
        room_mw, nothing = plants.shiftable_mw, np.zeros(len(plants))
        shift = FlexibleLoads(-room_mw, room_mw, nothing, nothing, nothing, plants.shift_ramp_mw_per_hour).plan(
            step_hours
        )
        renewable = plants.renewables.plan()
        has_battery = plants.batteries.power_mw.any()
        battery = plants.batteries.plan(shape[0], step_hours, cp.Variable(shape, boolean=True) if has_battery else None)
        self._charging = plants.sessions.plan(shape, step_hours)
        self.constraints = [
            *shift.constraints,
            *renewable.constraints,
            *battery.constraints,
            *self._charging.constraints,
        ]
        turbine_mw = turbine_cost = cp.Constant(np.zeros(shape))
        self._turbines: dict[str, cp.Expression] = {}
        if units := len(plants.turbine_site):
            plan = plants.turbines.plan(shape[0], step_hours, cp.Variable((shape[0], units), boolean=True))
            owner = np.eye(len(plants))[plants.turbine_site]
            turbine_mw, turbine_cost = plan.output_mw @ owner, plan.cost @ owner
            self._turbines = {"running": plan.running, "p_mw": plan.output_mw}
            self.constraints += plan.constraints
        curtailed_mw = plants.renewables.available_mw - renewable.output_mw
        self._costs = {
            "turbine_cost": cp.sum(turbine_cost, axis=0),
            "battery_cost": step_hours
            * cp.multiply(plants.battery_cost_per_mwh, cp.sum(battery.throughput_mw, axis=0)),
            "curtailment_cost": step_hours * cp.multiply(plants.curtailment_per_mwh, cp.sum(curtailed_mw, axis=0)),
        }
        self._devices = {
            "demand_mw": cp.Constant(plants.demand_mw),
            "shift_mw": shift.demand_mw,
            "ev_mw": self._charging.demand_mw,
            "renewable_mw": renewable.output_mw,
            "curtailed_mw": curtailed_mw,
            "turbine_mw": turbine_mw,
            "charge_mw": battery.charge_mw,
            "discharge_mw": battery.discharge_mw,
            "stored_mwh": battery.stored_mwh,
        }
        demand_mw = plants.demand_mw + shift.demand_mw + self._charging.demand_mw
        self.injection_mw = renewable.output_mw + battery.output_mw + turbine_mw - demand_mw
        self.cost = sum(cp.sum(cost) for cost in self._costs.values())

    def operations(self) -> list[Operation]:
        """Of the solved plan, for each plant."""
        plants = self._plants
        injection_mw = self.injection_mw.value
        start_hour = self._charging.start_hour.value if len(plants.sessions) else np.zeros(0)
        costs, devices, turbines = (
            {name: _cleaned(expression.value) for name, expression in group.items()}
            for group in (self._costs, self._devices, self._turbines)
        )
        return [
            Operation(
                injection_mw[:, site],
                {name: float(values[site]) for name, values in costs.items()},
                {name: values[:, site] for name, values in devices.items()},
                {name: values[:, plants.turbine_site == site] for name, values in turbines.items()},
                start_hour[plants.sessions.site == site],
            )
            for site in range(len(plants))
        ]


def _cleaned(values: np.ndarray) -> np.ndarray:
    """Without the solver's dust, which would show an idle device as a thousandth of a watt."""
    return np.round(values, 8) + 0.0
