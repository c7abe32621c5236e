"""The terminals of soft open points. Each is a converter between a bus and a DC link."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from markets.devices.per_site import PerSite


@dataclass(frozen=True, eq=False)
class TerminalPlan:
    """Intervals by terminals. `p_mw` and `q_mvar` go into the feeder, and `sent_mw` into the DC link.

    `loss_mw` is only held above the true loss, so it is exact only where losing power costs something.
    """

    p_mw: cp.Expression
    q_mvar: cp.Expression
    loss_mw: cp.Expression
    constraints: list[cp.Constraint]

    @property
    def sent_mw(self) -> cp.Expression:
        return -self.p_mw - self.loss_mw


@dataclass(frozen=True, eq=False)
class Terminals(PerSite):
    """A value per terminal. Each loses `loss_factor` times its apparent power."""

    rating_mva: np.ndarray
    q_limit_mvar: np.ndarray
    loss_factor: np.ndarray

    def plan(self, intervals: int, unit_mw: float) -> TerminalPlan:
        """One cone serves both the rating and the loss. `unit_mw` is the size of a typical flow."""
        shape = (intervals, len(self.rating_mva))
        size_mva = np.minimum(self.rating_mva, unit_mw)[None]
        active, reactive, apparent = (cp.Variable(shape) for _ in range(3))
        p_mw, apparent_mva = cp.multiply(size_mva, active), cp.multiply(size_mva, apparent)
        # A terminal with no reactive range gets exactly none, not none to the solver's accuracy.
        able = self.q_limit_mvar[None] > 0
        q_mvar = cp.multiply(size_mva * able, reactive)
        reach = np.where(able, np.minimum(self.q_limit_mvar, self.rating_mva), size_mva) / size_mva
        sides = cp.vstack([cp.vec(active, order="C"), cp.vec(reactive, order="C")])
        constraints = [
            cp.SOC(cp.vec(apparent, order="C"), sides),
            cp.multiply(1 / self.rating_mva[None], apparent_mva) <= 1,
            *(cp.multiply(sign / reach, reactive) <= 1 for sign in (1, -1)),
        ]
        return TerminalPlan(p_mw, q_mvar, cp.multiply(self.loss_factor[None], apparent_mva), constraints)

    def true_loss_mw(self, plan: TerminalPlan) -> np.ndarray:
        """Of a solved plan."""
        return np.asarray(self.loss_factor * np.hypot(plan.p_mw.value, plan.q_mvar.value))
