"""A market on a rolling horizon, against what really happened: a simulation that is stepped to its end."""

from typing import Any

import numpy as np

from cases.tables import TableSource
from gridclear.commands.fingerprint import fingerprint
from gridclear.commands.journal import Journal
from gridclear.commands.mechanisms import Chosen
from gridclear.commands.options import CaseSource, Changes, saver
from gridclear.commands.progress_counter import ProgressCounter
from gridclear.commands.simulation.foresight import DAY_HOURS
from gridclear.commands.simulation.stepping import Resumable
from gridclear.contents.summary import versions
from gridclear.judging.judge import Progress, silent
from gridclear.results.destination import Folder
from gridclear.results.result import Result
from markets.own.market import Remarks
from markets.rolling.horizon import Step
from markets.rolling.plans import WindowPlan
from markets.trades import Trades
from netsim.errors import InputError
from netsim.progress import Round, report

HAS_STATE = "Nothing is kept to resume from: the mechanism has a state, so a stopped run starts again"


def simulate(
    case: CaseSource,
    actual: TableSource,
    *,
    horizon: float = DAY_HOURS,
    mechanism: Chosen | None = None,
    solver: str = "clarabel",
    model: str | None = None,
    set: Changes = None,
    engine: str = "pypsa",
    out: Folder | None = None,
    format: str = "csv",
    progress: Progress = silent,
) -> Result:
    """At each interval, clear the next `horizon` hours on the case's forecasts, and carry out the first of them.

    `actual` is a path or a DataFrame with the times and columns of the case's series, or with profiles of its feeder.
    What was carried out is judged by AC power flow. With `out`, the same call goes on where a stopped one left off.
    """
    saved = saver(out, format, progress, inputs=(actual,))
    options: dict[str, Any] = {"mechanism": mechanism, "solver": solver, "model": model, "set": set, "engine": engine}
    simulation = Resumable(case, actual, horizon=horizon, progress=progress, **options)
    journal, key = _journal(out, progress, *simulation.inputs())
    _resume(simulation, journal, key)
    rolling = simulation.horizon
    if rolling.done:
        text = f"Resuming at {rolling.done:,} of {rolling.total:,} intervals, kept from before"
        report(progress, Round("resuming", text, rolling.done, rolling.total))
    counter = ProgressCounter(rolling.total, rolling.done, progress, noun="intervals")
    while not simulation.done:
        simulation.step()
        if key and simulation.has_state():
            progress(HAS_STATE)
            journal.close()
            key = ""
        if key:
            _keep(simulation, journal, key)
        counter.finish()
    result = saved(simulation.result())
    journal.close()
    return result


def _journal(out: Folder | None, progress: Progress, *inputs: Any) -> tuple[Journal, str]:
    """Return the journal, and the key of the inputs that decide the outcome."""
    try:
        key = "" if out is None else fingerprint(inputs, versions())
    except InputError as error:
        progress(f"Nothing is kept to resume from: {error}")
        key = ""
    return Journal(out if key else None, "simulation", "intervals"), key


def _keep(simulation: Resumable, journal: Journal, key: str) -> None:
    rolling = simulation.horizon
    step = simulation.last_step
    journal.keep(f"{key} {rolling.done - 1}", vars(step) | {"remarks": vars(step.remarks)})
    assert rolling.plan is not None
    plan = vars(rolling.plan) | {"trades": vars(rolling.plan.trades), "remarks": vars(rolling.plan.remarks)}
    journal.keep_checkpoint(key, plan | {"done": rolling.done, "planned_at": rolling.planned_at})


def _resume(simulation: Resumable, journal: Journal, key: str) -> None:
    """Restore the steps up to the first that is missing, and the plan that was last followed if none is."""
    rolling = simulation.horizon
    last = journal.checkpoint(key) or {"done": 0}
    for step_key, step in journal.records():
        if rolling.done < last["done"] and step_key == f"{key} {rolling.done}":
            planned = {name: np.array(values) for name, values in step["planned"].items()}
            set_points = [np.array(each) for each in step["set_points"]]
            powers = [np.array(each) for each in step["powers"]]
            sales = np.array(step["trades"])
            simulation.replay(Step(step["planned_at"], planned, set_points, powers, sales, Remarks(**step["remarks"])))
    if rolling.done == last["done"] > 0:
        columns = {name: np.array(values) for name, values in last["columns"].items()}
        trades = Trades(*map(np.array, last["trades"].values(), (int, int, int, float, float, float)))
        set_points = [np.array(each) for each in last["set_points"]]
        rolling.plan = WindowPlan(columns, set_points, trades, Remarks(**last["remarks"]))
        rolling.planned_at = last["planned_at"]
