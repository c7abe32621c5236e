"""An unbalanced network behind the seam.

Distribution factors, the starts of searches and the curvature of the losses all come from the *unloaded* network, which
is at the stored taps with every port at its nominal admittance.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, cast

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.physics.flow import Flow
from netsim.physics.interface import Physics, Screening, SiteInverters
from netsim.physics.three_phase.ac_flow import ThreePhaseAcFlow
from netsim.physics.three_phase.feeder import Ports, ThreePhaseFeeder
from netsim.physics.three_phase.flows import ThreePhaseLinearFlow
from netsim.physics.three_phase.impedances import MonitoredImpedances
from netsim.physics.three_phase.loss_axes import loss_axes
from netsim.physics.three_phase.monitors import Monitors
from netsim.physics.three_phase.screening import Responses

SHARE_DIGITS = 9
BLOCK_CELLS = 1_000_000
# The sine of an angle that is more than the shift of a voltage along a feeder.
TURNED = 0.3


class ThreePhasePhysics(Physics):
    flows: ClassVar = {"lindistflow": ThreePhaseLinearFlow, "ac": ThreePhaseAcFlow}
    nature = "is modelled in three phases"
    has_estimates = True
    directions_compete = True

    def __init__(self, feeder: ThreePhaseFeeder, sites: pd.MultiIndex, inverters: SiteInverters) -> None:
        self._feeder = feeder
        self._ports = Ports(feeder, sites, inverters)
        self._inverters = inverters
        self._monitors = monitors = Monitors(feeder, self._ports)
        super().__init__(feeder.original.name, monitors, monitors.node_of_bus, sites)
        self.law = self._ports.law
        self.site_nodes = monitors.site_nodes
        self.places = monitors.places
        self.area = monitors.area
        self.nominal_kv = monitors.kv
        self.notes = feeder.notes
        self.sources = feeder.source_buses
        self.root_buses = [self.sources[first] for first in np.unique(feeder.source_area, return_index=True)[1]]
        self.regulators = None if feeder.sensors is None else feeder.regulators

    @property
    def cells_per_search(self) -> int:
        return len(self._ports) + 1

    def one_area(self, area: int, sites: pd.MultiIndex) -> "ThreePhasePhysics":
        return ThreePhasePhysics(self._feeder.one_area(area), sites, self._inverters)

    def in_balance(self, sites: pd.MultiIndex) -> "ThreePhasePhysics":
        return ThreePhasePhysics(replace(self._feeder, in_balance=True), sites, self._inverters)

    def distribution_factors(self, limits: np.ndarray) -> np.ndarray:
        carrying = ~self.limits.on_voltage
        factors = np.zeros((len(limits), len(self.site_nodes)), complex)
        factors[carrying[limits]] = self._factors[carrying.cumsum()[limits[carrying[limits]]] - 1]
        return factors

    def turning(self, limits: np.ndarray) -> np.ndarray:
        factors = self.distribution_factors(limits)
        return np.asarray(abs(factors.imag).max(axis=1, initial=0) > TURNED * abs(factors).max(axis=1, initial=0))

    def start(self, corner: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return self._responses.corner(corner, limits)

    def screen(self, corners: Sequence[Flow], idlest: Callable[[], Flow], width_mw: np.ndarray) -> list[Screening]:
        return [self._responses.screen(corners[0], corners[1], width_mw)]

    def most_from(
        self, flow: Flow, points: np.ndarray, limits: np.ndarray, up_mw: np.ndarray, down_mw: np.ndarray
    ) -> np.ndarray:
        return self._responses.most_from(flow, points, limits, up_mw, down_mw)

    def most_per_mw(self) -> np.ndarray:
        return self._responses.most_per_mw()

    def between_starts(self, limits: np.ndarray, width_mw: np.ndarray) -> np.ndarray:
        return self._responses.between_starts(limits, width_mw)

    @property
    def groups(self) -> np.ndarray:
        return self._responses.groups

    @cached_property
    def loss_paths(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """With phases that are coupled, a path is a principal axis of the losses, weighted by its curvature."""
        curvature, axes = loss_axes(self._loss_matrix.real)
        return sparse.diags_array(curvature, format="csr"), axes

    def squared_rise(self, idle: Flow) -> np.ndarray:
        return cast(ThreePhaseLinearFlow, idle.nominal).squared_rise()

    @property
    def _place_area(self) -> np.ndarray:
        return self._monitors.port_area

    @property
    def _impedances(self) -> np.ndarray:
        return self._loss_matrix.diagonal()

    def _transfer_impedances(self) -> np.ndarray:
        _, unloaded, per_mw = self._unloaded
        currents = self._ports.of_sites.toarray() / (unloaded @ self._ports.across.T)
        return currents @ (per_mw @ self._ports.across.T).T

    @cached_property
    def _unloaded(self) -> tuple[MonitoredImpedances, np.ndarray, np.ndarray]:
        """The network, its nodes' voltages, and their change for a MW at each site."""
        impedances = self._monitors.at(self._feeder.regulators.stored)
        sources = self._feeder.source_pu.mean(axis=0)
        unloaded = impedances.voltages(np.r_[np.zeros(len(self._ports)), sources][None])[0]
        currents = self._ports.of_sites.toarray() / (self._ports.across @ unloaded).conj()
        return (
            impedances,
            unloaded,
            np.asfortranarray(impedances.voltages(np.pad(currents, ((0, 0), (0, len(sources)))))),
        )

    def _relative(self, voltages: np.ndarray, quantities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the size of each voltage, and rows by sites: the change of a quantity, measured from its angle."""
        impedances, unloaded, per_mw = self._unloaded
        phasor = (impedances.quantities[voltages] @ unloaded)[:, None]
        return abs(phasor), (impedances.quantities[quantities].multiply(phasor.conj() / abs(phasor))) @ per_mw.T

    @cached_property
    def _factors(self) -> np.ndarray:
        """The distribution factors of all limits but those on voltage."""
        limits = self.limits
        carrying = np.flatnonzero(~limits.on_voltage)
        size, change = self._relative(limits.node[carrying], limits.branch[carrying])
        factors = -size * change.conj()
        factors[limits.on_supply[carrying]] = self.in_area.T[self.area[limits.node[limits.on_supply]]]
        return np.round(factors, SHARE_DIGITS)

    @cached_property
    def _responses(self) -> Responses:
        limits = self.limits
        at_nodes = np.empty((len(limits), len(self.site_nodes)), np.complex64)
        for rows in np.array_split(np.arange(len(limits)), at_nodes.size // BLOCK_CELLS + 1):
            at_nodes[rows] = self._relative(limits.node[rows], limits.node[rows])[1].round(SHARE_DIGITS)
        return Responses(limits, at_nodes, -self._factors, self._relative(self.site_nodes, self.site_nodes)[1])

    @cached_property
    def _loss_matrix(self) -> np.ndarray:
        """Sites by sites: the complex losses of their active powers are this quadratic form."""
        impedances, _, per_mw = self._unloaded
        product = per_mw @ (impedances.branches @ per_mw.T).conj()
        return np.asarray(product + product.T) / 2
