"""The proof of a box with loads whose power takes a step at some voltage, as OpenDSS's models 3 and 4 do.

Near a step there may be a power flow on either side, so the proof holds for both. The law is made continuous, and each
step that a voltage comes near becomes a further coordinate, which adds any share of it. Where an enclosure still keeps
that voltage on one side, the coordinate is fixed again.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from validation.circuit.laws import Laws
from validation.circuit.ports import Directions, PortModel, PortNetwork
from validation.proof.box import REFUTED, SAMPLED, Bounds, Proof, breaks_a_limit, methods_for, prove_box
from validation.proof.relaxation import Relaxation

# A step is near if the range of its voltage comes within this share of it.
NEAR = 0.01
MOST_ENCLOSURES = 6
# Ranges are narrowed again if the last round has fixed this share of the power of all steps in doubt.
WORTH_NARROWING = 0.8
STEP_IN_DOUBT = "a limit may be broken if a load takes a step in its law, at the end of its range of voltage"
TOO_MANY_STEPS = "the proof cannot bound the voltages at which loads take a step in their law"

# The controls and then the limits ask for the same box, so each network keeps its last.
_LAST: WeakKeyDictionary[PortNetwork, tuple[tuple[Laws, bytes], tuple[np.ndarray, np.ndarray] | None]] = (
    WeakKeyDictionary()
)


@dataclass(frozen=True, eq=False)
class _Steps:
    """Each further coordinate is a step at a `port`, at the size `knee` of its voltage.

    The step is taken above that, or below it where `outward` is -1. Its coordinate then lies within `taken`, which is
    one, or the range of a load's deviation. Otherwise it is zero.
    """

    model: PortModel
    port: np.ndarray
    knee: np.ndarray
    outward: np.ndarray
    taken: np.ndarray

    def in_doubt(self, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        return (least <= self.knee) & (self.knee <= most)

    def ends(self, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        """Return the ends of the coordinates, while their ports' voltages lie in these ranges."""
        beyond = self.outward * (np.array([least, most]) - self.knee)
        ends = self.taken * ~(beyond.max(axis=0) < 0)
        return np.where(beyond.min(axis=0) > 0, ends, [np.minimum(ends[0], 0), np.maximum(ends[1], 0)])


def prove_with_steps(box: Relaxation, bounds: Bounds) -> Proof:
    """The model has no inverters, and its laws need have no steps."""
    if not box.model.own.laws.has_steps or not methods_for(box.model):
        return prove_box(box.model, bounds, box.low, box.high, box.polygons)
    if breaks_a_limit(box.model, bounds, centre := (box.low + box.high) / 2):
        return Proof(REFUTED, 1, point=centre)
    if not (relaxed := without_steps(box)):
        return Proof(SAMPLED, 1, TOO_MANY_STEPS)
    proof = prove_box(relaxed.model, bounds, relaxed.low, relaxed.high, relaxed.polygons)
    if proof.point is None:
        return proof
    if breaks_a_limit(box.model, bounds, point := proof.point[: len(centre)]):
        return replace(proof, point=point)
    return Proof(SAMPLED, proof.steps, STEP_IN_DOUBT, point)


def without_steps(box: Relaxation) -> Relaxation | None:
    """Return a circuit with continuous laws whose box holds all that this one can do, if one can be found."""
    model = box.model
    if not model.own.laws.has_steps:
        return box
    steps, directions = _steps_of(box), model.directions
    inputs = box.low, box.high, model.open_state, model.own.constant[0], model.own.varying[0]
    key = (
        model.own.laws,
        b"".join(each.tobytes() for each in (*inputs, directions.constant.data, directions.varying.data)),
    )
    if (last := _LAST.get(model.network)) is None or last[0] != key:
        last = _LAST[model.network] = key, _narrowed(steps, box)
    return last[1] and Relaxation(steps.model, *last[1], box.polygons)


