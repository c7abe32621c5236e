"""The limits that are still in doubt over a box, and what is certain about the points that are worst for them."""

from dataclasses import dataclass

import numpy as np

from validation.proof.expansion import Expansion

# A current may point any way. Its circle is cut into so many arcs, within each of which the worst corner is plain.
ARCS = 24


@dataclass(frozen=True, eq=False)
class Goals:
    """Each is a `gauge` that must stay below `bound`, or above it where `direction` is -1.

    It speaks for the worst point only if the gauge's quantity there lies within `spread` radians of `axis`.
    """

    gauge: np.ndarray
    direction: np.ndarray
    bound: np.ndarray
    axis: np.ndarray
    spread: np.ndarray

    def __len__(self) -> int:
        return len(self.gauge)

    def __getitem__(self, rows: np.ndarray) -> "Goals":
        return Goals(*(values[rows] for values in vars(self).values()))


def still_open(goals: Goals, found: Expansion) -> tuple[Goals, Expansion, np.ndarray]:
    """Those that their expansions cannot settle, in narrow arcs, and how far past its bound each may be, as a share."""
    size = np.abs(found.centre)
    heading = np.exp(1j * np.angle(found.centre))
    turned = found.slope * heading.conj()[:, None]
    along, across = np.abs(turned.real).sum(axis=1), np.abs(turned.imag).sum(axis=1)
    least, most = size - along - found.rest, np.hypot(size + along, across) + found.rest
    excess = np.where(goals.direction > 0, most - goals.bound, goals.bound - least)
    spread = np.where(least > 0, np.arctan2(across + found.rest, least), np.pi)
    narrower = spread < goals.spread
    axis, spread = np.where(narrower, heading, goals.axis), np.where(narrower, spread, goals.spread)

    # Written so that a bound which is no number leaves its goal open.
    parts = np.where(goals.direction > 0, np.ceil(spread * ARCS / np.pi - 1e-9).clip(1), 1).astype(int) * ~(excess <= 0)
    rows = np.arange(len(goals)).repeat(parts)
    place = np.arange(len(rows)) - (np.cumsum(parts) - parts)[rows]
    part = spread[rows] / parts[rows]
    axis = axis[rows] * np.exp(1j * (part * (2 * place + 1) - spread[rows]))
    goals, found = Goals(goals.gauge[rows], goals.direction[rows], goals.bound[rows], axis, part), found[rows]

    furthest = (found.centre * axis.conj()).real + np.abs((found.slope * axis.conj()[:, None]).real).sum(axis=1)
    in_arc = (furthest + found.rest) / np.cos(part) - goals.bound
    excess = np.where(goals.direction > 0, np.minimum(excess[rows], in_arc), excess[rows])
    kept = np.flatnonzero(~(excess <= 0))
    return goals[kept], found[kept], np.nan_to_num(excess[kept] / goals.bound[kept], nan=np.inf)


def worst_ends(goals: Goals, found: Expansion) -> np.ndarray:
    """Goals by coordinates: 1 or -1 where the worst point is sure to be at that end, and 0 where nothing is sure."""
    turned, spread = found.slope * goals.axis.conj()[:, None], np.minimum(goals.spread, np.pi / 2)[:, None]
    sure = np.abs(turned.real) * np.cos(spread) - np.abs(turned.imag) * np.sin(spread) > found.wobble
    return (np.sign(turned.real) * goals.direction[:, None] * sure).astype(np.int8)
