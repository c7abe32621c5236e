"""The injection law: power as a function of voltage. Every engine, the search and the proof read it here.

A *term* injects its nominal power times f(v), where v is the size of its port's voltage in pu of its own rating. The
factor f is continuous, and between its knees it is a + b v + c v². An element is one or more terms. A ZIP load has a
term for each of its shares. One piece may instead be any power of v, with a step at each of its knees.

An inverter follows the mean voltage of all its ports, and its active and reactive power share one circle. So its law,
`Plants.added`, gives the power of the whole inverter, on top of the output that its plant offers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from netsim.inverters import Curve, Inverter

MOST_ROUNDS = 60
SLOPE_STEP_PU = 1e-8
MANY_VALUES = 20_000
# Within this of a step in a law, a power flow may have a solution on either side, or none.
NEAR_A_STEP_PU = 1e-3


class Law(NamedTuple):
    """`pieces` holds a, b and c below the first of the rising `knees`, and then above each.

    With `powers`, each piece is multiplied by that power of v. Only one may have any, and its b and c are zero.
    """

    knees: tuple[float, ...]
    pieces: tuple[tuple[float, float, float], ...]
    powers: tuple[float, ...] = ()


# In the order of the power of the voltage that they follow.
ZIP = CONSTANT_POWER, CONSTANT_CURRENT, CONSTANT_IMPEDANCE = (
    Law((), ((1, 0, 0),)),
    Law((), ((0, 1, 0),)),
    Law((), ((0, 0, 1),)),
)


def within_range(exponent: int, low: float, least: float, most: float) -> Law:
    """Return OpenDSS's law, which follows this power of the voltage only from `least` to `most`.

    Above that, a device is an impedance. Below it, its current falls in a straight line to that of its nominal
    impedance at `low`.
    """
    least = max(least, 1e-6)
    low = min(low, least / (1 + 1e-9))
    most = max(most, least)
    fall = (least ** (exponent - 1) - low) / (least - low)
    below = (0, low * (1 - fall), fall)
    return Law((low, least, most), ((0, 0, 1), below, *ZIP[exponent].pieces, (0, 0, most ** (exponent - 2))))


def exponential(exponent: float, low: float, least: float, most: float) -> Law:
    """Return OpenDSS's law for conservation voltage reduction. Outside its range it steps to that of constant power."""
    return within_range(0, low, least, most)._replace(powers=(0, 0, exponent, 0))


