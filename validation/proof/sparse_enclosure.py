"""The enclosure of a box on a large circuit, which inverts no Jacobian. The symbols are those of `enclosure`.

A port's current reacts to its own shift by R e = a Re e - s0 e, and it holds exactly that

    e = g + K conj(c)        c = d + R e + remainder

Existence takes only the size of each term. A phasor that this leaves in doubt gets weights on the ports from a few
sparse solves of the adjoint equations. Any weights are right, since what they leave of those equations is bounded too.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import sparse

from validation.circuit.ports import PortFlow
from validation.circuit.quantities import Quantities
from validation.proof.enclosure import (
    CENTRE_ERROR,
    MOST_ROUNDS,
    WIDENING,
    Enclosing,
    curvature,
    curvature_rate,
    law_spread,
    norms,
    reading_range,
    require_relaxed,
    size_range,
)
from validation.proof.expansion import Expansion
from validation.proof.transfers import Transfers, transfers_of

# The adjoint is iterated until what it leaves is this share of the remainder's effect.
MOST_ADJOINT_SOLVES = 6
SMALL_REST = 0.3
# Phasors are expanded a few at a time, so that their weights on the ports are no more than this many.
MOST_WEIGHTS = 100_000
# The bounds on derivatives are small terms, so they may be closed in a few wide steps.
SLOPE_WIDENING = 1.05
# The laws are bounded over shifts that are this much wider, which spares doing so in every round.
LAW_WIDENING = 1.15
# A narrow range heeds no direction for the weakest coordinates, which have this share of all effect between them.
UNHEEDED = 0.05


@dataclass(frozen=True, eq=False)
class SparseEnclosure(Enclosing):
    """Each point has one power flow whose c is within `most_current`, and no second.

    `added` is d, by ports and the coordinates that can move. A change of the remainder is at most `most_shift` times
    that of c, plus `by_shift` times that of e, plus the `drift`. `feedback` bounds a change of c for one of e.
    """

    centre: PortFlow
    transfers: Transfers
    added: sparse.csr_array
    source_pu: np.ndarray
    most_current: np.ndarray
    most_shift: np.ndarray
    remainder: np.ndarray
    by_shift: np.ndarray
    feedback: np.ndarray
    drift: np.ndarray

    def holds(self, flow: PortFlow) -> bool:
        current = flow.power * self.centre.voltage / flow.voltage - self.centre.power
        return bool((np.abs(current) <= self.most_current).all())

    def roughly(self, quantities: Quantities) -> tuple[np.ndarray, np.ndarray]:
        size = np.abs(self.centre.phasors)
        radius = self._radii[0] + np.abs(self.centre.model.source_phasors) @ np.abs(self.source_pu).sum(axis=1)
        return reading_range(quantities, size - radius, size + radius)

    def narrowly(self, quantities: Quantities) -> tuple[np.ndarray, np.ndarray]:
        """This heeds the direction in which the coordinates' own power moves each phasor."""
        quantities, phasors = quantities.renumbered()
        slopes = chain(self.transfers.of_phasors.times(phasors, self._heeded[0]), [self._by_sources(phasors)])
        return reading_range(quantities, *size_range(self.centre.phasors[phasors], slopes, self._radii[1, phasors]))

    def voltage_range(self, ports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        amps, other_amps = self._heeded
        error = self.transfers.sizes.rises(other_amps)[ports]
        error += np.abs(self.centre.model.source_voltage[ports]) @ np.abs(self.source_pu).sum(axis=1)
        return size_range(self.centre.voltage[ports], self.transfers.of_ports.times(ports, amps), error)

    @cached_property
    def _heeded(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The current that the own power of some coordinates draws, by ports, and a bound on all other current."""
        voltage = self.centre.voltage
        effect = (self.transfers.sizes.own_impedance / np.abs(voltage) ** 2) @ abs(self.added)
        weakest = np.argsort(effect, kind="stable")
        added = self.added[:, weakest[np.cumsum(effect[weakest]) >= UNHEEDED * effect.sum()]]
        amps = sparse.csr_array(added.conj() / voltage[:, None].conj())
        return amps, (self.most_current - abs(added).sum(axis=1)) / np.abs(voltage)

    @cached_property
    def _radii(self) -> np.ndarray:
        """How far all current can move each phasor, and how far that which is not heeded can."""
        return self.transfers.sizes.phasors(
            np.array([self.most_current / np.abs(self.centre.voltage), self._heeded[1]])
        )

    def _by_sources(self, phasors: np.ndarray) -> np.ndarray:
        if not self.source_pu.any():
            return np.zeros((len(phasors), 1))
        return self.centre.model.source_phasors[phasors] @ self.source_pu

    def _phasors(self, phasors: np.ndarray, scale: np.ndarray) -> Expansion:
        distinct, which = np.unique(phasors, return_inverse=True)
        count = max(MOST_WEIGHTS // max(self.centre.model.network.ports, 1), 1)
        parts = (self._planes(distinct[first : first + count]) for first in range(0, len(distinct) or 1, count))
        slope, error, slope_error = (np.concatenate(each)[which] for each in zip(*parts, strict=True))
        wide = scale[:, None]
        return Expansion(scale * self.centre.phasors[phasors], wide * slope, scale * error, wide * slope_error)

    def _planes(self, phasors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the `slope`, `error` and `slope_error` of their expansions."""
        centre = self.centre
        transfer = self.transfers.of_phasors.rows(phasors) / centre.voltage.conj()
        # The real part of a phasor and the imaginary part each have their own weights.
        direct = following = np.vstack([transfer, -1j * transfer])
        half_reaction = centre.reaction / 2
        for _ in range(MOST_ADJOINT_SOLVES):
            weights = following
            on_shift = weights.conj() * (half_reaction - centre.power) + weights * half_reaction.conj()
            following = (
                direct + centre.model.network.through_impedance(on_shift / centre.voltage) / centre.voltage.conj()
            )
            if (np.abs(following - weights) @ self.most_current).sum() <= SMALL_REST * (
                np.abs(weights) @ self.remainder
            ).sum():
                break
        slope = (weights.conj() @ self.added).real
        if self.source_pu.any():
            slope += (on_shift @ self._source_shift).real
        slope = slope[: len(phasors)] + 1j * slope[len(phasors) :] + self._by_sources(phasors)
        gain, left = _gain(weights), _gain(following - weights)
        error = gain @ self.remainder + left @ self.most_current
        slope_error = self._steepest(gain * self.most_shift + left, gain * self.by_shift)
        if self.drift.any():
            slope_error += gain @ self.drift
        return slope, error, slope_error

    def _steepest(self, on_current: np.ndarray, on_shift: np.ndarray) -> np.ndarray:
        """Bound sums of the sizes of the derivatives of c and e, with these weights, for each coordinate."""
        size = np.abs(self.centre.voltage)
        carried = on_current
        for _ in range(MOST_ROUNDS):
            through = on_shift + carried * self.feedback
            needed = on_current + self.transfers.sizes.weighted(through / size) / size
            if (is_closed := (needed <= carried).all(axis=1)).all():
                break
            carried = np.where(is_closed[:, None], carried, SLOPE_WIDENING * needed)
        on_added = carried / (1 - self.most_shift)
        found = on_added @ abs(self.added)
        if self.drift.any():
            found += on_added @ self.drift
        if self.source_pu.any():
            found += through @ np.abs(self._source_shift)
        return np.where(is_closed[:, None], found, np.inf)

    @cached_property
    def _source_shift(self) -> np.ndarray:
        return _source_shift(self.centre, self.source_pu)


def enclose_sparsely(centre: PortFlow, half_width: np.ndarray) -> SparseEnclosure | None:
    """Enclose a box about the power flow at its centre. None if it is too wide, or the feeder too heavily loaded."""
    model = centre.model
    require_relaxed(model)
    transfers, size, reaction = transfers_of(model.network), np.abs(centre.voltage), centre.reaction
    moving = np.flatnonzero(half_width > 0)
    source_pu = model.directions.source[:, moving] * half_width[moving]
    by_sources = np.abs(_source_shift(centre, source_pu[:, source_pu.any(axis=0)])).sum(axis=1)
    added = sparse.csr_array(centre.per_coordinate[:, moving] * half_width[moving])
    most_added = abs(added).sum(axis=1)
    reacting = np.abs(reaction / 2 - centre.power) + np.abs(reaction / 2)

    def shift_of(current: np.ndarray) -> np.ndarray:
        return transfers.sizes.rises(current / size) / size

    floor = CENTRE_ERROR * (np.abs(centre.power).sum() + most_added.sum())
    current, bounded = most_added, np.full(len(size), -1.0)
    for _ in range(MOST_ROUNDS):
        shift = shift_of(current) + by_sources
        if not shift.max(initial=0) < 1:
            return None
        if (shift > bounded).any():
            bounded = np.minimum(LAW_WIDENING * shift, (1 + shift) / 2)
            spread, drift = law_spread(centre, half_width, bounded)
        remainder = current * shift + curvature(reaction, spread, shift, shift) + floor
        needed = reacting * shift + remainder
        if (most_added + needed <= current).all():
            break
        current = most_added + WIDENING * needed
    else:
        return None

    by_shift = current + curvature_rate(reaction, spread, shift, shift)
    feedback = (reacting + by_shift) / (1 - shift)
    # A positive x that the feedback makes smaller shows that it is a contraction.
    x = np.ones(len(size))
    for _ in range(MOST_ROUNDS):
        if ((fed_back := feedback * shift_of(x)) < x).all():
            return SparseEnclosure(
                centre, transfers, added, source_pu, current, shift, remainder, by_shift, feedback, drift
            )
        x = 1 + fed_back
    return None


def _source_shift(centre: PortFlow, source_pu: np.ndarray) -> np.ndarray:
    return centre.model.source_voltage @ source_pu / centre.voltage[:, None]


def _gain(weights: np.ndarray) -> np.ndarray:
    """Return how far a power of unit size at each port can move each phasor, from the weights of its two parts."""
    of_real, of_imaginary = np.split(weights, 2)
    return norms(of_real.real + 1j * of_imaginary.real, of_real.imag + 1j * of_imaginary.imag)
