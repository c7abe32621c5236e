"""Loads whose law is a power of the voltage, with a step at each end of its range."""

from dataclasses import replace

import numpy as np
import pytest

from cases.feeders import load_feeder
from netsim.feeder import Tolerance
from tests.opendss.models import STREET, needs_engine, plain, volts_at, write
from tests.unbalanced import envelopes_kw
from tests.validation.proof.random_boxes import random_trial
from validation.circuit.laws import Laws, exponential
from validation.engines.choice import choose_engine
from validation.proof import box, enclosure, steps
from validation.proof.polygons import NO_POLYGONS
from validation.proof.relaxation import Relaxation
from validation.search.envelopes import BoxSeries


def stepping(seed):
    """A random circuit and box whose loads have steps among the voltages that they meet."""
    trial, rng = random_trial(seed, general=True), np.random.default_rng(seed)
    own = trial.model.own
    laws = [
        exponential(rng.uniform(0.3, 3), 0.5, rng.uniform(0.9, 0.99), rng.uniform(1.01, 1.1)) for _ in own.laws.port
    ]
    model = replace(trial.model, own=replace(own, laws=Laws.of(laws, own.laws.port, len(laws), own.laws.rated)))
    return Relaxation(model, trial.centre - trial.half, trial.centre + trial.half, NO_POLYGONS)


def past_the_proof(seed, count=4):
    """Whether a box is proved with a limit just short of a sample, and whether it is with all limits well beyond."""
    found, rng = stepping(seed), np.random.default_rng(seed)
    model, quantities = found.model, found.model.quantities
    shares = np.vstack([rng.random((40, len(found.low))) < 0.5, rng.random((40, len(found.low)))])
    readings = quantities.read(model.solve(found.low + shares * (found.high - found.low)).phasors)
    readings = readings[np.isfinite(readings).all(axis=1)]
    direction = np.where(np.arange(len(quantities)) < model.network.ports // 2, -1.0, 1.0)
    worst = direction * (direction * readings).max(axis=0, initial=-1e9)

    def is_proved(rows, margin):
        bounds = box.Bounds(direction, worst * (1 + direction * margin) + 1e-9, np.zeros(len(worst)))
        some = replace(found, model=replace(model, quantities=quantities[rows]))
        return len(readings) and steps.prove_with_steps(some, bounds).status == "proved"

    live = rng.permutation(np.flatnonzero(worst > 1e-3))
    return any(is_proved([row], -1e-5) for row in live[:count]), bool(is_proved(live, 0.3))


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
