"""All the devices at a network's sites, as one plan."""

from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse

from markets.devices.generator import Generators
from markets.participants import RELUCTANCE, ElasticParticipants
from markets.reserves import Headroom
from netsim.models import Network
from netsim.uncertainty import Exposure, Uncertainty

ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Fleet(ElasticParticipants):
    """`plant_source` describes the renewable plants, as in `Exposure`."""

    generators: Generators
    plant_source: np.ndarray

    @cached_property
    def generator_sites(self) -> list[int]:
        units = self.generators
        return _sites_with((units.p_max_mw > 0) | (units.q_min_mvar != 0) | (units.q_max_mvar != 0))

    @cached_property
    def battery_sites(self) -> list[int]:
        return _sites_with(self.batteries.power_mw > 0)

    @property
    def dispatchable_mw(self) -> np.ndarray:
        return self.generators.p_max_mw

    def without_reactive_control(self) -> "Fleet":
        """Each generator as near to unity power factor as it can be."""
        q_mvar = np.clip(0, self.generators.q_min_mvar, self.generators.q_max_mvar)
        return replace(self, generators=replace(self.generators, q_min_mvar=q_mvar, q_max_mvar=q_mvar))

    def exposure(self, network: Network, uncertainty: Uncertainty) -> Exposure:
        return Exposure(
            uncertainty,
            self.demand_mw,
            self.renewables.available_mw,
            self.installed_mw,
            self.plant_source,
            network.own_load_mw,
            network.physics.site_area,
            tuple(f"bus {bus}" for bus in network.physics.root_buses),
            fixed_mvar=network.fixed_mvar,
        )


class FleetPlan:
    """`p_mw`, `q_mvar` and the costs are intervals by sites. Each device's own plan covers only the sites that have it.

    `charging` is intervals by `battery_sites`, and `running` intervals by `generator_sites`; see the devices' plans.
    """

    def __init__(
        self,
        fleet: Fleet,
        step_hours: float,
        charging: np.ndarray | cp.Variable | None = None,
        running: np.ndarray | cp.Variable | None = None,
    ) -> None:
        self.fleet, self._hours, intervals = fleet, step_hours, len(fleet.demand_mw)
        plants, loads = (
            _sites_with(mw.max(axis=0) > 0) for mw in (fleet.renewables.available_mw, fleet.flexible.max_mw)
        )
        units, stores = fleet.generator_sites, fleet.battery_sites
        self.generator = fleet.generators[units].plan(intervals, step_hours, running)
        self.battery = fleet.batteries[stores].plan(intervals, step_hours, charging)
        renewable, flexible = fleet.renewables[plants].plan(), fleet.flexible[loads].plan(step_hours)
        self.constraints = [
            row for plan in (self.generator, self.battery, renewable, flexible) for row in plan.constraints
        ]
        self.generator_mw = self._placed(self.generator.output_mw, units)
        self.renewable_mw = self._placed(renewable.output_mw, plants)
        self.flexible_mw = self._placed(flexible.demand_mw, loads)
        supplied_mw = self.generator_mw + self.renewable_mw + self._placed(self.battery.output_mw, stores)
        self.p_mw = supplied_mw - self.flexible_mw - fleet.demand_mw
        self.q_mvar = self._placed(self.generator.q_mvar, units)
        self.generator_cost = self._placed(self.generator.cost, units)
        self.disutility = self._placed(flexible.disutility, loads)
        self.cost = cp.sum(self.generator.cost) + cp.sum(flexible.disutility)

    def tie_break(self, cost_unit_per_mw: float) -> cp.Expression:
        generation = self.generator.output_mw + cp.abs(self.generator.q_mvar)
        return RELUCTANCE * cost_unit_per_mw * (cp.sum(self.battery.throughput_mw) + cp.sum(generation))

    def headroom(self) -> list[Headroom]:
        fleet = self.fleet
        units, stores = fleet.generator_sites, fleet.battery_sites
        return [
            Headroom.of_generators(units, fleet.generators[units], self.generator, self._hours),
            Headroom.of_batteries(stores, fleet.batteries[stores], self.battery, self._hours),
        ]

    def device_columns(self) -> dict[str, np.ndarray]:
        """Of a solved plan: intervals by sites, cleared of the solver's rounding."""
        fleet, battery = self.fleet, self.battery
        available_mw, used_mw = fleet.renewables.available_mw, np.maximum(self.renewable_mw.value, 0)
        renewable_mw = np.where(used_mw > (1 - ROUNDING) * available_mw, available_mw, used_mw)
        output_mw, stored_mwh = (
            self._placed(x, fleet.battery_sites).value for x in (battery.output_mw, battery.stored_mwh)
        )
        return {
            "demand_mw": fleet.demand_mw,
            "elastic_mw": np.clip(self.flexible_mw.value, fleet.flexible.min_mw, fleet.flexible.max_mw),
            "generator_mw": np.clip(self.generator_mw.value, 0, fleet.generators.p_max_mw),
            "renewable_mw": renewable_mw,
            "curtailed_mw": available_mw - renewable_mw,
            "charge_mw": np.maximum(-output_mw, 0),
            "discharge_mw": np.maximum(output_mw, 0),
            "stored_mwh": np.clip(stored_mwh, 0, fleet.batteries.energy_mwh),
        }

    def _placed(self, values: cp.Expression, sites: list[int]) -> cp.Expression:
        return values @ sparse.eye_array(len(self.fleet), format="csr")[sites]


def _sites_with(present: np.ndarray) -> list[int]:
    """A plan needs at least one site, so a device of no size stands in where there is none."""
    return [int(site) for site in np.flatnonzero(present)] or [0]
