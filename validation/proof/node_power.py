"""All that can be injected at each node of a tree in each of some boxes, as the planes of an outline.

A node's power is a + b |V| + c |V|², where each of a, b and c is linear in the box's coordinates. A coordinate that
acts at several nodes, or on several of the three, is let take its worst value at each.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from validation.proof.outline import DIRECTIONS, along
from validation.proof.relaxation import Relaxation
from validation.proof.tree import Tree

EVERY_DIRECTION = slice(None)


class NodePower:
    """The boxes share the tree, and so their ports and laws. `source_v` is the range of each source's v, by rows."""

    def __init__(self, tree: Tree, boxes: Sequence[Relaxation]) -> None:
        laws = boxes[0].model.own.laws
        size, count = len(tree), len(boxes)
        ports, terms = np.arange(laws.port_count), laws.port_count + np.arange(len(laws))
        node = tree.port_node[laws.port]
        weights = laws.pieces[:, 0].T * (np.abs(tree.ratio[node]) / laws.rated) ** np.arange(3)[:, None]
        places = np.r_[tree.port_node, (size * np.arange(3)[:, None] + node).ravel()], np.r_[ports, np.tile(terms, 3)]
        # This sums the ports' constant power and the terms' nominal power into a, b and c at each node.
        gather = sparse.csr_array(
            (np.r_[np.ones(len(ports)), weights.ravel()], places), (3 * size, len(ports) + len(laws))
        )
        gather.eliminate_zeros()

        heights = np.empty((3 * size, count, len(DIRECTIONS)))
        self.source_v = np.empty((2, tree.levels[0].stop, count))
        directions = None
        for at, box in enumerate(boxes):
            model = box.model
            if model.directions is not directions:
                directions = model.directions
                by_coordinate = (
                    gather @ sparse.vstack([directions.constant, directions.varying], format="csr")
                ).tocsc()
            centre = gather @ np.r_[model.own.constant[0], model.own.varying[0]]
            centre[2 * size :] -= tree.shunt.conj()
            heights[:, at] = _heights(centre, by_coordinate, box)
            self.source_v[..., at] = _source_range(tree, box) ** 2
        self._constant, self._by_size, self._by_square = heights.reshape(3, size * count, -1)
        self._follows_size = bool(weights[1].any())
        self.source_v = self.source_v.reshape(2, -1)

    def heights(self, v: np.ndarray, directions: np.ndarray | slice = EVERY_DIRECTION) -> np.ndarray:
        """Return those of an `Outline`, for this range of v."""
        found = self._constant[:, directions] + self._by_square[:, directions] * v[..., None]
        if self._follows_size:
            # The root of v lies above its chord, and below its tangent.
            middle = v.mean(axis=0)
            tangent = (v + middle) / (2 * np.sqrt(middle))
            by_size = self._by_size[:, directions]
            found += by_size * np.where(by_size > 0, tangent[..., None], np.sqrt(v)[..., None])
        return found


def _heights(own: np.ndarray, by_coordinate: sparse.csc_array, box: Relaxation) -> np.ndarray:
    """Return how far each row of `own + by_coordinate @ x` gets in each direction."""
    pairs, vertices = box.polygons.pairs, box.polygons.vertices
    middle, half = (box.low + box.high) / 2, (box.high - box.low) / 2
    middle[pairs] = half[pairs] = 0
    found = along(DIRECTIONS, (own + by_coordinate @ middle)[:, None])
    reach = by_coordinate.data * half.repeat(np.diff(by_coordinate.indptr))
    moving = np.flatnonzero(reach)
    np.add.at(found, by_coordinate.indices[moving], np.abs(along(DIRECTIONS, reach[moving, None])))
    if len(pairs):
        first, second = (by_coordinate[:, each] for each in pairs.T)
        row, polygon = (abs(first) + abs(second)).nonzero()
        if len(row):
            corners = (vertices[polygon] * np.c_[first[row, polygon], second[row, polygon]][:, None]).sum(axis=2)
            np.add.at(found, row, along(DIRECTIONS, corners[..., None]).max(axis=1))
    return found


def _source_range(tree: Tree, box: Relaxation) -> np.ndarray:
    """Return the least and the most size of each source's voltage."""
    model, sources = box.model, tree.original[tree.levels[0]]
    by_coordinate = model.source_state[sources] @ model.directions.source
    size = np.abs(model.open_state[sources] + by_coordinate @ (box.low + box.high) / 2)
    reach = np.abs(by_coordinate) @ (box.high - box.low) / 2
    return np.array([np.maximum(size - reach, 0), size + reach])
