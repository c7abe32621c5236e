"""The AC power flow of each interval as it is carried out, and what a step shows of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from gridclear.judging.headlines import phases_not_judged
from gridclear.judging.judge import Judge
from markets.rolling.horizon import CarriedOut
from markets.trades import Trades
from netsim.models import Network
from netsim.schedule import Schedule
from validation.causes import Breaches
from validation.limits.converters import with_idle_terminals
from validation.points import Coordinates
from validation.replay import FeederJudge, Step
from validation.verdict import WorstPhases


@dataclass(frozen=True, eq=False)
class Happened:
    """What came of one interval. `Simulation.step` describes it to users.

    It holds nothing of the simulation, so that a mechanism may keep it and learn nothing of other intervals.
    """

    time: pd.Timestamp
    verdict: str
    not_judged: tuple[str, ...]
    schedule_mw: pd.Series = field(repr=False)
    bills: pd.Series = field(repr=False)
    vm_pu: pd.Series = field(repr=False)
    violations: pd.DataFrame = field(repr=False)
    _columns: Mapping[str, np.ndarray] = field(repr=False)
    _trades: Trades = field(repr=False)
    _terminals: tuple[np.ndarray, pd.Index] = field(repr=False)
    _taps: tuple[np.ndarray, tuple[str, ...]] = field(repr=False)

    @cached_property
    def devices(self) -> pd.DataFrame:
        table = pd.DataFrame({name: values[0] for name, values in self._columns.items()}, self.bills.index)
        # These are before the inverters act, and so are not what flowed.
        return table.drop(columns=["p_mw", "q_mvar"])

    @cached_property
    def trades(self) -> pd.DataFrame:
        names, trades = self.bills.index, self._trades
        sides = {"seller": names[trades.seller], "buyer": names[trades.buyer]}
        money = {"price_per_mwh": trades.price_per_mwh, "fee_per_mwh": trades.fee_per_mwh}
        return pd.DataFrame({**sides, "p_mw": trades.p_mw, **money})

    @cached_property
    def phase_vm_pu(self) -> pd.Series:
        return pd.Series(*self._terminals, name="vm_pu")

    @cached_property
    def taps(self) -> pd.Series:
        return pd.Series(*self._taps, name="tap_pos").rename_axis("element")


class PowerFlows:
    """Judges one interval after another on the actual `network`, with the taps and the model's storage carrying on.

    No other replay may use the engine of this `judge`, since an OpenDSS model keeps its state in it.
    """

    def __init__(self, judge: Judge, network: Network, names: pd.Index) -> None:
        engine = judge.engine.quick
        idle = pd.DataFrame(0.0, network.timeline.times[:1], network.sites)
        schedule = with_idle_terminals(engine.feeder, Schedule.at_unity_power_factor(idle))
        sites = (schedule if engine.in_phases else schedule.balanced()).p_mw.columns
        self.before_taps = engine.feeder.before_taps
        self._judge = FeederJudge(engine, Coordinates(sites))
        self._unjudged = (*judge.unjudged, *[phases_not_judged(["the schedule"])] * bool(engine.obstacles))
        self._not_judged: tuple[str, ...] | None = None
        self._network = network
        self._names = names
        self._conditions = engine.conditions_at(network.timeline.times)
        self._has_inverters = any(network.site_inverters)
        self._worst_phases = WorstPhases(engine)
        self._buses = engine.feeder.net.bus.index.rename("bus")
        self._terminals = pd.MultiIndex.from_frame(engine.terminals[["bus", "phase"]])
        self._no_violations: pd.DataFrame | None = None

    def catch_up(self, done: CarriedOut) -> None:
        """Go through intervals that were carried out before, if the feeder remembers them."""
        if self._judge.engine.has_memory:
            for row in range(done.rows.stop):
                self._solve(done, row)

    def judged(self, done: CarriedOut, bills: np.ndarray) -> Happened:
        """Judge the next interval."""
        step = self._solve(done, 0)
        names = self._names.view()
        time = self._network.timeline.times[done.rows.start]
        p_mw = done.columns["p_mw"][0]
        if step.inverters is not None:
            cut_mw = step.inverters.p_mw.iloc[0].groupby(level="participant").sum()
            p_mw = p_mw + cut_mw.reindex(names, fill_value=0.0).to_numpy()
        is_resolved = step.readings.summary["resolved"][:1, None]
        terminal_pu = np.where(is_resolved, abs(step.solution.voltage_pu[:1]), np.nan)
        return Happened(
            time,
            step.status,
            self._left_out(step),
            pd.Series(p_mw + 0.0, names, name="p_mw"),
            pd.Series(bills + 0.0, names, name="cost"),
            pd.Series(self._worst_phases.of(terminal_pu)[0].copy(), self._buses.view(), name="vm_pu"),
            self._violations(step, time),
            done.columns,
            done.trades,
            (terminal_pu[0], self._terminals),
            (step.solution.taps[0] + 0.0, self._judge.engine.changers),
        )

    def _solve(self, done: CarriedOut, row: int) -> Step:
        now = done.rows.start + row
        count = len(self._names)
        # Any further sites are the idle terminals of soft open points.
        power_mva = np.zeros(len(self._judge.coordinates.sites), complex)
        q_mvar = done.columns["q_mvar"][row] + self._network.fixed_mvar[now]
        power_mva[:count] = done.columns["p_mw"][row] + 1j * q_mvar
        plant_mw = None
        if self._has_inverters:
            plant_mw = np.r_[done.columns["renewable_mw"][row], np.zeros(len(power_mva) - count)]
        return self._judge.step(self._conditions[now : now + 1], power_mva, plant_mw)

    def _violations(self, step: Step, time: pd.Timestamp) -> pd.DataFrame:
        """Most intervals break nothing, and share the work of making an empty table."""
        if step.status == "safe" and self._no_violations is not None:
            return self._no_violations.copy()
        limits = self._judge.limits
        breaches = Breaches.of(limits, step.readings).worst_of_each(np.zeros(2, int), limits.direction)
        columns = self._judge.described(pd.DatetimeIndex([time]).repeat(len(breaches)), breaches)
        columns["before_taps"] = breaches.point > 0
        if self._judge.engine.in_phases:
            columns["phase"] = limits.table.phase.to_numpy()[breaches.limit]
        table = pd.DataFrame(columns, copy=False)
        if step.status == "safe":
            self._no_violations = table.copy()
        return table

    def _left_out(self, step: Step) -> tuple[str, ...]:
        """This is what may matter at any point of the series, so it is found once."""
        if self._not_judged is None:
            any_series = pd.DataFrame(index=range(len(self._conditions)))
            omitted = self._judge.engine.omissions(any_series, step.solution.source_mva[:1], searched=True)
            self._not_judged = (*self._unjudged, *omitted.not_judged, *self._judge.not_judged)
        return self._not_judged
