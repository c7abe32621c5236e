"""Solar and wind plants, whose output can be curtailed."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np


@dataclass(frozen=True, eq=False)
class RenewablePlan:
    output_mw: cp.Expression
    constraints: list[cp.Constraint]


@dataclass(frozen=True, eq=False)
class Renewables:
    """`available_mw` is intervals by sites."""

    available_mw: np.ndarray

    def __getitem__(self, sites: list[int]) -> "Renewables":
        return Renewables(self.available_mw[:, sites])

    def plan(self) -> RenewablePlan:
        used = cp.Variable(self.available_mw.shape)
        return RenewablePlan(cp.multiply(self.available_mw, used), [used >= 0, used <= 1])
