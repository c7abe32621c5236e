"""The limits that a market must keep, as one table.

A limit monitors the voltage v at its `node`, in pu, and the complex power S at an end of its `branch`, which the
physics numbers. Its *excess* is how far it is broken, and is negative inside:

    voltage            +-(v^2 - bound^2) / (2 bound), which is about the distance in pu
    apparent power     |S| / bound - 1
    current            |S| / (bound v) - 1
    unbalance          |S| / (bound v^2) - 1, where S is the product of the two sequences' voltages
    supply             the dot product of S and `along`, less bound

A *guard* is a further voltage limit that keeps a tap `controller` within a range. That column is -1 for all others.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from netsim.feeder import Feeder
from netsim.microgrid_connections import connections_of
from netsim.rows import Rows
from netsim.tap_changers import TapControl

# A limit on supply counts its excess as a share of itself, or of this if that is more.
LEAST_SUPPLY_SPAN_MVA = 0.1

# These words are in the name of every limit that holds a tap within its range.
REGULATES = "would regulate further"


class Kind(IntEnum):
    OVERVOLTAGE = 0
    UNDERVOLTAGE = 1
    CURRENT = 2
    APPARENT_POWER = 3
    SUPPLY = 4
    UNBALANCE = 5


@dataclass(frozen=True, eq=False)
class Limits(Rows):
    kind: np.ndarray
    node: np.ndarray
    branch: np.ndarray
    bound: np.ndarray
    element: np.ndarray
    controller: np.ndarray
    along: np.ndarray

    @classmethod
    def of(cls, tables: Iterable[pd.DataFrame]) -> "Limits":
        return cls(**{name: column.to_numpy() for name, column in pd.concat(tables).items()})

    @cached_property
    def on_voltage(self) -> np.ndarray:
        return self.kind <= Kind.UNDERVOLTAGE

    @cached_property
    def on_supply(self) -> np.ndarray:
        return self.kind == Kind.SUPPLY

    @cached_property
    def is_rating(self) -> np.ndarray:
        return ~self.on_voltage & ~self.on_supply

    @cached_property
    def is_guard(self) -> np.ndarray:
        return self.controller >= 0

    @cached_property
    def of_feeder(self) -> np.ndarray:
        """Marks the band and the ratings, which the feeder can break by itself."""
        return ~self.is_guard & ~self.on_supply

    @cached_property
    def sign(self) -> np.ndarray:
        return np.where(self.kind == Kind.UNDERVOLTAGE, -1.0, 1.0)

    def off_band(self, limits: np.ndarray, voltage_pu: np.ndarray) -> np.ndarray:
        """Return the excess of a voltage. Its square is nearly linear in power, and exactly so in LinDistFlow."""
        return self.sign[limits] * (voltage_pu**2 - self.bound[limits] ** 2) / (2 * self._sizes[limits])

    def rating_mva(self, limits: np.ndarray, voltage_pu: np.ndarray) -> np.ndarray:
        rating = self._sizes[limits] * np.where(self._exponent[limits] > 0, voltage_pu, 1.0)
        return np.where(self._exponent[limits] > 1, rating * voltage_pu, rating) if self._has_unbalance else rating

    def excess(self, limits: np.ndarray, voltage_pu: np.ndarray, power: np.ndarray) -> np.ndarray:
        excess = abs(power) / self.rating_mva(limits, voltage_pu) - 1
        if self.on_supply.any():
            supplied = (power * self.along[limits].conj()).real
            excess = np.where(self.on_supply[limits], supplied - self.bound[limits], excess)
        return np.where(self.on_voltage[limits], self.off_band(limits, voltage_pu), excess)

    def slopes(self, limits: np.ndarray, voltage_pu: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the change of the excess per pu of voltage, and per MW and Mvar of power as a complex number."""
        rating = self.rating_mva(limits, voltage_pu)
        on_band = self.sign[limits] * voltage_pu / self._sizes[limits]
        per_pu = np.where(self.on_voltage[limits], on_band, self._exponent[limits] * -abs(power) / rating / voltage_pu)
        return per_pu, np.where(self.is_rating[limits], np.exp(1j * np.angle(power)) * (1 / rating), self.along[limits])

    def name(self, limit: int) -> str:
        if self.is_guard[limit]:
            way = "down" if self.sign[limit] > 0 else "up"
            return f"the voltage at which {self.element[limit]} {REGULATES} {way}"
        if self.on_voltage[limit]:
            side = "upper" if self.kind[limit] == Kind.OVERVOLTAGE else "lower"
            return f"the {side} voltage limit of {self.bound[limit]:g} pu at {self.element[limit]}"
        if self.on_supply[limit]:
            return str(self.element[limit])
        if self.kind[limit] == Kind.UNBALANCE:
            return f"the limit of {100 * self.bound[limit]:g} % on voltage unbalance at {self.element[limit]}"
        return f"the {'current' if self.kind[limit] == Kind.CURRENT else 'power'} rating of {self.element[limit]}"

    def reading(self, limit: int, excess: float) -> str:
        if self.on_supply[limit]:
            along = self.along[limit]
            return f"{(self.bound[limit] + excess) / abs(along):.4g} {'MW' if along.real else 'Mvar'}"
        if self.kind[limit] == Kind.UNBALANCE:
            return f"{self.value(limit, excess) * self.bound[limit]:.2f} %"
        return f"{self.value(limit, excess):.4f} pu" if self.on_voltage[limit] else f"{self.value(limit, excess):.1f} %"

    def value(self, limit: int | np.ndarray, excess: float | np.ndarray) -> np.ndarray:
        """Return the voltage in pu, or the loading in per cent, that has this excess."""
        bound = self.bound[limit]
        squared = np.maximum(bound**2 + 2 * bound * self.sign[limit] * excess, 0)
        return np.where(self.on_voltage[limit], np.sqrt(squared), 100 * (1 + excess))

    @cached_property
    def _exponent(self) -> np.ndarray:
        """The power of the voltage in the MVA that a rating allows."""
        return (self.kind == Kind.CURRENT) + 2 * (self.kind == Kind.UNBALANCE)

    @cached_property
    def _has_unbalance(self) -> bool:
        return Kind.UNBALANCE in self.kind

    @cached_property
    def _sizes(self) -> np.ndarray:
        """The bounds to divide by. That of a supply may be zero, so it counts as one."""
        return np.where(self.on_supply, 1.0, self.bound)


