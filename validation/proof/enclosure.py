"""That a power flow exists at every point of a box, and how far it can be from the tangent at the box's centre.

With u and s the ports' voltages and power, the unknowns are `shift = u / u0 - 1` and `flow = s u0 / u - s0`, which is
the change of each port's current as a power. Then `shift = coupling @ conj(flow)` and `flow = M(change + remainder)`
hold exactly, where M is linear over the reals and the remainder is of second order.
"""

from dataclasses import dataclass

import numpy as np

from validation.ports.gauges import Gauges
from validation.ports.model import PortModel
from validation.proof.expansion import Expansion

# Each trial bound is this much wider than the last one asks for, so that one closes after a few rounds.
WIDENING, MOST_ROUNDS = 1.005, 60
# A Jacobian whose inverse is larger than this would let rounding grow past what is allowed for it.
MOST_GAIN = 1e3
# As a share of the power at all ports: what the centre's own iteration may have left.
CENTRE_ERROR = 1e-10


@dataclass(frozen=True, eq=False)
class Enclosure:
    """The sites that can move are the coordinates. `flow` is its `Expansion`, by ports, and `most_shift` bounds shift.

    Each point has one power flow whose remainder is within `remainder`, and no second. `spread` is how far each
    port's `reaction` can get from that at the centre.
    """

    model: PortModel
    site_mva: np.ndarray
    voltage: np.ndarray
    power: np.ndarray
    reaction: np.ndarray
    remainder: np.ndarray
    most_shift: np.ndarray
    spread: np.ndarray
    coupling: np.ndarray
    flow: Expansion

    def holds(self, site_mva: np.ndarray, voltage: np.ndarray, power: np.ndarray) -> bool:
        """Whether this power flow, at a point of the box, is the one that is enclosed."""
        shift = voltage / self.voltage - 1
        change = self.model.shares.T @ (site_mva - self.site_mva)
        found = power / (1 + shift) - self.power - change + self.power * shift - self.reaction * shift.real
        return bool((np.abs(found) <= self.remainder).all())

    def roughly(self, gauges: Gauges) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each can read, with no regard to direction. It is far cheaper than `of`."""
        size = np.abs(self.model.phasors(self.voltage, self.power))
        swing = self.model.network.transfer_size @ (self.flow.swing / np.abs(self.voltage))
        low, high = np.maximum(size - swing, 0), size + swing
        with np.errstate(divide="ignore"):
            factor = np.where(gauges.exponent < 0, low[gauges.second], high[gauges.second]) ** gauges.exponent
        return gauges.scale * low[gauges.first] * (gauges.exponent == 0), gauges.scale * high[gauges.first] * factor

    def of(self, gauges: Gauges) -> Expansion:
        """For each gauge, a complex quantity whose size is its reading."""
        found = self._phasors(gauges.first, gauges.scale)
        for exponent, turned in ((1, Expansion.conjugate), (-1, Expansion.reciprocal)):
            if len(rows := np.flatnonzero(gauges.exponent == exponent)):
                found[rows] = found[rows].times(turned(self._phasors(gauges.second[rows], np.ones(len(rows)))))
        return found

    def of_powers(self, gauges: Gauges, found: Expansion) -> Expansion:
        """Tighter bounds on apparent powers, which `of` has `found`. Each takes the square of the ports.

        Where the voltage rises, the current falls, and a product of the two loses sight of that. So a flow of power is
        written as the ports' own power, and what the differences between their voltages and its own add to that.
        """
        model, flow, voltage, steepest = self.model, self.flow, self.voltage, self.flow.steepest
        currents, to_current, to_volts = (
            (self.power / voltage).conj(),
            *model.network.transfer[[gauges.first, gauges.second]],
        )
        amps = model.open_phasors[gauges.first] + to_current @ currents
        volts = model.open_phasors[gauges.second] + to_volts @ currents
        share, to_volts = to_current.conj() / voltage, to_volts / voltage.conj()
        by_flow = np.abs(amps.conj()[:, None] * to_volts - (volts[:, None] * share * self.power) @ self.coupling)
        by_own, share = np.abs(volts[:, None] * share), np.abs(share)
        gap, carried = np.empty((2, *share.shape))
        for row, (through, size) in enumerate(zip(to_volts, volts, strict=True)):
            apart = np.abs(through - size * self.coupling)
            gap[row], carried[row] = share[row] * (apart @ flow.swing), (share[row] * flow.swing) @ apart
        reach, reacting = np.abs(self.coupling), (self.reaction, self.spread, self.most_shift)
        by_flow += (by_own * np.abs(self.reaction)) @ reach
        rest = by_flow @ flow.rest + gap @ flow.swing + by_own @ _bend(*reacting)
        wobble = by_flow @ flow.wobble + (gap + carried + (by_own * _bend_rate(*reacting)) @ reach) @ steepest
        rest, wobble = (
            np.minimum(found.rest, gauges.scale * rest),
            np.minimum(found.wobble, gauges.scale[:, None] * wobble),
        )
        return Expansion(found.centre, found.slope, rest, wobble)

    def _phasors(self, rows: np.ndarray, scale: np.ndarray) -> Expansion:
        network, flow, size = self.model.network, self.flow, np.abs(self.voltage)
        transfer, reach = network.transfer[rows] * scale[:, None], network.transfer_size[rows] * scale[:, None]
        return Expansion(
            scale * self.model.open_phasors[rows] + transfer @ (self.power / self.voltage).conj(),
            transfer @ (flow.slope / self.voltage[:, None]).conj(),
            reach @ (flow.rest / size),
            reach @ (flow.wobble / size[:, None]),
        )


def enclose(
    model: PortModel, site_mva: np.ndarray, half_width_mw: np.ndarray, voltage: np.ndarray, power: np.ndarray
) -> Enclosure | None:
    """About the power flow at the centre `site_mva`. None if the box is too wide, or the feeder too near collapse."""
    size, reaction, laws = np.abs(voltage), model.reaction(voltage), model.laws
    coupling = model.network.impedance / np.outer(voltage, voltage.conj())
    by_real, by_imaginary = _inverse_jacobian(coupling, power, reaction)
    gain = (np.abs(by_real - 1j * by_imaginary) + np.abs(by_real + 1j * by_imaginary)) / 2
    if not gain.max(initial=0) < MOST_GAIN:
        return None
    moving = half_width_mw > 0
    flow_slope = (model.shares @ by_real.T).T[:, moving] * half_width_mw[moving]
    flow_size, shift_size, reach = np.abs(flow_slope), np.abs(coupling @ flow_slope.conj()), np.abs(coupling)
    flow_swing, shift_swing = flow_size.sum(axis=1), shift_size.sum(axis=1)
    floor, remainder = CENTRE_ERROR * (np.abs(power).sum() + half_width_mw.sum()), np.zeros(len(voltage))
    for _ in range(MOST_ROUNDS):
        flow_rest = gain @ remainder
        flow, shift = flow_swing + flow_rest, shift_swing + reach @ flow_rest
        if not shift.max(initial=0) < 1:
            return None
        spread = (
            laws.to_ports @ (np.abs(model.varying_mva[0]) * laws.slope_spread(size, shift)) if len(laws) else 0 * size
        )
        needed = flow * shift + _bend(reaction, spread, shift)
        if (needed + floor <= remainder).all():
            break
        remainder = WIDENING * (needed + floor)
    else:
        return None
    by_shift = flow + _bend_rate(reaction, spread, shift)
    feedback = shift[:, None] * gain + by_shift[:, None] * (reach @ gain)
    direct = shift[:, None] * flow_size + by_shift[:, None] * shift_size
    solved = np.linalg.solve(np.eye(len(voltage)) - feedback, np.c_[np.ones(len(voltage)), direct])
    # A positive x with x - feedback @ x = 1 shows that the feedback is a contraction.
    if not (solved[:, 0] > 0).all():
        return None
    flows = Expansion(np.zeros(len(voltage), complex), flow_slope, flow_rest, gain @ solved[:, 1:])
    return Enclosure(model, site_mva, voltage, power, reaction, remainder, shift, spread, coupling, flows)


def _bend(reaction: np.ndarray, spread: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """How far each port's own power can be from `reaction` times the real part of its shift."""
    return spread * shift + np.abs(reaction) * shift**2 / (2 * (1 - shift))


def _bend_rate(reaction: np.ndarray, spread: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The most that this difference changes for a change of the shift."""
    return spread + np.abs(reaction) * np.arcsin(shift)


def _inverse_jacobian(coupling: np.ndarray, power: np.ndarray, reaction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flow that a MW and a Mvar at each port give, once all ports have reacted to the voltage."""
    count, shift = len(power), np.hstack([coupling, -1j * coupling])
    reacted = power[:, None] * shift - reaction[:, None] * shift.real
    try:
        inverse = np.linalg.inv(np.eye(2 * count) + np.vstack([reacted.real, reacted.imag]))
    except np.linalg.LinAlgError:
        inverse = np.full((2 * count, 2 * count), np.nan)
    flow = inverse[:count] + 1j * inverse[count:]
    return flow[:, :count], flow[:, count:]
