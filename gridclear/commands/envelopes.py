"""Envelopes by a rule, with no market."""

import copy
from dataclasses import replace

from gridclear.commands.options import CaseSource, Changes, prepare, require_choice, saved
from gridclear.judging.judge import Judge, Progress, silent
from gridclear.results.destination import Folder
from gridclear.results.result import Result
from markets.outcome import Outcome
from netsim import microgrid_connections, soft_open_points
from netsim.allocation import RULES, Allocation, allocate
from netsim.models import Network
from netsim.solvers import Solver

EVERY_RULE = "all"
NO_SCHEDULE = "With no market, the schedule is each interval's worst sampled point inside the envelopes."
NETWORK_ALONE = (
    "The envelopes keep voltages and branch ratings. With no market, the soft open points and the limits at the "
    "grid connections were not judged."
)


def envelopes(
    case: CaseSource,
    *,
    rule: str = EVERY_RULE,
    export_floor_mw: float | None = None,
    export_cap_mw: float | None = None,
    import_floor_mw: float | None = None,
    import_cap_mw: float | None = None,
    solver: str = "clarabel",
    model: str | None = None,
    set: Changes = None,
    engine: str = "pypsa",
    out: Folder | None = None,
    progress: Progress = silent,
) -> Result:
    """Share the feeder's capacity among a case's sites as import and export limits, and judge them by AC power flow.

    `rule` is "equal", "proportional", "max-total", "max-min" or "proportional-fair". With "all", the result's
    `regimes` hold one result for each, and its verdict is the worst of theirs.
    """
    require_choice("rule", rule, (*RULES, EVERY_RULE))
    chosen = Solver(solver)
    keys = {
        "feeder.model": model,
        "envelopes.export_floor_mw": export_floor_mw,
        "envelopes.export_cap_mw": export_cap_mw,
        "envelopes.import_floor_mw": import_floor_mw,
        "envelopes.import_cap_mw": import_cap_mw,
    }
    market, judge = prepare(
        "envelopes", case, set, keys=keys, settings={"solver": solver}, engine=engine, out=out, progress=progress
    )
    judge, results = _of_network_alone(judge), []
    for name in RULES if rule == EVERY_RULE else (rule,):
        progress(f"Allocating by the rule {name}")
        allocation = allocate(market.network, market.connections, name, chosen)
        results.append(_judged(judge, name, allocation, market.network))
    return saved(judge.comparison(results, judged=results) if rule == EVERY_RULE else results[0], out, progress)


def _of_network_alone(judge: Judge) -> Judge:
    """A point inside the envelopes is no plan of operation: nothing in it balances a converter or limits a supply."""
    net = copy.copy(judge.feeder.net)
    if not (tables := {soft_open_points.TABLE, microgrid_connections.TABLE} & set(net)):
        return judge
    for table in tables:
        del net[table]
    return replace(judge, feeder=replace(judge.feeder, net=net), notes=(*judge.notes, NETWORK_ALONE))


def _judged(judge: Judge, rule: str, allocation: Allocation, network: Network) -> Result:
    q_mvar = None if network.reactive_mvar is None else network.table(network.fixed_mvar)
    sampled = judge.sample(rule, envelopes := replace(allocation.envelopes, q_mvar=q_mvar))
    binding = {
        direction: rows.groupby("limit").time.nunique().sort_values(ascending=False, kind="stable").to_dict()
        for direction, rows in allocation.binding.groupby("direction")
    }
    outcome = Outcome(
        regime=rule,
        schedule=sampled.worst,
        figures={**allocation.figures, "binding_limits": binding},
        envelopes=envelopes,
        tables={"binding": allocation.binding},
        notes=(*allocation.notes, NO_SCHEDULE),
    )
    return judge.result(outcome, sampled)
