"""What a replay finds, and the tables, figures and notes that it is made of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from netsim.schedule import Schedule, long_table
from netsim.timeline import Timeline, format_time
from validation.engines.protocol import Engine
from validation.limits.power import ROUNDING_MVA
from validation.limits.table import Limits, Readings
from validation.points import Solution


@dataclass(frozen=True, eq=False)
class PhaseTables:
    """`voltages` is time by bus and phase. `branch_table` has a row for each of `conductors` in each interval."""

    voltages: pd.DataFrame
    branch_table: Callable[..., pd.DataFrame]
    conductors: int


@dataclass(frozen=True, eq=False)
class Verdict:
    """`status` is "safe", "violations", or "unresolved" if any interval has no trustworthy power flow.

    Tables have a row per interval, NaN where it is unresolved, and `figures` cover the resolved ones.
    Branch tables hold the energised branches; `loading_percent` is NaN for one without a rating.
    `branch_table` gives a row for each branch in a slice of the intervals, by default all.
    `source_mva` is what each of the engine's sources gives in each interval.
    `not_judged` names what the replay had to leave out. `banded` are the buses that were held to the band.
    `extremes_pu` has each terminal's lowest and highest voltage, also before the taps react where that is judged.
    `taps` has a row for each interval and tap changer that can move.
    `inverters` has the power that they added, in which a cut is negative, and the output that their plants offered.
    With `phases`, the other tables show the phase of each bus and branch that is nearest to or furthest past a limit.
    """

    status: str
    figures: dict[str, Any]
    engine: str
    notes: tuple[str, ...]
    not_judged: tuple[str, ...]
    voltages: pd.DataFrame = field(repr=False)
    loading_percent: pd.DataFrame = field(repr=False)
    loss_mw: pd.DataFrame = field(repr=False)
    slack_p_mw: pd.Series = field(repr=False)
    violations: pd.DataFrame = field(repr=False)
    unresolved_times: pd.DatetimeIndex = field(repr=False)
    background: Schedule = field(repr=False)
    branch_table: Callable[..., pd.DataFrame] = field(repr=False)
    source_mva: np.ndarray = field(repr=False)
    banded: pd.Index = field(repr=False)
    extremes_pu: np.ndarray = field(repr=False)
    taps: pd.DataFrame | None = field(repr=False)
    phases: PhaseTables | None = field(repr=False)
    inverters: Schedule | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Flows:
    """This makes the long tables of branches and conductors on demand, since a year of them would fill the memory.

    A result keeps it and may be pickled, so it holds nothing of the engine. Power is positive into a branch.
    """

    times: pd.DatetimeIndex
    solution: Solution
    conductors: pd.DataFrame
    of_branch: np.ndarray
    loading: np.ndarray
    branch_loading: np.ndarray

    def branch_table(self, intervals: slice = slice(None)) -> pd.DataFrame:
        power = _grouped(self.solution[intervals].power_mva, self.of_branch, np.add)
        table = self._rows(intervals, self.conductors.iloc[self.of_branch[:, 0]].drop(columns="phase"), power)
        return table.assign(
            loss_mw=power.real.sum(axis=1).ravel(), loading_percent=self.branch_loading[intervals].ravel()
        )

    def conductor_table(self, intervals: slice = slice(None)) -> pd.DataFrame:
        """Coupling moves power between conductors, so only a branch as a whole has a loss."""
        solution = self.solution[intervals]
        current = np.abs(solution.current_ka)
        return self._rows(intervals, self.conductors, solution.power_mva).assign(
            loading_percent=self.loading[intervals].ravel(),
            i_from_ka=current[:, 0].ravel(),
            i_to_ka=current[:, 1].ravel(),
        )

    def _rows(self, intervals: slice, labels: pd.DataFrame, power: np.ndarray) -> pd.DataFrame:
        repeated = np.tile(np.arange(len(labels)), len(power))
        columns = {"time": self.times[intervals].repeat(len(labels))}
        columns |= {name: column.array.take(repeated) for name, column in labels.items()}
        for end, at_end in (("from", power[:, 0]), ("to", power[:, 1])):
            columns |= {f"p_{end}_mw": at_end.real.ravel(), f"q_{end}_mvar": at_end.imag.ravel()}
        return pd.DataFrame(columns, copy=False)


class WorstPhases:
    """Gives each bus the voltage of the terminal that is nearest to its band, or furthest past it."""

    def __init__(self, engine: Engine) -> None:
        buses = engine.feeder.net.bus
        self._band = buses.loc[engine.terminals.bus, ["min_vm_pu", "max_vm_pu"]].to_numpy(float).T
        self._of_bus = _members(buses.index.get_indexer(engine.terminals.bus), len(buses))

    def of(self, terminal_vm_pu: np.ndarray) -> np.ndarray:
        def beyond(vm_pu: np.ndarray, terminals: np.ndarray) -> np.ndarray:
            low, high = self._band[:, terminals]
            return np.maximum(vm_pu - high, low - vm_pu)

        first, *others = self._of_bus.T
        worst = _grouped(terminal_vm_pu, first[:, None], np.add)
        for terminals in others:
            vm_pu = _grouped(terminal_vm_pu, terminals[:, None], np.add)
            np.copyto(worst, vm_pu, where=np.isnan(worst) | (beyond(vm_pu, terminals) > beyond(worst, terminals)))
        return worst


class Record:
    """What a replay keeps of each interval. A bus or branch stands for its worst phase."""

    def __init__(self, limits: Limits, times: pd.DatetimeIndex, solution: Solution) -> None:
        self.times = times
        self._engine = engine = limits.engine
        self._banded = limits.banded
        self._solution = solution
        branch, self._elements = pd.factorize(engine.conductors.element)
        self._of_branch = _members(branch, len(self._elements))
        self._overloads = limits.rows_of.get("overload", np.zeros(0, int))
        self._rated = limits.table.position.to_numpy(int)[self._overloads]
        self._unrated_branches = len(self._elements) - len(np.unique(branch[self._rated]))
        self._vm_pu = np.empty((len(times), len(engine.terminals)))
        # Blocks are read in parallel, so each adds rows of its own.
        self._extremes_pu: list[np.ndarray] = []
        self._loading = np.full((len(times), len(engine.conductors)), np.nan)
        self._loss_mw = np.empty((len(times), len(self._elements)))

    def keep(self, block: slice, solution: Solution, readings: Readings) -> None:
        """The engine's word is not enough, so a point that the limits could not read is blanked."""
        vm_pu = np.abs(solution.voltage_pu)
        read = vm_pu[readings.summary["resolved"]]
        self._extremes_pu.append(_extremes(read))
        if block.start < len(self.times):
            unread = block.start + np.flatnonzero(~readings.summary["resolved"])
            self._vm_pu[block] = vm_pu
            self._loading[block, self._rated] = readings.values[:, self._overloads]
            self._loss_mw[block] = _grouped(solution.power_mva.real.sum(axis=1), self._of_branch, np.add)
            self._solution.resolved[unread] = False
            for table in (self._vm_pu, self._loss_mw, self._solution.state, self._solution.source_mva):
                table[unread] = np.nan

    def totals(self, resolved: np.ndarray, violations: pd.DataFrame) -> dict[str, Any]:
        """Return the energies over the resolved intervals, and the counts."""
        power_mw = {
            "loss": self._loss_mw.sum(axis=1),
            "slack_import": np.maximum(self._slack_mw, 0),
            "slack_export": np.maximum(-self._slack_mw, 0),
        }
        step_hours = Timeline(self.times).step_hours
        energies = {
            f"{name}_mwh": float(power[resolved].sum() * step_hours) if resolved.any() else None
            for name, power in power_mw.items()
        }
        return energies | {
            "violation_count": len(violations),
            "intervals_in_violation": int(violations.time.nunique()),
            "unrated_branches": self._unrated_branches,
            "unresolved_intervals": int(np.count_nonzero(~resolved)),
        }

    def verdict(self, taps_before: np.ndarray, **findings: Any) -> Verdict:
        engine = self._engine
        times = self.times
        conductors = engine.conductors[["element", "from_bus", "to_bus", "phase"]]
        loading = _grouped(self._loading, self._of_branch, np.fmax)
        flows = Flows(times, self._solution, conductors, self._of_branch, self._loading, loading)
        taps = phases = None
        if engine.changers:
            changers = pd.Index(engine.changers, name="element")
            after, before = (pd.DataFrame(each + 0.0, times, changers) for each in (self._solution.taps, taps_before))
            taps = long_table(tap_pos=after, tap_pos_before=before)
        if engine.in_phases:
            by_phase = pd.DataFrame(self._vm_pu, times, pd.MultiIndex.from_frame(engine.terminals[["bus", "phase"]]))
            phases = PhaseTables(by_phase, flows.conductor_table, len(conductors))
        elements = self._elements.rename("element")
        return Verdict(
            engine=engine.name,
            voltages=pd.DataFrame(
                WorstPhases(engine).of(self._vm_pu), times, engine.feeder.net.bus.index.rename("bus")
            ),
            loading_percent=pd.DataFrame(loading, times, elements),
            loss_mw=pd.DataFrame(self._loss_mw, times, elements),
            slack_p_mw=pd.Series(self._slack_mw, times, name="slack_p_mw"),
            branch_table=flows.branch_table,
            source_mva=self._solution.source_mva,
            banded=self._banded,
            extremes_pu=_extremes(np.vstack(self._extremes_pu)),
            taps=taps,
            phases=phases,
            **findings,
        )

    @property
    def _slack_mw(self) -> np.ndarray:
        return self._solution.source_mva[:, : self._engine.slack_count].real.sum(axis=1)


