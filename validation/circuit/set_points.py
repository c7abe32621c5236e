"""A circuit whose taps and slack voltages differ from point to point."""

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.tap_changers import TapCurves
from validation.circuit.admittances import Circuit, pi_section_power
from validation.circuit.conversion import UNSUPPLIED, convert

MOST_CIRCUITS_KEPT = 512
_KEEPING = threading.Lock()


class SetPoints:
    """`elements` names the user's branches, and is indexed by their position in `circuit`."""

    def __init__(self, feeder: Feeder, circuit: Circuit, elements: pd.Series, node_of_bus: np.ndarray) -> None:
        self._feeder, self._circuit = feeder, circuit
        owners = feeder.changers.owners(elements) if len(feeder.changers) else np.full(len(elements), -1)
        self._moving = elements.index.to_numpy()[owners >= 0]
        self._curves = TapCurves(feeder.changers, feeder.net, self._converted, owners[owners >= 0])
        self._kept: dict[bytes, Circuit] = {}
        self._slack_vm_pu = _slack_profiles(feeder, circuit, node_of_bus)

    def circuit_at(self, taps: np.ndarray) -> Circuit:
        """With the stored slack voltages."""
        if not len(self._moving):
            return self._circuit
        with _KEEPING:
            if (key := taps.tobytes()) not in self._kept:
                if len(self._kept) == MOST_CIRCUITS_KEPT:
                    del self._kept[next(iter(self._kept))]
                self._kept[key] = self._circuit.with_branches(self._moving, self._curves.at(taps[None])[:, 0])
            return self._kept[key]

    def groups(self, conditions: Conditions) -> Iterator[tuple[Circuit, np.ndarray]]:
        """Each circuit, with the points that have its taps."""
        if not len(self._moving):
            yield self._circuit, np.arange(len(conditions))
            return
        distinct, which = np.unique(conditions.taps, axis=0, return_inverse=True)
        for number, points in pd.Series(which).groupby(which).indices.items():
            yield self.circuit_at(distinct[number]), points

    @property
    def slack_varies(self) -> bool:
        return self._slack_vm_pu is not None

    def slack_vm_pu(self, conditions: Conditions) -> np.ndarray:
        """Points by slacks."""
        if self._slack_vm_pu is None:
            return np.tile(np.abs(self._circuit.slack_voltage), (len(conditions), 1))
        return self._slack_vm_pu[conditions.row]

    def slack_voltage(self, conditions: Conditions) -> np.ndarray:
        return self.slack_vm_pu(conditions) * np.exp(1j * np.angle(self._circuit.slack_voltage))

    def branch_power(self, conditions: Conditions, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Circuit.branch_power`."""
        at_start, at_end = self._circuit.branch_power(voltage)
        if len(self._moving):
            at_start[:, self._moving], at_end[:, self._moving] = self._moved_power(conditions, voltage)
        return at_start, at_end

    def flow_into(self, branch: int, conditions: Conditions, voltage: np.ndarray, points: np.ndarray) -> np.ndarray:
        """At the start of one branch, for some of the points."""
        circuit, parameters = self._circuit, self._circuit.branch_parameters[:, branch]
        if branch in self._moving:
            parameters = self._curves.at(conditions.taps[points])[:, :, list(self._moving).index(branch)]
        return pi_section_power(
            parameters, voltage[points, circuit.start[branch]], voltage[points, circuit.end[branch]]
        )[0]

    def power_into(self, nodes: np.ndarray, conditions: Conditions, voltage: np.ndarray) -> np.ndarray:
        """Points by `nodes`: the power that enters the network there."""
        circuit, moving = self._circuit, self._moving
        power = voltage[:, nodes] * (circuit.admittance[nodes] @ voltage.T).T.conj()
        if len(moving):
            ends = circuit.start[moving], circuit.end[moving]
            stored = pi_section_power(circuit.branch_parameters[:, moving], *(voltage[:, end] for end in ends))
            for end, moved, counted in zip(ends, self._moved_power(conditions, voltage), stored, strict=True):
                power += (moved - counted) @ (end[:, None] == nodes)
        return power

    def _moved_power(self, conditions: Conditions, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = (voltage[:, end[self._moving]] for end in (self._circuit.start, self._circuit.end))
        return pi_section_power(self._curves.at(conditions.taps), *ends)

    def _converted(self, net: Any) -> np.ndarray:
        return convert(net, self._feeder.name).circuit.branch_parameters[:, self._moving]


def _slack_profiles(feeder: Feeder, circuit: Circuit, node_of_bus: np.ndarray) -> np.ndarray | None:
    """Rows of the profiles by slacks, or None if no slack has a profile."""
    profiles, grids = feeder.profiles.table("ext_grid", "vm_pu"), feeder.net.ext_grid
    if profiles.columns.empty:
        return None
    vm_pu, held = np.tile(np.abs(circuit.slack_voltage), (len(profiles), 1)), dict[int, int]()
    for grid in grids[grids.in_service.astype(bool)].itertuples():
        if (node := node_of_bus[feeder.net.bus.index.get_loc(grid.bus)]) != UNSUPPLIED:
            slack, values = int(np.searchsorted(circuit.slack_nodes, node)), profiles.get(grid.Index, grid.vm_pu)
            if held.setdefault(slack, grid.Index) != grid.Index and not np.allclose(vm_pu[:, slack], values):
                raise InputError(
                    f"{feeder.name}, ext_grid {grid.Index}: its voltage profile differs from that of ext_grid "
                    f"{held[slack]}, with no impedance between them"
                )
            vm_pu[:, slack] = values
    return vm_pu
