"""The estimates that spare searches, against searches of every limit from every start."""

import numpy as np
import pandas as pd
import pytest

from cases.feeders import load_feeder
from netsim.allocation.levels import LEVEL_ACCURACY, largest_level
from netsim.models import Box, Network
from netsim.models.network import ACCURACY
from netsim.models.screen import Screen
from netsim.models.stress import find_stress, find_worst
from netsim.physics.three_phase import ThreePhasePhysics
from netsim.schedule import site_index
from netsim.timeline import Timeline
from tests.opendss.models import needs_engine, write
from tests.opendss.random_feeders import random_feeder
from tests.unbalanced import TIMES

pytestmark = needs_engine


def network_of(folder, seed, sites=12):
    drawn = random_feeder(seed, sites)
    feeder = load_feeder(write(folder, drawn.script), v_min_pu=0.9, v_max_pu=1.1)
    buses, phases = zip(*drawn.sites, strict=True)
    index = site_index(list(map(str, range(sites))), pd.Index(buses), pd.Index(phases))
    return Network(feeder, Timeline(TIMES[:2]), index, load_factor=np.array([1, 0.2]))


def boxes_of(network, seed):
    import_mw, export_mw = np.random.default_rng(seed).uniform(0.2, 1, (2, *network.shape))
    return lambda level: Box.of_limits(level[:, None] * import_mw, level[:, None] * export_mw)


def searched_in_full(network, box):
    """Intervals by limits: the largest excess from all starts."""
    every = np.indices((1, len(network.timeline), len(network.limits))).reshape(3, -1).T
    found = find_stress(network, box, Screen(network, box).from_all_starts(every))
    excess = np.full(network.allowance.shape, -np.inf)
    np.maximum.at(excess, (found.interval, found.limit), found.excess)
    return excess, found


@pytest.mark.parametrize("seed", [7, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (*range(7), 115))])
def test_no_search_passes_an_estimate_and_the_level_is_the_largest(tmp_path, seed):
    network = network_of(tmp_path, seed)
    box_at = boxes_of(network, seed)
    box = box_at(largest_level(network, box_at, 0.005, 1.0))
    excess, found = searched_in_full(network, box)
    overshoot = (excess - network.allowance).max(axis=1)
    assert (overshoot <= ACCURACY).all() and (overshoot > -LEVEL_ACCURACY).all()
    points = found[:: len(found) // 40]
    flow = network.flow_at(box, points.interval, points.share)
    width_mw = box.width[points.interval]
    moves_mw = (1 - points.share) * width_mw, points.share * width_mw
    for limits in map(np.flatnonzero, (network.limits.is_rating, network.limits.on_voltage)):
        most = network.physics.most_from(flow, np.arange(len(points)), limits, *moves_mw).max(axis=0)
        assert (most >= excess[points.interval][:, limits] - ACCURACY).all()


def test_estimates_that_a_solved_point_passes_rule_nothing_out(tmp_path, monkeypatch):
    network = network_of(tmp_path, 3)
    box_at = boxes_of(network, 3)
    box = box_at(1.01 * largest_level(network, box_at, 0.005, 1.0))
    overshoot, spared = find_worst(network, box)
    honest = ThreePhasePhysics.most_from
    monkeypatch.setattr(ThreePhasePhysics, "most_from", lambda *given: honest(*given) - 1)
    again, searched = find_worst(network, box)
    assert again == pytest.approx(overshoot, abs=ACCURACY) and (overshoot > ACCURACY).all()
    assert len(searched) > len(spared)
