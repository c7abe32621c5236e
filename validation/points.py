"""Operating points, boxes of them, and the solutions that an engine finds there.

Power is complex, in MVA, and positive into the feeder. Unless a docstring says otherwise, an array has a row per point.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.margins import LOAD_TABLES
from netsim.names import Identifier
from netsim.phases import ALL_PHASES, SINGLE_PHASES
from netsim.schedule import site_phases

# Long series are worked through in blocks of about this many values, which bounds memory and suits the cache.
BLOCK_CELLS = 200_000


def blocks(count: int, width: int, most: int = BLOCK_CELLS) -> list[slice]:
    step = max(1, min(most, BLOCK_CELLS // max(1, width)))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def equal_rows(keys: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the positions of each group of rows that are equal."""
    if (keys == keys[:1]).all():
        yield np.arange(len(keys))
        return
    group = np.unique(keys, axis=0, return_inverse=True)[1]
    yield from np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])


@dataclass(frozen=True, eq=False)
class Coordinates:
    """All that may differ between points of one interval: each site's MW, then its Mvar, then each deviation.

    `sites` are labelled as the columns of a schedule. `elements` are those of the feeder's own that may deviate from
    their forecast, each as its table and id in the network, such as ("load", 3) or ("ext_grid", 0). A source deviates
    by so many pu of voltage. Any other element deviates by that share of its active and reactive power.

    In a box with inverters, the last coordinates say what the `plants` of these sites do. See `circuit.inverters`.
    """

    sites: pd.Index
    elements: tuple[tuple[str, Identifier], ...] = ()
    plants: tuple[int, ...] | None = None

    def __len__(self) -> int:
        return 2 * len(self.sites) + len(self.elements) + len(self.plants or ())

    @cached_property
    def participants(self) -> np.ndarray:
        return self.sites.get_level_values(0).to_numpy(object)

    @cached_property
    def buses(self) -> np.ndarray:
        return self.sites.get_level_values(1).to_numpy() if len(self.sites) else np.zeros(0, int)

    @cached_property
    def phases(self) -> np.ndarray:
        return site_phases(self.sites)

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the MW, the Mvar and the deviations among these values, as views."""
        count = len(self.sites)
        return values[..., :count], values[..., count : 2 * count], values[..., 2 * count :][..., : len(self.elements)]

    @cached_property
    def extreme_corners(self) -> np.ndarray:
        """The corners at which all imports and all exports, as flags that are true at the high end."""
        is_demand = [False] * (2 * len(self.sites)) + [table in LOAD_TABLES for table, _ in self.elements]
        is_demand += [False] * len(self.plants or ())
        return np.array([is_demand, np.logical_not(is_demand)], bool)

    @cached_property
    def phase_corners(self) -> np.ndarray:
        """At these, each phase exports or imports as one. A site goes with most of its phases, or with its first."""
        phases = [*self.phases, *self.phases, *[ALL_PHASES] * len(self.elements), *self.phases[list(self.plants or ())]]
        weights = [[(each in own) + 0.1 * own.startswith(each) for own in phases] for each in SINGLE_PHASES]
        exports = np.array(list(product((-1, 1), repeat=3))) @ np.array(weights) > 0
        return np.unique(exports != self.extreme_corners[0], axis=0)


@dataclass(frozen=True, eq=False)
class Points:
    """Each operating point has the feeder's own conditions, and a value for each of the coordinates.

    Without `own_generation`, the feeder's own plants are off, which tells their part in a violation from its loads'.
    `plant_mw` is the output that each site's plant offers. Where it is None or NaN, that is what the site exports.
    """

    conditions: Conditions
    coordinates: Coordinates
    values: np.ndarray
    own_generation: bool = True
    plant_mw: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        conditions: Conditions,
        coordinates: Coordinates,
        power_mva: np.ndarray,
        deviations: np.ndarray | None = None,
        *,
        plant_mw: np.ndarray | None = None,
    ) -> "Points":
        """Make the points at which the sites inject this power. By default nothing deviates from its forecast."""
        if deviations is None:
            deviations = np.zeros((len(power_mva), len(coordinates.elements)))
        plants = np.zeros((len(power_mva), len(coordinates.plants or ())))
        values = np.hstack([power_mva.real, power_mva.imag, deviations, plants])
        return cls(conditions, coordinates, values, plant_mw=plant_mw)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Points":
        plant_mw = None if self.plant_mw is None else self.plant_mw[rows]
        return Points(self.conditions[rows], self.coordinates, self.values[rows], self.own_generation, plant_mw)

    @cached_property
    def power_mva(self) -> np.ndarray:
        p_mw, q_mvar, _ = self.coordinates.split(self.values)
        return p_mw + 1j * q_mvar

    @property
    def deviations(self) -> np.ndarray:
        return self.coordinates.split(self.values)[2]

    def sharing_a_model(self) -> Iterator[np.ndarray]:
        """Yield the groups of points with the same taps and forecast, to which a reduction gives one model."""
        conditions = self.conditions
        # The load scale may differ within a model, unless it changes what a load's deviation is worth.
        return equal_rows(
            np.c_[conditions.row, conditions.taps, conditions.load_scale * bool(self.coordinates.elements)]
        )

    def tapped(self, taps: np.ndarray) -> "Points":
        return Points(self.conditions.tapped(taps), self.coordinates, self.values, self.own_generation, self.plant_mw)


@dataclass(frozen=True, eq=False)
class Boxes:
    """Each box holds every point whose coordinates lie between its rows of `low` and `high`. It need not hold zero.

    `own_exceedance` is boxes by limits: how many spans past a limit the feeder goes by itself, if it breaks any.
    """

    conditions: Conditions
    coordinates: Coordinates
    low: np.ndarray
    high: np.ndarray
    own_exceedance: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, rows: slice | np.ndarray) -> "Boxes":
        own = None if self.own_exceedance is None else self.own_exceedance[rows]
        return Boxes(self.conditions[rows], self.coordinates, self.low[rows], self.high[rows], own)

    @cached_property
    def width(self) -> np.ndarray:
        return self.high - self.low

    @property
    def centre(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def idle(self) -> np.ndarray:
        """The point of each box that is nearest to no injection and no deviation."""
        return np.clip(0.0, self.low, self.high)

    def moving(self, box: int) -> np.ndarray:
        return np.flatnonzero(self.width[box])

    def at(self, box: int, share: np.ndarray) -> np.ndarray:
        """Return the values at these shares of the way from the low end to the high end. Flags give corners."""
        return np.where(share == 1, self.high[box], self.low[box] + share * self.width[box])

    def room(self, box: int, values: np.ndarray) -> np.ndarray:
        """Return how far each coordinate can move down from this point, and how far up."""
        return np.array([values - self.low[box], self.high[box] - values])

    def points(self, boxes: np.ndarray, values: np.ndarray) -> Points:
        return Points(self.conditions[boxes], self.coordinates, values)

    def tapped(self, taps: np.ndarray) -> "Boxes":
        return replace(self, conditions=self.conditions.tapped(taps))

    def shrunk(self, factor: float, low_mw: np.ndarray, high_mw: np.ndarray) -> "Boxes":
        """Keep this share of the room that the sites' active power has beyond a smaller range. All else stays."""
        ends = [self.low.copy(), self.high.copy()]
        for end, kept_mw in zip(ends, (low_mw, high_mw), strict=True):
            p_mw = self.coordinates.split(end)[0]
            p_mw[:] = kept_mw + factor * (p_mw - kept_mw)
        return replace(self, low=ends[0], high=ends[1])


