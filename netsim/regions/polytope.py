"""A polytope that is cut down one half-space at a time.

Regions have many facets through one vertex, and many vertices in one facet, where Qhull stops with precision errors.
Here each vertex remembers the planes that it lies on, so edges and faces follow from sets and not from rounded numbers.
"""

from functools import cache
from itertools import product

import numpy as np

ON_PLANE = 1e-9


class Polytope:
    """`normals @ point <= offsets`, with coordinates near 1. `touches` is vertices by planes.

    `settled` is the caller's mark on a vertex. A new vertex starts without it.
    """

    def __init__(self, lowest: np.ndarray, highest: np.ndarray) -> None:
        self.dimension = len(lowest)
        upper = np.array(list(product((False, True), repeat=self.dimension)), bool)
        self.vertices = np.where(upper, highest, lowest)
        self.normals = np.vstack([np.eye(self.dimension), -np.eye(self.dimension)])
        self.offsets, self.touches = np.r_[highest, -lowest], np.hstack([upper, ~upper])
        self.settled = np.zeros(len(upper), bool)

    def cut(self, normal: np.ndarray, offset: float) -> bool:
        """Keep `normal @ point <= offset`. False if that removes no vertex."""
        length = np.linalg.norm(normal)
        normal, offset = normal / length, float(offset / length)
        height = self.vertices @ normal - offset
        kept = height <= ON_PLANE
        if kept.all():
            return False
        inner, outer = self._edges(np.flatnonzero(height < -ON_PLANE), np.flatnonzero(~kept))
        share = (height[inner] / (height[inner] - height[outer]))[:, None]
        crossings = (1 - share) * self.vertices[inner] + share * self.vertices[outer]
        on_new_plane = np.r_[height[kept] >= -ON_PLANE, np.ones(len(inner), bool)]
        touches = np.vstack([self.touches[kept], self.touches[inner] & self.touches[outer]])
        self.vertices, self.touches = np.vstack([self.vertices[kept], crossings]), np.c_[touches, on_new_plane]
        self.normals, self.offsets = np.vstack([self.normals, normal]), np.r_[self.offsets, offset]
        self.settled = np.r_[self.settled[kept], np.zeros(len(inner), bool)]
        return True

    def facets(self) -> np.ndarray:
        """The planes that are not redundant."""
        planes = {vertices: plane for plane, vertices in enumerate(self._vertex_sets())}
        return np.array(sorted(planes[vertices] for vertices in _largest(set(planes))), int)

    def simplices(self) -> np.ndarray:
        """Rows of vertex numbers that tile the polytope: each face is coned from its first vertex."""
        facets = _largest(set(self._vertex_sets()))

        @cache
        def tiles(face: int, dimension: int) -> np.ndarray:
            apex = face & -face
            if dimension == 0:
                return np.array([[apex.bit_length() - 1]], np.int32)
            sides = _largest({face & facet for facet in facets} - {face})
            bases = [tiles(side, dimension - 1) for side in sides if not side & apex]
            base = np.concatenate(bases) if bases else np.zeros((0, dimension), np.int32)
            return np.concatenate([base, np.full((len(base), 1), apex.bit_length() - 1, np.int32)], axis=1)

        return tiles((1 << len(self.vertices)) - 1, self.dimension)

    def _vertex_sets(self) -> list[int]:
        """For each plane, its vertices as the bits of a number."""
        return [int.from_bytes(np.packbits(on, bitorder="little").tobytes(), "little") for on in self.touches.T]

    def _edges(self, inner: np.ndarray, outer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two vertices form an edge when no third lies on all the planes that they share."""
        touches = self.touches.astype(np.float32)
        near = touches[outer] @ touches.T >= self.dimension - 1
        second, first = np.nonzero(near[:, inner])
        first, second = inner[first], outer[second]
        shared = touches[first] * touches[second]
        # Where either end lies on no more planes than it must, the count above has settled it.
        simple = touches.sum(axis=1) == self.dimension
        doubtful = np.flatnonzero(~(simple[first] | simple[second]))
        edge = np.ones(len(first), bool)
        holders = shared[doubtful] @ touches[near.any(axis=0)].T == shared[doubtful].sum(axis=1, keepdims=True)
        edge[doubtful] = holders.sum(axis=1) == 2
        return first[edge], second[edge]


def _largest(sets: set[int]) -> list[int]:
    """Those that are not empty and lie in no other."""
    kept: list[int] = []
    for members in sorted(sets - {0}, key=int.bit_count, reverse=True):
        if all(members & other != members for other in kept):
            kept.append(members)
    return kept