def _narrowed(steps: _Steps, box: Relaxation) -> tuple[np.ndarray, np.ndarray] | None:
    """Widen the voltages' ranges until an enclosure keeps to the sides that they assume, and then narrow them."""
    model, enclose = steps.model, methods_for(steps.model)[-1].enclose
    # The iteration may swing about a step, and any voltages will do for a first guess.
    guess = box.model.solve((box.low + box.high)[None] / 2, last_step=NEAR / 10).voltage[0]
    least = most = np.abs(np.where(np.isfinite(guess), guess, model.open_voltage))[steps.port]
    power = abs(model.directions.constant[:, len(box.low) :]).sum(axis=0)
    within, is_done = None, False
    for made in range(MOST_ENCLOSURES + 1):
        low, high = np.hstack([[box.low, box.high], steps.ends(least, most)])
        centre = model.solve((low + high)[None] / 2)[0]
        # Each centre is found as the proof will find it. It lies in the enclosure before, so all speak of one solution.
        if not np.isfinite(centre.voltage).all() or (within and not within.holds(centre)):
            return None
        if is_done or made == MOST_ENCLOSURES:
            break
        if not (enclosure := enclose(centre, (high - low) / 2)):
            return None
        lowest, highest = (np.abs(centre.voltage) * (1 + np.outer([-1, 1], enclosure.most_shift)))[:, steps.port]
        in_doubt = steps.in_doubt(least, most)
        near = np.minimum(least, lowest * (1 - NEAR)), np.maximum(most, highest * (1 + NEAR))
        if not within and (steps.in_doubt(*near) & ~in_doubt).any():
            # A little more spares another round.
            least, most = near[0] * (1 - NEAR), near[1] * (1 + NEAR)
            continue
        least, most = np.maximum(least, lowest) if within else lowest, np.minimum(most, highest) if within else highest
        if len(rows := np.flatnonzero(steps.in_doubt(least, most))):
            ports, which = np.unique(steps.port[rows], return_inverse=True)
            lowest, highest = (each[which] for each in enclosure.voltage_range(ports))
            least[rows], most[rows] = np.maximum(least[rows], lowest), np.minimum(most[rows], highest)
        left = power @ steps.in_doubt(least, most)
        within, is_done = enclosure, not 0 < left < (1 - WORTH_NARROWING) * (power @ in_doubt)
    return (low, high) if within else None


def _steps_of(box: Relaxation) -> _Steps:
    model, count = box.model, len(box.low)
    laws, directions = model.own.laws, model.directions
    term, knee = np.nonzero(laws.steps)
    assert laws.powers is not None
    outward = np.where(laws.powers[term, knee] != 0, 1, -1)
    # The last column is each term's nominal power, and the others what the coordinates add to that.
    powers = sparse.hstack([directions.varying, model.own.varying[:1].T], format="csr")[term].tocoo()
    step, column = powers.row, powers.col
    port, volts = laws.port[term], laws.knees[term, knee] * laws.rated[term]
    # Steps at the same voltage are taken together, as a load's active and reactive power are.
    keys = np.rec.fromarrays([column, port[step], volts[step], outward[step]])
    _, first, number = np.unique(keys, return_index=True, return_inverse=True)
    added = powers.data * (outward * laws.steps[term, knee])[step]
    by_steps = sparse.csr_array((added, (port[step], number)), (laws.port_count, len(first)))

    varying = directions.varying.copy()
    varying.resize((len(laws), count + len(first)))
    constant = sparse.hstack([directions.constant, by_steps], format="csr")
    wider = Directions(constant, varying, np.pad(directions.source, ((0, 0), (0, len(first)))))
    relaxed = replace(model, directions=wider, own=replace(model.own, laws=_continuous(laws, term, knee, outward)))
    taken = np.c_[[box.low, box.high], np.ones(2)][:, column[first]]
    return _Steps(relaxed, port[step[first]], volts[step[first]], outward[step[first]], taken)


def _continuous(laws: Laws, term: np.ndarray, knee: np.ndarray, outward: np.ndarray) -> Laws:
    """Take each step off the pieces beyond it, none of which has a power of the voltage."""
    pieces = laws.pieces.astype(float)
    is_beyond = outward[:, None] * (np.arange(pieces.shape[1]) - knee[:, None] - 0.5) > 0
    np.subtract.at(pieces[..., 0], term, is_beyond * (outward * laws.steps[term, knee])[:, None])
    return replace(laws, pieces=pieces)
