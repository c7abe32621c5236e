"""The exact power flow of an unbalanced network and its losses, with the equations and symbols of `flows.py`."""

from functools import cached_property

import numpy as np

from netsim.physics.three_phase.flows import Drawn, ThreePhaseFlow

# With more ports than this, a step costs so much that it pays to start from a solution that is known.
FEW_PORTS = 200


class ThreePhaseAcFlow(ThreePhaseFlow):
    with_curves = True

    def _solve(self) -> None:
        def drawn_ka(port_kv: np.ndarray, points: np.ndarray | slice) -> np.ndarray:
            return self.injections.admittance(port_kv, points) * port_kv

        settle = self._settle if len(self._ports) <= FEW_PORTS else self._settle_from_known
        self._drive, self._port_kv = settle(drawn_ka)
        self._base_drive = self._drive

    def _settle_from_known(self, drawn_ka: Drawn) -> tuple[np.ndarray, np.ndarray]:
        known = self._monitors.solutions
        keys = [each.tobytes() for each in np.column_stack([*vars(self._conditions).values()])]
        sites, passive, sources, _ = self._given
        # Deviations only tell points apart, so their units do not matter.
        places = np.hstack(
            [sites.real, sites.imag, passive.sum(axis=1, keepdims=True), sources.sum(axis=1, keepdims=True)]
        )
        starts = [known.nearest(*each) for each in zip(keys, places, strict=True)]
        new = np.flatnonzero([start is None for start in starts])
        unloaded = iter(self._at_ports(np.hstack([np.zeros((len(new), len(self._ports))), self._sources[new]]), new))
        start_kv = np.array([next(unloaded) if start is None else start for start in starts])
        drive, port_kv = self._settle(drawn_ka, start_kv.reshape(len(keys), len(self._ports)))
        for point in np.flatnonzero(np.isfinite(port_kv[:, 0])):
            known.add(keys[point], places[point], port_kv[point])
        return drive, port_kv

    def loss_mw(self) -> np.ndarray:
        return self._taken_mva("branches").real.sum(axis=1)

    @np.errstate(invalid="ignore")
    def loss_sensitivities(self) -> np.ndarray:
        return self._at_nodes(self._every, self._taken_weights("branches", self._every, np.ones(self._node_kv.shape)))

    def loss_curvature(self) -> float:
        """The curvature is taken to be the same at every point, so `loss_paths` holds it."""
        return 1.0

    def _voltages(self, points: np.ndarray, quantities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        phasor = self._read(self._state, points, quantities)
        return phasor, abs(phasor)

    @cached_property
    def _drive_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        direct, crossed = self.injections.current_slopes(self._port_kv)
        return np.broadcast_to(self._ports.nominal - direct, self._port_kv.shape), -crossed

    def _taken_weights(self, matrix: str, points: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """Return weights on the voltages for the dot product of that power and `parts`, which is points by nodes."""
        weights = np.empty_like(parts, complex)
        for impedances, at in self._by_taps(points):
            voltage = self._node_kv[points[at]]
            admittance = getattr(impedances, matrix)
            weights[at] = (parts[at] * (voltage @ admittance.T)).conj() + (parts[at] * voltage.conj()) @ admittance
        return weights

    def _supply_weights(self, points: np.ndarray, parts: np.ndarray | complex) -> np.ndarray:
        """The supply follows the voltages through the branches and shunts, and through the injection law."""
        parts = np.broadcast_to(parts, (len(points), self._monitors.feeder.size))
        voltage = self.place_voltage[points]
        per_voltage = -(parts[:, self._ports.node].conj() * self.injections.slope(voltage, points)).real
        per_port = per_voltage * self._port_kv[points].conj() / voltage
        if (feedback := self.injections.feedback(self._port_kv[points], points)) is not None:
            per_port -= feedback.direct(parts[:, self._ports.node])
        return self._taken_weights("branches_and_shunts", points, parts) + per_port @ self._ports.across
