"""Where buses are drawn."""

import json

import networkx as nx
import pandas as pd

from gridclear.report.layout import geographic_positions


def placed(*xs):
    geo = [None if x is None else json.dumps({"coordinates": [x, 500]}) for x in xs]
    return geographic_positions(nx.path_graph(len(xs)), pd.DataFrame({"geo": geo}))


def test_a_bus_without_coordinates_is_drawn_between_its_neighbours():
    assert [x for _, (x, _) in sorted(placed(0, 20, None, 100).items())] == [0, 0.2, 0.6, 1]


def test_too_few_coordinates_are_not_used():
    assert placed(0, None, None, 100) is None