def _extremes(values: np.ndarray) -> np.ndarray:
    """Return each column's least and greatest number, or NaN where it has none."""
    return np.array([furthest.reduce(values, initial=np.nan) for furthest in (np.fmin, np.fmax)])


def _members(group: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of each group's members in a row, filled up with -1."""
    rank = pd.Series(group).groupby(group).cumcount().to_numpy(int)
    members = np.full((count, rank.max(initial=0) + 1), -1)
    members[group, rank] = np.arange(len(group))
    return members


def _grouped(values: np.ndarray, members: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """Combine the last axis by groups. One with no member is NaN. With one conductor, there is nothing to do."""
    if members.shape == (values.shape[-1], 1) and (members[:, 0] == np.arange(len(members))).all():
        return values
    found = values[..., members[:, 0]]
    found[..., members[:, 0] < 0] = np.nan
    for member in members.T[1:]:
        groups = np.flatnonzero(member >= 0)
        found[..., groups] = combine(found[..., groups], values[..., member[groups]])
    return found


def notes_on_taps(times: pd.DatetimeIndex, hunting: np.ndarray, failing: np.ndarray) -> list[str]:
    """`failing` are the intervals in which a limit is broken until the taps react, if the verdict leaves that out."""
    notes = []
    if hunting.any():
        notes.append(
            f"A tap controller hunts in {np.count_nonzero(hunting)} of {len(times)} intervals, first at "
            f"{format_time(times[hunting][0])}: it steps to and fro, and no position ends that. The figures "
            "leave them out. Widen its band to more than one step, or use --controllers frozen."
        )
    if len(failing):
        notes.append(
            f"The verdict is on each interval after the taps have reacted. Until they do, a limit is broken in "
            f"{len(failing)} of {len(times)} intervals, first at {format_time(times[failing[0]])}."
        )
    return notes


def notes_on_cuts(inverters: Schedule | None, step_hours: float) -> list[str]:
    """`inverters` is as a verdict's."""
    if inverters is None or not (is_cut := inverters.p_mw < -ROUNDING_MVA).any(axis=None):
        return []
    by_name = -inverters.p_mw.sum().groupby(level=0).sum() * step_hours
    times = inverters.p_mw.index[is_cut.any(axis=1)]
    return [
        f"Volt-watt or an inverter's size cut {by_name.sum():.3g} MWh of the plants' output, in {len(times):,} of "
        f"{len(is_cut):,} intervals, first at {format_time(times[0])} and most from {by_name.idxmax()}. The verdict "
        "and the schedule table are for what then flows. Any bills and plans are for the output before that cut."
    ]


def notes_on_time(timeline: Timeline, resolved: np.ndarray) -> list[str]:
    times = timeline.times
    notes = []
    if not resolved.all():
        notes.append(
            f"No trustworthy power flow was found in {np.count_nonzero(~resolved)} of {len(times)} intervals, first at "
            f"{format_time(times[~resolved][0])}; the figures leave them out. The feeder may not carry that much power."
        )
    if (times[1:] - times[:-1]).nunique() > 1:
        notes.append(f"The intervals are not evenly spaced; energies count each as {timeline.step_hours:g} h.")
    return notes
