"""What a circuit holds, as plain data. A node is a position in `Survey.nodes`, and `EARTH` is the earth."""

from dataclasses import dataclass

import numpy as np

EARTH = -1


@dataclass(frozen=True)
class End:
    """One terminal of an element, with a node for each conductor. A winding has ratings, and a wye its star last."""

    bus: str
    nodes: tuple[int, ...]
    kv: float = 0.0
    kva: float = 0.0
    delta: bool = False


@dataclass(frozen=True, eq=False)
class Branch:
    """A line, a transformer, or a reactor or capacitor in series.

    `admittance` gives the amperes into all its conductors, end after end, from their volts. NaN is no rating.
    `wire_amps` rates the wires of a geometry or a spacing: its conductors, and then the neutrals folded into them.
    """

    name: str
    phases: int
    ends: tuple[End, ...]
    closed: tuple[bool, ...]
    admittance: np.ndarray
    amps: float = np.nan
    wire_amps: tuple[float, ...] = ()

    @property
    def has_windings(self) -> bool:
        return self.ends[0].kv > 0

    @property
    def is_autotransformer(self) -> bool:
        """Its first end is the series winding, whose far nodes are those of the second end."""
        return self.name.startswith("autotrans.")


@dataclass(frozen=True)
class Device:
    """A load, generator, solar plant, storage or source.

    `kw` and `kvar` have pandapower's signs and include the model's multipliers and growth; a solar plant's is that of
    its panels. `shapes` are its daily, yearly and duty shape. Outside `steady_pu`, a load of constant power becomes
    an impedance.
    """

    name: str
    phases: int
    end: End
    kw: float = 0.0
    kvar: float = 0.0
    pu: float = 1.0
    multiplier: float = 1.0
    shapes: tuple[str, ...] = ("", "", "")
    steady_pu: tuple[float, float] = (0.0, np.inf)

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]

    @property
    def label(self) -> str:
        return self.name.partition(".")[2]


@dataclass(frozen=True, eq=False)
class Survey:
    """`nodes` are bus and number. `idle_volts` is each one's voltage with no load, and `idle_radians` its angle.

    `declared_volts` are the script's bases by bus, phase to neutral, and `listed_volts` those it offers for any bus.
    """

    nodes: list[tuple[str, int]]
    idle_volts: np.ndarray
    declared_volts: dict[str, float]
    listed_volts: list[float]
    branches: list[Branch]
    devices: list[Device]
    frequency_hz: float
    idle_radians: np.ndarray

    def of_kind(self, *kinds: str) -> list[Device]:
        return [device for device in self.devices if device.kind in kinds]
