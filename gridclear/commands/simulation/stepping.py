"""The simulation that users step."""

import math
import pickle
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cases.actuals import with_actuals
from cases.case import Case, keys_of, load_for, market_over_series
from cases.tables import TableSource
from gridclear.commands.mechanisms import Chosen
from gridclear.commands.options import CaseSource, Changes, prepare
from gridclear.commands.simulation.actions import by_participant, marked, read_bids
from gridclear.commands.simulation.foresight import DAY_HOURS, against_foresight, with_foresight
from gridclear.commands.simulation.power_flows import Happened, PowerFlows
from gridclear.contents.figure_labels import count
from gridclear.contents.summary import bare_headline, with_headline
from gridclear.judging.judge import Judge, Progress, silent
from gridclear.results.amending import amended
from gridclear.results.result import Result
from markets.market import Market, Method
from markets.own.market import OwnMarket
from markets.own.rule import Untrained
from markets.rolling.accounts import bill_items, outcome_of
from markets.rolling.horizon import Horizon, Step
from markets.rolling.plans import Rollable, tariff_of
from netsim.errors import InputError
from netsim.solvers import Solver

NOT_ROLLING = {
    "energy-sharing": "its users bid on output that they already know, and hold nothing over to the next interval",
    "vpp-bargaining": "its plants bargain once over a whole day's gain, which cannot be settled an interval at a time",
    "microgrid-bargaining": "its microgrids commit their units and bargain once, over a whole day's gain",
    "flexibility-trading": "its tariff and leases are set for a whole day, and [intraday] is its own answer to errors",
}
OBSERVED = pd.Index([
    "demand_mw", "renewable_mw", "stored_mwh", "battery_mw", "battery_mwh", "import_limit_mw", "export_limit_mw",
    "buy_per_mwh", "sell_per_mwh",
])  # fmt: skip
ONE_INTERVAL = "The replay counts a single interval as an hour in its energies, such as loss_mwh. The bills do not."


@dataclass(frozen=True, eq=False)
class Setup:
    """All that a simulation is made of, with no path in it. `happened` is the case on the actual values, if any."""

    case: Case
    happened: Case | None
    notes: tuple[str, ...]
    unread: tuple[str, ...]
    horizon: float
    ignoring: np.ndarray
    solver: str


