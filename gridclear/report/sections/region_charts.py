"""A region as a line, a polygon or a solid, with the points that were judged."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import ConvexHull

from gridclear.report.blocks import Chart
from gridclear.report.charts import BLACK, BLUE, GREEN, GREY, VERMILION, Trace, as_text, compact

MOST_DRAWN = 600
ON_FACET = 1e-7


@dataclass(frozen=True, eq=False)
class Picture:
    """Outputs are in `unit`, with a column per axis. `shapes` holds the vertices of each region by name."""

    axes: list[str]
    unit: str
    shapes: dict[str, np.ndarray]
    points: np.ndarray
    verdicts: pd.DataFrame
    operating_point: np.ndarray
    titles: tuple[str, ...] = ()

    def title(self, axis: int) -> dict[str, Any]:
        return {"title": {"text": as_text(self.titles[axis] if self.titles else f"{self.axes[axis]} ({self.unit})")}}

    def markers(self, axes: list[int], size: int) -> list[Trace]:
        safe, traces = self.verdicts.safe.to_numpy(bool), []
        for name, rows, marker in (
            ("passes in AC", safe, {"color": GREY, "size": size, "opacity": 0.6}),
            ("fails in AC", ~safe, {"color": VERMILION, "size": size + 1, "symbol": "diamond"}),
        ):
            if len(drawn := np.flatnonzero(rows)[::-1][:MOST_DRAWN]):
                text = [as_text(cause) for cause in self.verdicts.cause.iloc[drawn]]
                traces.append(_placed(self.points[drawn][:, axes], name=name, mode="markers", marker=marker, text=text))
        marker = {"color": BLACK, "size": 8 + size, "symbol": "cross"}
        return [
            *traces,
            _placed(self.operating_point[None, axes], name="operating point", mode="markers", marker=marker),
        ]


def plane(picture: Picture, axes: list[int]) -> Chart:
    """The shadow on one axis or two."""
    shapes: list[Trace] = [
        _placed(_outline(vertices[:, axes]), name=name, mode="lines+markers", fill="toself", fillcolor=f"{colour}22")
        | {"line": {"color": colour, "width": 2}, "marker": {"size": 4}}
        for (name, vertices), colour in zip(picture.shapes.items(), (BLUE, GREEN), strict=False)
    ]
    if flat := len(axes) == 1:
        # On one line, the markers would hide the regions.
        shapes = [shape | {"y": [lane] * len(shape["x"])} for lane, shape in enumerate(shapes, 1)]
    layout = {"xaxis": picture.title(axes[0]), "yaxis": {"visible": False} if flat else picture.title(axes[1])}
    return Chart(
        [*shapes, *picture.markers(axes, 4)], layout | {"hovermode": "closest", "height": 340 if flat else 520}
    )


def solid(picture: Picture, normals: np.ndarray) -> Chart:
    """`normals` are those of the first region's facets."""
    (name, vertices), *others = picture.shapes.items()
    rings = [_ring(vertices, normal) for normal in normals]
    triangles = np.array([(ring[0], *pair) for ring in rings for pair in pairwise(ring[1:])], int)
    corners = dict(zip("ijk", triangles.reshape(-1, 3).T.tolist(), strict=True))
    skin = _placed(vertices, type="mesh3d", color=BLUE, opacity=0.15, flatshading=True, hoverinfo="skip", **corners)
    traces = [skin] if len(triangles) else []
    traces.append(_wires(name, vertices, rings, BLUE))
    for name, box in others:
        traces.append(_wires(name, box, [_ring(box, side) for side in np.vstack([np.eye(3), -np.eye(3)])], GREEN))
    scene: dict[str, Any] = {f"{letter}axis": picture.title(axis) for axis, letter in enumerate("xyz")}
    scene |= {"aspectmode": "cube", "dragmode": "turntable", "camera": {"eye": {"x": 1.7, "y": -1.4, "z": 0.9}}}
    layout = {"scene": scene, "height": 620, "hovermode": "closest", "margin": {"l": 0, "r": 0, "t": 30, "b": 0}}
    return Chart([*traces, *picture.markers([0, 1, 2], 2)], layout)


def _wires(name: str, vertices: np.ndarray, rings: list[np.ndarray], colour: str) -> Trace:
    path = np.vstack([np.vstack([vertices[ring], vertices[ring[:1]], np.full(3, np.nan)]) for ring in rings])
    return _placed(path, name=name, mode="lines", line={"color": colour, "width": 3})


def _ring(vertices: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The vertices of a facet, in order around it."""
    height = vertices @ normal
    on = np.flatnonzero(height >= height.max() - ON_FACET * abs(vertices).max())
    along, across = np.linalg.svd(normal[None])[2][1:] @ (vertices[on] - vertices[on].mean(axis=0)).T
    return on[np.argsort(np.arctan2(across, along))]


def _outline(points: np.ndarray) -> np.ndarray:
    points = np.unique(points, axis=0)
    if points.shape[1] == 1 or len(points) < 4:
        return points[[*range(len(points)), 0]]
    # Joggling lets Qhull outline a shadow that is only a line.
    order = ConvexHull(points, qhull_options="QJ").vertices
    return points[[*order, order[0]]]


def _placed(points: np.ndarray, **trace: Any) -> Trace:
    place = {letter: compact(values) for letter, values in zip("xyz", points.T, strict=False)}
    return {"type": "scatter3d" if "z" in place else "scatter", "y": [0] * len(points), **place, **trace}
