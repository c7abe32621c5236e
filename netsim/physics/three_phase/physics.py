"""A circuit behind the seam."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.physics.interface import Flow, Outlook, Physics
from netsim.physics.three_phase.circuit import Circuit
from netsim.physics.three_phase.flow import AcFlow
from netsim.physics.three_phase.impedances import Metered
from netsim.physics.three_phase.linear_flow import LinDistFlow
from netsim.physics.three_phase.meters import Meters
from netsim.physics.three_phase.ports import Ports
from netsim.physics.three_phase.starts import Starts

MOST_KEPT_CELLS = 20_000_000
# The losses' curvature is exact up to this many sites. Beyond, the rest of it is put on each site by itself.
MOST_MODES = 64
SHARE_DIGITS = 9
# The sine of an angle that is more than the shift of a voltage along a feeder.
TURNED = 0.3


class ThreePhasePhysics(Physics):
    models = ("lindistflow", "ac")
    nature = "is modelled in three phases"
    directions_compete = True

    def __init__(self, circuit: Circuit, sites: pd.MultiIndex) -> None:
        self._circuit, self._ports = circuit, Ports(circuit, sites)
        self._meters = meters = Meters(circuit, self._ports)
        super().__init__(circuit.feeder.name, meters.limits, meters.node_of_bus, sites)
        self.site_nodes, self.places, self.notes = meters.site_nodes, meters.places, circuit.notes
        self.area, self.nominal_kv = circuit.area[meters.joint], meters.kv
        self.root_buses = [circuit.source_buses[at] for at in np.unique(circuit.source_area, return_index=True)[1]]
        self.regulators = None if circuit.sensors is None else circuit.regulators
        self._kept: dict[tuple[float, ...], Metered] = {}

    def flow(self, model: str, conditions: Conditions, injection: np.ndarray) -> AcFlow:
        kind, parts = AcFlow if model == "ac" else LinDistFlow, (self._circuit, self._ports, self._meters)
        return kind(*parts, lambda: self._loss_modes[0], self._at_taps, conditions, injection)

    def _at_taps(self, taps: tuple[float, ...]) -> Metered:
        found = self._kept.pop(taps, None) or Metered(self._circuit, self._ports, np.array(taps), self._meters.matrix)
        while self._kept and len(self._kept) * found.cells > MOST_KEPT_CELLS:
            del self._kept[next(iter(self._kept))]
        self._kept[taps] = found
        return found

    @property
    def cells_per_search(self) -> int:
        return len(self._ports) + 1

    def own_load_mw(self, conditions: Conditions) -> np.ndarray:
        circuit = self._circuit
        in_area = circuit.area[circuit.loads.joint.to_numpy(int), None] == np.arange(len(self.root_buses))
        by_area = circuit.load_mva.real @ (in_area & circuit.loads.scaled.to_numpy(bool)[:, None])
        return conditions.load_scale[:, None] * by_area[conditions.row]

    def one_area(self, area: int, sites: pd.MultiIndex) -> "ThreePhasePhysics":
        return ThreePhasePhysics(self._circuit.one_area(area), sites)

    def in_balance(self, sites: pd.MultiIndex) -> "ThreePhasePhysics":
        return ThreePhasePhysics(replace(self._circuit, in_balance=True), sites)

    def passes(self, limits: np.ndarray) -> np.ndarray:
        return -self._response[limits] * ~self.limits.on_voltage[limits, None]

    def turning(self, limits: np.ndarray) -> np.ndarray:
        passes = self.passes(limits)
        return np.asarray(abs(passes.imag).max(axis=1, initial=0) > TURNED * abs(passes).max(axis=1, initial=0))

    def start(self, corner: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return self._starts.corner(corner, limits)

    @property
    def groups(self) -> np.ndarray:
        return self._starts.groups

    def outlooks(self, flows: Sequence[Flow], width_mw: np.ndarray) -> list[Outlook]:
        return [self._starts.outlook(flows[:2], width_mw)]

    @cached_property
    def loss_paths(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        paths = self._loss_modes[1]
        return sparse.eye_array(paths.shape[1], format="csr"), paths

    @cached_property
    def reactive_per_active(self) -> float:  # type: ignore[override]
        own = self._loss_matrix.diagonal()
        return float(abs(own.imag).sum() / max(abs(own.real).sum(), 1e-12))

    def squared_rise(self, idle: Flow) -> np.ndarray:
        return cast(LinDistFlow, idle.nominal).squared_rise()

    def distance_ohm(self) -> np.ndarray:
        _, unloaded, per_mw = self._unloaded
        currents = self._ports.of_sites.toarray() / (unloaded @ self._ports.across.T)
        shared = currents @ (per_mw @ self._ports.across.T).T
        own = shared.diagonal()
        return abs(own[:, None] + own - shared - shared.T) * self.nominal_kv[self.site_nodes].max() ** 2

    @cached_property
    def _unloaded(self) -> tuple[Metered, np.ndarray, np.ndarray]:
        """At the stored taps with every port at its nominal admittance: the joints' voltages, and sites by joints
        their change per MW."""
        circuit, ports = self._circuit, self._ports
        setting, sources = self._at_taps(tuple(circuit.regulators.stored)), circuit.source_pu.mean(axis=0)
        unloaded = setting.voltages(np.r_[np.zeros(len(ports)), sources][None])[0]
        currents = ports.of_sites.toarray() / (ports.across @ unloaded).conj()
        return setting, unloaded, setting.voltages(np.pad(currents, ((0, 0), (0, len(sources)))))

    @cached_property
    def _response(self) -> np.ndarray:
        """As `Starts` takes it."""
        limits, (setting, unloaded, per_mw) = self.limits, self._unloaded
        phasor, change = (setting.meters[limits.node] @ unloaded)[:, None], setting.meters[limits.branch] @ per_mw.T
        on_band = limits.sign[:, None] * change * phasor.conj() / abs(phasor)
        response = np.where(limits.on_voltage[:, None], on_band, phasor * change.conj())
        response[limits.on_supply] = -self.in_area.T[self.area[limits.node[limits.on_supply]]]
        return np.round(response, SHARE_DIGITS)

    @cached_property
    def _starts(self) -> Starts:
        return Starts(self.limits, self._response)

    @cached_property
    def _loss_matrix(self) -> np.ndarray:
        """Sites by sites: the complex losses of their active powers are this quadratic form."""
        setting, _, per_mw = self._unloaded
        product = per_mw @ (setting.branches @ per_mw.T).conj()
        return np.asarray(product + product.T) / 2

    @cached_property
    def _loss_modes(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The curvature of each path, and sites by paths. With phases that are coupled, a path is a principal axis."""
        matrix = self._loss_matrix.real
        values, axes = (part[..., -MOST_MODES:] for part in np.linalg.eigh(matrix))
        values = np.maximum(values, 0)
        if len(matrix) <= MOST_MODES:
            return values, sparse.csr_array(axes)
        rest = np.maximum(matrix.diagonal() - axes**2 @ values, 0)
        return np.r_[values, rest], sparse.csr_array(np.hstack([axes, np.eye(len(matrix))]))
