"""Microgrids: the bundled case centrally, by SCIP and by negotiation, and the paper's studies."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

import gridclear
from benchmarks.figures import Figure, show
from cases.case import load_case, market_of
from markets.market import Method
from markets.microgrid_bargaining.market import CONSTRAINED, MicrogridBargaining
from markets.microgrid_bargaining.planner import Planner
from netsim.mixed_integer import Found, Programme
from netsim.mixed_integer.scip import ExactModel
from netsim.mixed_integer.switched import in_perspective
from netsim.solvers import Solver

CASE = "microgrids123"
SCIP_CAP_S = 120
CONFIDENCES = (0.8, 0.9, 0.95, 0.98)


def bundled(**changes: object) -> MicrogridBargaining:
    market = market_of(load_case(CASE).replace(changes))
    assert isinstance(market, MicrogridBargaining)
    return market


@dataclass(frozen=True)
class WatchedSolver(Solver):
    """It keeps each problem with binaries that it is given, and the CPU time of the search."""

    searched: list[tuple[Programme, float]] = field(default_factory=list)

    def find(self, programme: Programme, start: np.ndarray | None = None) -> Found:
        began = time.process_time()
        found = super().find(programme, start)
        self.searched.append((programme, time.process_time() - began))
        return found


def trading_problem(name: str, confidence: float) -> tuple[float, Planner, WatchedSolver]:
    """From its model to its exact schedule, in CPU seconds. No solver is given a first guess."""
    market = bundled(**{"uncertainty.confidence": confidence})
    solver = WatchedSolver(name, replace(market.search, time_limit_s=SCIP_CAP_S))
    start, planner = time.process_time(), Planner(market, CONSTRAINED, Method(solver=solver))
    planner.plan()
    return time.process_time() - start, planner, solver


def against_scip() -> Iterator[Figure]:
    """Both get the same matrices and the same gap, and share the work on the power flow."""
    # The first solve also loads libraries.
    trading_problem("highs", CONFIDENCES[0])
    for level in CONFIDENCES:
        (ours_s, ours, default), (scip_s, checked, scip) = (trading_problem(name, level) for name in ("highs", "scip"))
        name, least = f"confidence {level:g}", " (at least)" * checked.searches[-1].timed_out
        apart = 100 * abs(ours.solved.cost.value / checked.solved.cost.value - 1)
        yield Figure(f"{name}, default, CPU s", ours_s)
        yield Figure(f"{name}, default, of which searching", sum(seconds for _, seconds in default.searched))
        yield Figure(f"{name}, SCIP, CPU s", scip_s)
        yield Figure(f"{name}, times faster than SCIP{least}", scip_s / ours_s, ">= 5", scip_s / ours_s >= 5)
        yield Figure(f"{name}, costs apart, %", apart, "<= 0.01", apart <= 0.01)
        start = time.process_time()
        ExactModel(in_perspective(default.searched[0][0])).solve(scip.search.gap, SCIP_CAP_S, scip.search.most_nodes)
        yield Figure(f"{name}, SCIP's search if given the perspective, CPU s", time.process_time() - start)


def negotiation() -> list[Figure]:
    """Times cover the microgrids alone, the trading problem and the payments, with the agents taking turns."""
    outcomes, figures = {}, []
    for solve in ("central", "distributed"):
        market, start = bundled(), time.process_time()
        outcomes[solve] = market.clear(Method(solve))
        figures.append(Figure(f"{solve}, CPU s", time.process_time() - start, "paper 12" * (solve != "central")))
    central, agreed = outcomes["central"].figures, outcomes["distributed"].figures
    above = 100 * (agreed["cost"] / central["cost"] - 1)
    return [
        *figures,
        Figure("distributed cost above central, % (paper 0.0122)", above, "<= 0.05", abs(above) <= 0.05),
        Figure("rounds on power", agreed["iterations"], "paper 17"),
        Figure("rounds on payments", agreed["payment_iterations"], "paper 16"),
        Figure("spread of the negotiated savings", np.ptp(outcomes["distributed"].tables["settlement"].saving)),
        Figure("saving by trade, %", 100 * central["saving"] / (central["cost"] + central["saving"]), "paper 9.92"),
    ]


def studies(v_min_pu: float) -> list[Figure]:
    figures = []
    for key, regime in gridclear.compare(CASE, set={"feeder.v_min_pu": v_min_pu}).regimes.items():
        name, summary = f"from {v_min_pu:g} pu, {key}", regime.summary
        figures += [
            Figure(f"{name}, cost", summary["cost"]),
            Figure(f"{name}, lowest voltage in AC, pu", summary["v_min_pu"]),
            Figure(f"{name}, worst rate out of sample, %", summary["worst_rate_percent"]),
        ]
    return figures


def confidence() -> list[Figure]:
    figures = []
    for level in CONFIDENCES:
        found = bundled(**{"uncertainty.confidence": level}).clear(Method()).figures
        figures += [
            Figure(f"confidence {level:g}, {key}", found[key]) for key in ("reserve_up_mwh", "reserve_down_mwh", "cost")
        ]
    return figures


def measure() -> Iterator[Figure]:
    yield from against_scip()
    yield from negotiation()
    yield from studies(0.95)
    yield from studies(0.955)
    yield from confidence()


if __name__ == "__main__":
    show(measure())