class Simulation:
    """A case that is carried out one interval at a time, from a loop of yours.

    The case's series is the forecast, and `actual` is what happens, as for `simulate`. By default they are the same.
    `ignore_envelopes` is True, or the names of the participants that do. The other options are those of `simulate`.
    `pickle` saves a simulation where it stands, with the state of its mechanism.
    """

    _untrained: Untrained | None

    def __init__(
        self,
        case: CaseSource,
        actual: TableSource | None = None,
        *,
        ignore_envelopes: Any = False,
        horizon: float = DAY_HOURS,
        mechanism: Chosen | None = None,
        solver: str = "clarabel",
        model: str | None = None,
        set: Changes = None,
        engine: str | None = None,
        progress: Progress = silent,
    ) -> None:
        if isinstance(horizon, bool) or not (isinstance(horizon, Real) and horizon > 0):
            raise InputError(f"horizon is {horizon!r}, but must be a number of hours above 0")
        Solver(solver)
        keys = {"mechanism": mechanism, "feeder.model": model}
        case = load_for(case, set)
        forecast, judge = _prepared(case, set, keys, solver, engine, progress)
        changes = {**(set or {}), **{key: value for key, value in keys.items() if value is not None}}
        case = case.replace(changes) if changes else case
        happened, notes, unread = (None, (), ()) if actual is None else with_actuals(case, actual)
        ignoring = marked(ignore_envelopes, pd.Index(forecast.site_names), "ignore_envelopes")
        self._open(Setup(case, happened, notes, unread, float(horizon), ignoring, solver), forecast, judge)

    @property
    def done(self) -> bool:
        """Whether every interval has been carried out."""
        return self._horizon.done == self._horizon.total

    @property
    def time(self) -> pd.Timestamp | None:
        """The start of the coming interval, or None once it is done."""
        return None if self.done else self.times[self._horizon.done]

    @property
    def times(self) -> pd.DatetimeIndex:
        """The start of every interval."""
        return self._horizon.forecast.network.timeline.times

    @property
    def buses(self) -> pd.Index:
        """The feeder's buses, as a step's `vm_pu` lists them."""
        return self._judge.feeder.net.bus.index.rename("bus")

    @property
    def participants(self) -> pd.DataFrame:
        """A row for each: `bus`, `phase` if any has one, and its devices' `import_size_mw` and `export_size_mw`."""
        forecast = self._horizon.forecast
        places = forecast.network.sites.to_frame(index=False).drop(columns="participant").set_axis(self._names.view())
        sites = forecast.participants
        return places.assign(import_size_mw=sites.import_size_mw, export_size_mw=sites.export_size_mw)

    @property
    def mechanism(self) -> Any:
        """The function or object that clears, with what it has learned. None under envelope trading and dispatch."""
        forecast = self._horizon.forecast
        return forecast.mechanism.function if isinstance(forecast, OwnMarket) else None

    @property
    def observation(self) -> pd.DataFrame | None:
        """A row for each participant, with the forecast of the coming interval, or None once it is done.

        The columns are `demand_mw`, `renewable_mw`, `stored_mwh`, `battery_mw`, `battery_mwh`, `import_limit_mw`,
        `export_limit_mw`, `buy_per_mwh` and `sell_per_mwh`. The demand includes a steady share of the loads that can
        wait, which add columns of their own.
        """
        if self.done:
            return None
        horizon = self._horizon
        row = slice(horizon.done, horizon.done + 1)
        sites = horizon.sites_now()
        batteries = sites.batteries
        demand_mw = sites.total(np.maximum(-power.steady_mw, 0) for power in sites.ranges.values())
        stores = (
            sites.at_sites(batteries, each) for each in (batteries.start_mwh, batteries.power_mw, batteries.energy_mwh)
        )
        limits = horizon.limits[row]
        columns = [
            demand_mw,
            sites.available_mw,
            *stores,
            -limits.low_mw,
            limits.high_mw,
            *tariff_of(horizon.forecast, row),
        ]
        further: dict[str, np.ndarray] = {}
        for device in filter(len, sites.devices):
            further |= sites.columns_of(device, device.observed(sites.step_hours))
        labels = pd.Index([*OBSERVED, *further]) if further else OBSERVED.view()
        return pd.DataFrame(np.vstack([*columns, *further.values()]).T + 0.0, self._names.view(), labels)

    def reset(self) -> pd.DataFrame:
        """Go back to the first interval, and return its observation. A mechanism keeps what it has learned."""
        self._start()
        return self.observation

    def step(self, schedule_mw: Any = None, *, battery_mw: Any = None, bids: Any = None) -> Happened:
        """Carry out the coming interval, and return what happened.

        `schedule_mw` is each participant's wanted net injection, and `battery_mw` its battery's part. Without them, the
        mechanism decides. `bids` is each one's limit price, or a table of columns that the mechanism reads. What is
        returned has `time`, `verdict`, `not_judged`, `schedule_mw`, `bills`, `vm_pu`, `phase_vm_pu`, `violations`,
        `taps`, `devices` and `trades`. After an `InputError` over the arguments, the simulation is as it was.
        """
        horizon = self._horizon
        if self.done:
            last = horizon.forecast.network.timeline.label(-1)
            raise InputError(f"the simulation is done: its last interval was {last}. Call result() or reset().")
        try:
            offered = None if bids is None else read_bids(bids, self._names, horizon.forecast)
            wanted_mw = None if schedule_mw is None else by_participant(schedule_mw, self._names, "schedule_mw")
            battery_mw = None if battery_mw is None else by_participant(battery_mw, self._names, "battery_mw")
            if wanted_mw is None and battery_mw is not None:
                raise InputError("battery_mw is a part of schedule_mw; give both")
        except InputError as error:
            raise InputError(f"the step at {horizon.forecast.network.timeline.label(horizon.done)}: {error}") from None
        step = horizon.cleared(offered) if wanted_mw is None else horizon.wanted(wanted_mw, battery_mw, offered)
        happened = self._keep(step, by_mechanism=wanted_mw is None)
        self._is_steered |= wanted_mw is not None or offered is not None
        if isinstance(horizon.forecast, OwnMarket) and (wanted_mw is None or offered is not None):
            horizon.forecast.mechanism.learn(happened)
        return happened

    def result(self) -> Result:
        """Replay and bill the intervals so far. If the mechanism decided all, it is compared with perfect foresight."""
        horizon = self._horizon
        if not horizon.done:
            raise InputError("the simulation has no result yet; take a step first")
        outcome = outcome_of(horizon, "realised")
        costs = {"participants_cost": outcome.figures["participants_cost"], "realised_cost": outcome.figures["cost"]}
        outcome = replace(outcome, figures=costs | dict(outcome.figures))
        if self.done and not self._is_steered:
            self._judge.progress("Clearing with perfect foresight")
            outcome = with_foresight(outcome, horizon, self._untrained)
        judge = self._judge_of_actual(self._before_taps, horizon.done)
        judge = replace(
            judge,
            notes=judge.notes + (ONE_INTERVAL,) * (horizon.done == 1 and horizon.actual.step_hours != 1),
            unjudged=judge.unjudged
            + ("the room in the envelopes that was not used",) * ("envelopes" in outcome.tables),
        )
        result = judge.result(outcome.with_reactive(horizon.actual.network.reactive_mvar))
        headline = bare_headline(result.facts)
        if broken := outcome.figures.get("broken_commitments"):
            headline += (
                f" The sites broke {broken:,} of their {count(outcome.figures['commitments_made'], 'commitment')}."
            )
        return amended(result, with_headline(result.facts, headline + against_foresight(outcome)))

    def __repr__(self) -> str:
        return f"<Simulation of {self._judge.name}: {self._horizon.done:,} of {self._horizon.total:,} intervals done>"

    def __getstate__(self) -> dict[str, Any]:
        untrained = self._untrained
        if untrained and untrained.has_state() and not untrained.is_apart():
            raise untrained.original.fault(
                "it cannot be saved with its state; keep that in the attributes of an object that can be pickled"
            )
        return {
            "setup": self._setup,
            "settings": self._judge.settings,
            "engine": self._judge.engine_name,
            "progress": self._horizon.progress(),
            "kinds": (self._is_steered, self._before_taps),
            "untrained": untrained and untrained.copy,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        setup = state["setup"]
        forecast, judge = _prepared(setup.case, None, {}, setup.solver, state["engine"], silent)
        self._open(setup, forecast, replace(judge, settings=state["settings"]))
        self._horizon.restore(state["progress"])
        self._is_steered, self._before_taps = state["kinds"]
        if self._untrained:
            self._untrained = Untrained(self._untrained.original, state["untrained"])

    def __copy__(self) -> "Simulation":
        """Two simulations never share their progress, or their mechanism."""
        copied: Simulation = pickle.loads(pickle.dumps(self))
        return copied

    def __deepcopy__(self, memo: Any) -> "Simulation":
        return self.__copy__()

    def _open(self, setup: Setup, forecast: Market, judge: Judge) -> None:
        real = forecast if setup.happened is None else market_over_series(setup.happened)
        hours = forecast.step_hours
        times = forecast.network.timeline.times
        assert isinstance(forecast, Rollable) and isinstance(real, Rollable)
        if not (real.network.sites.equals(forecast.network.sites) and real.network.timeline.times.equals(times)):
            raise InputError(
                "the actual values change the case's participants or its intervals; give them its own step"
            )
        if (length := math.floor(min(setup.horizon / hours, len(times)) + 1e-9)) < 1:
            raise InputError(f"horizon is {setup.horizon:g} h, but must cover an interval of {hours:g} h")
        self._setup = setup
        self._names = pd.Index(forecast.site_names, name="participant")
        self._horizon = Horizon(forecast, real, Method(solver=Solver(setup.solver)), length, ignoring=setup.ignoring)
        settings = {**judge.settings, "horizon_hours": length * hours}
        unjudged = (*judge.unjudged, *setup.unread)
        self._judge = replace(judge, notes=(*judge.notes, *setup.notes), settings=settings, unjudged=unjudged)
        self._flows: PowerFlows | None = None
        self._start()

    def _start(self) -> None:
        self._horizon.reset()
        forecast = self._horizon.forecast
        self._untrained = Untrained(forecast.mechanism) if isinstance(forecast, OwnMarket) else None
        self._is_steered = False
        self._before_taps = False
        if self._judge.engine.has_memory:
            self._flows = None

    def _keep(self, step: Step, by_mechanism: bool) -> Happened:
        """A market must be safe before the taps react too. The caller's own powers are judged as `check` judges."""
        horizon = self._horizon
        before_taps = self._before_taps or by_mechanism
        # If a power flow is interrupted, the next one starts afresh, with the taps that the kept intervals leave.
        flows, self._flows = self._flows, None
        if flows is None or flows.before_taps != before_taps:
            flows = PowerFlows(self._judge_of_actual(before_taps, horizon.total), horizon.actual.network, self._names)
            if horizon.done:
                flows.catch_up(horizon.so_far())
        done = horizon.preview(step)
        happened = flows.judged(done, np.sum(list(bill_items(horizon.actual, done).values()), axis=0))
        horizon.keep(step)
        self._flows = flows
        self._before_taps = before_taps
        self._last = step
        return happened

    def _judge_of_actual(self, before_taps: bool, intervals: int) -> Judge:
        """Return a judge with an engine of its own, on a feeder that holds the actual values of the first intervals."""
        feeder = replace(self._horizon.actual.network.feeder, before_taps=before_taps)
        if intervals < len(self.times):
            feeder = feeder.on_intervals(self.times[:intervals])
        return self._judge.on(feeder.starting_from(self._judge.feeder.conditions_at(self.times[:1]).taps[0]))


class Resumable(Simulation):
    """A simulation that its mechanism decides alone, with what a journal needs to keep it and to go on."""

    @property
    def horizon(self) -> Horizon:
        return self._horizon

    @property
    def last_step(self) -> Step:
        return self._last

    def inputs(self) -> tuple[Any, ...]:
        """Return all that decides the outcome."""
        setup = self._setup
        return keys_of(setup.case), keys_of(setup.happened or setup.case), self._horizon.length, setup.solver

    def has_state(self) -> bool:
        """Say whether the mechanism holds more than it started with, which a journal would lose."""
        return self._untrained is not None and self._untrained.has_state()

    def replay(self, step: Step) -> None:
        """Keep a step that the mechanism decided in an earlier run."""
        self._horizon.keep(step)
        self._before_taps = True


def _prepared(
    case: Case, set: Changes, keys: dict[str, Any], solver: str, engine: str | None, progress: Progress
) -> tuple[Market, Judge]:
    settings = {"solver": solver}
    market, judge = prepare(
        "simulate", case, set, keys=keys, settings=settings, engine=engine, progress=progress, any_length=True
    )
    if reason := NOT_ROLLING.get(name := judge.settings["mechanism"]):
        raise InputError(f"{name} cannot be simulated: {reason}. Try --mechanism envelope-trading or dispatch.")
    if (timeline := market.network.timeline).has_gaps:
        raise InputError(
            f"{judge.name}: the series has a gap of a day or more, over which no stored energy can carry on; "
            f"fill it, or simulate one day with --set day={timeline.times[0].date()}"
        )
    return market, judge
