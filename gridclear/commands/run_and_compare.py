"""Clearing a market."""

from dataclasses import replace
from typing import Any

from cases.case import load_for
from gridclear.commands.mechanisms import Chosen, Several, cases_under, side_by_side
from gridclear.commands.options import CaseSource, Changes, prepare, require_choice, saver
from gridclear.contents.summary import Summary
from gridclear.judging.judge import Judge, Progress, silent
from gridclear.results.amending import amended
from gridclear.results.destination import Folder
from gridclear.results.result import Result
from markets.market import Market, Method
from netsim.errors import InputError
from netsim.solvers import Solver

SOLVES = ("central", "distributed")


def run(
    case: CaseSource,
    *,
    mechanism: Chosen | None = None,
    solve: str = "central",
    solver: str = "clarabel",
    model: str | None = None,
    set: Changes = None,
    censoring: bool | None = None,
    max_rounds: int | None = None,
    engine: str = "pypsa",
    out: Folder | None = None,
    format: str = "csv",
    progress: Progress = silent,
) -> Result:
    """Clear a case's market within the network's limits, and judge the outcome by AC power flow.

    `case` is a bundled name, a path or a `Case`. `set` changes its keys, as in `{"feeder.v_max_pu": 1.04}`.
    `mechanism` takes the place of the case's own: a name, or a function of yours.
    """
    options = _for_clearing(locals())
    saved = saver(out, format, progress)
    return saved(_clear("run", **options))


def compare(
    case: CaseSource,
    *,
    mechanism: Chosen | None = None,
    mechanisms: Several | None = None,
    solve: str = "central",
    solver: str = "clarabel",
    model: str | None = None,
    set: Changes = None,
    censoring: bool | None = None,
    max_rounds: int | None = None,
    engine: str = "pypsa",
    out: Folder | None = None,
    format: str = "csv",
    progress: Progress = silent,
) -> Result:
    """As `run`, for each regime of the mechanism: no trading, the network ignored, and the network respected.

    The result's `regimes` hold them all. Its verdict is that of the last, network-aware one.

    With `mechanisms`, the regimes are the network-aware outcomes of those, and the verdict is the worst of theirs.
    They are a list of names and functions, or a dictionary of functions by the names to show.
    """
    options = _for_clearing(locals())
    saved = saver(out, format, progress)
    if mechanisms is None:
        return saved(_clear("compare", **options))
    if mechanism is not None:
        raise InputError("give either mechanism or mechanisms, not both")
    progress("Reading the case")
    cases = cases_under(load_for(case, set), mechanisms, options.pop("set"))
    del options["case"]
    return saved(side_by_side(cases, lambda each: _prepared("compare", each, set=None, **options), set))


def _for_clearing(keywords: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if name not in ("mechanisms", "out", "format")}


def _clear(command: str, **options: Any) -> Result:
    market, judge, method = _prepared(command, **options)
    method.progress(f"Clearing {judge.name}")
    outcomes = [market.clear(method)] if command == "run" else market.compare(method)
    results = [judge.result(outcome.with_reactive(market.network.reactive_mvar)) for outcome in outcomes]
    if command == "run":
        return results[0]
    last = results[-1].facts
    bills: Summary = {"participants_cost": last["participants_cost"], "budget_balance": last["budget_balance"]}
    return amended(judge.comparison(results, results[-1:]), bills)


def _prepared(
    command: str, case: CaseSource, solve: str, solver: str, progress: Progress, **options: Any
) -> tuple[Market, Judge, Method]:
    require_choice("solve", solve, SOLVES)
    method = Method("central" if solve == "central" else "distributed", Solver(solver), progress)
    negotiation = {f"negotiation.{key}": options.pop(key) for key in ("censoring", "max_rounds")}
    keys = {"mechanism": options.pop("mechanism"), "feeder.model": options.pop("model"), **negotiation}
    settings = {"solve": solve, "solver": solver}
    market, judge = prepare(command, case, keys=keys, settings=settings, progress=progress, **options)
    if solve == "central" and any(value is not None for value in negotiation.values()):
        unused = "Censoring and the round limit had no effect: they apply to a distributed solve."
        judge = replace(judge, notes=(*judge.notes, unused))
    return market, judge, method
