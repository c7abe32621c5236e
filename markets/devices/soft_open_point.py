"""The terminals of soft open points. Each is a converter between a bus and a DC link.

A terminal that injects P and Q has an apparent power S ≥ √(P² + Q²), and loses `loss_factor` S. That one cone serves
both the rating and the loss. It only holds the loss above its true value, so it is exact where losing power is dear.
"""

from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np

from markets.devices.device import Device, DevicePlan, Mode, PowerRange, scaled
from markets.devices.leeway import Leeway


@dataclass(frozen=True, eq=False)
class TerminalPlan(DevicePlan):
    loss_mw: cp.Expression

    @property
    def sent_mw(self) -> cp.Expression:
        """The power that each terminal sends into its DC link."""
        return -self.p_mw - self.loss_mw


@dataclass(frozen=True, eq=False)
class Terminals(Device):
    """`link` is the number of each terminal's soft open point. `unit_mw` is the size of a typical flow, for scaling."""

    rating_mva: np.ndarray
    q_limit_mvar: np.ndarray
    loss_factor: np.ndarray
    link: np.ndarray
    unit_mw: float = 1.0

    @property
    def outer(self) -> np.ndarray:
        """The positions of the terminals whose other end belongs to somebody else."""
        return np.flatnonzero(np.bincount(self.link)[self.link] == 1)

    def power_range(self, intervals: int, step_hours: float) -> PowerRange:
        most_mw = np.tile(self.rating_mva, (intervals, 1))
        return PowerRange(-most_mw, most_mw, 0 * most_mw, 0 * most_mw)

    def plan(self, intervals: int, step_hours: float, mode: Mode = None) -> TerminalPlan:
        """A DC link with both its ends here is balanced. The others are left to the caller."""
        size_mva = np.minimum(self.rating_mva, self.unit_mw)
        active = cp.Variable((intervals, len(self)))
        reactive = cp.Variable((intervals, len(self)))
        apparent = cp.Variable((intervals, len(self)))
        apparent_mva = scaled(size_mva, apparent)
        # A terminal with no reactive range gets exactly none, not none to the solver's accuracy.
        able = self.q_limit_mvar > 0
        most_reactive = np.where(able, np.minimum(self.q_limit_mvar, self.rating_mva), size_mva) / size_mva
        sides = cp.vstack([cp.vec(active, order="C"), cp.vec(reactive, order="C")])
        constraints = [
            cp.SOC(cp.vec(apparent, order="C"), sides),
            scaled(1 / self.rating_mva, apparent_mva) <= 1,
            *(scaled(sign / most_reactive, reactive) <= 1 for sign in (1, -1)),
        ]
        loss_mw = scaled(self.loss_factor, apparent_mva)
        plan = TerminalPlan(scaled(size_mva, active), constraints, loss_mw, q_mvar=scaled(size_mva * able, reactive))
        if len(whole := np.flatnonzero(np.bincount(self.link) == 2)):
            constraints.append(plan.sent_mw @ ((self.link[:, None] == whole) / self.unit_mw) == 0)
        return plan

    def columns(self, p_mw: np.ndarray, step_hours: float) -> dict[str, np.ndarray]:
        """Soft open points have a table of their own."""
        return {}

    def leeway(self, planned_mw: np.ndarray, rows: slice, step_hours: float, scheduled: bool) -> Leeway:
        """The circle of the rating and the balance of the link are left to the caller."""
        most_mw = self.rating_mva + 0 * planned_mw[rows]
        most_mvar = np.minimum(self.q_limit_mvar, self.rating_mva)
        cause = "the rating of the soft open point"
        return Leeway(planned_mw[rows], -most_mw, most_mw, cause, cause, -most_mvar, most_mvar)

    def without_reactive_control(self) -> Self:
        return replace(self, q_limit_mvar=0 * self.q_limit_mvar)

    def true_loss_mw(self, p_mw: np.ndarray, q_mvar: np.ndarray) -> np.ndarray:
        return np.asarray(self.loss_factor * np.hypot(p_mw, q_mvar))
