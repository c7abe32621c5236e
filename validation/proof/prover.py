"""The proof of each interval: of its box at every state of the taps that it must hold for."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from validation.circuit.boxes import Boxes
from validation.ports.model import Reduction
from validation.proof.box import PROVED, SAMPLED, TOO_LARGE, Bounds, Proof, is_too_large, prove_box

MOST_TAP_STATES = 32
MANY_TAP_STATES = f"the taps have more than {MOST_TAP_STATES} states in reach, and only the outermost were searched"
BETWEEN_TAP_STATES = "a limit may be broken between the states that the taps were seen to reach"


@dataclass(frozen=True, eq=False)
class Prover:
    """`uncovered` is what the ports leave out, if anything. `stepped` marks the taps that move in steps."""

    reduction: Reduction
    bounds: Bounds
    uncovered: str
    stepped: np.ndarray | bool = True

    def obstacle(self, boxes: Boxes) -> str:
        """Why no box can be proved on this feeder, however small."""
        return self.uncovered or TOO_LARGE * is_too_large(self.reduction.at(boxes.conditions[:1]))

    def at_taps(self, boxes: Boxes, box: int) -> Proof:
        if reason := self.obstacle(one := boxes[box : box + 1]):
            return Proof(SAMPLED, reason=reason)
        return prove_box(self.reduction.at(one.conditions), self.bounds, one.low_mw[0], one.high_mw[0], one.q_mvar[0])

    def between_taps(self, boxes: Boxes) -> Proof:
        """For one interval's box at its outermost taps: the proof at all whole steps between those."""
        taps = boxes.conditions.taps
        low, steps = taps.min(axis=0), np.ptp(taps, axis=0)
        whole = (steps == 0) | (self.stepped & (np.abs(steps - np.rint(steps)) < 1e-6))
        if not whole.all() or np.prod(steps + 1) > MOST_TAP_STATES + 0.5:
            return Proof(SAMPLED, reason=MANY_TAP_STATES)
        work = 0
        for above in itertools.product(*(range(round(count) + 1) for count in steps)):
            if not np.isclose(taps, low + above).all(axis=1).any():
                proof = self.at_taps(replace(boxes[:1], conditions=boxes.conditions[:1].tapped((low + above)[None])), 0)
                work += proof.steps
                if proof.status != PROVED:
                    return Proof(SAMPLED, work, proof.reason or BETWEEN_TAP_STATES)
        return Proof(PROVED, work)

    def of_interval(self, boxes: Boxes, proofs: list[Proof] | None = None) -> Proof:
        """`proofs` are those of `boxes`, if they are known."""
        proofs = proofs or [self.at_taps(boxes, box) for box in range(len(boxes))]
        found = next((proof for proof in proofs if proof.status != PROVED), None)
        if found is None:
            proofs = [*proofs, found := self.between_taps(boxes)]
        return replace(found, steps=sum(proof.steps for proof in proofs))
