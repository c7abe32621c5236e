"""Microgrids: the bundled case centrally, by SCIP and by negotiation, and the paper's studies."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import gridclear
from benchmarks.figures import Figure, show
from cases.case import load_case, market_of
from markets.market import Method
from markets.microgrid_bargaining.market import CONSTRAINED, MicrogridBargaining
from markets.microgrid_bargaining.operation import Operation
from markets.microgrid_bargaining.planner import Planner
from netsim.solvers import Solver

CASE = "microgrids123"
SCIP_CAP_S = 120
CONFIDENCES = (0.8, 0.9, 0.95, 0.98)


def bundled(**changes: object) -> MicrogridBargaining:
    market = market_of(load_case(CASE).replace(changes))
    assert isinstance(market, MicrogridBargaining)
    return market


def against_scip() -> list[Figure]:
    """The trading problem from its model to its exact schedule, to the same gap. Only HiGHS takes the first guess."""
    market, found = bundled(), {}
    method = Method(solver=Solver(search=replace(market.search, time_limit_s=SCIP_CAP_S)))
    alone = [Planner(market.one(number), CONSTRAINED, method) for number in range(len(market.names))]
    for planner in alone:
        planner.plan()
    for name in ("highs", "scip"):
        start = time.process_time()
        planner = Planner(market, CONSTRAINED, replace(method, solver=replace(method.solver, name=name)))
        planner.plan(guess=Operation.of(market, alone).at_sites["running"])
        found[name] = time.process_time() - start, float(planner.solved.cost.value), planner.searches[-1]
    figures = []
    for name, (cpu_s, cost, search) in found.items():
        capped = f", stopped at the cap of {SCIP_CAP_S} s" if search.timed_out else ""
        figures += [
            Figure(f"trading problem, {name}, CPU s{capped}", cpu_s),
            Figure(f"trading problem, {name}, cost", cost),
            Figure(f"trading problem, {name}, gap left, %", 100 * search.gap),
        ]
    ratio, least = found["scip"][0] / found["highs"][0], " (at least)" if found["scip"][2].timed_out else ""
    return [*figures, Figure(f"times faster than SCIP{least}", ratio, ">= 5", ratio >= 5)]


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
