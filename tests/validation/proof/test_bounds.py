"""Every bound against sampled truth, and that none of its terms can be spared. benchmarks/proof.py runs thousands."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from tests.validation.proof import random_boxes
from tests.validation.proof.mutants import MUTANTS, SOUND, mutated
from tests.validation.proof.random_boxes import (
    broken_claims,
    proof_at,
    wrong_goals,
    wrong_reciprocal,
    wrong_size_range,
    wrong_steepest,
    wrong_with_rough_weights,
    wrongly_proved,
)
from validation.proof import box, enclosure, sparse_enclosure

# Among these, each term is needed at least once.
TELLING_SEEDS = (0, 1, 3, 7, 8, 42, 118, 178, 206, 210, 249)
TELLING_GENERAL_SEEDS = (0, 8, 25, 46, 51)
TELLING_SPARSE_SEEDS = (
    (0, False),
    (1, False),
    (1, True),
    (7, False),
    (8, True),
    (9, False),
    (11, True),
    (13, True),
    (46, True),
)
sampled = cache(random_boxes.sampled)


def fails(proof):
    return (
        wrong_reciprocal(proof)
        or wrong_size_range(proof)
        or any(wrong_goals(proof, seed) or broken_claims(sampled(seed), proof) for seed in TELLING_SEEDS)
        or any(broken_claims(sampled(seed, general=True), proof) for seed in TELLING_GENERAL_SEEDS)
    )


def fails_sparsely(proof):
    cases = (sampled(*seed) for seed in TELLING_SPARSE_SEEDS)
    return any(
        broken_claims(found, proof, sparsely=True)
        or wrong_steepest(found, proof)
        or wrong_with_rough_weights(found, proof)
        for found in cases
    )


def test_no_sample_lies_outside_its_bound():
    assert not fails(SOUND) and not fails_sparsely(SOUND)


@pytest.mark.parametrize(("module", "term", "left"), MUTANTS)
@pytest.mark.slow
def test_every_term_is_needed(module, term, left):
    assert (fails_sparsely if module == "sparse_enclosure" else fails)(mutated(module, term, left))


@pytest.mark.parametrize(
    ("seeds", "general"),
    [
        (range(12), False),
        pytest.param(range(12, 120), False, marks=pytest.mark.slow),
        pytest.param(range(120), True, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("sparsely", [False, True])
def test_a_box_is_never_proved_past_a_sample_but_is_just_beyond_them(seeds, general, sparsely):
    proved = []
    for seed in seeds:
        claims = broken_claims(found := sampled(seed, general), SOUND, sparsely)
        if claims is not None:
            assert not claims and not wrongly_proved(found, SOUND, seed, sparsely=sparsely)
            proved.append(proof_at(found, SOUND, np.arange(found.values.shape[1]), 0.01, sparsely).status == "proved")
    assert sum(proved) > (0.8 if sparsely else 0.9) * len(seeds)


ENCLOSURES = pytest.mark.parametrize("enclose", [enclosure.enclose, sparse_enclosure.enclose_sparsely])


@ENCLOSURES
def test_a_box_past_collapse_has_no_enclosure_and_no_proof(enclose):
    trial = sampled(0).trial
    count, wide = len(trial.model.quantities), 1e4 * trial.half
    assert enclose(trial.model.solve(trial.centre[None])[0], wide) is None
    no_limits = box.Bounds(np.ones(count), np.full(count, 1e9), np.zeros(count))
    assert box.prove_box(trial.model, no_limits, -wide, wide).reason == box.NO_FLOW


@ENCLOSURES
def test_a_power_flow_of_another_branch_is_not_taken_for_the_enclosed_one(enclose):
    trial = sampled(0).trial
    centre = trial.model.solve(trial.centre[None])[0]
    found = enclose(centre, trial.half)
    assert found.holds(centre) and not found.holds(replace(centre, voltage=0.1 * centre.voltage))
