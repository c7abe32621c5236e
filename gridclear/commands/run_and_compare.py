"""Clearing a market."""

from dataclasses import replace

from gridclear.commands.options import CaseSource, Changes, prepare, require_choice, saved
from gridclear.judging.judge import Judge, Progress, silent
from gridclear.results.destination import Folder
from gridclear.results.result import Result
from markets.market import Market, Method
from netsim.solvers import Solver

SOLVES = ("central", "distributed")


def run(
    case: CaseSource,
    *,
    solve: str = "central",
    solver: str = "clarabel",
    model: str | None = None,
    set: Changes = None,
    censoring: bool | None = None,
    max_rounds: int | None = None,
    engine: str = "pypsa",
    out: Folder | None = None,
    progress: Progress = silent,
) -> Result:
    """Clear a case's market within the network's limits, and judge the outcome by AC power flow.

    `case` is a bundled name, a path or a `Case`. `set` changes its keys, as in `{"feeder.v_max_pu": 1.04}`.
    """
    market, method, judge = _open("run", case, solve, solver, model, set, censoring, max_rounds, engine, out, progress)
    return saved(judge.result(market.clear(method).with_reactive(market.network.reactive_mvar)), out, progress)


def compare(
    case: CaseSource,
    *,
    solve: str = "central",
    solver: str = "clarabel",
    model: str | None = None,
    set: Changes = None,
    censoring: bool | None = None,
    max_rounds: int | None = None,
    engine: str = "pypsa",
    out: Folder | None = None,
    progress: Progress = silent,
) -> Result:
    """As `run`, for each regime of the mechanism: no trading, the network ignored, and the network respected.

    The result's `regimes` hold them all. Its verdict is that of the last, network-aware one.
    """
    market, method, judge = _open(
        "compare", case, solve, solver, model, set, censoring, max_rounds, engine, out, progress
    )
    results = [judge.result(outcome.with_reactive(market.network.reactive_mvar)) for outcome in market.compare(method)]
    return saved(judge.comparison(results, judged=results[-1:]), out, progress)


def _open(
    command: str,
    case: CaseSource,
    solve: str,
    solver: str,
    model: str | None,
    changes: Changes,
    censoring: bool | None,
    max_rounds: int | None,
    engine: str,
    out: Folder | None,
    progress: Progress,
) -> tuple[Market, Method, Judge]:
    require_choice("solve", solve, SOLVES)
    method = Method("central" if solve == "central" else "distributed", Solver(solver), progress)
    keys = {"feeder.model": model, "negotiation.censoring": censoring, "negotiation.max_rounds": max_rounds}
    settings = {"solve": solve, "solver": solver}
    market, judge = prepare(
        command, case, changes, keys=keys, settings=settings, engine=engine, out=out, progress=progress
    )
    if solve == "central" and (censoring is not None or max_rounds is not None):
        unused = "Censoring and the round limit had no effect: they apply to a distributed solve."
        judge = replace(judge, notes=(*judge.notes, unused))
    progress(f"Clearing {judge.name}")
    return market, method, judge
