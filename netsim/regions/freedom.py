"""What the devices may do in one interval, as variables with bounds, and the power that comes of them at the sites."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netsim.rows import Rows

# The polygon that stands for a circle gives up 0.2 % of it between its corners.
CIRCLE_SIDES = 48
# In typical sites. A move that has no end is given this one.
ENDLESS = 1e4


@dataclass(frozen=True, eq=False)
class Moves(Rows):
    """A *move* is the active power of one unit, or with `along` 1j its reactive power. A *dispatch* gives them all.

    A cause is what ends the move on that side, such as "the stored energy of the battery". `owner` names its site.
    `unit` has the positions of its device and of its unit there, or -1 for a reactive move.
    """

    site: np.ndarray
    unit: np.ndarray
    along: np.ndarray
    is_plant: np.ndarray
    planned: np.ndarray
    low: np.ndarray
    high: np.ndarray
    low_cause: np.ndarray
    high_cause: np.ndarray
    owner: np.ndarray


class Circle(NamedTuple):
    """The moves at the positions `active` and `reactive` share one rating."""

    active: int
    reactive: int
    rating_mva: float
    name: str


class Link(NamedTuple):
    """The two terminals of a soft open point. Each loses `loss_factor` times its apparent power."""

    terminals: tuple[Circle, Circle]
    loss_factor: float


@dataclass(frozen=True, eq=False)
class Freedom:
    """`fixed_mva` and `fixed_plant_mw` are what each site and its plant give besides the moves."""

    moves: Moves
    fixed_mva: np.ndarray
    fixed_plant_mw: np.ndarray
    circles: tuple[Circle, ...]
    links: tuple[Link, ...]
    unit_mw: float

    @cached_property
    def to_sites(self) -> np.ndarray:
        """Moves by sites."""
        return np.asarray(self.moves.along[:, None] * np.eye(len(self.fixed_mva))[self.moves.site])

    @cached_property
    def to_plants(self) -> np.ndarray:
        return np.asarray(self.to_sites.real * self.moves.is_plant[:, None])

    def site_mva(self, dispatch: np.ndarray) -> np.ndarray:
        return np.asarray(self.fixed_mva + dispatch @ self.to_sites)

    def plant_mw(self, dispatch: np.ndarray) -> np.ndarray:
        return np.maximum(self.fixed_plant_mw + dispatch @ self.to_plants, 0)

    def exact_rows(self, low_mw: np.ndarray, high_mw: np.ndarray, names: list[str]) -> tuple[np.ndarray, ...]:
        """Return `matrix @ dispatch <= bound` and the rows' names, for the circles and these limits on the sites."""
        at_sites = self.to_sites.real.T
        matrix = [at_sites, -at_sites]
        bound = [high_mw - self.fixed_mva.real, self.fixed_mva.real - low_mw]
        labels = [f"the {way} limit of {name}" for way in ("export", "import") for name in names]
        for circle in self.circles:
            corners = self._corner_angles(circle)
            half_width = np.diff(corners, append=2 * np.pi) / 2
            angle = corners + half_width
            sides = np.zeros((len(angle), len(self.to_sites)))
            sides[:, circle.active] = np.cos(angle)
            sides[:, circle.reactive] = np.sin(angle)
            matrix.append(sides)
            bound.append(circle.rating_mva * np.cos(half_width))
            labels += [circle.name] * len(angle)
        held = np.isfinite(np.concatenate(bound))
        return np.vstack(matrix)[held], np.concatenate(bound)[held], np.array(labels, object)[held]

    def _corner_angles(self, circle: Circle) -> np.ndarray:
        """A plan often lies on the circle. It then gets a corner of its own, or the polygon would cut it off."""
        angles = 2 * np.pi * np.arange(CIRCLE_SIDES) / CIRCLE_SIDES
        planned = complex(*self.moves.planned[[circle.active, circle.reactive]])
        if abs(planned) <= circle.rating_mva * np.cos(np.pi / CIRCLE_SIDES):
            return angles
        return np.union1d(angles, np.angle(planned) % (2 * np.pi))

    def imbalances(self, dispatch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the power that each link would make out of nothing, points by links, and its sensitivities."""
        made_mw = np.zeros((len(dispatch), len(self.links)))
        slopes = np.zeros((*made_mw.shape, dispatch.shape[1]))
        for number, link in enumerate(self.links):
            for terminal in link.terminals:
                power = dispatch[:, terminal.active] + 1j * dispatch[:, terminal.reactive]
                heading = power / np.where(power == 0, 1, abs(power))
                made_mw[:, number] += power.real + link.loss_factor * abs(power)
                slopes[:, number, terminal.active] = 1 + link.loss_factor * heading.real
                slopes[:, number, terminal.reactive] = link.loss_factor * heading.imag
        return made_mw, slopes
