"""Electric vehicles, each of which charges once, at its charger's power and without a break."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from markets.devices.per_site import PerSite

# Starts closer together than this many decimals of an hour are the same start.
DECIMALS = 9


@dataclass(frozen=True, eq=False)
class ChargingPlan:
    """`demand_mw` is intervals by sites, and is the mean over each interval. `start_hour` has a value per session."""

    demand_mw: cp.Expression
    start_hour: cp.Expression
    constraints: list[cp.Constraint]


@dataclass(frozen=True, eq=False)
class Sessions(PerSite):
    """A value per stay at a charger. Hours count from the start of the series, and each charge fits its stay."""

    site: np.ndarray
    vehicle: np.ndarray
    arrival_hour: np.ndarray
    departure_hour: np.ndarray
    energy_mwh: np.ndarray
    charger_mw: np.ndarray

    def __len__(self) -> int:
        return len(self.site)

    @property
    def duration_hours(self) -> np.ndarray:
        return self.energy_mwh / self.charger_mw

    def most_mw(self, shape: tuple[int, int], step_hours: float) -> np.ndarray:
        """Intervals by sites: the power of all chargers in use at some time in the interval."""
        present = _overlap(self.arrival_hour, self.departure_hour, shape[0], step_hours) > 0
        return (present * self.charger_mw) @ np.eye(shape[1])[self.site]

    def on_arrival_mw(self, shape: tuple[int, int], step_hours: float) -> np.ndarray:
        """Intervals by sites: the demand if every charge starts at once."""
        share = _overlap(self.arrival_hour, self.arrival_hour + self.duration_hours, shape[0], step_hours)
        return (share * self.charger_mw) @ np.eye(shape[1])[self.site]

    def plan(self, shape: tuple[int, int], step_hours: float) -> ChargingPlan:
        """A charge starts on arrival, at the start of an interval, or just in time to end on departure."""
        if not len(self):
            return ChargingPlan(cp.Constant(np.zeros(shape)), cp.Constant(np.zeros(0)), [])
        edges = step_hours * np.arange(shape[0])
        latest = np.maximum(self.departure_hour - self.duration_hours, self.arrival_hour)
        options = [
            np.unique(np.clip([first, *edges, last], first, last).round(DECIMALS))
            for first, last in zip(self.arrival_hour, latest, strict=True)
        ]
        session, start = np.repeat(np.arange(len(self)), list(map(len, options))), np.concatenate(options)
        chosen = cp.Variable(len(start), boolean=True)
        share = _overlap(start, start + self.duration_hours[session], shape[0], step_hours)
        interval, option = np.nonzero(share)
        cell, power_mw = interval * shape[1] + self.site[session[option]], self.charger_mw[session[option]]
        drawn = sparse.csr_array((power_mw * share[interval, option], (cell, option)), (np.prod(shape), len(start)))
        own = sparse.csr_array((np.ones(len(start)), (session, range(len(start)))))
        demand_mw = cp.reshape(drawn @ chosen, shape, order="C")
        return ChargingPlan(demand_mw, own @ cp.multiply(start, chosen), [own @ chosen == 1])


def _overlap(start_hour: np.ndarray, end_hour: np.ndarray, intervals: int, step_hours: float) -> np.ndarray:
    """Intervals by spans: the share of the interval that the span covers."""
    edges = np.arange(intervals)[:, None]
    share = np.minimum(end_hour / step_hours, edges + 1) - np.maximum(start_hour / step_hours, edges)
    return np.where(share > 10.0**-DECIMALS, share, 0)
