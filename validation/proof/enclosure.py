"""That a power flow exists at every point of a box, and how far it can be from its linearisation at the centre.

Let u and s be the ports' voltages and power, and u0 and s0 those at the centre. Port by port, the unknowns are

    shift    e = u / u0 - 1
    current  c = s / (1 + e) - s0      the change of the port's current, as a power

The coordinates add the power d, and shift the voltages with no current by g. With the `coupling` K, and the `reaction`
a of the ports' own power to their voltage, it holds exactly that

    e = g + K conj(c)        c = M (d - s0 g + a Re g + remainder)

where M is linear over the reals and the remainder is of second order. docs/methods/proof.md derives the bounds.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from validation.circuit.ports import PortFlow, PortModel
from validation.circuit.quantities import Quantities
from validation.proof.expansion import Expansion

# Each trial bound is this much wider than the last one asks for, so that one closes after a few rounds.
WIDENING = 1.005
MOST_ROUNDS = 60
# A Jacobian whose inverse is larger than this would let rounding grow past what is allowed for it.
MOST_GAIN = 1e3
# The centre's own iteration may have left this share of the power at all ports.
CENTRE_ERROR = 1e-10


class Enclosing(ABC):
    """What the proof asks of an enclosure of the box about the power flow at its `centre`. `most_shift` bounds e."""

    centre: PortFlow
    most_shift: np.ndarray

    @abstractmethod
    def holds(self, flow: PortFlow) -> bool:
        """Say whether this power flow, at a point of the box, is the one that is enclosed."""

    @abstractmethod
    def roughly(self, quantities: Quantities) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the most that each can read, with no regard to direction. This is cheap."""

    def narrowly(self, quantities: Quantities) -> tuple[np.ndarray, np.ndarray]:
        """Return a narrower range, if there is one that costs much less than an expansion."""
        return np.zeros(len(quantities)), np.full(len(quantities), np.inf)

    @abstractmethod
    def voltage_range(self, ports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the most size of these ports' voltages, more narrowly than `most_shift` gives them."""

    def of(self, quantities: Quantities) -> Expansion:
        """Expand for each quantity a complex one, whose size is its reading."""
        found = self._phasors(quantities.first, quantities.scale)
        for exponent, turned in ((1, Expansion.conjugate), (-1, Expansion.reciprocal)):
            if len(rows := np.flatnonzero(quantities.exponent == exponent)):
                found[rows] = found[rows].times(turned(self._phasors(quantities.second[rows], np.ones(len(rows)))))
        return found

    def of_powers(self, quantities: Quantities, found: Expansion) -> Expansion:
        """Tighten the bounds on apparent powers that `of` has `found`, if there is a way to."""
        return found

    @abstractmethod
    def _phasors(self, phasors: np.ndarray, scale: np.ndarray) -> Expansion: ...


@dataclass(frozen=True, eq=False)
class Enclosure(Enclosing):
    """Each point has one power flow whose remainder is within `remainder`, and no second.

    The coordinates are those that can move, each from -1 to 1. `source_pu` is what each adds to each source's voltage,
    and `source_shift` its g. `current` expands c, and `most_shift` bounds e. `spread` is how far a port's reaction can
    get from that at the centre, and `drift` how far the power that a coordinate adds there can get from its d.
    `inverse` is M for a MW and for a Mvar. `gain` and `shift_gain` bound what the remainder adds to c and to e, and
    `remainder_slope` bounds its derivatives. `most_current` bounds c, and `most_across` the imaginary part of e.
    """

    centre: PortFlow
    source_pu: np.ndarray
    source_shift: np.ndarray
    coupling: np.ndarray
    current: Expansion
    remainder: np.ndarray
    most_shift: np.ndarray
    spread: np.ndarray
    drift: np.ndarray
    inverse: tuple[np.ndarray, np.ndarray]
    gain: np.ndarray
    shift_gain: np.ndarray
    remainder_slope: np.ndarray
    most_current: np.ndarray
    most_across: np.ndarray
    half_width: np.ndarray

    def holds(self, flow: PortFlow) -> bool:
        centre = self.centre
        shift = flow.voltage / centre.voltage - 1
        current = flow.power / (1 + shift) - centre.power
        added = centre.per_coordinate @ (flow.values - centre.values)
        remainder = current - added + centre.power * shift - centre.reaction * shift.real
        return bool((np.abs(remainder) <= self.remainder).all())

    def takes_in(self, other: "Enclosure") -> bool:
        """Say whether each power flow in another enclosure of these ports is in this one, if it is one of this box.

        The other bounds its voltages and currents, and so its remainder here. That gives tighter bounds, in turn.
        """
        centre, theirs = self.centre, other.centre
        size, their_size = np.abs(centre.voltage), np.abs(theirs.voltage)
        moved = (np.abs(theirs.voltage - centre.voltage) + their_size * other.most_shift) / size
        current = size * (np.abs(theirs.current - centre.current) + other.current.radius / their_size)
        across = moved
        for _ in range(MOST_ROUNDS if moved.max(initial=0) < 1 else 0):
            spread = law_spread(centre, self.half_width, moved)[0]
            beyond = current * moved + curvature(centre.reaction, spread, moved, across) - self.remainder
            if (beyond <= 0).all():
                return True
            current = np.minimum(current, self.most_current + self.gain @ beyond)
            further = self.shift_gain @ beyond
            moved, across = np.minimum(moved, self.most_shift + further), np.minimum(across, self.most_across + further)
        return False

    def roughly(self, quantities: Quantities) -> tuple[np.ndarray, np.ndarray]:
        model = self.centre.model
        size = np.abs(self.centre.phasors)
        radius = model.network.transfer_size @ (self.current.radius / np.abs(self.centre.voltage))
        radius += np.abs(model.source_phasors) @ np.abs(self.source_pu).sum(axis=1)
        return reading_range(quantities, size - radius, size + radius)

    def voltage_range(self, ports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        voltage = self.centre.voltage[ports]
        slope = voltage[:, None] * (self.coupling[ports] @ self.current.slope.conj() + self.source_shift[ports])
        return size_range(voltage, [slope], np.abs(voltage) * (self.shift_gain[ports] @ self.remainder))

    def of_powers(self, quantities: Quantities, found: Expansion) -> Expansion:
        """Each takes the square of the ports.

        Where the voltage rises, the current falls, and a product of the two loses sight of that. So a flow of power is
        written as the ports' own power, and what the differences between their voltages and its own add to that.
        """
        centre = self.centre
        model = centre.model
        current = self.current
        amps, volts = (self._at_centre(rows)[:, None] for rows in (quantities.first, quantities.second))
        # The conjugate of the amps changes by `share @ c`, and the volts by `to_volts @ conj(c)`.
        share = (model.network.transfer[quantities.first] / centre.voltage.conj()).conj()
        to_volts = model.network.transfer[quantities.second] / centre.voltage.conj()
        source_amps = np.abs(model.source_phasors[quantities.first] @ self.source_pu)
        source_volts = model.source_phasors[quantities.second] @ self.source_pu

        by_current = np.abs(amps.conj() * to_volts - (volts * share * centre.power) @ self.coupling)
        by_own = np.abs(volts * share)
        coupling_size = np.abs(self.coupling)
        by_current += (by_own * np.abs(centre.reaction)) @ coupling_size
        gap, carried = np.empty((2, *share.shape))
        source_carried = np.empty(source_amps.shape)
        for row, size in enumerate(np.abs(share)):
            apart = np.abs(to_volts[row] - volts[row] * self.coupling)
            source_apart = np.abs(source_volts[row] - volts[row] * self.source_shift)
            gap[row] = size * (apart @ current.radius + source_apart.sum(axis=1))
            carried[row] = (size * current.radius) @ apart
            source_carried[row] = (size * current.radius) @ source_apart
        reacting = centre.reaction, self.spread, self.most_shift, self.most_across
        by_shift = by_own * curvature_rate(*reacting)
        error = by_current @ current.error + gap @ current.radius + by_own @ curvature(*reacting)
        slope_error = by_current @ current.slope_error + (gap + carried + by_shift @ coupling_size) @ current.steepest
        slope_error += source_carried + by_shift @ np.abs(self.source_shift) + by_own @ self.drift
        if source_amps.any():
            # The current that a source drives by itself, through shunts or round a loop, meets a changing voltage.
            moved = self._phasors(quantities.second, np.ones(len(quantities)))
            error += source_amps.sum(axis=1) * moved.radius
            slope_error += source_amps * moved.radius[:, None] + source_amps.sum(axis=1)[:, None] * moved.steepest
        error = np.minimum(found.error, quantities.scale * error)
        slope_error = np.minimum(found.slope_error, quantities.scale[:, None] * slope_error)
        return Expansion(found.centre, found.slope, error, slope_error)

    def _at_centre(self, phasors: np.ndarray) -> np.ndarray:
        return self.centre.open_phasors[phasors] + self.centre.model.network.transfer[phasors] @ self.centre.current

    def _phasors(self, phasors: np.ndarray, scale: np.ndarray) -> Expansion:
        model = self.centre.model
        voltage = self.centre.voltage[:, None]
        slope = model.network.transfer[phasors] @ (self.current.slope / voltage).conj()
        if self.source_pu.any():
            slope += model.source_phasors[phasors] @ self.source_pu
        if model.is_steep:
            gain = scale[:, None] * norms(
                *(model.network.transfer[phasors] @ (each / voltage).conj() for each in self.inverse)
            )
            errors = gain @ self.remainder, gain @ self.remainder_slope
            return Expansion(scale * self._at_centre(phasors), scale[:, None] * slope, *errors)
        transfer_size = model.network.transfer_size[phasors] * scale[:, None]
        return Expansion(
            scale * self._at_centre(phasors),
            scale[:, None] * slope,
            transfer_size @ (self.current.error / np.abs(voltage[:, 0])),
            transfer_size @ (self.current.slope_error / np.abs(voltage)),
        )


def enclose(centre: PortFlow, half_width: np.ndarray) -> Enclosure | None:
    """Enclose a box about the power flow at its centre. None if it is too wide, or the feeder too near collapse."""
    model = centre.model
    require_relaxed(model)
    voltage, power, reaction = centre.voltage, centre.power, centre.reaction
    coupling = model.network.impedance / np.outer(voltage, voltage.conj())
    by_real, by_imaginary = _inverse_jacobian(coupling, power, reaction)
    gain = norms(by_real, by_imaginary)
    if not gain.max(initial=0) < MOST_GAIN:
        return None

    moving = np.flatnonzero(half_width > 0)
    source_pu = model.directions.source[:, moving] * half_width[moving]
    source_shift = model.source_voltage @ source_pu / voltage[:, None]
    added = centre.per_coordinate.toarray()[:, moving] * half_width[moving]
    added = added - power[:, None] * source_shift + reaction[:, None] * source_shift.real
    current_slope = by_real @ added.real + (by_imaginary @ added.imag if added.imag.any() else 0)
    current_size = np.abs(current_slope)
    shift_slope = coupling @ current_slope.conj() + source_shift
    shift_size = np.abs(shift_slope)
    # The norms of a product cost more than a product of norms, and are hardly smaller unless the laws are steep.
    shift_gain = (
        norms(coupling @ by_real.conj(), coupling @ by_imaginary.conj()) if model.is_steep else np.abs(coupling) @ gain
    )
    linear_current = current_size.sum(axis=1)
    linear_shift = linear_across = shift_size.sum(axis=1)
    if model.is_steep:
        # Active and reactive power both range widely, and push at right angles to each other.
        linear_current, linear_shift = (_furthest(each) for each in (current_slope, shift_slope))
        linear_across = np.abs(shift_slope.imag).sum(axis=1)

    floor = CENTRE_ERROR * (np.abs(power).sum() + np.abs(added).sum())
    remainder = np.zeros(len(voltage))
    for _ in range(MOST_ROUNDS):
        current_error = gain @ remainder
        current = linear_current + current_error
        shift = linear_shift + shift_gain @ remainder
        if not shift.max(initial=0) < 1:
            return None
        across = shift - (linear_shift - linear_across)
        spread, drift = law_spread(centre, half_width, shift)
        needed = current * shift + curvature(reaction, spread, shift, across)
        if (needed + floor <= remainder).all():
            break
        remainder = WIDENING * (needed + floor)
    else:
        return None

    by_shift = current + curvature_rate(reaction, spread, shift, across)
    feedback = shift[:, None] * gain + by_shift[:, None] * shift_gain
    direct = shift[:, None] * current_size + by_shift[:, None] * shift_size + drift
    solved = np.linalg.solve(np.eye(len(voltage)) - feedback, np.column_stack([np.ones(len(voltage)), direct]))
    # A positive x with x - feedback @ x = 1 shows that the feedback is a contraction.
    if not (solved[:, 0] > 0).all():
        return None
    currents = Expansion(np.zeros(len(voltage), complex), current_slope, current_error, gain @ solved[:, 1:])
    gains = (by_real, by_imaginary), gain, shift_gain, solved[:, 1:], current, across
    return Enclosure(
        centre, source_pu, source_shift, coupling, currents, remainder, shift, spread, drift, *gains, half_width
    )


def require_relaxed(model: PortModel) -> None:
    if model.inverters or model.own.laws.has_steps:
        raise ValueError("an enclosure knows no inverters and no steps in a law, so they must be relaxed first")


def size_range(centre: np.ndarray, slopes: Iterable[np.ndarray], error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most size of phasors that lie within `error` of these planes.

    Their slopes come some coordinates at a time.
    """
    size, turn = np.abs(centre), np.exp(-1j * np.angle(centre[:, None]))
    along, across = np.zeros((2, len(centre)))
    for turned in (slope * turn for slope in slopes):
        along += np.abs(turned.real).sum(axis=1)
        across += np.abs(turned.imag).sum(axis=1)
    return size - along - error, np.hypot(size + along, across) + error


def reading_range(quantities: Quantities, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most that each can read, while the sizes of the phasors lie from `low` to `high`."""
    low = np.maximum(low, 0)
    first, second, exponent = quantities.first, quantities.second, quantities.exponent
    with np.errstate(divide="ignore"):
        factor = np.where(exponent < 0, low[second], high[second]) ** exponent
    return quantities.scale * low[first] * (exponent == 0), quantities.scale * high[first] * factor


def _furthest(slope: np.ndarray) -> np.ndarray:
    """Bound the size of each complex plane over the box, by the corner of the rectangle around it."""
    return np.hypot(np.abs(slope.real).sum(axis=1), np.abs(slope.imag).sum(axis=1))


def norms(by_real: np.ndarray, by_imaginary: np.ndarray) -> np.ndarray:
    """Return the norm of each entry of a map that is linear over the reals, from what it makes of 1 and of j."""
    return (np.abs(by_real - 1j * by_imaginary) + np.abs(by_real + 1j * by_imaginary)) / 2


def law_spread(centre: PortFlow, half_width: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `spread` and the `drift` of an enclosure whose voltages move by `shift`."""
    laws = centre.nominal.laws
    moving = half_width > 0
    spread = np.zeros(len(shift))
    drift = np.zeros((len(shift), np.count_nonzero(moving)))
    if len(laws):
        size = np.abs(centre.voltage)
        slope_spread = laws.slope_spread(size, shift)
        spread = laws.to_ports @ (np.abs(centre.nominal.varying) * slope_spread)
        if (varying := centre.model.directions.varying).nnz:
            # What a coordinate adds to a term's nominal power follows the voltage too.
            steepest = np.abs(laws.slope(size)) + slope_spread
            added = laws.to_ports @ (steepest[:, None] * np.abs(varying.toarray()[:, moving]) * half_width[moving])
            spread += added.sum(axis=1)
            drift = added * shift[:, None]
    return spread, drift


def curvature(reaction: np.ndarray, spread: np.ndarray, shift: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Bound how far each port's own power can be from `reaction` times the real part of its shift.

    `across` bounds the imaginary part.
    """
    return spread * shift + np.abs(reaction) * across**2 / (2 * (1 - shift))


def curvature_rate(reaction: np.ndarray, spread: np.ndarray, shift: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Bound how much that difference changes for a change of the shift."""
    return spread + np.abs(reaction) * np.arcsin(np.minimum(shift, across / (1 - shift)))


def _inverse_jacobian(coupling: np.ndarray, power: np.ndarray, reaction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return M: the current that a MW and a Mvar at each port give, once all ports have reacted to the voltage."""
    count = len(power)
    shift = np.hstack([coupling, -1j * coupling])
    reacted = power[:, None] * shift - reaction[:, None] * shift.real
    try:
        inverse = np.linalg.inv(np.eye(2 * count) + np.vstack([reacted.real, reacted.imag]))
    except np.linalg.LinAlgError:
        inverse = np.full((2 * count, 2 * count), np.nan)
    current = inverse[:count] + 1j * inverse[count:]
    return current[:, :count], current[:, count:]
