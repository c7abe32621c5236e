"""The errors at which a schedule is held to the network's limits.

Chen, Che, Zhou and Zhao (2023) hold voltages alone, at four corners, on a linear model. Here ratings hold too, at every
corner and in AC: a unit that is called changes the voltage, so any corner can be the worst, and a linear model's error
can be as large as the margin. Their (27) to (29) give both sides of a band one rate. The schedule here is made for half
that rate on each side, but each side is measured by itself. A box of quantiles bounds the rate only if
the fit is right.
"""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from netsim.timeline import Timeline
from netsim.uncertainty.errors import LOAD, SOURCES
from netsim.uncertainty.exposure import Exposure


@dataclass(frozen=True, eq=False)
class Corners:
    """Operating points: an interval and a row of relative errors each. The forecasts come first, in order."""

    interval: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, exposure: Exposure) -> "Corners":
        """The corners of each interval's box of errors, and the points on its edges where errors cancel.

        There the reserves change from upward to downward shares, so a limit can be worse than at either end.
        """
        count = len(exposure.active)
        sides = np.array(list(product((0, 1), repeat=len(SOURCES))))
        box = exposure.uncertainty.band[sides, np.arange(len(SOURCES))] * exposure.active[:, None]
        shortage = exposure.shortage_mw(np.arange(count).repeat(len(sides)), box.reshape(-1, len(SOURCES)))
        shortage = shortage.reshape(count, len(sides), -1)
        points = [np.column_stack([np.arange(count).repeat(len(sides)), box.reshape(-1, len(SOURCES))])]
        for start, end in combinations(range(len(sides)), 2):
            if abs(sides[start] - sides[end]).sum() == 1:
                interval, area = np.nonzero(shortage[:, start] * shortage[:, end] < 0)
                first, last = shortage[interval, start, area], shortage[interval, end, area]
                along = (first / (first - last))[:, None] * (box[interval, end] - box[interval, start])
                points.append(np.column_stack([interval, box[interval, start] + along]))
        distinct = np.unique(np.vstack(points).round(12) + 0.0, axis=0)
        distinct = distinct[distinct[:, 1:].any(axis=1)]
        forecasts = np.zeros((count, len(SOURCES)))
        return cls(np.r_[np.arange(count), distinct[:, 0].astype(int)], np.vstack([forecasts, distinct[:, 1:]]))

    @property
    def load_factor(self) -> np.ndarray:
        return 1 + self.errors[:, LOAD]

    def timeline(self, forecast: Timeline) -> Timeline:
        return CornerTimeline(forecast.times[self.interval], self.errors)


@dataclass(frozen=True, eq=False)
class CornerTimeline(Timeline):
    """Times repeat, so a label names the errors too."""

    errors: np.ndarray

    def label(self, position: int) -> str:
        errors = zip(SOURCES, self.errors[position], strict=True)
        named = ", ".join(f"{source} {100 * error:+.1f} %" for source, error in errors if error)
        return super().label(position) + (f" with {named}" if named else "")
