"""Seeded random circuits whose loads take steps, and all that is claimed of them held against sampled power flows."""

from dataclasses import replace

import numpy as np

from tests.validation.proof.random_boxes import SLACK, random_trial
from validation.circuit.laws import Laws, exponential
from validation.proof import box, steps
from validation.proof.polygons import NO_POLYGONS
from validation.proof.relaxation import Relaxation


def stepping(seed):
    """A random circuit and box whose loads have steps among the voltages that they meet."""
    trial, rng = random_trial(seed, general=True), np.random.default_rng(seed)
    own = trial.model.own
    laws = [
        exponential(rng.uniform(0.3, 3), 0.5, rng.uniform(0.9, 0.99), rng.uniform(1.01, 1.1)) for _ in own.laws.port
    ]
    model = replace(trial.model, own=replace(own, laws=Laws.of(laws, own.laws.port, len(laws), own.laws.rated)))
    return Relaxation(model, trial.centre - trial.half, trial.centre + trial.half, NO_POLYGONS)


def flows_in(found, rng):
    """At random corners, and at random points."""
    shares = np.vstack([rng.random((40, len(found.low))) < 0.5, rng.random((40, len(found.low)))])
    return found.model.solve(found.low + shares * (found.high - found.low))


def outside_the_relaxation(seed, proof):
    """Whether a real power flow is none of the circuit that stands in for it, or None if no circuit does."""
    found = stepping(seed)
    if not (relaxed := proof.steps.without_steps(found)):
        return None
    flows, made, count = flows_in(found, np.random.default_rng(seed)), steps._steps_of(found), len(found.low)
    flows = flows[np.flatnonzero(np.isfinite(flows.voltage).all(axis=1))]
    # A step is taken in full, or in the share that the load's deviation has at that point.
    share = np.where(made.taken[0] == 1, 1, flows.values[:, [-2]])
    values = np.c_[flows.values, share * (made.outward * (np.abs(flows.voltage)[:, made.port] - made.knee) > 0)]
    power = relaxed.model.solve(values).nominal.at(flows.voltage)
    is_inside = ((relaxed.low - SLACK <= values) & (values <= relaxed.high + SLACK))[:, count:]
    return not (is_inside.all() and np.allclose(power, flows.power, rtol=0, atol=SLACK))


def past_the_proof(seed, count=4):
    """Whether a box is proved with a limit just short of a sample, and whether it is with all limits well beyond."""
    found, rng = stepping(seed), np.random.default_rng(seed)
    model, quantities = found.model, found.model.quantities
    readings = quantities.read(flows_in(found, rng).phasors)
    readings = readings[np.isfinite(readings).all(axis=1)]
    direction = np.where(np.arange(len(quantities)) < model.network.ports // 2, -1.0, 1.0)
    worst = direction * (direction * readings).max(axis=0, initial=-1e9)

    def is_proved(rows, margin):
        bounds = box.Bounds(direction, worst * (1 + direction * margin) + 1e-9, np.zeros(len(worst)))
        some = replace(found, model=replace(model, quantities=quantities[rows]))
        return len(readings) and steps.prove_with_steps(some, bounds).status == "proved"

    live = rng.permutation(np.flatnonzero(worst > 1e-3))
    return any(is_proved([row], -1e-5) for row in live[:count]), bool(is_proved(live, 0.3))
