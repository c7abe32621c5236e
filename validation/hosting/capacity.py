"""The hosting capacity of each bus, with every other bus as it is.

A capacity is found in one trial. Then other trials try to refute it: at lower powers, in other intervals, and at other
corners of the margins. The worst that succeeds gives a lower capacity, and so on until none does. Each step is taken
for many buses at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from netsim.errors import ConvergenceError
from netsim.inverters import Inverter
from netsim.opendss.outline import is_opendss
from netsim.phases import ALL_PHASES, PHASES
from netsim.progress import Meter
from netsim.schedule import Schedule
from netsim.timeline import format_time
from validation.engines.protocol import Engine
from validation.hosting.corners import CornerSearch
from validation.hosting.intervals import SHORT_SERIES, IntervalScreen
from validation.hosting.largest import NO_FLOW, NONE_REACHED, Excess, largest, on_the_way, usage
from validation.hosting.room import Room
from validation.hosting.trials import EXPORT, IMPORT, ConnectedFeeder, Trials
from validation.points import blocks
from validation.replay import MOST_RECHECKED

DIRECTIONS = {"export": EXPORT, "import": IMPORT}
NO_SUPPLY = "the bus has no supply"
AT_SOURCE = "none: the external grid holds this bus"
BEHIND_IMPEDANCE = ", through the source's impedance alone"
BY_ITSELF = ", reached already"
# A capacity is at most this share below the true one. The step of a tap takes halving, so it is found less finely.
PRECISION, PRECISION_WITH_CONTROLS = 1e-4, 1e-3
# A stride of the search moves a connection's voltage by about so many pu. Collapse lies 0.5 pu away or more.
STRIDE_PU = 0.1
# A bus's impedance is measured with the power that this resistance would draw.
PROBE_OHM = 2000
LEAST_RISE_PU = 1e-9
MOST_ROUNDS = 100
# The buses that are searched together have about so many times a block's values among all their trials.
BLOCKS_AT_ONCE = 4


@dataclass(frozen=True, eq=False)
class Capacities:
    """`table` is hosting.csv. `own_fault` words the gravest violation that was seen with no new connection, if any.

    `rested_taps` is where the series starts, if not at the stored positions.
    """

    table: pd.DataFrame
    own_fault: str = ""
    is_screened: bool = False
    controls_act: bool = False
    rested_taps: np.ndarray | None = None


def hosting_capacities(
    engine: Engine, existing: Schedule, buses: pd.Index, inverter_at: Callable[[float], Inverter]
) -> Capacities:
    """`existing` is the participants' power in each interval. `inverter_at` gives a new plant's, for a bus's kV."""
    phases = _phases_at(engine).reindex(buses)
    is_dead = phases.isna().to_numpy()
    # Only an OpenDSS source has an impedance in the positive sequence.
    is_source = np.array([engine.source_at(bus) in range(engine.slack_count) for bus in buses])
    is_searched = ~is_dead & (~is_source | is_opendss(engine.feeder.net))
    table = pd.DataFrame({"bus": buses, **({"phase": phases.fillna("").to_numpy()} if engine.in_phases else {})})
    for name in DIRECTIONS:
        table[f"{name}_mw"] = np.where(is_dead, 0.0, np.inf)
    for name in DIRECTIONS:
        table[f"{name}_limit"] = np.where(is_dead, NO_SUPPLY, AT_SOURCE).astype(object)
        table[f"{name}_time"] = pd.Series(pd.NaT, table.index, existing.p_mw.index.dtype)
    table["is_source"] = is_source
    if not is_searched.any():
        return Capacities(table)

    sites = pd.DataFrame({"bus": buses, "phase": phases.to_numpy()})[is_searched]
    vn_kv = engine.feeder.net.bus.vn_kv.loc[sites.bus].to_numpy(float)
    feeder = ConnectedFeeder(engine, existing, sites, [inverter_at(each) for each in vn_kv])
    search = Search(feeder, vn_kv)
    binding, mw, causes = search.of_all()
    for name, direction in DIRECTIONS.items():
        rows = binding.direction == direction
        table.loc[is_searched, f"{name}_mw"] = mw[rows]
        table.loc[is_searched, f"{name}_limit"] = causes[rows] + np.where(is_source[is_searched], BEHIND_IMPEDANCE, "")
        table.loc[is_searched, f"{name}_time"] = feeder.times[binding.interval[rows]]
    controls = search.room.controls
    return Capacities(table, search.own_fault(), not search.screen.is_exhaustive, controls.act, controls.rested)


def _phases_at(engine: Engine) -> pd.Series:
    """A connection takes all the phases of its bus that have a supply."""
    live = engine.terminals[engine.terminals.supplied]
    by_letters = {frozenset(phase): phase for phase in PHASES}
    letters = live.groupby("bus", sort=False).phase.sum()
    return letters.map(lambda each: by_letters.get(frozenset(each)) if engine.in_phases else ALL_PHASES)


