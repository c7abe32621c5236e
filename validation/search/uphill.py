"""From a point of a box, the way to worse ones: to the corners that sensitivities point to, and up to voltage peaks.

All is in spans of the limits. Behind a reactance a voltage peaks inside the box, at a different point for each bus. It
is concave in power, so its linearisation at any point puts a ceiling on it over the whole box. The bus with the highest
ceiling is climbed, which lowers the ceilings of its neighbours too, until none is left above the best point.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np
from scipy.optimize import Bounds, minimize

from validation.engines.protocol import Linearised
from validation.limits.table import Limits
from validation.points import Boxes, blocks
from validation.search.plants import PlantMoves

# A limit with more room than this is left to the other samples.
NEAR = 0.25
NEGLIGIBLE_GAIN = 1e-6
# Sensitivities may promise less than a move gives, so a corner is tried if this many times the promise breaks a limit.
GAIN_ALLOWANCE = 3
ALWAYS_TRIED = 4
MOST_LIMITS = 256
# In three phases, so many limits of each kind are looked at, or so many if that is costly, and so many corners tried.
MOST_OF_A_KIND = 48
MOST_COSTLY_OF_A_KIND = 8
CORNERS_OF_A_KIND = 3
# No peak is sought for less than this over the best, unless it may break its limit.
SHARPNESS = 1e-3
MOST_FLOWS = 60
MOST_LEAPS = 4
# This makes the first step, which knows no curvature yet, take a coordinate with a typical slope across its range.
STIFFNESS = 0.1


class Outlook:
    """How the monitored limits stand at one point of a box, and which way each coordinate that can move takes them.

    `exceedance` is beyond what the feeder does by itself, and far below zero for a limit that cannot move. One that
    `is_brief` is for a box that is proved, and looks at only a few limits of each kind.
    """

    def __init__(
        self, limits: Limits, boxes: Boxes, box: int, values: np.ndarray, linearised: Linearised, is_brief: bool
    ) -> None:
        self.is_brief = is_brief
        self._limits = limits
        self._linearised = linearised
        self.is_costly = linearised.is_costly
        self.moving = boxes.moving(box)
        self.room = boxes.room(box, values)[:, self.moving]
        self.exceedance = limits.ranked(limits.exceedance_of(linearised.quantities.by_limit(linearised.readings)))
        if boxes.own_exceedance is not None:
            self.exceedance -= boxes.own_exceedance[box, : limits.monitored]

    def slopes(self, rows: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        """Return the spans towards each of these limits for one unit of each moving coordinate, or a part of them."""
        return self._spans(rows, self.moving[part])

    def gain(self, slopes: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        """Return what the best corner adds by these slopes."""
        down, up = self.room[:, part]
        return np.maximum(slopes, 0) @ (down + up) - slopes @ down

    def most_gain(self, rows: np.ndarray) -> np.ndarray:
        """Return what the best corner adds to each of these limits."""
        return np.sum(
            [self.gain(self.slopes(rows, part), part) for part in blocks(len(self.moving), len(rows))], axis=0
        )

    def best(self, slopes: np.ndarray) -> np.ndarray:
        """Return the best corner by these slopes, as each moving coordinate's share of the way to its high end."""
        return slopes > 0

    def nearest(self, rows: np.ndarray, most: int) -> np.ndarray:
        """Return the tightest of these limits and a spread of those near it, as neighbours on a line say the same."""
        rows = rows[np.argsort(-self.exceedance[rows], kind="stable")]
        near = int(np.count_nonzero(self.exceedance[rows] > self.exceedance[rows[0]] - NEAR)) or 1
        return rows[_spread(near, most)]

    def corners(self) -> np.ndarray:
        """Return the corners that push the tightest limits further, the most promising first, as `best` does.

        With one conductor, many limits share their corner, so each that could break gets its own. In three phases
        nearly every limit has another, so a few of each kind stand for the rest.
        """
        if not (self._limits.engine.in_phases or self.is_brief):
            count = max(ALWAYS_TRIED, np.count_nonzero(self.exceedance > -NEAR))
            count = min(count, MOST_LIMITS, np.count_nonzero(self.exceedance > -np.inf))
            return self._promising(np.argsort(-self.exceedance, kind="stable")[:count], ALWAYS_TRIED)[1]
        most = MOST_COSTLY_OF_A_KIND if self.is_costly or self.is_brief else MOST_OF_A_KIND
        kinds = [rows for rows in self._limits.rows_of.values() if rows[0] < self._limits.monitored]
        rows = np.concatenate([self.nearest(rows, most) for rows in kinds])
        rows, corners = self._promising(rows, len(rows))
        kind = np.searchsorted([rows[-1] for rows in kinds], rows)
        if self.is_brief:
            return corners[np.sort(np.unique(kind, return_index=True)[1])]
        firsts = {(kind[at], corners[at].tobytes()): at for at in reversed(range(len(rows)))}
        distinct = np.sort(np.array(list(firsts.values()), int))
        rank = (kind[distinct, None] == kind[distinct]).cumsum(axis=1).diagonal()
        return corners[distinct[rank <= CORNERS_OF_A_KIND]]

    def _promising(self, rows: np.ndarray, always: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits that are worth trying and their corners, by how far past them their slopes lead."""
        slopes = self.slopes(rows)
        gain = self.gain(slopes)
        order = np.argsort(-(self.exceedance[rows] + gain), kind="stable")
        wanted = (self.exceedance[rows] + GAIN_ALLOWANCE * gain > 0)[order] | (np.arange(len(rows)) < always)
        order = order[wanted & (gain[order] > NEGLIGIBLE_GAIN)]
        return rows[order], self.best(slopes[order])

    def _spans(self, rows: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        quantities, readings, sensitivities = self._linearised[:3]
        highest = quantities[quantities.highest(readings, rows)]
        return sensitivities(highest, coordinates) * self._limits.spans_per_unit[rows, None]


class InverterOutlook(Outlook):
    """Here a site with an inverter takes the best of its choices. Slopes have further columns for the `levers`."""

    def __init__(
        self, limits: Limits, boxes: Boxes, box: int, values: np.ndarray, linearised: Linearised, is_brief: bool
    ) -> None:
        super().__init__(limits, boxes, box, values, linearised, is_brief)
        assert linearised.inverters and linearised.inverter_pu is not None
        self._moves = moves = PlantMoves(linearised.inverters, linearised.inverter_pu, boxes, box, values)
        self._low, self._width = boxes.low[box, self.moving], boxes.width[box, self.moving]
        self._count = len(values)
        self.room = self.room * ~np.isin(self.moving, np.r_[moves.sites, moves.plants])

    def slopes(self, rows: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        moves = self._moves
        found = self._spans(rows, np.r_[self.moving, moves.levers])
        by_lever = found[:, len(self.moving) :]
        # A site at its best choice stays there. Its slope may point over the edge at which its inverter switches.
        at_sites = np.zeros((len(rows), self._count))
        at_sites[:, moves.sites] = moves.per_mw(by_lever) * (moves.gain(by_lever) > NEGLIGIBLE_GAIN)
        is_site = np.flatnonzero(np.isin(self.moving, moves.sites))
        found[:, is_site] = at_sites[:, self.moving[is_site]]
        return found

    def gain(self, slopes: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        plain, by_lever = np.split(np.atleast_2d(slopes), [len(self.moving)], axis=1)
        gain = super().gain(plain) + np.maximum(self._moves.gain(by_lever), 0).sum(axis=1)
        return gain.reshape(slopes.shape[:-1])

    def most_gain(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([self.gain(self.slopes(rows[part])) for part in blocks(len(rows), len(self.moving))])

    def best(self, slopes: np.ndarray) -> np.ndarray:
        plain, by_lever = np.split(slopes, [len(self.moving)], axis=1)
        chosen = np.full((len(slopes), self._count), np.nan)
        chosen[:, self._moves.sites], chosen[:, self._moves.plants] = self._moves.best(by_lever)
        shares = (chosen[:, self.moving] - self._low) / self._width
        return np.where(np.isnan(shares), plain > 0, shares)


def outlook_of(
    limits: Limits, boxes: Boxes, box: int, values: np.ndarray, linearised: Linearised, is_brief: bool
) -> Outlook:
    has_choices = linearised.inverters and len(linearised.inverters.sites)
    return (InverterOutlook if has_choices else Outlook)(limits, boxes, box, values, linearised, is_brief)


@lru_cache(1024)
def _spread(count: int, most: int) -> np.ndarray:
    """Return at most so many of these positions, closest together at the start."""
    return np.unique(np.rint(np.linspace(0, 1, most) ** 2 * (count - 1)).astype(int))


class _ClimbEndedError(Exception):
    pass


class Peaks:
    """The search of one box for its highest voltages. `outlook_at` gives None at a point with no power flow."""

    def __init__(
        self, limits: Limits, boxes: Boxes, box: int, outlook_at: Callable[[np.ndarray], Outlook | None]
    ) -> None:
        self._boxes = boxes
        self._box = box
        self._outlook_at = outlook_at
        self._rows = limits.rows_of["overvoltage"]
        self._ceiling = np.full(len(self._rows), np.inf)
        self._highest = np.full(len(self._rows), -np.inf)
        self._highest_at = np.zeros(len(self._rows), int)
        self._visited: list[np.ndarray] = []
        self._last: Outlook | None = None

    def find(self, start: np.ndarray, outlook: Outlook | None, unproved: Sequence[int] = ()) -> np.ndarray:
        """Return the best point of each climb. The last may be one with no power flow, which ends the search.

        A brief or costly search follows only the tightest limits, and those that are `unproved`.
        """
        found = []
        self._note(start, outlook)
        if outlook and (outlook.is_costly or outlook.is_brief):
            most = MOST_COSTLY_OF_A_KIND if outlook.is_brief else MOST_OF_A_KIND
            if len(self._rows) > most:
                self._ceiling[~np.isin(self._rows, [*outlook.nearest(self._rows, most), *unproved])] = -np.inf
        while outlook and len(doubtful := np.flatnonzero(self._ceiling > self._enough)):
            self._lower_ceilings(outlook, doubtful)
            if self._ceiling[limit := int(self._ceiling.argmax())] > self._enough:
                if self._boxes.coordinates.plants:
                    self._leap(limit)
                outlook = self._climb(limit)
                self._ceiling[limit] = -np.inf
                found.append(self._highest_at[limit] if outlook else -1)
        return np.array(self._visited)[[*found, self._highest_at[self._highest.argmax()]]]

    @property
    def _enough(self) -> float:
        best = float(self._highest.max())
        return best + SHARPNESS if best > 0 else min(best + SHARPNESS, 0)

    def _visit(self, values: np.ndarray) -> Outlook | None:
        """A climb mostly starts where the search has just been."""
        return self._last if np.array_equal(values, self._visited[-1]) else self._note(values, self._outlook_at(values))

    def _note(self, values: np.ndarray, outlook: Outlook | None) -> Outlook | None:
        if outlook:
            exceedance = outlook.exceedance[self._rows]
            self._highest_at[exceedance > self._highest] = len(self._visited)
            self._highest = np.fmax(self._highest, exceedance)
        self._visited.append(values)
        self._last = outlook
        return outlook

    def _lower_ceilings(self, outlook: Outlook, limits: np.ndarray) -> None:
        rows = self._rows[limits]
        self._ceiling[limits] = np.minimum(self._ceiling[limits], outlook.exceedance[rows] + outlook.most_gain(rows))

    def _leap(self, limit: int) -> None:
        """Go to the sites' best choices for as long as that raises this voltage, since no slope leads to those."""
        outlook = self._outlook_at(self._visited[self._highest_at[limit]])
        for _ in range(MOST_LEAPS):
            if not outlook:
                return
            shares = np.zeros(len(self._boxes.coordinates))
            shares[outlook.moving] = outlook.best(outlook.slopes(self._rows[[limit]]))[0]
            before = self._highest[limit]
            outlook = self._visit(self._boxes.at(self._box, shares))
            if self._highest[limit] <= before + NEGLIGIBLE_GAIN:
                return

    def _climb(self, limit: int) -> Outlook | None:
        """Climb by L-BFGS-B, since heading for corners would zigzag. Return the outlook at the last point."""
        moving = self._boxes.moving(self._box)
        low = self._boxes.low[self._box]
        high = self._boxes.high[self._box]
        width = (high - low)[moving]
        # A deviation is in no unit of power, so it weighs as much as a site on average.
        is_power = moving < 2 * len(self._boxes.coordinates.sites)
        weight = np.where(is_power, width, width[is_power].mean() if is_power.any() else 1)
        unit = width * np.sqrt(weight.sum() / weight / STIFFNESS)
        ends = Bounds(low[moving] / unit, high[moving] / unit)
        row = self._rows[[limit]]
        outlook = None

        def depth(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal outlook
            values = low.copy()
            values[moving] = np.select([x <= ends.lb, x >= ends.ub], [low[moving], high[moving]], x * unit)
            if not (outlook := self._visit(values)):
                raise _ClimbEndedError
            (exceedance,) = outlook.exceedance[row]
            (slopes,) = outlook.slopes(row)
            if exceedance + outlook.gain(slopes) <= self._enough:
                raise _ClimbEndedError
            return -exceedance, -slopes[: len(moving)] * unit

        start = self._visited[self._highest_at[limit]][moving] / unit
        with suppress(_ClimbEndedError):
            options = {"maxfun": MOST_FLOWS, "ftol": 1e-10, "gtol": 0}
            minimize(depth, start, jac=True, method="L-BFGS-B", bounds=ends, options=options)
        return outlook
