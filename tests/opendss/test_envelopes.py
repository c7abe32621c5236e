"""Envelopes on unbalanced feeders, held at every corner in the plain engine."""

import numpy as np
import pandas as pd
import pytest

from cases.case import Case, market_of
from netsim.allocation import Connections, LimitBounds, allocate
from netsim.models import Box, Network
from netsim.models.stress import find_worst
from netsim.solvers import Solver
from netsim.timeline import Timeline
from tests.opendss import test_real_feeders
from tests.opendss.models import needs_engine, write
from tests.opendss.published_boxes import case_of, envelopes_of, feeder_of
from tests.opendss.random_feeders import corners_kw, random_feeder
from tests.unbalanced import TIMES
from tests.villages import TARIFF

pytestmark = needs_engine


def seeds(quick, count):
    return [pytest.param(seed, marks=[] if seed in quick else pytest.mark.slow) for seed in range(count)]


def published(test):
    for mark in test_real_feeders.pytestmark:
        test = mark(test)
    return test


def issued(folder, feeder, rule="equal", size_kw=30):
    """The envelopes of two intervals."""
    sites = [
        {"name": f"s{number}", "bus": bus, "phase": phase, "renewable_kw": size_kw, "demand_kw": size_kw / 3}
        for number, (bus, phase) in enumerate(feeder.sites)
    ]
    keys = {"v_min_pu": 0.94, "v_max_pu": 1.06, "max_unbalance_percent": feeder.unbalance_percent}
    case = Case(
        mechanism="envelope-trading",
        feeder={"source": write(folder, feeder.script), **keys},
        series=pd.DataFrame({"one": 1.0}, TIMES[:2]),
        tariff=TARIFF,
        participants=sites,
    )
    market = market_of(case)
    table = allocate(market.network, market.connections, rule, Solver()).envelopes.to_table()
    return [rows for _, rows in table.groupby("time")]


@pytest.mark.parametrize("seed", seeds((1, 2), 18))
def test_every_corner_holds_and_one_per_cent_more_does_not(tmp_path, seed):
    feeder = random_feeder(seed, 10 if seed > 15 else 4 + seed // 4)
    envelopes, engine = issued(tmp_path, feeder)[0], feeder.engine()
    assert envelopes[["import_limit_mw", "export_limit_mw"]].min().min() > 5e-4
    assert min(feeder.room(engine, corner) for corner in corners_kw(envelopes)) > 0
    wider = envelopes.assign(export_limit_mw=1.01 * envelopes.export_limit_mw)
    assert any(feeder.room(engine, corner) < 0 for corner in corners_kw(wider))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3, 4])
@pytest.mark.parametrize("rule", ["proportional", "max-total", "max-min", "proportional-fair"])
def test_every_rule_fills_the_feeder(tmp_path, rule, seed):
    feeder = random_feeder(seed, 6)
    envelopes, engine = issued(tmp_path, feeder, rule)[0], feeder.engine()
    assert 0 < min(feeder.room(engine, corner) for corner in corners_kw(envelopes)) < 1e-4


@pytest.mark.parametrize("seed", seeds((), 4))
def test_envelopes_hold_before_and_after_regulators_react(tmp_path, seed):
    """Each corner of the second interval meets the taps that a corner of the first has left."""
    feeder, rng = random_feeder(seed, 4, regulated=True), np.random.default_rng(seed)
    first, second = (list(corners_kw(rows)) for rows in issued(tmp_path, feeder, size_kw=900))
    assert np.min(np.abs(first)) > 10
    taps = set()
    for earlier in first:
        engine = feeder.engine()
        for corner in (earlier, second[rng.integers(len(second))]):
            assert min(feeder.room(engine, corner, controls) for controls in ("off", "static")) > -1e-5
            taps.add(tuple(relay.TapNumber for relay in engine.ActiveCircuit.RegControls))
    assert len(taps) > 1 or seed % 4 in (1, 2)


def published_network(folder, name):
    """Only its voltages are limited."""
    network = Network(feeder_of(folder, name)[0], Timeline(TIMES[:1]), envelopes_of(name, 0, 0).export_limit_mw.columns)
    network.limits.bound[network.limits.is_rating] = 1e6
    return network


def shared_out(network, rule, import_kw, cap_kw):
    kw = np.ones(len(network.sites)) / 1000
    bounds = (LimitBounds(kw * cap_kw / 2, kw * floor, kw * cap) for floor, cap in (import_kw, (0, cap_kw)))
    return allocate(network, Connections(*bounds), rule, Solver()).box


@published
@pytest.mark.parametrize("name", ["european_lv", "european_lv_230", "ieee123", "csiro_n"])
def test_the_limits_of_an_independent_search_are_reached(tmp_path, name):
    case, network = case_of(name), published_network(tmp_path, name)
    for key in (key for key in case if key.startswith("import_") and key.endswith("_kw")):
        imports, cap = [float(key.split("_")[1])] * 2, case["export_cap_kw"]
        equal, most = (1000 * shared_out(network, rule, imports, cap).high_mw for rule in ("equal", "max-total"))
        assert equal == pytest.approx(case[key]["c_robust_equal"]["export_kw"], rel=2e-3)
        assert most.sum() > 0.99 * case[key]["c_robust_max_total"]["total_kw"]
    both = shared_out(network, "equal", (0, cap), cap)
    assert min(-both.low_mw.max(), both.high_mw.min()) == pytest.approx(
        case["same_import_and_export"]["kw"] / 1000, rel=2e-3
    )


@published
def test_a_balanced_model_of_the_european_feeder_grants_too_much(tmp_path):
    box = shared_out(published_network(tmp_path, "european_lv").in_balance(), "equal", (0, 0), 10)
    assert 1000 * box.high_mw == pytest.approx(
        case_of("european_lv")["import_0_kw"]["a_balanced"]["export_kw"], rel=2e-3
    )


@published
def test_the_search_is_not_caught_by_the_trap(tmp_path):
    trap, network = (
        case_of("csiro_n")["trap_for_a_search_from_the_centre_alone"],
        published_network(tmp_path, "csiro_n"),
    )
    box = Box.of_limits(*(np.full(network.shape, trap[key] / 1000) for key in ("import_kw", "export_kw")))
    assert find_worst(network, box)[0] == pytest.approx(0.94 - trap["opendss"]["adversarial"][0], abs=3e-6)
