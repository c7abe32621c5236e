"""From a system to its region, and to points spread over that region."""

import math
from dataclasses import dataclass

import numpy as np

from netsim.regions.frame import Frame
from netsim.regions.methods import METHODS
from netsim.regions.programmes import Support
from netsim.regions.region import Region, Shape
from netsim.regions.system import System

MOST_AXES = 6
RANDOM_DIRECTIONS = 100
BLENDED = 4
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Projection:
    """`corners_mw` are the vertices or, without a full projection, some points on the edge.

    Each row of `cells` names corners. Cells tile a projected region, and `weights` are their shares of it.
    """

    region: Region
    corners_mw: np.ndarray
    cells: np.ndarray
    weights: np.ndarray

    def blend(self, at_corners: np.ndarray, count: int, seed: int, evenness: float = 1.0) -> np.ndarray:
        """Random blends of a value per corner: uniform over the region, or nearer its edges with less `evenness`."""
        rng = np.random.default_rng(seed)
        cells = self.cells[rng.choice(len(self.cells), count, p=self.weights)]
        return np.einsum("pc,pcv->pv", rng.dirichlet(np.full(cells.shape[1], evenness), count), at_corners[cells])


def project(system: System, method: str = "rays") -> Projection:
    """Past `MOST_AXES`, the region has its ranges but no facets, vertices or volume."""
    support, count = Support(system), len(system.axes)
    lows, highs = (np.array([support.furthest(sign * axis) for axis in np.eye(count)]) for sign in (-1, 1))
    lowest_mw = np.broadcast_to(system.output_min_mw, count)
    ranges_mw = np.maximum(np.column_stack([lows.diagonal(), highs.diagonal()]), lowest_mw[:, None]) + 0.0
    if count > MOST_AXES:
        rng = np.random.default_rng(0)
        others = [support.furthest(direction) for direction in rng.normal(size=(RANDOM_DIRECTIONS, count))]
        corners_mw = np.unique(np.maximum(np.vstack([lows, highs, others]), lowest_mw), axis=0)
        cells = rng.integers(len(corners_mw), size=(10 * len(corners_mw), BLENDED))
        return Projection(Region(system, ranges_mw, None), corners_mw, cells, np.full(len(cells), 1 / len(cells)))

    size_mw = max(abs(ranges_mw).max(), system.unit_mw)
    frame = Frame.around(support, size_mw)
    dimension = len(frame.to_frame)
    polytope = METHODS[method](system, frame) if dimension else frame.box()
    vertices_mw = np.maximum(frame.outputs_mw(polytope.vertices), lowest_mw)
    vertices_mw[abs(vertices_mw) < ROUNDING * size_mw] = 0
    normals = np.vstack([polytope.normals[polytope.facets()] @ frame.to_frame, frame.flat, -frame.flat])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    normals[abs(normals) < ROUNDING] = 0
    normals = normals[np.lexsort(normals.round(6).T[::-1])]
    offsets_mw, labels = [], []
    for normal in normals:
        offsets_mw.append(normal @ support.furthest(normal))
        labels.append(tuple(support.causes()))
    cells = polytope.simplices()
    sizes = np.concatenate(
        [_sizes(polytope.vertices[part]) for part in np.array_split(cells, len(cells) // 50_000 + 1)]
    )
    volume = sizes.sum() * abs(np.linalg.det(frame.from_frame)) if dimension == count else 0.0
    in_order = vertices_mw[np.lexsort((vertices_mw / size_mw).round(7).T[::-1])]
    shape = Shape(normals, np.array(offsets_mw) + 0.0, tuple(labels), in_order, float(volume), dimension)
    return Projection(Region(system, ranges_mw, shape), vertices_mw, cells, sizes / sizes.sum())


def _sizes(simplices: np.ndarray) -> np.ndarray:
    return abs(np.linalg.det(simplices[:, 1:] - simplices[:, :1])) / math.factorial(simplices.shape[2])
