import numpy as np
import pytest
from scipy.linalg import eigh

from cases.feeders import load_feeder
from netsim.models import Network
from netsim.physics.three_phase.loss_axes import MOST_UNDERRATED, loss_axes
from netsim.schedule import site_index
from netsim.timeline import Timeline
from tests.opendss.models import needs_engine, write
from tests.unbalanced import TIMES


def rebuilt(matrix):
    curvature, axes = loss_axes(matrix)
    return (axes.toarray() * curvature) @ axes.T, axes.nnz


def test_sparse_axes_curve_about_as_the_losses_do_in_every_direction():
    """Homes have a service each, share a transformer in threes, and hang on a long trunk."""
    rng = np.random.default_rng(0)
    transformer = np.arange(300) // 3
    matrix = np.diag(rng.uniform(0.1, 0.4, 300)) + 0.5 * (transformer[:, None] == transformer)
    matrix += 5e-4 * np.minimum(transformer[:, None], transformer)
    given, entries = rebuilt(matrix)
    ratios = eigh(matrix, given, eigvals_only=True)
    assert ratios.min() > 0.9 and ratios.max() <= MOST_UNDERRATED and entries < matrix.size / 20


def test_sites_at_one_place_or_with_no_losses_keep_their_curvature():
    place = np.arange(100) // 2
    matrix = (place[:, None] == place) * np.minimum(place, 1.0)
    assert rebuilt(matrix)[0] == pytest.approx(matrix, abs=1e-12)


@needs_engine
def test_a_switch_leaves_the_losses_smooth(tmp_path):
    script = """new circuit.town basekv=12.47 bus1=head
        new line.switch bus1=head bus2=a r1=1e-7 x1=0 r0=1e-7 x0=0 c1=0 c0=0 length=1
        new line.trunk bus1=a bus2=b r1=1 x1=1 r0=1 x0=1 length=1
        new load.works bus1=b kv=12.47 kw=500
        set voltagebases=[12.47]
        calcvoltagebases"""
    network = Network(load_feeder(write(tmp_path, script)), Timeline(TIMES[:1]), site_index(["roof"], ["b"], ["a"]))
    loss_mw = network.flow(np.zeros(20, int), 1e-7 * np.arange(20)[:, None]).loss_mw()
    assert abs(np.diff(loss_mw, 2)).max() < 1e-9
