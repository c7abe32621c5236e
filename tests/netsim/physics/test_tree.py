"""Sums along a tree, against walking from each node to its root."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from netsim.physics.radial.tree import Tree


def forest(steps_back):
    """Each node hangs so many steps above the one before it. Past the root, it starts a new tree."""
    parent, way = [], []
    for node, back in enumerate(steps_back):
        way = way[: max(len(way) - back, 0)]
        parent.append(way[-1] if way else node)
        way.append(node)
    return Tree(np.array(parent))


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.lists(st.sampled_from([0] * 12 + [1, 2, 5, 99]), min_size=1, max_size=90), st.sampled_from([(), (0,), (3,)]))
def test_sums_are_those_over_each_nodes_way_to_its_root(steps_back, points):
    tree = forest(steps_back)
    on_way = np.eye(len(tree))
    for node, parent in enumerate(tree.parent):
        on_way[node] = np.maximum(on_way[node], on_way[parent])
    real, imaginary = np.random.default_rng(0).normal(size=(2, *points, len(tree)))
    for values in (real, real + 1j * imaginary, np.asfortranarray(real), real > 0):
        assert tree.sum_downstream(values) == pytest.approx(values @ on_way)
        assert tree.sum_from_root(values) == pytest.approx(values @ on_way.T)


def test_a_long_chain_needs_no_table_of_all_its_ways():
    chain, ones = forest([0] * 20_000), np.ones(20_000)
    assert chain.sum_from_root(ones).tolist() == chain.sum_downstream(ones)[::-1].tolist() == list(range(1, 20_001))
    assert sum(matrix.nnz for matrix in chain._upwards) < 40 * len(chain)


def test_a_point_with_no_value_spoils_no_other():
    values = np.array([[1, np.nan, 1], [1, 2, 4]])
    assert forest([0, 0, 1]).sum_downstream(values)[1].tolist() == [7, 2, 4]
