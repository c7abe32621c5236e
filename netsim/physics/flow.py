"""What a problem may ask of a power flow, and the part of the answer that is the same in every physics.

A *sensitivity* is a derivative with the whole power flow solved again. One to power is a complex number: its real
part is the change per MW injected, and its imaginary part the change per Mvar.

Each limit monitors one voltage v and one power S, so its excess changes by  per_pu dv + Re(conj(per_power) dS).
A physics carries those two weights back to every place at once, by the adjoint of its own equations.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.physics.injections import EVERY, InjectionLaw, Injections
from netsim.physics.inverters import Plants
from netsim.physics.limits import Limits

SOURCE_STEP_PU = 1e-4


class Coordinates(NamedTuple):
    """All that may vary between the points of one interval, or the sensitivities to it. Arrays have a row per point.

    `sites` is the complex power of each site. `passive` is the share of its forecast by which each of
    `Physics.passive` exceeds it, and `sources` the pu by which the voltage at each of `Physics.sources` does.
    Either of those two has no columns where it stays at the forecast. Without `plants`, they are `Plants.exporting`,
    and a sensitivity to a site's active power includes what its plant then does.
    """

    sites: np.ndarray
    passive: np.ndarray
    sources: np.ndarray
    plants: Plants | None = None

    @classmethod
    def of(cls, given: "Coordinates | np.ndarray") -> "Coordinates":
        """Take a plain array as the sites' power, with all else at its forecast."""
        return given if isinstance(given, Coordinates) else cls(given, given.real[:, :0], given.real[:, :0])

    def at(self, points: np.ndarray) -> "Coordinates":
        plants = self.plants and Plants(
            self.plants.output_mw[points], self.plants.running[points], self.plants.with_cuts
        )
        return Coordinates(self.sites[points], self.passive[points], self.sources[points], plants)