@dataclass(frozen=True, eq=False)
class Laws:
    """The laws of many terms, as arrays. Term k is at `port[k]`, and has v = 1 at a voltage of `rated[k]`.

    Methods take the sizes of the ports' voltages, and give a value for each term.
    """

    port: np.ndarray
    port_count: int
    rated: np.ndarray
    knees: np.ndarray
    pieces: np.ndarray
    powers: np.ndarray | None = None

    @classmethod
    def of(cls, laws: Sequence[Law], port: np.ndarray, port_count: int, rated: np.ndarray) -> "Laws":
        """A law with fewer knees than the others is filled up with knees at zero."""
        count = max((len(law.knees) for law in laws), default=0)
        knees = [(0,) * (count - len(law.knees)) + law.knees for law in laws]
        pieces = [law.pieces[:1] * (count - len(law.knees)) + law.pieces for law in laws]
        powers = None
        if any(law.powers for law in laws):
            powers = np.array([(0,) * (count + 1 - len(law.powers)) + law.powers for law in laws], float)
        shaped = np.reshape(knees, (len(laws), count)), np.reshape(pieces, (-1, count + 1, 3))
        return cls(port, port_count, rated, *shaped, powers)

    def __len__(self) -> int:
        return len(self.port)

    @cached_property
    def to_ports(self) -> sparse.csr_array:
        """Ports by terms."""
        places = self.port, np.arange(len(self))
        return sparse.csr_array((np.ones(len(self)), places), shape=(self.port_count, len(self)))

    @cached_property
    def exponent(self) -> np.ndarray:
        """The power of the voltage that each term follows throughout, or -1 if there is none."""
        follows = (self.pieces[:, :, None] == np.eye(3)).all(axis=(1, 3))
        return np.where(follows.any(axis=1), follows.argmax(axis=1), -1)

    def factor(self, size: np.ndarray) -> np.ndarray:
        v, (a, b, c, *power) = self._piece(size)
        factor = a + v * (b + v * c) if b.any() or c.any() else np.broadcast_to(a, v.shape)
        return factor * v ** power[0] if power else factor

    def slope(self, size: np.ndarray) -> np.ndarray:
        """Return the change of each factor for a relative change of the voltage."""
        v, (a, b, c, *power) = self._piece(size)
        slope = v * (b + 2 * v * c)
        return (slope + power[0] * (a + v * (b + v * c))) * v ** power[0] if power else slope

    @cached_property
    def steps(self) -> np.ndarray:
        """By terms and knees, how much the factor rises there."""
        if self.powers is None:
            return np.zeros(self.knees.shape)
        v = np.where(self.knees > 0, self.knees, 1)
        below, above = (
            (a + v * (b + v * c)) * v ** self.powers[:, side]
            for side in (slice(-1), slice(1, None))
            for a, b, c in [np.moveaxis(self.pieces[:, side], -1, 0)]
        )
        return np.where((np.diff(self.powers) != 0) & (np.abs(above - below) > 1e-12), above - below, 0)

    @property
    def has_steps(self) -> bool:
        return self.powers is not None and bool(self.steps.any())

    def is_near_a_step(self, size: np.ndarray) -> np.ndarray:
        """Say for each of many points whether some term is."""
        if self.powers is None:
            return np.zeros(len(size), bool)
        term, knee = np.nonzero(np.diff(self.powers))
        return (np.abs(size[:, self.port[term]] / self.rated[term] - self.knees[term, knee]) < NEAR_A_STEP_PU).any(
            axis=1
        )

    def slope_spread(self, size: np.ndarray, share: np.ndarray) -> np.ndarray:
        """Return the furthest that the slope gets from its value at one point, if each voltage moves by this share."""
        v = (size[self.port] / self.rated)[:, None]
        move = v * share[self.port, None]
        starts = np.maximum(np.c_[np.zeros(len(self)), self.knees], v - move)
        ends = np.minimum(np.c_[self.knees, np.full(len(self), np.inf)], v + move)
        # The slope of each piece only rises or only falls, so it is furthest at an end.
        at = np.where(starts <= ends, [starts, ends], v)
        at_ends = v * (self.pieces[..., 1] + 2 * at * self.pieces[..., 2])
        if self.powers is not None:
            at_ends += v * self.pieces[..., 0] * self.powers * at ** (self.powers - 1)
        return np.where(starts <= ends, np.abs(at_ends - self.slope(size)[:, None]), 0).max(axis=(0, 2))

    def _piece(self, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v = size[..., self.port] / self.rated
        piece = np.zeros_like(v, np.int8) if self.knees.size else np.zeros(len(self), np.int8)
        for knee in self.knees.T:
            piece += v > knee
        if piece.ndim == 2 and len(piece) and (piece == piece[0]).all():
            piece = piece[0]
        return v, self._coefficients.take(piece + self.pieces.shape[1] * np.arange(len(self)), axis=1)

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """The rows are a, b, c and any power, and the columns each term's pieces in turn."""
        powers = [] if self.powers is None else [self.powers.ravel()]
        return np.array([*self.pieces.reshape(-1, 3).T, *powers], float)


@dataclass(frozen=True, eq=False)
class PortPower:
    """At one point or many: the `constant` power by ports, and the nominal power of the terms, which is `varying`."""

    laws: Laws
    constant: np.ndarray
    varying: np.ndarray

    def __getitem__(self, points: Any) -> "PortPower":
        return PortPower(self.laws, self.constant[points], self.varying[points])

    def at(self, voltage: np.ndarray) -> np.ndarray:
        """Return the power of each port, at these voltages across them."""
        if not len(self.laws):
            return self.constant
        factor = self.laws.factor(np.abs(voltage))
        if self._of_factors is None:
            return self.constant + (self.laws.to_ports @ (self.varying * factor).T).T
        power = np.empty_like(voltage, complex)
        power.real.T[:], power.imag.T[:] = np.split(self._of_factors @ factor.T, 2)
        return self.constant + power

    @cached_property
    def _of_factors(self) -> sparse.csr_array | None:
        """If many terms have the same nominal power at many points, this makes all MW and Mvar of their factors."""
        if self.varying.ndim < 2 or self.varying.size < MANY_VALUES or (self.varying != self.varying[0]).any():
            return None
        laws = self.laws
        nominal = np.r_[self.varying[0].real, self.varying[0].imag]
        places = np.r_[laws.port, laws.port_count + laws.port], np.tile(np.arange(len(laws)), 2)
        matrix = sparse.csr_array((nominal, places), (2 * laws.port_count, len(laws)))
        matrix.eliminate_zeros()
        return matrix

    def reaction(self, voltage: np.ndarray) -> np.ndarray:
        """Return the change of each port's power for a relative change of its voltage's size."""
        if not len(self.laws):
            return np.zeros(voltage.shape)
        return (self.laws.to_ports @ (self.varying * self.laws.slope(np.abs(voltage))).T).T


class Curves:
    """A curve for each inverter. One with no points is `unused` at any voltage."""

    def __init__(self, curves: Sequence[Curve], unused: float) -> None:
        columns: dict[Curve, list[int]] = {}
        for column, curve in enumerate(curves):
            columns.setdefault(curve or ((1.0, unused), (2.0, unused)), []).append(column)
        self._groups = [(np.array(alike), *np.transpose(curve)) for curve, alike in columns.items()]
        self.steepest = np.zeros(len(curves))
        for alike, pu, share in self._groups:
            self.steepest[alike] = np.abs(np.diff(share) / np.diff(pu)).max()

    def at(self, vm_pu: np.ndarray) -> np.ndarray:
        if len(self._groups) == 1:
            _, pu, share = self._groups[0]
            return np.interp(vm_pu, pu, share)
        shares = np.empty(vm_pu.shape)
        for alike, pu, share in self._groups:
            shares[..., alike] = np.interp(vm_pu[..., alike], pu, share)
        return shares


class InverterLaws:
    """The settings of many inverters, as arrays. `steepest` is the most MW and Mvar that each moves for a pu."""

    def __init__(self, inverters: tuple[Inverter, ...]) -> None:
        def each(name: str) -> np.ndarray:
            return np.array([getattr(inverter, name) for inverter in inverters], float)

        self.inverters = inverters
        self.size_mva = each("size_mva")
        self.mvar_per_mw = each("mvar_per_mw")
        self.most_draw_mw = each("most_draw_mw")
        self.most_feed_mw = each("most_feed_mw")
        self.var_of_headroom = each("var_of_headroom") > 0
        self.volt_var = Curves([inverter.volt_var for inverter in inverters], 0.0)
        self.volt_watt = Curves([inverter.volt_watt for inverter in inverters], 1.0)
        self.has_volt_var = np.array([bool(inverter.volt_var) for inverter in inverters], bool)
        self.has_volt_watt = np.array([bool(inverter.volt_watt) for inverter in inverters], bool)
        # The circle turns a change of reactive power into one of active power, and a power factor does the converse.
        watts = np.maximum(self.volt_watt.steepest, self.volt_var.steepest)
        self.steepest = self.size_mva * (watts + 1j * (self.volt_var.steepest + np.abs(self.mvar_per_mw) * watts))

    def __len__(self) -> int:
        return len(self.inverters)


@dataclass(frozen=True, eq=False)
class Plants:
    """At one point or many, the output that each inverter's plant offers, and how much of it is `exposed` to a cut.

    `has_circle` is by inverters alone. It is false where the circle is not credited with cutting anything.
    """

    laws: InverterLaws
    output_mw: np.ndarray
    exposed_mw: np.ndarray
    is_on: np.ndarray
    has_circle: np.ndarray

    def __getitem__(self, points: Any) -> "Plants":
        return Plants(self.laws, self.output_mw[points], self.exposed_mw[points], self.is_on[points], self.has_circle)

    def added(self, vm_pu: np.ndarray) -> np.ndarray:
        """Return the inverters' reactive power at these voltages, and as a negative real part the output they cut."""
        laws = self.laws
        var_share = laws.volt_var.at(vm_pu) * self.is_on
        watt_share = laws.volt_watt.at(vm_pu)
        if self.has_circle.any():
            circle = np.sqrt((1 - var_share**2 * ~laws.var_of_headroom) / (1 + laws.mvar_per_mw**2))
            watt_share = np.where(self.has_circle, np.minimum(watt_share, circle), watt_share)
        cut_mw = np.maximum(self.exposed_mw - laws.size_mva * watt_share, 0)
        output_mw = self.output_mw - cut_mw
        base_mva = laws.size_mva
        if laws.var_of_headroom.any():
            base_mva = np.sqrt(np.maximum(base_mva**2 - output_mw**2 * laws.var_of_headroom, 0))
        return 1j * (base_mva * var_share + laws.mvar_per_mw * output_mw) - cut_mw

    def slope(self, vm_pu: np.ndarray) -> np.ndarray:
        """Return the change of the added power for a pu more."""
        return (self.added(vm_pu + SLOPE_STEP_PU) - self.added(vm_pu)) / SLOPE_STEP_PU


def follow_laws(
    solve: Callable[..., np.ndarray], nodes: np.ndarray, nominal: PortPower, voltage: np.ndarray, tolerance_mva: float
) -> np.ndarray:
    """Make a solver of constant power follow the laws of ports at `nodes`, by solving until the power stays.

    `solve` takes some of the points and their power. The first power is that at `voltage`, which is overwritten. A
    point that never settles is left as it is, for the caller's check of the power balance to refuse.
    """
    pending = np.arange(len(voltage))
    power = nominal.at(voltage[:, nodes])
    for _ in range(MOST_ROUNDS):
        voltage[pending] = solve(pending, power)
        drawn = nominal[pending].at(voltage[np.ix_(pending, nodes)])
        moving = np.abs(drawn - power).max(axis=1) > tolerance_mva + 1e-9 * np.abs(drawn).max(axis=1)
        if not moving.any():
            break
        pending = pending[moving]
        power = drawn[moving]
    return voltage
