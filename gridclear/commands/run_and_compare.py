"""Clearing a market."""

from dataclasses import replace
from typing import Any

from gridclear.commands.options import CaseSource, Changes, prepare, require_choice, saved
from gridclear.judging.judge import Progress, silent
from gridclear.results.destination import Folder
from gridclear.results.result import Result
from markets.market import Method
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
    return _clear("run", **locals())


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
    return _clear("compare", **locals())


def _clear(command: str, case: CaseSource, solve: str, solver: str, progress: Progress, **options: Any) -> Result:
    require_choice("solve", solve, SOLVES)
    method = Method("central" if solve == "central" else "distributed", Solver(solver), progress)
    negotiation = {f"negotiation.{key}": options.pop(key) for key in ("censoring", "max_rounds")}
    keys, settings = {"feeder.model": options.pop("model"), **negotiation}, {"solve": solve, "solver": solver}
    market, judge = prepare(command, case, keys=keys, settings=settings, progress=progress, **options)
    if solve == "central" and any(value is not None for value in negotiation.values()):
        unused = "Censoring and the round limit had no effect: they apply to a distributed solve."
        judge = replace(judge, notes=(*judge.notes, unused))
    progress(f"Clearing {judge.name}")
    outcomes = [market.clear(method)] if command == "run" else market.compare(method)
    results = [judge.result(outcome.with_reactive(market.network.reactive_mvar)) for outcome in outcomes]
    return saved(results[0] if command == "run" else judge.comparison(results, results[-1:]), options["out"], progress)