class Flow(ABC):
    """Many operating points, solved at once. Arrays have a row per point, which is NaN where there is no solution.

    The arguments `points` and `limits` are positions, and are taken in pairs. Where the answer is one number for each
    pair, a column of points may also stand against a row of limits.
    """

    limits: Limits

    @property
    @abstractmethod
    def voltage_pu(self) -> np.ndarray:
        """The magnitude of the voltage at each node."""

    @property
    @abstractmethod
    def supply_mva(self) -> np.ndarray:
        """The complex power that the external grid gives to each area."""

    @property
    @abstractmethod
    def nominal(self) -> "SolvedFlow":
        """The same points, each at one position of the taps and not over a range of them."""

    @property
    def solved(self) -> np.ndarray:
        return np.isfinite(self.voltage_pu).all(axis=1)

    @cached_property
    def excess(self) -> np.ndarray:
        """The excess of every limit at every point."""
        return self.excess_of(np.arange(len(self.solved))[:, None], np.arange(len(self.limits)))

    def excess_of(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return self.limits.excess(limits, *self.monitored(points, limits))

    def rated_power(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each limit's complex power, and the MVA that it may reach."""
        voltage_pu, power = self.monitored(points, limits)
        return power, self.limits.rating_mva(limits, voltage_pu)

    def rated_powers(self, points: np.ndarray, limits: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return `rated_power` for a column of points at each position of the taps at which ratings are read."""
        return [self.rated_power(points, limits)]

    @abstractmethod
    def monitored(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the voltage in pu at each limit's node, and the power that flows away from the grid at its branch."""

    @abstractmethod
    def excess_sensitivities(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Return the sensitivity of each excess to the power at every node."""

    @abstractmethod
    def sensitivities(self, points: np.ndarray, limits: np.ndarray, along: np.ndarray | None = None) -> Coordinates:
        """Return the sensitivity of each excess to the coordinates that the points were given with.

        With `along`, it is instead that of the dot product of this complex number and the limit's power.
        """

    @abstractmethod
    def supply_sensitivities(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        """Return the sensitivity of an area's active supply to each of its nodes, or with `part` 1j of the reactive."""


class SolvedFlow(Flow):
    """The power flow of one physics, whose own data is `feeder`. It has no losses unless a subclass gives them."""

    injections: Injections
    place_voltage: np.ndarray
    """The magnitudes at which the injection law was read, points by places."""
    is_dc = False
    with_curves = False
    """Whether the inverters follow their curves."""

    def __init__(self, feeder: Any, law: InjectionLaw, conditions: Conditions, given: Coordinates) -> None:
        self.limits = feeder.limits
        self._feeder = feeder
        self._law = law
        self._conditions = conditions
        self._given = given

    @property
    def nominal(self) -> "SolvedFlow":
        return self

    def excess_of(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        excess = super().excess_of(points, limits)
        return np.where(self.limits.on_voltage[limits], -1.0, excess) if self.is_dc else excess

    def excess_sensitivities(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return self._at_places(points, limits, *self._weights(points, limits))

    def sensitivities(self, points: np.ndarray, limits: np.ndarray, along: np.ndarray | None = None) -> Coordinates:
        weights = self._weights(points, limits) if along is None else (np.zeros(len(limits)), along)
        at_places = self._at_places(points, limits, *weights)
        found = Coordinates.of(at_places @ self._law.of_sites.T)
        if self._given.plants is not None:
            found = found._replace(plants=self.injections.plant_sensitivities(at_places, points))
        elif self._law.inverters is not None:
            per_output = self.injections.plant_sensitivities(at_places, points).output_mw
            found = found._replace(sites=found.sites + per_output * (self._given.sites[points].real > 0))
        if self._given.passive.size:
            passive = self.injections.passive_sensitivities(at_places, self.place_voltage[points], points)
            found = found._replace(passive=passive)
        if self._given.sources.size:
            found = found._replace(sources=self._at_sources(points, limits, *weights))
        return found

    def branch_tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the complex power into each branch at its from end, and its loading in per cent, in an AC flow.

        Both have a row for each point and a column for each branch, rated or not, or for each of its conductors.
        """
        power = self._entering_mva()
        power = power.loc[:, ~power.columns.duplicated()].rename_axis(columns="element")
        rated = self.limits.is_rating
        loading = pd.DataFrame(100 * (1 + self.excess[:, rated]).T, self.limits.element[rated])
        return power, loading.groupby(level=0).max().T.reindex(columns=power.columns)

    def _entering_mva(self) -> pd.DataFrame:
        raise NotImplementedError

    def loss_mw(self) -> np.ndarray:
        """Return the losses of all branches at each point."""
        return np.zeros(len(self._conditions))

    def loss_sensitivities(self) -> np.ndarray:
        """Return the sensitivity of the losses to the power at every node."""
        return np.zeros(self.voltage_pu.shape, complex)

    def loss_curvature(self) -> np.ndarray | float:
        """Return each branch's loss per squared MW or Mvar of its flow, in a shape that broadcasts over the points."""
        return 0.0

    @abstractmethod
    def _at_places(
        self, points: np.ndarray, limits: np.ndarray, per_pu: np.ndarray, per_power: np.ndarray
    ) -> np.ndarray:
        """Carry the weights on each limit's voltage and power back to the power at every place."""

    def _injections(self, ratio: np.ndarray | None = None) -> Injections:
        sites, passive, _, plants = self._given
        return Injections(self._law, self._conditions, sites, passive, plants, self.with_curves, ratio)

    def _weights(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        per_pu, per_power = self.limits.slopes(limits, *self.monitored(points, limits))
        return (np.zeros_like(per_pu), per_power.real) if self.is_dc else (per_pu, per_power)

    def _at_sources(
        self, points: np.ndarray, limits: np.ndarray, per_pu: np.ndarray, per_power: np.ndarray
    ) -> np.ndarray:
        """Take central differences. Sources are few, and the two power flows for each serve all limits."""
        weighted = []
        for flow in self._with_sources_moved:
            voltage_pu, power = flow.monitored(points, limits)
            weighted.append(per_pu * voltage_pu + (per_power.conj() * power).real)
        raised, lowered = np.split(np.column_stack(weighted), 2, axis=1)
        return (raised - lowered) / (2 * SOURCE_STEP_PU)

    @cached_property
    def _with_sources_moved(self) -> list["SolvedFlow"]:
        steps = SOURCE_STEP_PU * np.eye(self._given.sources.shape[1])
        moved = [self._given._replace(sources=self._given.sources + step) for step in (*steps, *-steps)]
        return [type(self)(self._feeder, self._law, self._conditions, given) for given in moved]

    def _source_pu(self, forecast_pu: np.ndarray) -> np.ndarray:
        """Return points by sources, from a forecast that has one row or one for each row of the profiles."""
        forecast_pu = forecast_pu[self._conditions.row * (len(forecast_pu) > 1)]
        return forecast_pu + self._given.sources if self._given.sources.size else forecast_pu
