"""The bounds on a radial network's impedances: that they hold, that each term is needed, and what gets none."""

import numpy as np
import pytest
from scipy import sparse

from cases.feeders import load_feeder
from tests.opendss.models import STREET, needs_engine, write
from tests.unbalanced import envelopes_kw, street
from tests.validation.proof.mutants import RADIAL_MUTANTS, SOUND, mutated
from tests.validation.proof.random_boxes import broken_claims, sampled
from tests.validation.proof.random_radials import broken_size_claims, random_radial
from validation.engines.choice import engine_for
from validation.proof import box, radial_sizes, transfers
from validation.search.envelopes import BoxSeries


def fails(proof):
    return any(broken_size_claims(seed, proof) for seed in range(12))


def test_no_exact_size_lies_above_its_bound():
    assert not fails(SOUND)


@pytest.mark.parametrize(("module", "term", "left"), RADIAL_MUTANTS)
@pytest.mark.slow
def test_every_term_is_needed(module, term, left):
    assert fails(mutated(module, term, left))


@pytest.mark.parametrize(("name", "value"), [("ROUNDING_UP", 0.3), ("MOST_NODES_AT_A_BUS", 2)])
def test_bounds_that_are_loose_or_wrong_or_dear_are_not_given(monkeypatch, name, value):
    network = random_radial(1)[0]
    assert radial_sizes.radial_sizes(network, 4) and not radial_sizes.radial_sizes(network, 0.99)
    monkeypatch.setattr(radial_sizes, name, value)
    assert radial_sizes.radial_sizes(network, 4) is None


def test_a_loop_gets_the_exact_sizes(monkeypatch):
    monkeypatch.setattr(transfers, "MANY_CELLS", 0)
    network, impedance, _ = random_radial(1, loop=True)
    assert transfers.transfers_of(network).sizes.rises(np.ones(network.ports)) == pytest.approx(impedance.sum(1), 1e-4)


@pytest.mark.parametrize("general", [False, True])
def test_the_claims_hold_when_memory_takes_little_at_a_time(monkeypatch, general):
    for name in ("transfers.MOST_ROW_CELLS", "transfers.AT_ONCE", "sparse_enclosure.MOST_WEIGHTS"):
        monkeypatch.setattr(f"validation.proof.{name}", 1)
    assert broken_claims(sampled(1, general), SOUND, sparsely=True) == []
    network, impedance, _ = random_radial(1)
    each = sparse.eye_array(network.ports, format="csr")
    for columns in (2, 3):
        found = transfers.transfers_of(network).of_ports.times(np.array([4, 0, 2]), each[:, :columns])
        assert np.abs(np.hstack([*found])) == pytest.approx(impedance[[4, 0, 2], :columns])


@pytest.mark.parametrize("in_opendss", [False, pytest.param(True, marks=needs_engine)])
def test_a_street_is_proved_with_them_as_far_as_with_dense_enclosures(tmp_path, monkeypatch, in_opendss):
    feeder = load_feeder(write(tmp_path, STREET) if in_opendss else street(), v_min_pu=0.9, v_max_pu=1.05)
    engine, bus = engine_for(feeder, None, names_phases=True), "End" if in_opendss else 3

    def proofs():
        boxes = (envelopes_kw({(bus, "a"): (1, kw), (bus, "b"): (1, kw)}) for kw in np.geomspace(2, 32, 6))
        return [BoxSeries.of_envelopes(engine, each).proofs().of_intervals[0].status for each in boxes]

    dense = proofs()
    for name in ("box.MOST_PORTS", "transfers.MANY_CELLS", "transfers.MOST_CELLS"):
        monkeypatch.setattr(f"validation.proof.{name}", 0)
    assert proofs() == dense and set(dense) == {box.PROVED, box.REFUTED}
