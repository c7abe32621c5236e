"""A region as users query it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from netsim.errors import InputError
from netsim.regions.programmes import Shortfall
from netsim.regions.system import System

# As a share of the region's size: a point this near the edge is on it.
ON_EDGE = 1e-7

Output: TypeAlias = Mapping[str, float] | pd.Series | ArrayLike


@dataclass(frozen=True, eq=False)
class Shape:
    """`normals @ output <= offsets_mw`, with unit normals. `labels` holds the limits that make each facet."""

    normals: np.ndarray
    offsets_mw: np.ndarray
    labels: tuple[tuple[str, ...], ...]
    vertices_mw: np.ndarray
    volume: float
    dimension: int


class Region:
    """A region in MW, with an axis for each plant, or with `p_mw` and `q_mvar` for an exchange.

    An output is a list in the order of `axes`, or a dictionary or Series by their names. All it hands out are copies.
    """

    def __init__(self, system: System, ranges_mw: np.ndarray, shape: Shape | None) -> None:
        self._system, self._ranges_mw, self._shape = system, ranges_mw, shape
        self._size_mw = max(float(abs(ranges_mw).max()), system.unit_mw)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the plants, in the order of an output."""
        return self._system.axis_names

    @property
    def projected(self) -> bool:
        """False where there are too many axes for facets, vertices and a volume."""
        return self._shape is not None

    @property
    def ranges(self) -> pd.DataFrame:
        """Each plant's least and greatest output, with the others at whatever suits it."""
        return pd.DataFrame(self._ranges_mw.copy(), pd.Index(self.axes, name="axis"), ["min_mw", "max_mw"])

    @property
    def A(self) -> np.ndarray:  # noqa: N802
        """A unit normal for each facet. The region is `A @ output <= b`."""
        return self._require_shape("facets").normals.copy()

    @property
    def b(self) -> np.ndarray:
        """The offset of each facet, in MW. No facet is redundant."""
        return self._require_shape("facets").offsets_mw.copy()

    @property
    def labels(self) -> tuple[tuple[str, ...], ...]:
        """For each facet, the limits that make it."""
        return self._require_shape("facets").labels

    @property
    def vertices(self) -> np.ndarray:
        """A row for each corner, in MW."""
        return self._require_shape("vertices").vertices_mw.copy()

    @property
    def volume(self) -> float:
        """In MW to the power of the number of axes. Zero for a flat region."""
        return self._require_shape("volume").volume

    def contains(self, output_mw: Output) -> bool:
        """True inside and on the edge, to within 1e-7 of the region's size."""
        point = self.as_array(output_mw)
        if self._shape is not None:
            beyond_mw = (self._shape.normals @ point - self._shape.offsets_mw).max()
        else:
            beyond_mw = np.maximum(self._ranges_mw[:, 0] - point, point - self._ranges_mw[:, 1]).max()
            beyond_mw = beyond_mw if beyond_mw > self._size_mw else max(beyond_mw, Shortfall(self._system).at(point))
        return bool(beyond_mw <= ON_EDGE * self._size_mw)

    def distance_to_edge(self, output_mw: Output) -> float:
        """In MW, along the shortest line: positive inside, negative outside."""
        point = self.as_array(output_mw)
        if not self.contains(point):
            return -float(np.linalg.norm(point - self.nearest(point).to_numpy()))
        normals, offsets_mw, _ = self._half_spaces("distance from inside to its edge")
        return max(float((offsets_mw - normals @ point).min()), 0.0)

    def edges(self, output_mw: Output) -> pd.DataFrame:
        """Each edge's `distance_mw` from this output and its `cause`, the nearest first."""
        normals, offsets_mw, labels = self._half_spaces("edges")
        distance_mw = offsets_mw - normals @ self.as_array(output_mw)
        edges = pd.DataFrame({"distance_mw": distance_mw, "cause": ["; ".join(label) for label in labels]})
        return edges.rename_axis("edge").sort_values("distance_mw", kind="stable")

    def nearest(self, output_mw: Output) -> pd.Series:
        """The output inside the region that is closest to this one."""
        point = self.as_array(output_mw)
        if not self.contains(point):
            point = _nearest_in_system(self._system, point) if self._shape is None else _nearest(self._shape, point)
        return pd.Series(
            np.maximum(point, self._system.output_min_mw), pd.Index(self.axes, name="axis"), name="output_mw"
        )

    def to_document(self) -> dict[str, Any]:
        """The content of region.json."""
        keys = ("A", "b", "labels", "vertices", "volume", "dimension")
        values = vars(self._shape).values() if self._shape else [None] * len(keys)
        shape = {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in zip(keys, values, strict=True)}
        return {"axes": self.axes, **shape, "ranges": self._ranges_mw.tolist(), "system": self._system.to_document()}

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> "Region":
        shape = None
        if document["A"] is not None:
            normals, offsets_mw, vertices_mw = (np.array(document[key], float) for key in ("A", "b", "vertices"))
            labels = tuple(map(tuple, document["labels"]))
            shape = Shape(normals, offsets_mw, labels, vertices_mw, document["volume"], document["dimension"])
        return cls(System.from_document(document["system"]), np.array(document["ranges"], float), shape)

    def __repr__(self) -> str:
        if self._shape is None:
            return f"<Region on {len(self.axes)} axes, not projected>"
        return f"<Region of {', '.join(self.axes)}: {len(self.b)} facets, volume {self.volume:.4g}>"

    def _half_spaces(self, wanted: str) -> tuple[np.ndarray, np.ndarray, Sequence[tuple[str, ...]]]:
        if self._shape is None and (explicit := self._system.half_spaces()):
            return explicit
        shape = self._require_shape(wanted)
        return shape.normals, shape.offsets_mw, shape.labels

    def _require_shape(self, wanted: str) -> Shape:
        if self._shape is None:
            raise InputError(
                f"with {len(self.axes)} axes the region is not projected, so it has no {wanted}; use contains, nearest "
                "and ranges, or choose fewer axes"
            )
        return self._shape

    def as_array(self, output_mw: Output) -> np.ndarray:
        """The output in the order of `axes`."""
        values: Any = output_mw
        try:
            if isinstance(values, Mapping | pd.Series):
                named = dict(values.items())
                values = [named[axis] for axis in self.axes] if len(named) == len(self.axes) else ()
            point = np.atleast_1d(np.array(values, float))
        except (KeyError, TypeError, ValueError):
            point = np.zeros(0)
        if point.shape != (len(self.axes),) or not np.isfinite(point).all():
            raise InputError(f"an output needs one finite number in MW for each axis: {', '.join(self.axes[:20])}")
        return point


def _nearest(shape: Shape, point: np.ndarray) -> np.ndarray:
    """Lawson and Hanson's least-distance programme, which is exact where an interior-point method is only close."""
    beyond = shape.normals @ point - shape.offsets_mw
    rows, target = np.vstack([-shape.normals.T, beyond / beyond.max()]), np.eye(len(point) + 1)[-1]
    residual = rows @ nnls(rows, target, maxiter=100 * len(beyond))[0] - target
    return point - beyond.max() * residual[:-1] / residual[-1]


def _nearest_in_system(system: System, point: np.ndarray) -> np.ndarray:
    # Imported here, so that loading a result loads no cvxpy.
    import cvxpy as cp

    from netsim.solvers import Solver

    (rows, bound, lowest, highest), count = system.scaled(), len(point)
    values = cp.Variable(len(lowest))
    ends = np.isfinite(highest)
    constraints = [rows @ values <= bound, values >= lowest, values[ends] <= highest[ends]]
    Solver().minimise(cp.norm(values[:count] - point / system.unit_mw), constraints)
    return np.asarray(values.value)[:count] * system.unit_mw
