"""Envelopes by a rule, with no market."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gridclear.commands.options import CaseSource, Changes, prepare, require_choice, saver
from gridclear.contents.curtailment import curtailment_table, hours_above_zero
from gridclear.contents.summary import NO_SCHEDULE
from gridclear.judging.given_envelopes import of_network_alone
from gridclear.judging.judge import Judge, Progress, silent
from gridclear.judging.proofs import with_safe_envelopes
from gridclear.results.destination import Folder
from gridclear.results.result import Result
from markets.market import Market
from markets.needs import notes_on_import_limits
from markets.outcome import Outcome
from netsim.allocation import RULES, Allocation, allocate
from netsim.envelopes import Envelopes
from netsim.schedule import Schedule
from netsim.solvers import Solver

EVERY_RULE = "all"


def envelopes(
    case: CaseSource,
    *,
    rule: str = EVERY_RULE,
    days: Any = None,
    export_floor_mw: float | None = None,
    export_cap_mw: float | None = None,
    import_floor_mw: float | None = None,
    import_cap_mw: float | None = None,
    proved: bool = False,
    solver: str = "clarabel",
    model: str | None = None,
    set: Changes = None,
    engine: str | None = None,
    out: Folder | None = None,
    format: str = "csv",
    progress: Progress = silent,
) -> Result:
    """Share the feeder's capacity among a case's sites as import and export limits, and judge them by AC power flow.

    `rule` is "equal", "proportional", "max-total", "max-min" or "proportional-fair". With "all", the result's
    `regimes` hold one result for each, and its verdict is the worst of theirs. With `proved`, limits are shrunk
    where they cannot be proved as they are.

    The series may be of any length, such as a year. `days` are dates, or ranges such as "2016-07-11..2016-07-17", in
    place of the case's `day`. By default the `engine` is "pypsa", or "fast" for a long series.
    """
    require_choice("rule", rule, (*RULES, EVERY_RULE))
    saved, chosen = saver(out, format, progress), Solver(solver)
    keys = {
        "feeder.model": model,
        "envelopes.proved": proved or None,
        "envelopes.export_floor_mw": export_floor_mw,
        "envelopes.export_cap_mw": export_cap_mw,
        "envelopes.import_floor_mw": import_floor_mw,
        "envelopes.import_cap_mw": import_cap_mw,
    }
    market, judge = prepare(
        "envelopes",
        case,
        set,
        keys=keys,
        settings={"solver": solver},
        engine=engine,
        progress=progress,
        days=days,
        any_length=True,
    )
    judge, results = of_network_alone(judge), []
    for name in RULES if rule == EVERY_RULE else (rule,):
        progress(f"Allocating by the rule {name}")
        allocation = allocate(market.network, market.connections, name, chosen)
        results.append(_judged(judge, name, allocation, market))
    return saved(judge.comparison(results, judged=results) if rule == EVERY_RULE else results[0])


def _judged(judge: Judge, rule: str, allocation: Allocation, market: Market) -> Result:
    network = market.network
    q_mvar = None if network.reactive_mvar is None else network.table(network.fixed_mvar)
    envelopes = replace(allocation.envelopes, q_mvar=q_mvar)
    binding = {
        direction: rows.groupby("limit").time.nunique().sort_values(ascending=False, kind="stable").to_dict()
        for direction, rows in allocation.binding.groupby("direction")
    }
    outcome = Outcome(
        regime=rule,
        schedule=Schedule.at_unity_power_factor(0 * envelopes.export_limit_mw),
        figures={**allocation.figures, "binding_limits": binding},
        envelopes=envelopes,
        tables={"binding": allocation.binding},
        notes=(*allocation.notes, NO_SCHEDULE),
    )
    outcome = judge.proved(outcome) if judge.proved_only else outcome
    sampled = judge.sample(rule, outcome.envelopes or envelopes)
    floors_mw = market.connections.imports.floor_mw, market.connections.exports.floor_mw
    # The limits of a rougher model stand, since whoever chose it wants to see what the replay makes of them.
    if network.model == "ac" and (safer := with_safe_envelopes(judge.engine, outcome, sampled, floors_mw)):
        outcome = safer
        sampled = judge.sample(rule, safer.envelopes or envelopes)
    participants = _cost_to_participants(market, outcome.envelopes or envelopes)
    totals = {name: float(participants[name].sum()) for name in ("renewable_mwh", "curtailed_mwh")}
    tables = {**outcome.tables, "participants": participants}
    outcome = replace(
        outcome, notes=(*outcome.notes, *notes_on_import_limits(market, envelopes.import_limit_mw.to_numpy()))
    )
    outcome = replace(outcome, schedule=sampled.worst, figures={**outcome.figures, **totals}, tables=tables)
    return judge.result(outcome, sampled)


def _cost_to_participants(market: Market, envelopes: Envelopes) -> pd.DataFrame:
    """Each site serves its own demand first. Its battery is idle, and no demand is shifted."""
    sites = market.participants
    steady_mw = (power.steady_mw for power in sites.ranges.values())
    # A generator that need not run would make way for the plant.
    spare_mw = sites.available_mw + sites.total(np.minimum(each, 0) for each in steady_mw)
    curtailed_mw = np.maximum(spare_mw - envelopes.export_limit_mw.to_numpy(), 0)
    short_mw = sites.steady_import_mw - envelopes.import_limit_mw.to_numpy()
    table = curtailment_table(market.site_names, sites.available_mw, curtailed_mw, market.step_hours)
    return table.assign(hours_short_of_import=hours_above_zero(short_mw, market.step_hours))
