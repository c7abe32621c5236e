"""A network as elements whose conductors meet at joints, whatever file it came from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from netsim.feeder import Feeder
from netsim.physics.interface import Regulators

EARTH = -1
# In siemens. OpenDSS leaves less than this in place of an open conductor.
OPEN = 1e-9


def between(joints: np.ndarray, backs: np.ndarray, size: int) -> sparse.csr_array:
    """Pairs by joints: each row takes the voltage of a joint less that of another."""
    unit = sparse.eye_array(size + 1, size, format="csr")
    return sparse.csr_array(unit[np.asarray(joints, int)] - unit[np.asarray(backs, int)])


@dataclass(frozen=True, eq=False)
class Circuit:
    """In kV, kA, siemens and MVA. A *pin* is one end of an element's conductor, and `pins` has the joint of each.

    `primitive` gives pins by pins for a set of taps: the current into each from their voltages. A pin's `role` is
    "branch", "shunt" or "source". `norton` is sources by joints: the current that each drives at 1 pu, and `source_pu`
    is rows of the profiles by sources.

    `terminals` are the supplied voltages that customers see: `bus`, `phase`, `joint`, `back` and their nominal `kv`.
    `conductors` has a row for each end: `element`, `phase`, `limit_ka`, `rating_mva`, and its `joint`, or for a neutral
    that of a phase beside it. `currents` sums the pins' currents to theirs.
    `loads` are the feeder's own, plants included: `joint`, `back`, `kv`, the columns of `Loads`, and whether it is
    `scaled` with the load. `load_mva` is what each draws at its `kv`, by rows of the profiles.
    Controller k watches the size of its row of `sensors` times the voltages, followed by the pins' currents.
    Taken `in_balance`, the voltages of each bus all move together, as in a balanced model.
    """

    feeder: Feeder
    bus_of_joint: np.ndarray
    pins: np.ndarray
    role: np.ndarray
    primitive: Callable[[np.ndarray], sparse.csr_array]
    norton: np.ndarray
    source_pu: np.ndarray
    source_buses: list[int | str]
    terminals: pd.DataFrame
    conductors: pd.DataFrame
    currents: sparse.csr_array
    loads: pd.DataFrame
    load_mva: np.ndarray
    regulators: Regulators
    sensors: sparse.csr_array | None = None
    notes: tuple[str, ...] = ()
    in_balance: bool = False

    @property
    def size(self) -> int:
        return len(self.bus_of_joint)

    @cached_property
    def at_pins(self) -> sparse.csr_array:
        return between(self.pins, np.full(len(self.pins), EARTH), self.size)

    @cached_property
    def source_area(self) -> np.ndarray:
        return self.area[abs(self.norton).argmax(axis=1)]

    @cached_property
    def area(self) -> np.ndarray:
        """By joints, in the order of the sources. It is -1 where none reaches."""
        joined = abs(self.at_pins.T @ self.primitive(self.regulators.stored) @ self.at_pins) > OPEN
        driven = sparse.csr_array(self.norton != 0)
        part = connected_components(joined + driven.T @ driven, directed=False)[1]
        return np.asarray(pd.Index(pd.unique(part[abs(self.norton).argmax(axis=1)])).get_indexer(part))

    def one_area(self, area: int) -> "Circuit":
        """The joints keep their numbers, but those of other areas have nothing on them."""
        inside = np.append(self.area == area, False)
        sources, loads, ends = self.source_area == area, inside[self.loads.joint], inside[self.conductors.joint]
        kept, primitive = sparse.diags_array(inside[self.pins] * 1.0), self.primitive
        return replace(
            self,
            primitive=lambda taps: sparse.csr_array(kept @ primitive(taps) @ kept),
            norton=self.norton[sources],
            source_pu=self.source_pu[:, sources],
            source_buses=[bus for bus, own in zip(self.source_buses, sources, strict=True) if own],
            terminals=self.terminals[inside[self.terminals.joint]],
            conductors=self.conductors[ends],
            currents=self.currents[np.flatnonzero(ends)],
            loads=self.loads[loads],
            load_mva=self.load_mva[:, loads],
        )
