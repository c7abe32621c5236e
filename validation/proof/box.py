"""The proof of one box: enclose it, move to the faces where each open limit is worst, and halve where none is sure."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from validation.ports.model import PortModel
from validation.proof.enclosure import Enclosure, enclose
from validation.proof.expansion import Expansion
from validation.proof.goals import Goals, still_open, worst_ends

PROVED, SAMPLED, REFUTED = "proved", "sampled", "refuted"
# The budget is counted in enclosures, so that a result does not depend on the machine. One costs the cube of the ports.
MOST_STEPS, MOST_WORK, MOST_PORTS = 200, 5e8, 300
# Limits share a face for as long as it keeps this much of what the worst of them would gain from its own.
SHARED_GAIN = 0.7
TOO_LARGE = f"the circuit is too large for the proof, which takes {MOST_PORTS} ports at most"
OUT_OF_BUDGET = "the proof's budget of work ran out"
TOO_CLOSE = "a point is too close to a limit to tell it from rounding"
NO_FLOW = "the proof finds no power flow at a point"


@dataclass(frozen=True, eq=False)
class Proof:
    """A box that is `SAMPLED` has a `reason`, and one that is `REFUTED` a point, by sites."""

    status: str
    steps: int = 0
    reason: str = ""
    point_mw: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Bounds:
    """By limits: 1 for a ceiling and -1 for a floor, where a violation begins, and how far short a proof must stay."""

    direction: np.ndarray
    edge: np.ndarray
    allowance: np.ndarray

    @classmethod
    def of(cls, limits: pd.DataFrame, allowance: np.ndarray) -> "Bounds":
        limit, direction, tolerance = limits[["limit", "direction", "tolerance"]][: len(allowance)].to_numpy(float).T
        return cls(direction, limit + direction * tolerance, allowance)


@dataclass(frozen=True, eq=False)
class _Part:
    low_mw: np.ndarray
    high_mw: np.ndarray
    goals: Goals
    within: Enclosure | None


def is_too_large(model: PortModel) -> bool:
    return model.network.ports > MOST_PORTS or not model.network.is_dense


def prove_box(model: PortModel, bounds: Bounds, low_mw: np.ndarray, high_mw: np.ndarray, q_mvar: np.ndarray) -> Proof:
    """For a model that `is_too_large` has passed."""
    network, gauges = model.network, model.gauges
    direction, edge, count = bounds.direction[gauges.row], bounds.edge[gauges.row], len(gauges)
    bound = edge - direction * bounds.allowance[gauges.row]
    every = Goals(np.arange(count), direction, bound, np.ones(count, complex), np.full(count, np.pi))
    parts, budget = [_Part(low_mw, high_mw, every, None)], int(min(MOST_STEPS, MOST_WORK / max(network.ports, 1) ** 3))
    for step in range(1, budget + 1):
        part = parts.pop()
        centre_mw, half_mw = (part.low_mw + part.high_mw) / 2, (part.high_mw - part.low_mw) / 2
        site_mva, within, goals = centre_mw + 1j * q_mvar, part.within, part.goals
        (voltage,), (power,) = model.solve(site_mva[None], within.voltage if within else None)
        if not np.isfinite(voltage).all() or (within and not within.holds(site_mva, voltage, power)):
            return Proof(SAMPLED, step, NO_FLOW)
        readings = model.read(voltage, power, gauges[goals.gauge])
        if ((readings - edge[goals.gauge]) * goals.direction > 0).any():
            return Proof(REFUTED, step, point_mw=centre_mw)
        if ((readings - goals.bound) * goals.direction > 0).any():
            return Proof(SAMPLED, step, TOO_CLOSE)
        if not half_mw.any():
            pass
        elif (enclosure := enclose(model, site_mva, half_mw, voltage, power)) is None:
            parts += _halves(part, goals, within, int((half_mw * model.weakness(voltage)).argmax()))
        else:
            opened = _open_goals(enclosure, goals, is_first=within is None)
            parts += reversed(list(_smaller(part, enclosure, *opened)))
        if not parts:
            return Proof(PROVED, step)
    return Proof(SAMPLED, budget, OUT_OF_BUDGET)


def _open_goals(enclosure: Enclosure, goals: Goals, is_first: bool) -> tuple[Goals, Expansion, np.ndarray]:
    """Each bound is dearer than the one before, and is taken of what that leaves open."""
    gauges = enclosure.model.gauges
    if is_first:
        least, most = enclosure.roughly(gauges[goals.gauge])
        goals = goals[~np.where(goals.direction > 0, most <= goals.bound, least >= goals.bound)]
    goals, found, excess = still_open(goals, enclosure.of(gauges[goals.gauge]))
    if not len(powers := np.flatnonzero(gauges.exponent[goals.gauge] == 1)):
        return goals, found, excess
    distinct, first, which = np.unique(goals.gauge[powers], return_index=True, return_inverse=True)
    found[powers] = enclosure.of_powers(gauges[distinct], found[powers[first]])[which]
    return still_open(goals, found)


def _smaller(part: _Part, enclosure: Enclosure, goals: Goals, found: Expansion, excess: np.ndarray) -> Iterator[_Part]:
    """Parts that hold the worst point of every goal, the most doubtful first."""
    moving, ends = np.flatnonzero(part.high_mw > part.low_mw), worst_ends(goals, found)
    pending = np.argsort(-excess, kind="stable")
    stuck = ~ends[pending].any(axis=1)
    pending, unsure = pending[~stuck], pending[stuck]
    while len(pending):
        leader = pending[0]
        gain = (np.abs(found.slope[leader]) + found.wobble[leader]) * np.abs(ends[leader])
        agree = ends[pending] == ends[leader]
        order = np.argsort(~agree @ gain, kind="stable")
        common = np.logical_and.accumulate(agree[order])
        count = int(np.count_nonzero(common @ gain >= SHARED_GAIN * gain.sum())) or 1
        face = np.zeros(len(part.low_mw))
        face[moving] = ends[leader] * common[count - 1]
        low_mw, high_mw = np.where(face > 0, part.high_mw, part.low_mw), np.where(face < 0, part.low_mw, part.high_mw)
        yield _Part(low_mw, high_mw, goals[pending[order[:count]]], enclosure)
        pending = pending[np.sort(order[count:])]
    if len(unsure):
        yield from _halves(part, goals[unsure], enclosure, moving[found.wobble[unsure[0]].argmax()])


def _halves(part: _Part, goals: Goals, within: Enclosure | None, site: int) -> list[_Part]:
    middle_mw = np.where(np.arange(len(part.low_mw)) == site, (part.low_mw + part.high_mw) / 2, np.nan)
    return [
        _Part(part.low_mw, np.fmin(part.high_mw, middle_mw), goals, within),
        _Part(np.fmax(part.low_mw, middle_mw), part.high_mw, goals, within),
    ]