def limit_rows(kind: Kind, node: Any, branch: Any, bound: Any, element: Any, **more: Any) -> pd.DataFrame:
    given = {"kind": int(kind), "node": node, "branch": branch, "bound": bound, "element": element}
    return pd.DataFrame(given | {"controller": -1, "along": 0j} | more)


def band_limits(feeder: Feeder, bus: Any, node: np.ndarray, names: Any) -> list[pd.DataFrame]:
    """`bus` and `names` have an entry for each node. Only the buses that are held to the band get limits."""
    held = pd.Index(bus).isin(feeder.banded)
    buses = feeder.net.bus.loc[bus][held]
    node = node[held]
    names = np.asarray(names, object)[held]
    return [
        limit_rows(Kind.OVERVOLTAGE, node, node, buses.max_vm_pu.to_numpy(float), names),
        limit_rows(Kind.UNDERVOLTAGE, node, node, buses.min_vm_pu.to_numpy(float), names),
    ]


def guard_limits(control: TapControl, names: list[str], watched: np.ndarray) -> list[pd.DataFrame]:
    """`watched` is the node of each controller, or -1."""
    if not len(live := np.flatnonzero(watched >= 0)):
        return []
    node = watched[live]
    return [
        limit_rows(kind, node, node, bound[live], np.array(names, object)[live], controller=live)
        for kind, bound in ((Kind.OVERVOLTAGE, control.upper_pu), (Kind.UNDERVOLTAGE, control.lower_pu))
    ]


def supply_limits(feeder: Feeder, node_of_bus: pd.Series, supply_at: Callable[[int], int]) -> list[pd.DataFrame]:
    """`supply_at` gives the `branch` that stands for the supply at a slack's node."""
    tables = []
    for connection in connections_of(feeder.net, feeder.name):
        if (node := node_of_bus.get(connection.bus)) is None:
            continue
        for kind, limit, unit, along in connection.under_errors().sides():
            name = f"the {kind.removeprefix('excess ')} limit of {limit:g} {unit} at {connection.element}"
            span = max(abs(limit), LEAST_SUPPLY_SPAN_MVA)
            tables.append(limit_rows(Kind.SUPPLY, [node], supply_at(node), limit / span, name, along=along / span))
    return tables
