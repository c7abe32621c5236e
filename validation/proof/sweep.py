"""Bounds on all voltages and flows of a balanced tree, for many boxes at once, at a cost that is linear in its size.

A node has the squared voltage v, and sends the power S through the impedance z towards its parent. With the squared
current l = |S|² / v, the branch flow equations are exact:

    S = the node's own injection + the sum of S - z l over its children
    v = the parent's v + 2 Re(conj(z) S) - |z|² l

1. Ranges of v and l that these equations map into themselves show that every point has a power flow.
2. A backward sweep gives the outline of each S, as planes in S and v.
3. A forward sweep gives planes above and below each v, in terms of that node's S.

Arrays have a row for each node and box, with a node's boxes together.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from validation.circuit.quantities import Quantities
from validation.proof.node_power import NodePower
from validation.proof.outline import AXES, DIRECTIONS, Outline, along, squared
from validation.proof.relaxation import Relaxation
from validation.proof.tree import Phasors, Tree

# Each trial range is wider than the last one asks for, by this share of its width and by a floor.
WIDENING = 0.02
LEAST_WIDTH = 1e-6
MOST_ROUNDS = 40
# Where injections follow the voltage steeply, the slope of each plane takes so many steps of Newton's method.
STEEP_CORRECTIONS = 3
# A voltage may peak before all sites export, and each node behind it has its own peak from there on. So planes above
# it are anchored at these shares of the way from that peak to the most export. One more plane lies below.
TOWARDS_EXPORT = np.array([0, 0.15, 0.35, 0.6, 1])
SIDES = np.r_[np.ones(len(TOWARDS_EXPORT)), -1]
OUTWARDS = np.array([[-1], [1]])


class Floor(NamedTuple):
    """This says -v <= height + Re(conj(slope) S)."""

    height: np.ndarray
    slope: np.ndarray


class Sweep:
    """`v` has the lowest and highest v, by rows. It is NaN in a box that is not shown to have a power flow throughout.

    `heights` and `floors` are by the two ends of a node's branch, its own first. The heights are those of outlines over
    the wider ranges `first_v`.
    """

    def __init__(self, tree: Tree, boxes: Sequence[Relaxation]) -> None:
        self._tree = tree
        self._count = count = len(boxes)
        self._parent = (count * tree.parent[:, None] + np.arange(count)).ravel()
        self._impedance = tree.impedance.repeat(count)[:, None]
        self._levels = [slice(count * level.start, count * level.stop) for level in tree.levels]
        power = NodePower(tree, boxes)
        self._source_v = power.source_v
        with np.errstate(all="ignore"):
            self.v = self._existence(power)
            self.narrow(power.heights(self.wider_v), corrections=0)

    @property
    def wider_v(self) -> np.ndarray:
        """A line in v needs two ends that differ."""
        return self.v + OUTWARDS * LEAST_WIDTH

    def narrow(self, own: np.ndarray, corrections: int = STEEP_CORRECTIONS) -> None:
        """Sweep both ways, with these heights of the nodes' own injections over `wider_v`."""
        self.first_v = self.v = self.wider_v
        with np.errstate(all="ignore"):
            self.heights = self._backward(own, corrections)
            self.v, self.floors = self._forward(self._source_v)

    def furthest(self, quantities: Quantities, direction: np.ndarray, bound: np.ndarray) -> np.ndarray:
        """Return by quantities and boxes the most that each can read, or the least where `direction` is -1.

        No more work is spent on one that is found within its `bound`. One that a tree does not cover is NaN.
        """
        tree = self._tree
        first, second = (tree.phasors.at(rows) for rows in (quantities.first, quantities.second))
        is_voltage = (quantities.exponent == 0) & (first.by_current == 0)
        is_power = (quantities.exponent == 1) & (second.by_current == 0)
        at_parent = is_power & (second.node != first.node)
        is_power &= ~at_parent | (second.node == tree.parent[first.node])
        is_flow = (direction > 0) & ~is_voltage & (is_power | (quantities.exponent == 0))
        scale = quantities.scale * np.where(is_power, np.abs(second.by_voltage), 1)

        found = np.full((len(quantities), self._count), np.nan)
        v = self.v.reshape(2, len(tree), -1)[1 * (direction[is_voltage] > 0), first.node[is_voltage]]
        found[is_voltage] = np.abs(first.by_voltage[is_voltage, None]) * np.sqrt(np.maximum(v, 0))
        by_current = first.by_current + at_parent * first.by_voltage * tree.impedance[first.node]
        flows = Phasors(first.node, first.by_voltage, by_current).at(is_flow)
        with np.errstate(all="ignore"):
            found[is_flow] = self._most_flow(flows, at_parent[is_flow], is_power[is_flow], (bound / scale)[is_flow])
        return scale[:, None] * found

    def _existence(self, power: NodePower) -> np.ndarray:
        """Widen ranges of v and l from no load until they hold their own image, and return the image of v."""
        tree, count = self._tree, self._count
        at_source = np.zeros((2, len(tree) * count))
        at_source[:, self._levels[0]] = power.source_v
        v = self._summed(tree.on_path, at_source)
        trial = np.array([v, 0 * v])
        found = np.full(v.shape, np.nan)
        pending = np.ones(count, bool)
        for _ in range(MOST_ROUNDS):
            image = self._image(power, at_source, *trial)
            is_inside = (OUTWARDS * (image - trial) <= 0).all(axis=(0, 1)) & (trial[0, 0] > 0)
            closed = pending & is_inside.reshape(-1, count).all(axis=0)
            found = np.where(np.tile(closed, len(tree)), image[0], found)
            pending &= ~closed & (image[0, 0] > 0).reshape(-1, count).all(axis=0)
            if not pending.any():
                break
            wider = image + OUTWARDS * (WIDENING * np.diff(image, axis=1) + LEAST_WIDTH * np.abs(image))
            trial = OUTWARDS * np.maximum(OUTWARDS * trial, OUTWARDS * wider)
        return np.where(found[0] > LEAST_WIDTH, found, np.nan)

    def _image(self, power: NodePower, at_source: np.ndarray, v: np.ndarray, current: np.ndarray) -> np.ndarray:
        """Return the ranges that the equations give v and l, from these ranges of both."""
        z = self._impedance.T
        lost = (-along(DIRECTIONS[AXES, None], z) * current[:, None]).max(axis=0)
        sent = power.heights(v, AXES).max(axis=0).T
        right, top, left, bottom = self._summed(self._tree.behind, sent + lost) - lost
        p, q = np.array([-left, right]), np.array([-bottom, top])
        rise = 2 * (_ordered(z.real * p) + _ordered(z.imag * q)) - squared(z) * current[::-1]
        most = (np.maximum(right, left) ** 2 + np.maximum(top, bottom) ** 2) / v[0]
        return np.array([self._summed(self._tree.on_path, at_source + rise), [0 * most, most]])

    def _summed(self, add_up: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
        """Sum each line of values over the tree, box by box."""
        nodes = len(self._tree)
        return add_up(values.T.reshape(nodes, -1)).reshape(-1, len(values)).T

    def _backward(self, own: np.ndarray, corrections: int) -> np.ndarray:
        """Return the heights of what each node sends, and of what reaches its parent, at the ends of the parent's v."""
        heights = np.array([own, 0 * own])
        sent, passed = heights
        for level, rows in zip(self._tree.levels[:0:-1], self._levels[:0:-1], strict=True):
            z, outline = self._impedance[rows], Outline(sent[:, rows], self.v[:, rows])
            low, high = outline.v
            weight = along(DIRECTIONS, z)
            anchor = outline.peak(DIRECTIONS, weight, 0.5, 2)
            # Any slope is right. This one leaves hardly any dependence on the node's own v.
            slope = (sent[1, rows] - sent[0, rows]) / (high - low) + weight * squared(anchor)
            for left in range(corrections, -1, -1):
                gradient, rest = outline.above(DIRECTIONS + 2 * slope * z, weight + slope * squared(z), anchor)
                vertex = outline.furthest(gradient)
                ends = along(gradient, vertex) + rest - slope * outline.v
                if left:
                    slope += (ends[1] - ends[0]) / np.maximum(
                        high - low - 2 * along(z, vertex[1] - vertex[0]), high - low
                    )
                    anchor = outline.peak(DIRECTIONS + 2 * slope * z, weight + slope * squared(z), 0.5, 2)
            height = ends.max(axis=0)
            passed[:, rows] = height + slope * self.v[:, self._parent[rows], None]
            parents, firsts = np.unique(self._tree.parent[level], return_index=True)
            by_nodes = heights.reshape(2, 2, len(self._tree), -1)
            by_nodes[0][:, parents] += np.add.reduceat(by_nodes[1][:, level], firsts, axis=1)
        return heights

    def _forward(self, source_v: np.ndarray) -> tuple[np.ndarray, Floor]:
        """Each plane says side * v <= height + Re(conj(slope) S), with S as it is sent, or as it reaches the parent."""
        sent, passed = self.heights
        heights, slopes = (
            np.zeros((2, len(self._parent), len(SIDES))),
            np.zeros((2, len(self._parent), len(SIDES)), complex),
        )
        v = self.v.copy()
        heights[0, self._levels[0]] = SIDES * source_v[1 * (SIDES > 0)].T
        v[:, self._levels[0]] = np.where(np.isnan(v[:, self._levels[0]]), np.nan, source_v)
        for rows in self._levels[1:]:
            z, parent = self._impedance[rows], self._parent[rows]
            # All else at the parent does its worst.
            others = Outline(sent[:, parent] - passed[:, rows], self.v[:, parent])
            slope = slopes[0, parent]
            height, slope = _for_voltage(heights[0, parent] + others.height(slope), slope, others.v)
            heights[1, rows], slopes[1, rows] = height, slope

            outline = Outline(sent[:, rows], self.v[:, rows])
            direction, weight = slope + 2 * SIDES * z, along(slope, z) + SIDES * squared(z)
            anchor = outline.peak(direction, weight, 1, 2)
            anchor[:, :-1] += TOWARDS_EXPORT * (outline.vertices[1][:, AXES[:1]] / outline.v[1] - anchor[:, :-1])
            slope, rest = outline.above(direction, weight, anchor)
            height, slope = _for_voltage(height + rest, slope, outline.v)
            heights[0, rows], slopes[0, rows] = height, slope
            most = _for_voltage(height + outline.height(slope), slope, outline.v)[0]
            v[:, rows] = np.fmax(v[0, rows], -most[:, -1]), np.fmin(v[1, rows], np.fmin.reduce(most[:, :-1], axis=1))
        return v, Floor(heights[..., -1], slopes[..., -1])

    def _most_flow(self, flows: Phasors, at_parent: np.ndarray, is_power: np.ndarray, enough: np.ndarray) -> np.ndarray:
        """Bound |conj(a) v + conj(b) S| for each phasor a V + b I. That is a power, and over |V| it is a current."""
        rows = self._count * flows.node[:, None] + np.arange(self._count)
        end, exponent, by_v, by_power = (
            np.broadcast_to(each[:, None], rows.shape)
            for each in (1 * at_parent, 1 - is_power, flows.by_voltage.conj(), flows.by_current.conj())
        )
        at = np.where(end, self._parent[rows], rows)
        low, high = self.v[:, at]
        right, top, left, bottom = np.moveaxis(self.heights[..., AXES].max(axis=1)[end, rows], -1, 0)
        widest = np.hypot(np.maximum(right, left), np.maximum(top, bottom))
        found = (np.abs(by_v) * high + np.abs(by_power) * widest) / low ** (exponent / 2)

        tight = found > enough[:, None]
        end, rows, at = end[tight], rows[tight], at[tight]
        # The outlines were drawn over a wider range of v than is now known.
        first, last = np.moveaxis(self.heights[end, :, rows], 1, 0)
        share = (self.v[:, at] - self.first_v[0, at]) / (self.first_v[1, at] - self.first_v[0, at])
        outline = Outline(first + share[..., None] * (last - first), self.v[:, at])
        floor = Floor(*(each[end, rows, None] for each in self.floors))
        form = (each[tight][:, None] for each in (by_v, by_power, exponent))
        found[tight] = np.fmin(found[tight], _most_on_outline(outline, floor, *form))
        return found


def _most_on_outline(
    outline: Outline, floor: Floor, by_v: np.ndarray, by_power: np.ndarray, exponent: np.ndarray
) -> np.ndarray:
    """Bound the root of N / v ** exponent, where N = |by_v v + by_power S|² and v is above its floor.

    The denominator is lowered by any multiple of the room above the floor. The ratio is then still highest at a vertex.
    Export and import want different multiples, so the outline is cut in two.
    """
    p, q = (
        np.c_[each.min(axis=(0, 2)), each.max(axis=(0, 2))] for each in (outline.vertices.real, outline.vertices.imag)
    )
    middle = p.mean(axis=1, keepdims=True)
    power = np.concatenate([outline.vertices, [middle + 1j * q] * 2], axis=2)
    size = squared(by_v * outline.v + by_power * power)
    room = outline.v + floor.height + along(floor.slope, power)
    plain = outline.v**exponent
    most = np.zeros(len(middle))
    rows = np.arange(len(middle))
    for side in (-1, 1):
        # Written so that an outline which is no number gives no bound.
        is_in = ~(side * (power.real - middle) < 0)
        at = (is_in[0] * size[0] / (plain[0] - exponent * room[0])).argmax(axis=1)
        (low, high), (low_room, high_room) = size[:, rows, at], room[:, rows, at]
        # This multiple makes the ratio the same at both ends of v, at the vertex that looks worst.
        multiple = (low * plain[1, :, 0] - high * plain[0, :, 0]) / (low * high_room - high * low_room)
        lowered = plain - np.fmax(multiple, 0)[:, None] * room
        most = np.maximum(most, np.where(is_in, size / np.maximum(lowered, 0), 0).max(axis=(0, 2)))
    return np.sqrt(most)


def _for_voltage(height: np.ndarray, slope: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve side * v <= height(v) + Re(conj(slope) S) for v. A height that is as steep as v leaves no bound."""
    steepness = (height[1] - height[0]) / (v[1] - v[0])
    kept = 1 - SIDES * steepness
    kept = np.where(kept > 0, kept, np.nan)
    return (height[0] - steepness * v[0]) / kept, slope / kept


def _ordered(ends: np.ndarray) -> np.ndarray:
    return np.array([np.minimum(*ends), np.maximum(*ends)])
