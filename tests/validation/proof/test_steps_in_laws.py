"""Loads whose law is a power of the voltage, with a step at each end of its range."""

from dataclasses import replace

import numpy as np
import pytest

from cases.feeders import load_feeder
from netsim.feeder import Tolerance
from tests.opendss.models import STREET, needs_engine, plain, volts_at, write
from tests.unbalanced import envelopes_kw
from tests.validation.proof.mutants import SOUND, STEP_MUTANTS, mutated
from tests.validation.proof.random_steps import outside_the_relaxation, past_the_proof, stepping
from validation.engines.choice import choose_engine
from validation.proof import box, enclosure, steps
from validation.search.envelopes import BoxSeries

# Among these, each term is needed at least once.
TELLING_SEEDS = (*range(12), 461)


def fails(proof):
    return any(outside_the_relaxation(seed, proof) for seed in TELLING_SEEDS)


def test_every_real_power_flow_is_one_of_the_relaxation():
    assert not fails(SOUND)


@pytest.mark.parametrize(("module", "term", "left"), STEP_MUTANTS)
@pytest.mark.slow
def test_every_term_is_needed(module, term, left):
    assert fails(mutated(module, term, left))


@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 40), marks=pytest.mark.slow)])
def test_no_box_is_proved_past_a_sample(seeds):
    wrong, proved = np.transpose([past_the_proof(seed) for seed in seeds])
    assert not wrong.any() and proved.mean() >= 0.5


@pytest.mark.parametrize("seed", range(4))
def test_the_steps_and_the_continuous_law_add_up_to_the_real_one_and_its_slope_stays_within_its_spread(seed):
    found, rng = stepping(seed), np.random.default_rng(seed)
    made, laws = steps._steps_of(found), found.model.own.laws
    with pytest.raises(ValueError, match="relaxed first"):
        enclosure.require_relaxed(found.model)
    enclosure.require_relaxed(made.model)
    for size in laws.rated * rng.uniform(0.4, 1.2, (20, len(laws))):
        exact = steps._steps_of(replace(found, low=found.high))
        ends = exact.ends(size[exact.port], size[exact.port])
        real, relaxed = (
            model.solve(values[None]).nominal.at(size[None])
            for model, values in ((found.model, found.high), (exact.model, np.r_[found.high, ends[0]]))
        )
        assert (ends[0] == ends[1]).all() and relaxed == pytest.approx(real, abs=1e-12)
        smooth, moves = made.model.own.laws, np.linspace(-0.1, 0.1, 201)[:, None]
        slopes = np.diff(smooth.factor(size * (1 + moves)), axis=0) / 0.001
        assert (np.abs(slopes - smooth.slope(size)) <= smooth.slope_spread(size, 0 * size + 0.1) + 1e-9).all()


@needs_engine
@pytest.mark.parametrize(
    "most_ports", [box.MOST_PORTS, pytest.param(0, marks=pytest.mark.slow)], ids=["dense", "sparse"]
)
def test_a_limit_is_proved_only_beyond_the_step_that_opendss_takes(tmp_path, monkeypatch, most_ports):
    monkeypatch.setattr(box, "MOST_PORTS", most_ports)
    load = "New Load.fan phases=1 bus1=End.2 kv=0.21 kw=6 pf=0.8 model=4 cvrwatts=0.8 cvrvars=3 vminpu=0.5 vmaxpu="
    site = "New Load.site phases=1 bus1=End.2 kv=0.23 kw=-20 kvar=0 vmaxpu=2\n"
    smooth, stepped = (
        abs(volts_at(plain(f"{STREET}{site}{load}{most}"), "End")[2]) / (400 / 3**0.5) for most in (2, 1.12)
    )
    assert stepped > smooth + 0.001
    found = []
    for most_pu in (stepped - 2e-5, stepped + 2e-5):
        feeder = load_feeder(write(tmp_path, f"{STREET}{load}1.12\n"), v_min_pu=0.8, v_max_pu=most_pu)
        engine = choose_engine(replace(feeder, tolerance=Tolerance(0, 0.1)))
        found += BoxSeries.of_envelopes(engine, envelopes_kw({("End", "b"): (2, 20)})).proofs().of_intervals
    assert [proof.status for proof in found] == ["refuted", "proved"]
