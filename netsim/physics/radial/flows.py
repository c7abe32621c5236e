"""The power flows of a radial feeder, by backward and forward sweeps.

With V the referred voltage of each node, V0 that of its root, z the impedance of its branch, y its shunt and s its
injection, the AC power flow repeats two sums along the tree until V settles:

    I = the sum downstream of  y V - conj(s / V)
    V = V0 - the sum from the root of  z I

Sensitivities run the derivative of these sweeps backwards. LinDistFlow sweeps once, with powers and squared voltages.
"""

from abc import abstractmethod
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.physics.flow import Coordinates, SolvedFlow
from netsim.physics.injections import EVERY, InjectionLaw
from netsim.physics.radial.feeder import RadialFeeder

MOST_SWEEPS = 200
VOLTAGE_ACCURACY = 1e-10
SENSITIVITY_ACCURACY = 1e-6


class RadialFlow(SolvedFlow):
    voltage: np.ndarray
    """The referred magnitudes."""
    series_power: np.ndarray
    """The power into each branch's impedance at the parent's end. At a root, it is what the external grid supplies."""

    def __init__(self, radial: RadialFeeder, law: InjectionLaw, conditions: Conditions, given: Coordinates) -> None:
        super().__init__(radial, law, conditions, given)
        self.radial = radial
        self.tree = radial.tree
        self.branches = radial.at(conditions.taps)
        self.root_voltage = self._source_pu(radial.source_pu).T[self.tree.root_number].T
        self.injections = self._injections(self.branches.ratio)
        self._solve()

    @cached_property
    def voltage_pu(self) -> np.ndarray:
        return self.voltage * self.branches.ratio

    @property
    def supply_mva(self) -> np.ndarray:
        return self.series_power[:, self.tree.roots]

    @cached_property
    def excess(self) -> np.ndarray:
        # Whole columns are much quicker to take than single cells.
        return self.excess_of(cast(np.ndarray, EVERY), np.arange(len(self.limits)))

    def monitored(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.voltage_pu[points, self.limits.node[limits]], self._end_power(points, limits)

    def end_shunt(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """The current at each limit's branch end is the series current plus this admittance times the voltage."""
        branch = self.limits.branch[limits]
        at_parent = _of_cells(self.branches.shunt_at_parent, points, branch)
        at_child = _of_cells(self.branches.shunt_at_child, points, branch)
        return np.where(self.limits.node[limits] != branch, at_parent, -at_child)

    @abstractmethod
    def _solve(self) -> None: ...

    @abstractmethod
    def _end_power(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray: ...

    def _placed(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return a row for each value, which stands at its node among zeros."""
        rows = np.zeros((len(nodes), len(self.tree)), complex, "F")
        rows[np.arange(len(nodes)), nodes] = values
        return rows


class RadialAcFlow(RadialFlow):
    with_curves = True

    def _solve(self) -> None:
        impedance = np.asfortranarray(self.branches.impedance)
        shunt = np.asfortranarray(self.branches.shunt)
        phasor = self.root_voltage.astype(complex)
        with np.errstate(all="ignore"):
            for _ in range(MOST_SWEEPS):
                # The sweeps' time goes into making arrays, so each is reused where it can be.
                drawn = self.injections.admittance(phasor)
                drawn += shunt
                drawn *= phasor
                current = self.tree.sum_downstream(drawn)
                change = phasor
                phasor = self.tree.sum_from_root(impedance * current)
                change -= np.subtract(self.root_voltage, phasor, out=phasor)
                unsettled = self.injections.follow(phasor) > VOLTAGE_ACCURACY
                if not (_exceeds(change, VOLTAGE_ACCURACY) or np.any(unsettled)):
                    break
        failed = ~(abs(change).max(axis=1) <= 2 * VOLTAGE_ACCURACY) | unsettled
        phasor[failed] = current[failed] = np.nan
        self._phasor = phasor
        self._current = current
        self.voltage = self.place_voltage = abs(phasor)
        self.series_power = phasor[:, self.tree.parent] * current.conj()

    def loss_mw(self) -> np.ndarray:
        in_series = abs(self._current) ** 2 * self.branches.impedance.real
        return (in_series + self.voltage**2 * self.branches.branch_shunt.real).sum(axis=1)

    def loss_sensitivities(self) -> np.ndarray:
        per_phasor = 2 * self.branches.branch_shunt.real * self._phasor.conj()
        return self._adjoint(EVERY, per_phasor, 2 * self.branches.impedance.real * self._current.conj())

    def loss_curvature(self) -> np.ndarray:
        return np.maximum(self.branches.impedance.real, 0) / self.voltage**2

    def supply_sensitivities(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        per_current = np.zeros_like(self._phasor[points])
        per_current[:, self.tree.roots] = part * self.root_voltage[:, self.tree.roots][points]
        return self._adjoint(points, np.zeros_like(per_current), per_current)

    def _entering_mva(self) -> pd.DataFrame:
        parent = self.tree.parent
        at_parent = self.series_power + self.branches.shunt_at_parent.conj() * self.voltage[:, parent] ** 2
        at_child = self.branches.shunt_at_child.conj() * self.voltage**2 - self._phasor * self._current.conj()
        power = np.where(self.radial.ratio_at_parent, at_parent, at_child)
        has_branch = parent != np.arange(len(parent))
        return pd.DataFrame(power[:, has_branch], columns=self.radial.elements[has_branch])

    def _at_end(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        phasor = self._phasor[points, self.limits.node[limits]]
        return phasor, self._current[points, self.limits.branch[limits]] + self.end_shunt(points, limits) * phasor

    def _end_power(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        phasor, current = self._at_end(points, limits)
        return phasor * current.conj()

    def _at_places(
        self, points: np.ndarray, limits: np.ndarray, per_pu: np.ndarray, per_power: np.ndarray
    ) -> np.ndarray:
        node = self.limits.node[limits]
        phasor, current = self._at_end(points, limits)
        per_current = per_power * phasor.conj()
        per_phasor = per_pu * _of_cells(self.branches.ratio, points, node) * phasor.conj() / abs(phasor)
        per_phasor = per_phasor + (per_power * current).conj() + per_current * self.end_shunt(points, limits)
        at_branches = self._placed(self.limits.branch[limits], per_current)
        return self._adjoint(points, self._placed(node, per_phasor), at_branches)

    def _adjoint(self, points: np.ndarray | slice, per_phasor: np.ndarray, per_current: np.ndarray) -> np.ndarray:
        """Return the sensitivity of Re(per_phasor . V + per_current . I) to the power at every node."""
        tree = self.tree
        impedance = _of_points(self.branches.impedance, points)
        direct, crossed, per_mva = (_of_points(each, points) for each in self._current_slopes)
        weight = first = tree.sum_from_root(per_current - impedance * tree.sum_downstream(per_phasor))
        # Each point is scaled to a size of one, so that one accuracy serves all.
        size = np.maximum(abs(first).max(axis=1, keepdims=True), np.finfo(float).tiny)
        first *= 1 / size
        feedback = self.injections.feedback(self._phasor[points], points) if self.injections.must_settle else None
        for _ in range(MOST_SWEEPS):
            response = crossed * weight
            np.conj(response, out=response)
            response += direct * weight
            if feedback is not None:
                response += feedback.step(weight * per_mva)
            drop = tree.sum_downstream(response)
            drop *= impedance
            last = weight
            weight = tree.sum_from_root(drop)
            if not _exceeds(np.subtract(first, weight, out=weight) - last, SENSITIVITY_ACCURACY):
                break
        return weight * size * per_mva

    @cached_property
    def _current_slopes(self) -> tuple[np.ndarray, ...]:
        """How the current drawn at a node follows its phasor, its phasor's conjugate, and the power injected."""
        direct, crossed = self.injections.current_slopes(self._phasor)
        return self.branches.shunt + direct, crossed, -self._phasor * self.voltage**-2


class RadialLinearFlow(RadialFlow):
    """LinDistFlow: the squared voltage falls linearly with the flows. All draw what they would at V0."""

    def _solve(self) -> None:
        self.place_voltage = self.root_voltage
        self.series_power = self._lossless_power()
        drop = 2 * self.tree.sum_from_root((self.branches.impedance.conj() * self.series_power).real)
        squared = self.root_voltage**2 - drop
        self.voltage = np.sqrt(np.where(squared > 0, squared, np.nan))

    def supply_sensitivities(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        return np.full(self.voltage[points].shape, -(part.real if self.is_dc else part) + 0j)

    def _lossless_power(self) -> np.ndarray:
        in_shunts = self.branches.shunt.conj() * self.place_voltage**2
        return self.tree.sum_downstream(in_shunts - self.injections.mva(self.place_voltage))

    def _end_power(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        branch = self.limits.branch[limits]
        charging = 0 if self.is_dc else self.end_shunt(points, limits).conj() * self.root_voltage[points, branch] ** 2
        return self.series_power[points, branch] + charging

    def _at_places(
        self, points: np.ndarray, limits: np.ndarray, per_pu: np.ndarray, per_power: np.ndarray
    ) -> np.ndarray:
        node = self.limits.node[limits]
        per_squared = per_pu * _of_cells(self.branches.ratio, points, node) / self.voltage[points, node]
        on_path = self.tree.sum_downstream(self._placed(node, per_squared))
        at_branches = self._placed(self.limits.branch[limits], per_power)
        return self.tree.sum_from_root(_of_points(self.branches.impedance, points) * on_path - at_branches)


class RadialDcFlow(RadialLinearFlow):
    """Only active power flows, and every bus is at its nominal voltage."""

    is_dc = True

    def _solve(self) -> None:
        self.voltage = self.place_voltage = np.broadcast_to(1 / self.branches.ratio, self.root_voltage.shape)
        self.series_power = self._lossless_power().real + 0j


def _of_points(values: np.ndarray, points: np.ndarray | slice) -> np.ndarray:
    """Take some rows, if the array has any, in the order in memory that suits the tree's sums."""
    return values if values.ndim == 1 else values.T.take(np.arange(len(values))[points], axis=1).T


def _of_cells(values: np.ndarray, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return values[nodes] if values.ndim == 1 else values[points, nodes]


def _exceeds(values: np.ndarray, bound: float) -> bool:
    """Tell whether any real or imaginary part does, either way. That is much quicker than to compare magnitudes."""
    parts = values.ravel("K").view(float)
    return bool(np.fmax.reduce(parts, initial=0) > bound or np.fmin.reduce(parts, initial=0) < -bound)
