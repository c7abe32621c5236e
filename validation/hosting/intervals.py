"""The intervals of a long series in which a connection may break a limit.

A connection changes each phasor by nearly the same in every interval, but for its current, which follows its voltage.
That change, added to the feeder's own power flow, estimates the tightest limits in all intervals. The estimate only
chooses the intervals to solve.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from validation.circuit.quantities import Quantities
from validation.hosting.room import Room
from validation.hosting.trials import Trials
from validation.points import Solution, blocks

# A series up to this long is solved in every interval. Of a longer one with controls, so many more are solved.
SHORT_SERIES = 48
# So many limits of each kind are followed through the series, if they may use this share of their room.
LIMITS_FOLLOWED, FOLLOWED_FROM = 4, 0.5
# So many intervals are solved for each of them, if it is estimated to use this share there.
INTERVALS_SOLVED, SOLVED_FROM = 6, 0.9


class IntervalScreen:
    def __init__(self, room: Room) -> None:
        self._room = room
        self._feeder = feeder = room.feeder
        self._quantities = feeder.limits.quantities
        self._of_state = feeder.limits.phasors @ feeder.engine.probes.stacked
        self.is_exhaustive = len(feeder.times) <= SHORT_SERIES

    def likely(self, trials: Trials, size_mw: np.ndarray) -> list[np.ndarray]:
        """Return the intervals to solve for each of these connections. Each has a power flow in its own interval."""
        feeder = self._feeder
        if self.is_exhaustive:
            return [np.arange(len(feeder.times))] * len(trials)
        found = [[trials.interval[[row]], self._for_controls] for row in range(len(trials))]
        for corner, baseline, extremes in zip(feeder.corners, feeder.baselines, self._extremes, strict=True):
            at_corner = trials.at_corner(corner)
            idle, running = (
                feeder.engine.solve(feeder.points(at_corner, feeder.own_taps(trials), mw), "hold")
                for mw in (0 * size_mw, size_mw)
            )
            change = running.read(self._of_state) - idle.read(self._of_state)
            voltage = feeder.site_voltage(trials, running)
            rise = voltage - feeder.site_voltage(trials, idle)
            followed = self._followed(trials, extremes, change)
            for row in np.flatnonzero(followed.any(axis=1)):
                terminal = feeder.engine.probes.terminal_pu[[feeder.first_terminal[trials.site[row]]]]
                factor = (voltage[row] / (baseline.read(terminal) + rise[row])).conj()
                quantities, used = self._quantities[followed[row, self._quantities.limit]].renumbered()
                phasors = baseline.read(self._of_state[used])
                usage = quantities.by_limit(self._usage(quantities, phasors, factor * change[row, used]))
                highest = np.argpartition(-usage, INTERVALS_SOLVED, axis=0)[:INTERVALS_SOLVED]
                found[row].append(highest[np.take_along_axis(usage, highest, axis=0) >= SOLVED_FROM])
        return [np.unique(np.concatenate(parts)) for parts in found]

    def where_voltages_peak(self, trials: Trials) -> list[Trials]:
        """Return these connections in the intervals in which a voltage that rises and falls again matters most.

        It has least room where the feeder's voltage or the site's own is highest. It rises most under a heavy load.
        """
        of_feeder, by_terminal, heaviest = self._peak_intervals
        of_site = by_terminal[self._feeder.first_terminal[trials.site]]
        high = trials.at_corner(self._feeder.corners[-1])
        return [replace(high, interval=0 * of_site + interval) for interval in (of_feeder, of_site, heaviest)]

    @cached_property
    def _peak_intervals(self) -> tuple[int, np.ndarray, int]:
        baseline = self._feeder.baselines[-1]
        vm_pu = np.nan_to_num(np.abs(baseline.voltage_pu))
        limits = self._room.table[self._room.table.kind == "overvoltage"]
        excess_pu = vm_pu[:, limits.position.to_numpy(int)] - limits.limit.to_numpy(float)
        drawn_mw = np.nan_to_num(baseline.source_mva.real.sum(axis=1))
        return int(excess_pu.max(axis=1, initial=-np.inf).argmax()), vm_pu.argmax(axis=0), int(drawn_mw.argmax())

    def _followed(self, trials: Trials, extremes: np.ndarray, change: np.ndarray) -> np.ndarray:
        quantities = self._quantities
        every = np.arange(len(quantities))
        apart = replace(quantities, first=every, second=len(every) + every)
        change = change[:, np.r_[quantities.first, quantities.second]]
        usage = np.max([self._usage(apart, phasors, change) for phasors in extremes], axis=0)
        return self._room.tightest(
            quantities.by_limit(usage) * self._room.counts(trials), LIMITS_FOLLOWED, FOLLOWED_FROM
        )

    def _usage(self, quantities: Quantities, phasors: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return the share of each quantity's room that this change of its phasors uses."""
        per_unit = self._feeder.limits.spans_per_unit[quantities.limit]
        before, after = (quantities.read(each, orient=True) for each in (phasors, phasors + change))
        room = (self._bounds[quantities.limit] - before) * per_unit
        return (after - before) * per_unit / np.maximum(room, self._room.rounding[quantities.limit])

    @cached_property
    def _bounds(self) -> np.ndarray:
        return self._room.table.limit.to_numpy(float)

    @cached_property
    def _extremes(self) -> list[np.ndarray]:
        return [self._extremes_of(baseline) for baseline in self._feeder.baselines]

    def _extremes_of(self, baseline: Solution) -> np.ndarray:
        """Return the first and then the second phasor of each quantity, in two intervals of its own.

        In one it is nearest to its limit. In the other it is furthest from there, as when a flow has reversed.
        """
        found = np.empty((2, 2, len(self._quantities)), complex)
        for block in blocks(len(self._quantities), len(baseline)):
            quantities, used = self._quantities[np.arange(block.start, block.stop)].renumbered()
            phasors = baseline.read(self._of_state[used])
            nearest = (quantities.read(phasors, orient=True) * self._feeder.limits.direction[quantities.limit]).argmax(
                0
            )
            furthest = np.abs(phasors[:, quantities.first] - phasors[nearest, quantities.first]).argmax(axis=0)
            for side, intervals in enumerate((nearest, furthest)):
                found[side, :, block] = phasors[intervals, np.array([quantities.first, quantities.second])]
        return found.reshape(2, -1)

    @cached_property
    def _for_controls(self) -> np.ndarray:
        """The estimate cannot tell where a tap will move. So these range over all loads, with the extreme voltages."""
        if not self._room.controls.act:
            return np.zeros(0, int)
        baseline = self._feeder.baselines[0]
        by_load = np.argsort(baseline.source_mva.real.sum(axis=1), kind="stable")
        vm_pu = np.abs(baseline.voltage_pu)
        by_lowest, by_highest = np.argsort(np.nanmin(vm_pu, axis=1)), np.argsort(-np.nanmax(vm_pu, axis=1))
        spread = np.linspace(0, len(by_load) - 1, SHORT_SERIES // 2).astype(int)
        return np.r_[by_load[spread], by_lowest[: SHORT_SERIES // 4], by_highest[: SHORT_SERIES // 4]]
