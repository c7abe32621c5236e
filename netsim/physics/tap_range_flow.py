"""A power flow whose limits are read at the worst of several tap positions."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from netsim.physics.interface import EVERY, Flow

Apart = Callable[[np.ndarray, np.ndarray], np.ndarray]


class TapRangeFlow(Flow):
    """Voltages, losses and supply are those of `nominal`. The other flows have the same injections at other taps.

    The feeder's limits are read at the worse of `ends`. The upper guards are read at the first of `guarded`, and the
    lower ones at the second. `apart` gives, for points and limits, what taps that do not move together may add.
    """

    def __init__(self, nominal: Flow, ends: Sequence[Flow], guarded: Sequence[Flow], apart: Apart) -> None:
        self._nominal, self._flows, self._apart, self.limits = nominal, (*ends, *guarded), apart, nominal.limits

    @property
    def voltage_pu(self) -> np.ndarray:  # type: ignore[override]
        return self._nominal.voltage_pu

    @property
    def supply_mva(self) -> np.ndarray:  # type: ignore[override]
        return self._nominal.supply_mva

    @property
    def nominal(self) -> Flow:
        return self._nominal

    @property
    def solved(self) -> np.ndarray:
        return np.logical_and.reduce([flow.solved for flow in (self._nominal, *self._flows)])

    @cached_property
    def _counts(self) -> np.ndarray:
        """Flows by limits."""
        table = self.limits
        guard = table.is_guard
        return np.array([~guard, ~guard, guard & (table.sign > 0), guard & (table.sign < 0)])

    def _excesses(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        pairs = zip(self._flows, self._counts, strict=True)
        return np.array([np.where(counts[limits], flow.excess_of(points, limits), -np.inf) for flow, counts in pairs])

    def excess_of(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return self._excesses(points, limits).max(axis=0) + self._apart(points, limits)

    def rated_power(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        worst = self._excesses(points, limits).argmax(axis=0)
        powers, ratings = zip(*(flow.rated_power(points, limits) for flow in self._flows), strict=True)
        return np.choose(worst, powers), np.choose(worst, ratings)

    def excess_tangents(self, points: np.ndarray, limits: np.ndarray, nodes: slice | np.ndarray = EVERY) -> np.ndarray:
        worst = self._excesses(points, limits).argmax(axis=0)
        chosen = [(self._flows[number], worst == number) for number in np.unique(worst)] or [(self._nominal, EVERY)]
        tangents = np.vstack([flow.excess_tangents(points[rows], limits[rows], nodes) for flow, rows in chosen])
        return tangents[np.argsort(np.argsort(worst, kind="stable"))]

    def loss_mw(self) -> np.ndarray:
        return self._nominal.loss_mw()

    def loss_tangents(self) -> np.ndarray:
        return self._nominal.loss_tangents()

    def loss_curvature(self) -> np.ndarray:
        return self._nominal.loss_curvature()

    def supply_tangents(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        return self._nominal.supply_tangents(part, points)
