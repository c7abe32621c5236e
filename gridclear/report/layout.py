"""Where to draw each bus: at its geodata, or on a tree laid out like a line diagram."""

import itertools
import json
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import partial

import networkx as nx
import numpy as np
import pandas as pd

Positions = dict[Hashable, tuple[float, float]]
ARC_POINTS = 21
LEAST_PLACED = 0.75


def geographic_positions(graph: nx.Graph, buses: pd.DataFrame) -> Positions | None:
    """None unless the geodata places most buses, and not all on one spot. The others go beside their neighbours."""
    points = {bus: _point(geo) for bus, geo in buses.get("geo", pd.Series()).items()}
    positions: Positions = {bus: point for bus, point in points.items() if point}
    if len(set(positions.values())) < 2 or len(positions) < LEAST_PLACED * sum(
        graph.degree[bus] > 0 for bus in buses.index
    ):
        return None
    for layer in itertools.islice(nx.bfs_layers(graph, list(positions)), 1, None):
        means = {node: np.mean([positions[bus] for bus in graph[node] if bus in positions], axis=0) for node in layer}
        positions |= {node: (x, y) for node, (x, y) in means.items()}
    if any(node not in positions and graph.degree[node] for node in graph):
        return None
    corners = np.array(list(positions.values()))
    (left, bottom), size = corners.min(axis=0), np.ptp(corners, axis=0).max()
    in_degrees = size < 2 and abs(left) <= 180 and abs(bottom) < 85
    squeeze = math.cos(math.radians(bottom)) if in_degrees else 1.0
    return {node: (squeeze * (x - left) / size, (y - bottom) / size) for node, (x, y) in positions.items()}


def tree_positions(graph: nx.Graph, sources: Iterable[Hashable]) -> Positions:
    """A column for each step from the source. The longest path runs straight on, and laterals hang below it."""
    positions: Positions = {}
    lowest_row: dict[int, int] = defaultdict(int)
    for root in sources:
        if root in graph and root not in positions:
            # A free row parts each tree from the one above, and holds its label.
            top = max(lowest_row.values(), default=-1) + 1
            lowest_row = defaultdict(partial(int, top))
            _place_tree(nx.bfs_tree(graph, root), root, positions, lowest_row)
    for root in graph:
        if root not in positions:
            _place_tree(nx.bfs_tree(graph, root), root, positions, lowest_row)
    return positions


def arc(start: tuple[float, float], end: tuple[float, float], bend: float) -> np.ndarray:
    """The x and the y of a curve, which no branch can hide. Its middle is `bend` times its length off the straight."""
    along, (first, last) = np.linspace(0, 1, ARC_POINTS), (complex(*point) for point in (start, end))
    points = first + (last - first) * (along + 4j * bend * along * (1 - along))
    return np.array([points.real, points.imag])


def _place_tree(tree: nx.DiGraph, root: Hashable, positions: Positions, lowest_row: dict[int, int]) -> None:
    reach: dict[Hashable, int] = {}
    for node in reversed(list(nx.topological_sort(tree))):
        reach[node] = 1 + max((reach[child] for child in tree[node]), default=0)
    # The lateral furthest out is placed first, so that no later one has to cross it.
    waiting = [(root, 0)]
    while waiting:
        node, first = waiting.pop()
        columns = range(first, first + reach[node])
        spanned = range(first - 1, columns.stop)
        row = 1 + max(lowest_row[column] for column in spanned)
        lowest_row.update(dict.fromkeys(spanned, row))
        for column in columns:
            positions[node] = (column, -row)
            if children := sorted(tree[node], key=reach.__getitem__):
                node = children.pop()
                waiting += [(child, column + 1) for child in children]


def _point(geo: object) -> tuple[float, float] | None:
    try:
        x, y = map(float, json.loads(str(geo))["coordinates"][:2])
    except (ValueError, LookupError, TypeError):
        return None
    return (x, y) if math.isfinite(x + y) else None
