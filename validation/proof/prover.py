"""The proof of each interval: of its box at every state of the taps that it must hold for.

A box is proved if a sweep or an enclosure proves all its limits. Sweeps serve balanced trees, and many boxes at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netsim.progress import Meter
from validation.circuit.ports import PortModel
from validation.engines.protocol import Reduction
from validation.limits.table import Limits
from validation.points import Boxes, blocks, equal_rows
from validation.proof.box import (
    PROVED,
    REFUTED,
    SAMPLED,
    TOO_LARGE,
    Bounds,
    Proof,
    breaks_a_limit,
    is_small,
    methods_for,
)
from validation.proof.control_states import ControlStates
from validation.proof.inverters import follows_voltage, prove_with_inverters, widest_relaxation
from validation.proof.sweep import Sweep
from validation.proof.swept_curves import sweeps_of
from validation.proof.tree import tree_of

# A series may take so many steps for each of its intervals, in order. The first week of quarter hours is always tried.
STEPS_PER_INTERVAL = 3
ALWAYS_TRIED = 672
# On a small tree, a sweep is quicker than enclosures only if so many boxes share it.
WORTH_A_SWEEP = 4
MOST_IN_A_SWEEP = 500
CELLS_PER_NODE = 5
# On a tree with more ports, enclosures would cost much and hardly ever prove what a sweep cannot.
MOST_PORTS_AFTER_SWEEP = 1000
# A sweep that leaves more voltages open than this is far from a proof, and its box is searched in full.
MOST_OPEN_PEAKS = 200
SWEEP_TOO_LOOSE = "the proof's bounds on a feeder this large are too loose this close to a limit"
LONG_SERIES = "the series is longer than the proof's budget of work"
UNSEEN_STATE = "a limit may be broken in a state that taps and capacitors were not seen to reach, but may"
UNKNOWN_RULE = "{} follows a rule that the proof does not cover, and not every state of it is proved"
BY_SWEEP = Proof(PROVED, 1)

# A model, and the low and high ends of its coordinates.
Box = tuple[PortModel, np.ndarray, np.ndarray]


class SeriesProofs(NamedTuple):
    """`missed` has for some intervals the taps of a further state that must be searched."""

    of_boxes: list[Proof]
    of_intervals: list[Proof]
    missed: dict[int, np.ndarray]


@dataclass(frozen=True, eq=False)
class Prover:
    limits: Limits
    reduction: Reduction

    def obstacle(self, boxes: Boxes) -> str:
        """Say why no box can be proved on this feeder, however small, if that is so."""
        if self.reduction.uncovered:
            return self.reduction.uncovered
        model = self.reduction.at(boxes.conditions[:1])
        return "" if tree_of(model) or methods_for(model) else TOO_LARGE

    def of_series(
        self, boxes: Boxes, by_interval: Sequence[np.ndarray], states: ControlStates, in_full: bool = False
    ) -> SeriesProofs:
        """`by_interval` has the rows of each interval's boxes. A series that is proved `in_full` has no budget."""
        if reason := self.obstacle(boxes):
            return SeriesProofs(
                [Proof(SAMPLED, reason=reason)] * len(boxes), [Proof(SAMPLED, reason=reason)] * len(by_interval), {}
            )
        swept = self._swept_together(boxes)
        is_swept = [each is BY_SWEEP for each in swept]
        found = SeriesProofs([BY_SWEEP if each else Proof(SAMPLED, reason=LONG_SERIES) for each in is_swept], [], {})
        has_controls = bool(self.limits.engine.control_rules.rules)
        is_large = not is_small(self.reduction.at(boxes.conditions[:1]))
        left = np.inf if in_full else STEPS_PER_INTERVAL * len(by_interval)
        for interval, rows in enumerate(Meter(len(by_interval), "proofs tried").counting(by_interval)):
            if not has_controls and all(is_swept[box] for box in rows):
                proof = found.of_boxes[rows[0]]
            elif interval >= ALWAYS_TRIED and left <= states.steps:
                proof = Proof(SAMPLED, reason=LONG_SERIES)
            elif doubt := self._unlisted(boxes[rows], states, interval):
                proof = Proof(SAMPLED, reason=doubt)
            else:
                for box in rows:
                    found.of_boxes[box] = self.at_taps(boxes, box, swept[box])
                    if is_large and found.of_boxes[box].status != PROVED:
                        break
                proof, taps = self.of_interval(boxes[rows], states, interval, [found.of_boxes[box] for box in rows])
                if taps is not None:
                    found.missed[interval] = taps
            found.of_intervals.append(proof)
            left -= proof.steps
        return found

    def at_taps(self, boxes: Boxes, box: int, swept: Proof | None = None) -> Proof:
        """`swept` is what a sweep shows of the box, if one has been made."""
        if swept is BY_SWEEP:
            return swept
        if self.reduction.uncovered:
            return Proof(SAMPLED, reason=self.reduction.uncovered)
        model, low, high = self._box(boxes, box)
        if swept is None and not is_small(model) and (swept := self._swept(model, low, high)) is BY_SWEEP:
            return BY_SWEEP
        if model.network.ports > MOST_PORTS_AFTER_SWEEP and tree_of(model):
            return swept or Proof(SAMPLED, 1, SWEEP_TOO_LOOSE)
        proof = prove_with_inverters(model, self._bounds, low, high)
        if swept is None and proof.status == SAMPLED and self._swept(model, low, high) is BY_SWEEP:
            return Proof(PROVED, proof.steps + 1)
        return proof

    def of_interval(
        self, boxes: Boxes, states: ControlStates, interval: int, proofs: list[Proof] | None = None
    ) -> tuple[Proof, np.ndarray | None]:
        """`boxes` are the interval's at the taps that are searched, and `proofs` are theirs if they are known.

        They may be smaller than those that gave the `states`. The taps of any other state that the engine was seen to
        reach, and in which the proof meets a violation, are returned too.
        """
        if not proofs and (doubt := self._unlisted(boxes, states, interval)):
            return Proof(SAMPLED, reason=doubt), None
        proofs = proofs or [self.at_taps(boxes, box) for box in range(len(boxes))]
        steps = sum(proof.steps for proof in proofs)
        if found := next((proof for proof in proofs if proof.status != PROVED), None):
            return replace(found, steps=steps), None
        reachable = states[interval]
        blamed = self._unknown_rule
        if reachable.doubt:
            return Proof(SAMPLED, steps, blamed or reachable.doubt), None
        further = ~_among(reachable.taps, boxes.conditions.taps)
        is_seen = _among(reachable.taps, states.seen[interval])
        for at in (*np.flatnonzero(further & is_seen), *np.flatnonzero(further & ~is_seen)):
            proof = self.at_taps(boxes[:1].tapped(reachable.taps[[at]]), 0)
            steps += proof.steps
            if proof.status != PROVED:
                missed = reachable.taps[at] if is_seen[at] and proof.status == REFUTED else None
                return Proof(SAMPLED, steps, proof.reason or blamed or UNSEEN_STATE), missed
        return Proof(PROVED, steps), None

    @cached_property
    def _bounds(self) -> Bounds:
        return Bounds(self.limits.direction, self.limits.edge, self.limits.allowance)

    @cached_property
    def _unknown_rule(self) -> str:
        unknown = [rule.name for rule in self.limits.engine.control_rules.rules if not rule.known]
        return UNKNOWN_RULE.format(unknown[0]) if unknown else ""

    def _unlisted(self, boxes: Boxes, states: ControlStates, interval: int) -> str:
        """Say why a large circuit's states cannot be listed. Each costs much, so none is then worth proving."""
        if not self.limits.engine.control_rules.rules:
            return ""
        model, low, high = self._box(boxes, 0)
        # Nor are the states worth listing where the box is plainly unsafe.
        if is_small(model) or breaks_a_limit(model, self._bounds, (low + high) / 2):
            return ""
        doubt = states[interval].doubt
        return doubt and (self._unknown_rule or doubt)

    def _box(self, boxes: Boxes, box: int) -> Box:
        return self.reduction.at(boxes.conditions[box : box + 1]), boxes.low[box], boxes.high[box]

    def _swept_together(self, boxes: Boxes) -> list[Proof | None]:
        """Return what a sweep shows of each box. That is None where a sweep of its own may still prove it."""
        swept = np.full(len(boxes), None)
        if not tree_of(first := self.reduction.at(boxes.conditions[:1])):
            return swept.tolist()
        is_final = not follows_voltage(first)
        groups = [rows for rows in equal_rows(boxes.conditions.taps) if len(rows) >= WORTH_A_SWEEP]
        meter = Meter(sum(map(len, groups)), "quick proofs tried")
        for group in groups:
            if not (tree := tree_of(model := self._box(boxes, group[0])[0])):
                continue
            for part in blocks(len(group), CELLS_PER_NODE * len(tree), MOST_IN_A_SWEEP):
                sweep = Sweep(tree, [widest_relaxation(*self._box(boxes, box)) for box in group[part]])
                shown = (self._shown_by(kept, model) for kept in self._kept(sweep, model).T)
                swept[group[part]] = [each if each is BY_SWEEP or is_final else None for each in shown]
                meter.add(part.stop - part.start)
        return swept.tolist()

    def _swept(self, model: PortModel, low: np.ndarray, high: np.ndarray) -> Proof:
        kept = np.zeros(len(model.quantities), bool)
        for sweep in sweeps_of(tree, model, low, high) if (tree := tree_of(model)) else ():
            kept |= self._kept(sweep, model)[:, 0]
            if kept.all():
                break
        return self._shown_by(kept, model)

    def _shown_by(self, kept: np.ndarray, model: PortModel) -> Proof:
        """`kept` marks the quantities that sweeps have proved. With inverters, a voltage has more than one peak."""
        if kept.all():
            return BY_SWEEP
        left = np.unique(model.quantities.limit[~kept])
        has_inverters = self.limits.coordinates.plants or follows_voltage(model)
        if has_inverters or len(left) > MOST_OPEN_PEAKS or not np.isin(left, self.limits.rows_of["overvoltage"]).all():
            left = left[:0]
        return Proof(SAMPLED, 1, SWEEP_TOO_LOOSE, open_peaks=tuple(left.tolist()))

    def _kept(self, sweep: Sweep, model: PortModel) -> np.ndarray:
        """Say by quantities and boxes whether the sweep proves the limit."""
        direction, edge, allowance = (each[model.quantities.limit] for each in self._bounds)
        bound = edge - direction * allowance
        return (sweep.furthest(model.quantities, direction, bound) - bound[:, None]) * direction[:, None] <= 0


def _among(states: np.ndarray, others: np.ndarray) -> np.ndarray:
    return (np.abs(states[:, None] - others) < 1e-5).all(axis=2).any(axis=1)
