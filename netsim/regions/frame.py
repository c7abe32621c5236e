"""Coordinates in which a region is about one unit wide in every direction that it has."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from netsim.regions.polytope import Polytope
from netsim.regions.programmes import Support

# As a share of the region's size: any thinner, and it counts as flat.
THINNEST = 1e-7


@dataclass(frozen=True, eq=False)
class Frame:
    """A point is `to_frame @ (output - origin_mw)`. The region has no extent along the rows of `flat`."""

    origin_mw: np.ndarray
    to_frame: np.ndarray
    from_frame: np.ndarray
    flat: np.ndarray
    lowest: np.ndarray

    @classmethod
    def around(cls, support: Support, size_mw: float) -> "Frame":
        """Each direction is at right angles to all the extents found before it. The origin is well inside."""
        count = support.count
        extents: list[np.ndarray] = []
        flat: list[np.ndarray] = []
        across, lows = [], []
        for _ in range(count):
            direction = null_space(np.array([*extents, *flat]))[:, 0] if extents or flat else np.eye(count)[0]
            high, low = support.furthest(direction), support.furthest(-direction)
            if (width := direction @ (high - low)) > THINNEST * size_mw:
                across.append(direction / width)
                extents.append((high - low) / size_mw)
                lows.append(low)
            else:
                flat.append(direction)
        to_frame, spans, ends, normals = (np.reshape(rows, (-1, count)) for rows in (across, extents, lows, flat))
        origin_mw = (ends + size_mw * spans / 2).mean(axis=0) if across else high
        from_frame = spans.T @ np.linalg.inv(to_frame @ spans.T)
        return cls(origin_mw, to_frame, from_frame, normals, (to_frame * (ends - origin_mw)).sum(axis=1))

    def outputs_mw(self, points: np.ndarray) -> np.ndarray:
        return self.origin_mw + points @ self.from_frame.T

    def box(self) -> Polytope:
        """Around the region, and clear of it."""
        return Polytope(self.lowest - 0.25, self.lowest + 1.25)
