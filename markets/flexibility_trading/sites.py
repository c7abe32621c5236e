"""The devices of the microgrids. The shared storage is one more site, with nothing but a battery."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from markets.devices import BatteryPlan, RenewablePlan
from markets.devices.flexible_load import FlexibleLoadPlan, FlexibleLoads
from markets.devices.generator import GeneratorPlan, Generators
from markets.participants import RELUCTANCE, ShiftingParticipants


@dataclass(frozen=True, eq=False)
class SitePlan:
    """`cost` is intervals by sites, in money. `moved_mwh` is all that is shifted or passes through a battery."""

    renewable: RenewablePlan
    generator: GeneratorPlan
    battery: BatteryPlan
    load: FlexibleLoadPlan
    cost: cp.Expression
    moved_mwh: cp.Expression

    @property
    def injection_mw(self) -> cp.Expression:
        return self.renewable.output_mw + self.generator.output_mw + self.battery.output_mw - self.load.demand_mw

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [rule for part in (self.renewable, self.generator, self.battery, self.load) for rule in part.constraints]

    def objective(self, typical_per_mwh: float) -> cp.Expression:
        return cp.sum(self.cost) + RELUCTANCE * typical_per_mwh * self.moved_mwh


@dataclass(frozen=True, eq=False)
class Sites(ShiftingParticipants):
    shifting_cost_per_mwh: np.ndarray
    generators: Generators

    def with_batteries_at(self, kept: np.ndarray) -> "Sites":
        return replace(self, batteries=replace(self.batteries, power_mw=self.batteries.power_mw * kept))

    @property
    def dispatchable_mw(self) -> np.ndarray:
        return self.generators.p_max_mw

    def plan(self, step_hours: float, charging: np.ndarray | cp.Variable | None = None) -> SitePlan:
        intervals = len(self.demand_mw)
        generator, load = self.generators.plan(intervals, step_hours), self._loads(step_hours).plan(step_hours)
        battery = self.batteries.plan(intervals, step_hours, charging)
        size_mw = np.where(self.demand_mw > 0, self.demand_mw, 1.0)
        shed_mwh = cp.multiply(step_hours * size_mw, cp.pos((self.demand_mw - load.demand_mw) / size_mw))
        passed_mwh = step_hours * battery.throughput_mw
        cost = generator.cost + cp.multiply(self.battery_cost_per_mwh[None], passed_mwh)
        cost += cp.multiply(self.shifting_cost_per_mwh[None], shed_mwh)
        return SitePlan(self.renewables.plan(), generator, battery, load, cost, cp.sum(shed_mwh + passed_mwh))

    def _loads(self, step_hours: float) -> FlexibleLoads:
        reach_mw, free = self.shiftable_mw, np.zeros(len(self))
        energy_mwh = np.where(reach_mw.any(axis=0), step_hours * self.demand_mw.sum(axis=0), np.nan)
        return FlexibleLoads(
            self.demand_mw - reach_mw, self.demand_mw + reach_mw, free, free, energy_mwh, free + np.inf
        )