class Search:
    def __init__(self, feeder: ConnectedFeeder, vn_kv: np.ndarray) -> None:
        self._feeder = feeder
        self._vn_kv = vn_kv
        self._stride_mw = np.zeros(len(vn_kv))
        self.room = Room(feeder)
        self.screen = IntervalScreen(self.room)
        self._corners = CornerSearch(self.room)
        self._has_margins = len(feeder.corners) > 1

    def of_all(self) -> tuple[Trials, np.ndarray, np.ndarray]:
        """Return the trial that binds each site in each direction, its capacity, and the cause in words."""
        feeder = self._feeder
        sites = np.arange(len(self._vn_kv))
        each = min(len(feeder.times), SHORT_SERIES) * len(feeder.corners) ** 2
        meter = Meter(len(sites), "buses searched")
        parts = []
        for block in blocks(len(sites), len(self.room.table) * each // BLOCKS_AT_ONCE):
            parts.append(self._of_sites(sites[block]))
            meter.add(len(sites[block]))
        trials, mw, causes = zip(*parts, strict=True)
        found = Trials.joined(trials), np.concatenate(mw), np.concatenate(causes)
        self._recheck(*found[:2])
        return found

    def own_fault(self) -> str:
        if self.room.own_fault is None:
            return ""
        interval, limit = self.room.own_fault
        return f"{self._names[limit]} at {format_time(self._feeder.times[interval])}"

    def _of_sites(self, sites: np.ndarray) -> tuple[Trials, np.ndarray, np.ndarray]:
        binding = self._first_trials(sites)
        self._measure_strides(binding[binding.direction == EXPORT])
        mw, limit = self._largest(binding, np.full(len(binding), np.inf))
        unsure = np.arange(len(binding))
        for _ in range(MOST_ROUNDS):
            if not len(unsure := unsure[mw[unsure] > 0]):
                return binding, mw, self._causes(binding, limit)
            refuted, trials, failing_mw = self._refuted(binding[unsure], mw[unsure])
            if len(unsure := unsure[refuted]):
                binding[unsure] = trials
                mw[unsure], limit[unsure] = self._largest(trials, failing_mw)
        raise ConvergenceError(
            f"{self._place(binding[unsure], 0)}: the hosting capacity does not settle; try fewer days"
        )

    def _first_trials(self, sites: np.ndarray) -> Trials:
        """Export starts where the feeder draws least, and import where it draws most.

        If it has no power flow in some interval, both start there and get no further.
        """
        feeder = self._feeder
        drawn_mw = np.sum([baseline.source_mva.real.sum(axis=1) for baseline in feeder.baselines], axis=0)
        drawn_mw[~np.all([baseline.resolved for baseline in feeder.baselines], axis=0)] = np.nan
        starts = [EXPORT, IMPORT], [drawn_mw.argmin(), drawn_mw.argmax()], feeder.corners[[-1, 0]]
        return Trials(np.tile(sites, 2), *(np.repeat(each, len(sites), axis=0) for each in starts))

    def _measure_strides(self, trials: Trials) -> None:
        feeder = self._feeder
        probe_mw = self._vn_kv[trials.site] ** 2 / PROBE_OHM
        idle, probed = (
            feeder.site_voltage(trials, feeder.engine.solve(feeder.points(trials, feeder.own_taps(trials), mw), "hold"))
            for mw in (0 * probe_mw, probe_mw)
        )
        rise_pu = np.nan_to_num(np.abs(probed - idle), nan=1.0)
        self._stride_mw[trials.site] = STRIDE_PU * probe_mw / np.maximum(rise_pu, LEAST_RISE_PU)

    def _excess_of(self, trials: Trials) -> Excess:
        return lambda rows, mw: self.room.excess(trials[rows], mw)

    def _largest(self, trials: Trials, failing_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        precision = PRECISION_WITH_CONTROLS if self.room.controls.act else PRECISION
        idle = self.room.idle(trials)
        mw, limit = largest(self._excess_of(trials), idle, self._stride_mw[trials.site], failing_mw, precision)
        # Where any power worsens a limit with no room, what was found is only the allowance for rounding.
        if len(rows := np.flatnonzero(self._has_no_room(idle, limit) & (mw > 0))):
            halfway = usage(self.room.excess(trials[rows], mw[rows] / 2), idle[rows])
            mw[rows[halfway[np.arange(len(rows)), limit[rows]] > 0.2]] = 0
        return mw, limit

    def _has_no_room(self, idle: np.ndarray, limit: np.ndarray) -> np.ndarray:
        return (limit >= 0) & (idle[np.arange(len(limit)), limit] > -2 * self.room.rounding[limit])

    def _refuted(self, trials: Trials, mw: np.ndarray) -> tuple[np.ndarray, Trials, np.ndarray]:
        """Return the positions of the capacities that are too high, each with a trial and a power that fails."""
        refuting, failing_mw = trials[np.arange(len(trials))], np.full(len(trials), np.nan)

        def note(rows: np.ndarray, tried: Trials, found_mw: np.ndarray) -> None:
            lower = found_mw < np.nan_to_num(failing_mw[rows], nan=np.inf)
            refuting[rows[lower]], failing_mw[rows[lower]] = tried[lower], found_mw[lower]

        def try_the_way(rows: np.ndarray, tried: Trials) -> np.ndarray:
            found_mw, peak_mw = on_the_way(self._excess_of(tried), self.room.idle(tried), mw[rows])
            note(rows, tried, found_mw)
            return peak_mw

        def try_rivals(rows: np.ndarray, tried: Trials, at_mw: np.ndarray) -> Trials:
            worst, fails = self._worst_rival(tried, at_mw)
            note(rows, worst, np.where(fails, at_mw, np.nan))
            return worst

        every = np.arange(len(trials))
        has_rivals = len(self._feeder.times) > 1 or self._has_margins
        if has_rivals:
            try_rivals(every, trials, mw)
        for tried in [trials, *(self.screen.where_voltages_peak(trials) if has_rivals else ())]:
            if not len(rows := every[np.isnan(failing_mw)]):
                break
            peak_mw = try_the_way(rows, tried[rows])
            peaks = np.isfinite(peak_mw) & np.isnan(failing_mw[rows])
            if has_rivals and len(rows := rows[peaks]):
                # In the worst rival, the peak lies at another power.
                try_the_way(rows, try_rivals(rows, tried[rows], peak_mw[peaks]))
        refuted = every[np.isfinite(failing_mw)]
        return refuted, refuting[refuted], failing_mw[refuted]

    def _worst_rival(self, trials: Trials, mw: np.ndarray) -> tuple[Trials, np.ndarray]:
        """Return the interval and corner at which each connection uses most of some limit's room, and if it fails."""
        intervals = self.screen.likely(trials, mw)
        owner, rivals = _combined(trials, intervals, self._feeder.corners)
        used = usage(self.room.excess(rivals, mw[owner]), self.room.idle(rivals))
        most = used.max(axis=1)
        if self._has_margins:
            further_owner, further = self._corners.steepest(owner, rivals, mw, used)
            if len(further):
                further_used = usage(self.room.excess(further, mw[further_owner]), self.room.idle(further))
                owner, rivals = np.r_[owner, further_owner], Trials.joined([rivals, further])
                most = np.r_[most, further_used.max(axis=1)]
        worst = pd.Series(most).groupby(owner).idxmax().to_numpy()
        return rivals[worst], most[worst] > 1

    def _causes(self, trials: Trials, limit: np.ndarray) -> np.ndarray:
        causes = self._names[limit] + np.where(self._has_no_room(self.room.idle(trials), limit), BY_ITSELF, "")
        causes[limit == NO_FLOW] = "the power flow has no solution" + ", or a control hunts" * self.room.controls.act
        causes[limit == NONE_REACHED] = "none was reached, and the search went no further"
        return causes

    def _recheck(self, trials: Trials, mw: np.ndarray) -> None:
        """Have the second engine repeat some of the points that bind, from the least capacity to the largest."""
        feeder = self._feeder
        if len(rows := np.argsort(mw, kind="stable")[np.count_nonzero(mw == 0) :]):
            rows = np.unique(rows[np.linspace(0, len(rows) - 1, MOST_RECHECKED).astype(int)])
            points = feeder.points(trials[rows], feeder.own_taps(trials[rows]), mw[rows])
            feeder.judge.recheck(points, lambda row: f"bus {self._bus_of(trials[rows], row)}")

    def _bus_of(self, trials: Trials, row: int) -> object:
        return self._feeder.coordinates.buses[self._feeder.first_site + trials.site[row]]

    def _place(self, trials: Trials, row: int) -> str:
        return f"{self._feeder.engine.feeder.name}, bus {self._bus_of(trials, row)}"

    @cached_property
    def _names(self) -> np.ndarray:
        limits = self._feeder.limits
        return (limits.table.kind + " of " + limits.names).to_numpy(object)[: limits.monitored]


def _combined(trials: Trials, intervals: Sequence[np.ndarray], corners: np.ndarray) -> tuple[np.ndarray, Trials]:
    """Return each connection at each corner in each of its intervals, with its position among the trials."""
    owner = np.arange(len(trials)).repeat([len(times) * len(corners) for times in intervals])
    interval = np.concatenate([np.tile(times, len(corners)) for times in intervals])
    corner = np.vstack([corners.repeat(len(times), axis=0) for times in intervals])
    return owner, replace(trials[owner], interval=interval, corner=corner)
