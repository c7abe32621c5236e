"""The sweep of a balanced tree: its bounds against sampled truth, that each term is needed, and what it refuses."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridclear
from cases.feeders import load_feeder
from netsim.feeder import Feeder
from tests.feeders import random_feeder
from tests.unbalanced import envelopes_kw
from tests.validation.proof import random_trees
from tests.validation.proof.mutants import SOUND, TREE_MUTANTS, mutated
from tests.validation.proof.plain_feeders import gaps_to_pandapower
from tests.validation.proof.random_trees import broken_tree_claims, furthest, swept, wrong_flow_bound
from tests.validation.proof.test_intervals import MOST_KW
from tests.validation.support import chain
from validation.circuit.laws import Laws, within_range
from validation.engines.choice import choose_engine
from validation.proof import box, outline, prover, sweep
from validation.proof.tree import tree_of
from validation.search.envelopes import BoxSeries, sample_envelopes

# Among these, each term is needed at least once.
TELLING_SEEDS = (0, 2, 24)
sampled = cache(random_trees.sampled_tree)
TIMES = pd.date_range("2024-06-01", periods=8, freq="h", name="time")


def fails(proof):
    if wrong_flow_bound(proof) or any(broken_tree_claims(sampled(seed), proof) != [] for seed in TELLING_SEEDS):
        return True
    bounds, gaps = furthest(sampled(0), swept(sampled(0), proof)[1])
    return not np.quantile(gaps / bounds, 0.8) < 0.1


def test_no_sample_lies_outside_its_bound():
    assert not fails(SOUND)


def test_an_outline_with_a_plane_that_is_no_number_bounds_no_flow():
    heights, ones = np.ones((2, 1, len(outline.DIRECTIONS))), np.ones((1, 1))
    heights[..., 1] = np.nan
    broken = outline.Outline(heights, np.array([[0.9], [1.1]]))
    assert np.isnan(sweep._most_on_outline(broken, sweep.Floor(-0.9 * ones, 0 * ones), 0 * ones, ones, ones)).all()


@pytest.mark.parametrize(("module", "term", "left"), TREE_MUTANTS)
@pytest.mark.slow
def test_every_term_is_needed(module, term, left):
    assert fails(mutated(module, term, left))


@pytest.mark.slow
def test_no_sample_of_many_trees_lies_outside_its_bound():
    claims = [broken_tree_claims(random_trees.sampled_tree(seed), SOUND) for seed in range(300)]
    assert not any(claims) and claims.count(None) < 15


@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 16), marks=pytest.mark.slow)])
def test_plain_pandapower_stays_within_the_bounds_and_comes_close(seeds):
    """A power factor puts peaks where some sites are idle, which the corners that are sampled do not come close to."""
    for gaps, absorbs in map(gaps_to_pandapower, seeds):
        assert gaps.min() > -1e-7 and (absorbs or np.median(gaps) < 1e-4)


def series_on(net, export_kw, times=TIMES[:1], **band):
    """One site stands at the last bus. There may be an export limit for each time."""
    envelopes = envelopes_kw({(net.bus.index[-1], "abc"): (500, 1)}, times)
    envelopes = replace(envelopes, export_limit_mw=envelopes.export_limit_mw.mul(export_kw, axis=0))
    return BoxSeries.of_envelopes(choose_engine(load_feeder(net, **band), "fast"), envelopes)


def test_many_boxes_are_swept_together_each_up_to_its_limit_and_no_further():
    shares = np.array([0.5, 0.9999, 1.0001, 0.9, 30, 0.999999, 0.9995, 0])
    proofs = series_on(chain(2, 10, 5), shares * MOST_KW, TIMES).proofs().of_intervals
    assert [proof.status == "proved" for proof in proofs] == list(shares < 0.99999)
    assert {proof.steps for proof in proofs if proof.status == "proved"} == {1}


def test_a_tree_too_large_for_enclosures_is_proved_by_its_sweep_or_only_sampled(monkeypatch):
    monkeypatch.setattr(box, "MOST_PORTS", 0)
    monkeypatch.setattr(prover, "MOST_PORTS_AFTER_SWEEP", 0)
    found = [series_on(chain(2, 10, 5), share * MOST_KW).proofs().of_intervals[0] for share in (0.9999, 1.0001)]
    assert [(each.status, each.reason) for each in found] == [("proved", ""), ("sampled", prover.SWEEP_TOO_LOOSE)]


def with_a_loop(net):
    pp.create_line_from_parameters(net, *net.bus.index[[1, -1]], 2, 0.3, 0.3, 10, 0.3)


def with_a_second_source(net):
    pp.create_transformer(net, bus := pp.create_bus(net, 110, index=999), net.bus.index[2], "25 MVA 110/20 kV")
    pp.create_ext_grid(net, bus)
    net.bus = net.bus.iloc[np.r_[-1, : len(net.bus) - 1]]


def with_a_phase_shifter_in_parallel(net):
    at = pp.create_transformer(net, *net.trafo.loc[0, ["hv_bus", "lv_bus"]], "40 MVA 110/20 kV")
    net.trafo.loc[at, "shift_degree"] += 1


@pytest.mark.parametrize("change", [with_a_loop, with_a_second_source, with_a_phase_shifter_in_parallel])
def test_what_is_no_tree_falls_to_the_enclosures(change):
    change(net := random_feeder(0, 6))
    series = series_on(net, 500, TIMES, v_min_pu=0.9, v_max_pu=1.1)
    assert tree_of(series.screener.reduction.at(series.given.conditions[:1])) is None
    assert {proof.status for proof in series.proofs().of_intervals} == {"proved"}


def test_a_law_with_knees_and_a_limit_of_another_form_are_not_swept():
    model = sampled(0).trial.model
    laws = Laws.of([within_range(0, 0.5, 0.95, 1.05)], np.array([0]), model.network.ports, np.ones(1))
    assert tree_of(model) and not tree_of(replace(model, own=replace(model.own, laws=laws)))
    sweep, flows = swept(sampled(0), SOUND)[1], model.quantities[model.quantities.exponent == 1]
    ones = np.ones(len(flows))
    for quantities, direction in (
        (replace(flows, exponent=-ones), 1),
        (replace(flows, second=flows.first), 1),
        (flows, -1),
    ):
        assert np.isnan(sweep.furthest(quantities, direction * ones, ones)).all()


def test_a_large_tree_is_proved_in_the_states_that_its_tap_can_reach(monkeypatch):
    monkeypatch.setattr("validation.replay.FeederJudge.recheck", lambda *_: None)
    pp.control.DiscreteTapControl(net := random_feeder(1, 6), 0, 0.992, 1.012)
    net.trafo["vkr_percent"] = 9.0
    net.line["max_i_ka"] = 1.0
    found = []
    for most_ports in (box.MOST_PORTS, 0):
        monkeypatch.setattr(box, "MOST_PORTS", most_ports)
        series = series_on(net, 12_000, v_min_pu=0.8, v_max_pu=1.3)
        found.append((series.proofs().of_intervals[0].status, series.reachable[0].taps.ravel().tolist()))
    assert found[0] == found[1] and found[0][0] == "proved" and len(found[0][1]) > 2


def test_a_long_series_is_proved_as_far_as_its_budget_goes_unless_it_must_be_in_full(monkeypatch):
    monkeypatch.setattr("validation.replay.FeederJudge.recheck", lambda *_: None)
    monkeypatch.setattr(prover, "ALWAYS_TRIED", 2)
    monkeypatch.setattr(prover, "STEPS_PER_INTERVAL", 0.5)
    with_a_loop(net := random_feeder(0, 6))
    feeder, envelopes = (
        Feeder.from_net(net, v_min_pu=0.9, v_max_pu=1.1),
        envelopes_kw({(net.bus.index[-1], "abc"): (9, 9)}, TIMES),
    )
    verdict = sample_envelopes(feeder, envelopes, 0)
    assert verdict.proofs.reason.tolist() == [""] * 4 + [prover.LONG_SERIES] * 4
    assert (verdict.figures["proved_intervals"], verdict.figures["sampled_intervals"]) == (4, 4)
    assert sample_envelopes(feeder, envelopes, 0, proved_in_full=True).figures["proved_intervals"] == 8


@pytest.mark.slow
def test_the_headline_says_how_many_intervals_the_budget_proved(monkeypatch):
    for name, value in (("tree_of", lambda _: None), ("ALWAYS_TRIED", 2), ("STEPS_PER_INTERVAL", 0)):
        monkeypatch.setattr(prover, name, value)
    summary = gridclear.envelopes("rooftop15", rule="equal", engine="fast").summary
    assert summary["envelope_proof"] == "sampled" and "(2 of 24 intervals proved)" in summary["headline"]
    assert any("22 of 24" in note and prover.LONG_SERIES in note for note in summary["notes"])
