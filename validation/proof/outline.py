"""The powers that a node of a tree can send towards the source, held between planes.

S is the complex power, and v the square of the node's voltage. For each of some fixed `DIRECTIONS` d, a plane says

    Re(conj(d) S) <= h(v)

where h is a straight line in v. At any v the planes make a polygon, and the outlines of two powers add up plane by
plane. All that is straight in v is given by its values at the lowest and the highest v, on a first axis of length two.

A branch loses its impedance times the squared current l = |S|² / v. For any `anchor` a, it holds exactly that

    l = 2 Re(conj(a) S) - |a|² v + |S - a v|² / v

The last term is never negative, and it is convex. That gives a plane below l, and one above.
"""

from functools import cached_property

import numpy as np

# A voltage behind a reactance peaks where its slope by active power is near zero, so most directions point nearly up.
_OFF_UP = np.array([0.02, 0.045, 0.08, 0.13, 0.22, 0.4, 0.8, 1.2])
_OFF_DOWN = np.array([0.06, 0.2, 0.6, 1.1])
ANGLES = np.sort(np.r_[0, np.pi, np.pi / 2 + np.r_[0, _OFF_UP, -_OFF_UP], -np.pi / 2 + np.r_[0, _OFF_DOWN, -_OFF_DOWN]])
DIRECTIONS = np.exp(1j * ANGLES)
# The planes that bound active power from above, reactive power from above, and then both from below.
AXES = np.searchsorted(ANGLES, [0, np.pi / 2, np.pi, -np.pi / 2])
_NEXT = np.roll(np.arange(len(ANGLES)), -1)
_TURN = DIRECTIONS[_NEXT] / DIRECTIONS
_BY_OWN = DIRECTIONS * (1 - 1j * _TURN.real / _TURN.imag)
_BY_NEXT = DIRECTIONS * 1j / _TURN.imag


def along(direction: np.ndarray, power: np.ndarray) -> np.ndarray:
    return (direction.conj() * power).real


def squared(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


class Outline:
    """`heights` has h, by the two ends of v, by rows and by directions. `v` is by those ends and by rows.

    Methods take and give arrays with the same rows, and any number of columns.
    """

    def __init__(self, heights: np.ndarray, v: np.ndarray) -> None:
        self.heights = heights
        self.v = v[..., None]
        self._first_of_row = len(ANGLES) * np.arange(heights.shape[1])[:, None]

    @cached_property
    def vertices(self) -> np.ndarray:
        """Each plane meets the next at one. Their hull holds the polygon, even if some plane does not touch that."""
        return self.heights * _BY_OWN + self.heights[..., _NEXT] * _BY_NEXT

    def height(self, direction: np.ndarray) -> np.ndarray:
        """Return h at both ends for any directions, which need not be of unit size."""
        return along(direction, self.furthest(direction))

    def furthest(self, direction: np.ndarray) -> np.ndarray:
        """Return the vertex that gives that height."""
        return self.vertices.reshape(2, -1).take(self._vertex_towards(direction), axis=1)

    def peak(self, direction: np.ndarray, weight: np.ndarray, share: float, steps: int) -> np.ndarray:
        """Return the anchor near which Re(conj(direction) S) - weight l is highest, at this share of the way up v.

        These are steps of the Frank-Wolfe method. A poor anchor makes a bound loose, and never wrong.
        """
        vertices, v = ((1 - share) * low + share * high for low, high in (self.vertices, self.v))
        vertices = (vertices / v).ravel()
        anchor = vertices[self._vertex_towards(direction)]
        for _ in range(steps):
            gradient = direction - 2 * weight * anchor
            way = vertices[self._vertex_towards(gradient)] - anchor
            length = along(gradient, way) / np.maximum(2 * weight * squared(way), 1e-300)
            anchor = anchor + way * np.minimum(np.maximum(length, 0), 1)
        return anchor

    def above(self, direction: np.ndarray, weight: np.ndarray, anchor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return g, and e at both ends, such that Re(conj(direction) S) - weight l <= Re(conj(g) S) + e(v).

        The `anchor` serves where the weight is positive. Elsewhere the plane is a chord across the outline.
        """
        middle, furthest = self._chord
        anchor = np.where(weight > 0, anchor, middle)
        return direction - 2 * weight * anchor, weight * squared(anchor) * self.v - np.minimum(weight, 0) * furthest

    @cached_property
    def _chord(self) -> tuple[np.ndarray, np.ndarray]:
        """An anchor in the middle of the outline, and the most that |S - a v|² / v can be at each end."""
        right, top, left, bottom = (self.heights[..., axis, None] for axis in AXES)
        anchor = (right[0] - left[0] + 1j * (top[0] - bottom[0])) / (2 * self.v[0])
        centre = anchor * self.v
        wide = np.maximum(right - centre.real, left + centre.real)
        tall = np.maximum(top - centre.imag, bottom + centre.imag)
        return anchor, (wide**2 + tall**2) / self.v

    def _vertex_towards(self, direction: np.ndarray) -> np.ndarray:
        before = ANGLES.searchsorted(np.arctan2(direction.imag, direction.real), "right") - 1
        return self._first_of_row + before % len(ANGLES)
