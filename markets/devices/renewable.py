"""Solar and wind plants, whose output can be curtailed."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from markets.devices.per_site import PerSite


@dataclass(frozen=True, eq=False)
class RenewablePlan:
    output_mw: cp.Expression
    constraints: list[cp.Constraint]


@dataclass(frozen=True, eq=False)
class Renewables(PerSite):
    """`available_mw` is intervals by sites."""

    available_mw: np.ndarray

    def plan(self) -> RenewablePlan:
        used = cp.Variable(self.available_mw.shape)
        return RenewablePlan(cp.multiply(self.available_mw, used), [used >= 0, used <= 1])
