"""The highest voltages of a box, which may lie inside it, and at a different point for each bus.

Voltage is concave in power, so its tangent at any point puts a ceiling on it over the whole box. The bus with the
highest ceiling is climbed, which lowers the ceilings of its neighbours too, until none is left above the best point.
"""

from contextlib import suppress

import numpy as np
from scipy.optimize import Bounds, minimize

from validation.circuit.boxes import Boxes
from validation.circuit.grid import blocks
from validation.sampling.bench import Bench
from validation.sampling.uphill import Tangent, gain_of, nearest

# In spans. No peak is sought for less than this over the best, unless it may break its limit.
SHARPNESS = 1e-3
MOST_FLOWS = 60
# So that the first step, which knows no curvature yet, takes a site with a typical slope across its range.
STIFFNESS = 0.1


class _ClimbEndedError(Exception):
    pass


class Peaks:
    def __init__(self, bench: Bench, boxes: Boxes, box: int) -> None:
        self._bench, self._boxes, self._box = bench, boxes, box
        self._rows = np.flatnonzero(bench.table.kind == "overvoltage")
        self._ceiling, self._highest = np.full((2, len(self._rows)), [[np.inf], [-np.inf]])
        self._highest_at = np.zeros(len(self._rows), int)
        self._points_mw: list[np.ndarray] = []

    def find(self, start_mw: np.ndarray) -> np.ndarray:
        """Points by sites: the best of each climb. The last may be one with no power flow, which ends the search."""
        found, tangent = [], self._visit(start_mw) if self._boxes.width_mw(self._box).any() else None
        if tangent and len(self._rows) > tangent.most:
            few = nearest(tangent.past, self._rows, tangent.most)
            self._ceiling[~np.isin(self._rows, few)] = -np.inf
        while tangent and len(doubtful := np.flatnonzero(self._ceiling > self._enough)):
            self._lower_ceilings(tangent, doubtful)
            if self._ceiling[limit := int(self._ceiling.argmax())] > self._enough:
                tangent = self._climb(limit)
                self._ceiling[limit] = -np.inf
                found.append(self._highest_at[limit] if tangent else -1)
        return np.array(self._points_mw or [start_mw])[[*found, self._highest_at[self._highest.argmax()]]]

    @property
    def _enough(self) -> float:
        best = float(self._highest.max())
        return best + SHARPNESS if best > 0 else min(best + SHARPNESS, 0)

    def _visit(self, p_mw: np.ndarray) -> Tangent | None:
        if tangent := self._bench.tangent(self._boxes, self._box, p_mw):
            past = tangent.past[self._rows]
            self._highest_at[past > self._highest] = len(self._points_mw)
            self._highest = np.fmax(self._highest, past)
        self._points_mw.append(p_mw)
        return tangent

    def _lower_ceilings(self, tangent: Tangent, limits: np.ndarray) -> None:
        """With the tangent at the last point."""
        rows, room_mw = self._rows[limits], self._boxes.room_mw(self._box, self._points_mw[-1])
        gain = sum(gain_of(tangent.slopes(rows, at), room_mw[:, at]) for at in blocks(room_mw.shape[1], len(rows)))
        self._ceiling[limits] = np.minimum(self._ceiling[limits], tangent.past[rows] + gain)

    def _climb(self, limit: int) -> Tangent | None:
        """By L-BFGS-B, since heading for corners would zigzag. Returns the tangent at the last point."""
        low_mw, high_mw, row = self._boxes.low_mw[self._box], self._boxes.high_mw[self._box], self._rows[[limit]]
        width_mw = high_mw - low_mw
        unit_mw, tangent = np.sqrt(np.where(width_mw > 0, width_mw, 1) * width_mw.sum() / STIFFNESS), None

        def depth(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal tangent
            p_mw = np.select([x <= ends.lb, x >= ends.ub], [low_mw, high_mw], x * unit_mw)
            if not (tangent := self._visit(p_mw)):
                raise _ClimbEndedError
            (past,), (slope,) = tangent.past[row], tangent.slopes(row, slice(None))
            if past + gain_of(slope, self._boxes.room_mw(self._box, p_mw)) <= self._enough:
                raise _ClimbEndedError
            return -past, -slope * unit_mw

        ends, start = Bounds(low_mw / unit_mw, high_mw / unit_mw), self._points_mw[self._highest_at[limit]] / unit_mw
        with suppress(_ClimbEndedError):
            options = {"maxfun": MOST_FLOWS, "ftol": 1e-10, "gtol": 0}
            minimize(depth, start, jac=True, method="L-BFGS-B", bounds=ends, options=options)
        return tangent
