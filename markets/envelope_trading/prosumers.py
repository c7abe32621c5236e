"""Sites with demand, a renewable plant and a battery."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from markets.devices import BatteryPlan, RenewablePlan
from markets.participants import RELUCTANCE, Participants


@dataclass(frozen=True, eq=False)
class ProsumerPlan:
    injection_mw: cp.Expression
    renewable: RenewablePlan
    battery: BatteryPlan

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [*self.renewable.constraints, *self.battery.constraints]

    def tie_break(self, cost_unit_per_mw: float) -> cp.Expression:
        return RELUCTANCE * cost_unit_per_mw * cp.sum(self.battery.throughput_mw)


@dataclass(frozen=True, eq=False)
class Prosumers(Participants):
    """They run at unity power factor."""

    @property
    def most_export_mw(self) -> np.ndarray:
        return np.maximum(self.most_generation_mw - self.demand_mw, 0)

    def plan(self, step_hours: float, charging: np.ndarray | cp.Variable | None = None) -> ProsumerPlan:
        renewable, battery = self.renewables.plan(), self.batteries.plan(len(self.demand_mw), step_hours, charging)
        return ProsumerPlan(renewable.output_mw + battery.output_mw - self.demand_mw, renewable, battery)
