"""The lossless approximation."""

from functools import cached_property

import numpy as np

from netsim.physics.interface import EVERY
from netsim.physics.three_phase.flow import MOST_STEPS, AcFlow


class LinDistFlow(AcFlow):
    """One step from the unloaded network, with squared voltages. Everything draws the current that it would there."""

    def _solve(self) -> None:
        self._anchor, self._port_kv = self._settle(lambda _, port_kv: 0 * port_kv)
        drawn_ka = (self._drawn_mva(self._every, self._port_kv) / self._port_kv).conj()
        self.drive = self._settle(lambda rows, _: drawn_ka[rows])[0]

    def _size(self, points: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unloaded, loaded = (self._read(drive, points, nodes) for drive in (self._anchor, self.drive))
        squared = 2 * (unloaded.conj() * loaded).real - abs(unloaded) ** 2
        return unloaded, np.sqrt(np.where(squared > 0, squared, np.nan))

    def _per_phasor(self, through_size: np.ndarray, through_power: np.ndarray) -> np.ndarray:
        return through_size

    @cached_property
    def _following(self) -> tuple[np.ndarray, np.ndarray]:
        return self._ports.nominal + 0 * self._port_kv, 0 * self._port_kv

    def loss_mw(self) -> np.ndarray:
        return np.zeros(len(self._every))

    def loss_tangents(self) -> np.ndarray:
        return np.zeros((len(self._every), len(self._meters.joint)), complex)

    def loss_curvature(self) -> np.ndarray:
        return 0 * super().loss_curvature()

    def supply_tangents(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        return self.loss_tangents()[points] - part

    def squared_rise(self) -> np.ndarray:
        """Nodes by sites, at the first point."""
        nodes, sites = np.arange(len(self._meters.joint)), self._ports.of_sites
        setting, nominal = self._settings[self._setting[0]], self._ports.nominal
        injected = sites.toarray() / self._port_kv[0].conj()
        drive = np.pad(injected, ((0, 0), (0, self._sources.shape[1])))
        for _ in range(MOST_STEPS):
            drive[:, : len(nominal)] = injected + nominal * setting.at_ports(drive)
        return 2 * (setting.read(self._anchor[:1], nodes).conj() * setting.read(drive, nodes)).real.T
