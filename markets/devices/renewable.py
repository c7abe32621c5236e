"""Solar and wind plants, whose output can be curtailed."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from markets.devices.device import Device, DevicePlan, Mode, PowerRange, scaled

# To curtail a smaller share of the available output is the solver's rounding.
ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Renewables(Device):
    """`available_mw` is what the weather gives in each interval. `curtailment_per_mwh` is the cost of not using it.

    A plant with a `circle_mva` above zero may give any reactive power that fits beside its output.
    """

    available_mw: np.ndarray
    installed_mw: np.ndarray
    curtailment_per_mwh: np.ndarray | float = 0.0
    circle_mva: np.ndarray | float = 0.0

    def power_range(self, intervals: int, step_hours: float) -> PowerRange:
        return PowerRange(0 * self.available_mw, *[self.available_mw] * 3)

    def export_size_mw(self, power: PowerRange) -> np.ndarray:
        return self.installed_mw

    def plan(self, intervals: int, step_hours: float, mode: Mode = None) -> DevicePlan:
        used = cp.Variable(self.available_mw.shape)
        p_mw = cp.multiply(self.available_mw, used)
        plan = DevicePlan(p_mw, [used >= 0, used <= 1], cost=self.cost(p_mw, step_hours))
        if not len(free := np.flatnonzero(self.circle_mva)):
            return plan
        circle_mva = np.asarray(self.circle_mva)[free]
        # An idle inverter may be off, so none is counted on where there is no sun or wind.
        has_output = (self.available_mw[:, free] > 0) * 1.0
        reactive = cp.Variable(has_output.shape)
        shares = [cp.vec(each, order="C") for each in (scaled(1 / circle_mva, p_mw[:, free]), reactive)]
        within_circle = cp.norm(cp.vstack(shares), axis=0) <= 1
        to_units = sparse.eye_array(len(self), format="csr")[free]
        q_mvar = cp.multiply(has_output * circle_mva, reactive) @ to_units
        return replace(plan, constraints=[*plan.constraints, within_circle], q_mvar=q_mvar, effort_mw=cp.abs(q_mvar))

    @property
    def links_intervals(self) -> bool:
        return False

    def cost(self, p_mw: cp.Expression, step_hours: float) -> cp.Expression | None:
        if not np.any(self.curtailment_per_mwh):
            return None
        return scaled(step_hours * self.curtailment_per_mwh, self.available_mw - p_mw)

    def columns(self, p_mw: np.ndarray, step_hours: float) -> dict[str, np.ndarray]:
        used_mw = np.where(p_mw > (1 - ROUNDING) * self.available_mw, self.available_mw, p_mw)
        return {"renewable_mw": used_mw, "curtailed_mw": self.available_mw - used_mw}
