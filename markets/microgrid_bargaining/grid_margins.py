"""Keeping the grid connections within their limits under forecast errors.

Reserves make up for the errors in active power. A connection is left with the change in losses and in reactive load.
That hardly depends on the schedule, so it is measured in the power flow and held back as a margin.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from markets.dispatch.grid import SupplyPlan
from markets.microgrid_bargaining.terms import Microgrids
from markets.reserves import ReservePlan

# As a share of a typical site.
NEGLIGIBLE = 1e-6
# A margin that proves too small grows by this many times what it lacked, so that few solves are needed.
GROWTH = 1.02


@dataclass(frozen=True, eq=False)
class GridMargins:
    """`sizes` is sides by intervals by connections. The sides are import, export, and the same in reactive power."""

    sizes: np.ndarray

    @classmethod
    def none(cls, terms: Microgrids) -> "GridMargins":
        return cls(np.zeros((4, *terms.grid.buy_per_mwh.shape)))

    def constraints(self, terms: Microgrids, supply: SupplyPlan, reserves: ReservePlan) -> list[cp.Constraint]:
        return [
            (planned + size - limit[None])[:, held] / terms.power_unit_mw <= 0
            for planned, size, limit in zip(_planned(supply, reserves), self.sizes, _limits(terms), strict=True)
            if (held := size.any(axis=0)).any()
        ]

    def widened(
        self, terms: Microgrids, supply: SupplyPlan, reserves: ReservePlan, at_corners_mva: np.ndarray
    ) -> "GridMargins | None":
        """Of a solved plan, given what the connections supply in its power flows. None if they keep their limits."""
        interval, limits = reserves.corners.interval, _limits(terms)[:, None]
        change, swing = at_corners_mva - at_corners_mva[interval], np.zeros(self.sizes.shape)
        for side, part in zip(swing, (change.real, -change.real, change.imag, -change.imag), strict=True):
            np.maximum.at(side, interval, part)
        swing[:2] -= [reserves.grid_up_mw.value, reserves.grid_down_mw.value]
        passed = np.array([each.value for each in _planned(supply, reserves)]) + swing - limits
        if not (broken := passed > NEGLIGIBLE * terms.power_unit_mw).any():
            return None
        return GridMargins(self.sizes + GROWTH * np.maximum(swing - self.sizes, 0) * broken.any(axis=1, keepdims=True))


def _planned(supply: SupplyPlan, reserves: ReservePlan) -> list[cp.Expression]:
    """For each side, with the connection's own reserve called."""
    q_mvar = 0 * supply.p_mw if supply.q_mvar is None else supply.q_mvar
    return [supply.p_mw + reserves.grid_up_mw, reserves.grid_down_mw - supply.p_mw, q_mvar, -q_mvar]


def _limits(terms: Microgrids) -> np.ndarray:
    """Sides by connections. A pair of limits with no range between them can hold at the forecast alone."""
    grid = terms.grid
    limits = np.array([[grid.p_max_mw, -grid.p_min_mw], [grid.q_max_mvar, -grid.q_min_mvar]])
    return np.where(limits.sum(axis=1, keepdims=True) > 0, limits, np.inf).reshape(4, -1)
