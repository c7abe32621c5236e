"""How much room each limit has left in a trial.

A limit is allowed its own value, with no tolerance. One that the feeder breaks by itself may become no worse.
"""

from dataclasses import replace

import numpy as np

from validation.hosting.controls import Controls
from validation.hosting.trials import EXPORT, ConnectedFeeder, Trials
from validation.points import Points, Solution, blocks

# In each state of the taps: the shares of its size at which a connection is tried. It may also be off.
OUTPUTS = (1.0, 0.5, 0.0)
MOST_VALUES_KEPT = 10_000_000


class Room:
    """Arrays are by the monitored limits, and in their spans. `own_fault` is an interval and a limit, or None.

    That is the gravest violation so far with no new connection.
    """

    def __init__(self, feeder: ConnectedFeeder) -> None:
        self.feeder = feeder
        self.controls = Controls(feeder)
        limits = feeder.limits
        self.table = table = limits.table[: limits.monitored]
        self._tolerance = (table.tolerance / table.span).to_numpy(float)
        # Two power flows may differ by this much, so less is no worsening.
        self.rounding = (table.allowance / table.span).to_numpy(float)
        self._known: dict[bytes, np.ndarray] = {}
        self.own_fault: tuple[int, int] | None = None
        self._gravest = 0.0

        is_voltage = (table.unit == "pu").to_numpy()
        buses = feeder.engine.terminals.bus.to_numpy()[table.position.to_numpy(int) * is_voltage]
        sites = feeder.coordinates.buses
        self._always = ~is_voltage | np.isin(buses, feeder.engine.feeder.serving(sites[: feeder.first_site]).banded)
        every_bus = feeder.engine.feeder.net.bus.index
        self._bus_of_limit, self._bus_of_site = map(every_bus.get_indexer, (buses, sites[feeder.first_site :]))
        for corner, baseline in zip(feeder.corners, feeder.baselines, strict=True) if len(feeder.corners) > 1 else ():
            series = feeder.series_at(corner)
            for block in blocks(len(series), len(table)):
                self._note_own(np.arange(len(series))[block], self._read(series[block], baseline[block]))

    def counts(self, trials: Trials) -> np.ndarray:
        """Where the band holds at customers alone, a bus with none is held to it only by its own connection."""
        return self._always | (self._bus_of_limit == self._bus_of_site[trials.site, None])

    def excess(self, trials: Trials, size_mw: np.ndarray) -> np.ndarray:
        """Return how far each limit gets past what it is allowed, at its worst. With no power flow, that is NaN."""
        return self._beyond_allowed(trials, self._worst(trials, size_mw))

    def idle(self, trials: Trials) -> np.ndarray:
        return self._beyond_allowed(trials, self._own(trials))

    def tightest(self, usage: np.ndarray, count: int, least: float) -> np.ndarray:
        """Mark so many limits of each kind with the highest usage, among those with at least this much."""
        chosen = np.zeros(usage.shape, bool)
        for rows in self.table.groupby("kind").indices.values():
            np.put_along_axis(chosen, rows[np.argsort(-usage[:, rows], axis=1, kind="stable")[:, :count]], True, axis=1)
        return chosen & (usage >= least)

    def _beyond_allowed(self, trials: Trials, values: np.ndarray) -> np.ndarray:
        """As under envelopes, the feeder's own value is its worst anywhere within the margins."""
        own = self._own(trials)
        for corner in self.feeder.corners if len(self.feeder.corners) > 1 else ():
            own = np.maximum(own, self._own(trials.at_corner(corner)))
        return np.where(self.counts(trials), values - np.maximum(own + self.rounding, 0), -1.0)

    def _own(self, trials: Trials) -> np.ndarray:
        if len(self._known) * len(self.table) > MOST_VALUES_KEPT:
            self._known.clear()
        keys = [row.tobytes() for row in np.c_[trials.interval, trials.corner]]
        if new := {key: row for row, key in enumerate(keys) if key not in self._known}:
            unknown = trials[list(new.values())]
            found = self._worst(replace(unknown, site=0 * unknown.site), np.zeros(len(unknown)))
            self._note_own(unknown.interval, found)
            self._known.update(zip(new, found, strict=True))
        return np.reshape([self._known[key] for key in keys], (len(keys), len(self.table)))

    def _note_own(self, intervals: np.ndarray, values: np.ndarray) -> None:
        broken = np.nan_to_num(values - self._tolerance) * self._always
        if broken.max() > self._gravest:
            row, limit = divmod(int(broken.argmax()), len(self.table))
            self._gravest, self.own_fault = broken.max(), (int(intervals[row]), limit)

    def _worst(self, trials: Trials, size_mw: np.ndarray) -> np.ndarray:
        """Return how far each limit is past its own value, in the worst state of the taps and at the worst output."""
        feeder = self.feeder
        trial, taps, hunting = self.controls.states(trials, size_mw)
        is_running = size_mw[trial] > 0
        # With the feeder's own taps and no curve, a lower output is the same as a smaller connection.
        has_curve = is_running & feeder.has_volt_var & (trials.direction[trial] == EXPORT)
        has_moved = is_running & (taps != feeder.own_taps(trials)[trial]).any(axis=1)
        wanted = np.c_[np.ones(len(trial), bool), has_curve | has_moved, has_curve, has_moved]
        state, column = np.nonzero(wanted)
        output, is_on = np.array([*OUTPUTS, 0.0])[column], column < len(OUTPUTS)
        worst = np.full((len(trials), len(self.table)), -np.inf)
        for block in blocks(len(state), len(self.table) // 8):
            rows = trial[state[block]]
            points = feeder.points(trials[rows], taps[state[block]], size_mw[rows] * is_on[block], output[block])
            values = self._read(points, feeder.engine.solve(points, "hold"))
            if len(firsts := np.flatnonzero(np.diff(rows, prepend=-1))) < len(rows):
                values = np.maximum.reduceat(values, firsts)
            worst[rows[firsts]] = np.maximum(worst[rows[firsts]], values)
        worst[hunting] = np.nan
        return worst

    def _read(self, points: Points, solution: Solution) -> np.ndarray:
        """A point at which the engine does not hold a site to its power has no power flow."""
        limits = self.feeder.limits
        exceedance = limits.read(points, solution).exceedance
        is_short = (exceedance[:, limits.rows_of["undelivered"]] > 0).any(axis=1, keepdims=True)
        return np.where(is_short, np.nan, exceedance[:, : limits.monitored] + self._tolerance)