@dataclass(frozen=True, eq=False)
class Probes:
    """These matrices turn an engine's state into the phasors that can be measured on the feeder.

    Conductors come with all their from ends and then all their to ends. A current is positive into its element, and
    `conductor_kv` times its conjugate is the power that enters there. A terminal with no supply reads NaN.
    """

    terminal_pu: sparse.csr_array
    conductor_ka: sparse.csr_array
    conductor_kv: sparse.csr_array

    @cached_property
    def stacked(self) -> sparse.csr_array:
        return sparse.vstack([self.terminal_pu, self.conductor_ka, self.conductor_kv], format="csr")


@dataclass(frozen=True, eq=False)
class Powers:
    """What the sources and the sites give at each point. Where it is not `resolved`, only `unserved_mva` is known."""

    resolved: np.ndarray
    source_mva: np.ndarray  # by sources
    behind_mva: np.ndarray  # by sources: the sizes of all other power in its part of the network, summed
    delivered_mva: np.ndarray  # by sites: what each really injected
    unserved_mva: np.ndarray  # by the terminals with no supply: the size of the feeder's own demand there


@dataclass(frozen=True, eq=False)
class Solution(Powers):
    """A power flow at each point. A result keeps it and may be pickled, so it holds nothing of its engine.

    Only the engine's own `state` is stored, NaN where a point is not resolved. The phasors are found on demand.
    """

    hunting: np.ndarray  # the controls found no rest, so the point is not resolved
    taps: np.ndarray  # by changers, after the controls have acted
    state: np.ndarray
    probes: Probes
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.state)

    def __getitem__(self, rows: Any) -> "Solution":
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_POINT})

    def joined(self, other: "Solution") -> "Solution":
        arrays: dict[str, Any] = {name: np.r_[getattr(self, name), getattr(other, name)] for name in _BY_POINT}
        return replace(self, **arrays, notes=(*self.notes, *other.notes))

    def read(self, matrix: sparse.csr_array) -> np.ndarray:
        """Return the phasors that this matrix makes of the state."""
        return (matrix @ self._columns).T

    def read_one(self, row: sparse.csr_array, points: np.ndarray) -> np.ndarray:
        """Return the phasor of a matrix with one row, at some of the points."""
        return self.state[np.ix_(points, row.indices)] @ row.data

    @cached_property
    def voltage_pu(self) -> np.ndarray:
        return self.read(self.probes.terminal_pu)

    @cached_property
    def current_ka(self) -> np.ndarray:
        """Points by the two ends by conductors."""
        current = self.read(self.probes.conductor_ka)
        current[~self.resolved] = np.nan
        return current.reshape(len(self), 2, current.shape[1] // 2)

    @cached_property
    def power_mva(self) -> np.ndarray:
        """Shaped as the currents. Summed over an element's conductors and ends, its real part is the loss."""
        return self.read(self.probes.conductor_kv).reshape(self.current_ka.shape) * self.current_ka.conj()

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.ascontiguousarray(self.state.T)


_BY_POINT = [field.name for field in fields(Solution) if field.name not in ("probes", "notes")]
