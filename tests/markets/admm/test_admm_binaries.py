"""Negotiation with binaries against one mixed-integer solve."""

import cvxpy as cp
import numpy as np
import pytest

from markets.admm import Negotiation, PeerTopic
from markets.admm.binaries import negotiate_with_binaries, optimality_notes
from markets.admm.mixed_problem import MixedProblem
from markets.admm.runs import Runs
from netsim.solvers import Solver


class Town:
    """A committed unit, a dear supply from outside and a line to the other town."""

    def __init__(self, demand, fuel, cones):
        self.on, self.sold = cp.Variable(3, boolean=True), cp.Variable((1, 3))
        output, bought = cp.Variable(3), cp.Variable(3, nonneg=True)
        self.cost = cp.sum(fuel * output + 0.1 * cp.square(output) + 0.1 * self.on + 1.5 * bought)
        self.constraints = [output >= 0.3 * self.on, output <= self.on, output + bought >= demand + self.sold[0]]
        self.constraints += [cp.norm(self.sold[0]) <= 0.6] if cones else []
        self.problem = MixedProblem(self.cost, self.constraints, [self.sold], Solver())

    def respond(self, pulls):
        return {"line": self.problem.solve([pulls["line"].centre], [pulls["line"].penalty])[0]}


@pytest.mark.parametrize("cones", [False, True])
def test_two_towns_reach_the_central_optimum(cones):
    towns = [Town(np.array([0.2, 0.9, 0.5]), 0.5, cones), Town(np.array([0.4, 0.8, 0.3]), 1.0, cones)]
    shared = [towns[0].sold + towns[1].sold == 0, *towns[0].constraints, *towns[1].constraints]
    central = Solver().minimise(towns[0].cost + towns[1].cost, shared).cost
    topic = PeerTopic("line", ~np.eye(2, dtype=bool), np.ones(3), 1.0)
    runs = Runs(towns, [topic], Negotiation(), lambda _: None, lambda *_: "the line")
    record = runs.record(negotiate_with_binaries(runs))
    assert runs.net_costs().sum() == pytest.approx(central, rel=1e-6)
    for town, agreed in zip(towns, topic.agreed, strict=True):
        town.problem.carry_out([0.999 * agreed])
        assert set(town.on.value) <= {0, 1}
    assert (towns[0].sold.value == -towns[1].sold.value).all()
    assert sum(town.cost.value for town in towns) == pytest.approx(central, rel=1e-3)
    assert record.history.iteration.tolist() == list(range(1, record.figures["iterations"] + 1))


def test_what_other_binaries_could_save_is_bounded_and_noted():
    """The link is shut. A unit runs at 0.3 for a demand of 0.2, at 0.259, where a fifth of it would cost 0.124."""
    towns = [Town(np.full(3, 0.2), 0.5, False), Town(np.zeros(3), 9.0, False)]
    for town in towns:
        town.problem = MixedProblem(town.cost, [*town.constraints, town.sold == 0], [town.sold], Solver())
    topic = PeerTopic("line", ~np.eye(2, dtype=bool), np.ones(3), 1.0)
    above = negotiate_with_binaries(Runs(towns, [topic], Negotiation(), lambda _: None, lambda *_: "the line"))
    assert above == pytest.approx(3 * (0.259 - 0.124), abs=1e-4)
    assert "0.405 at most" in optimality_notes(above, 0.777)[0] and not optimality_notes(above, 1000)


def test_a_tolerance_out_of_reach_leaves_the_agreement_and_counts_its_rounds():
    towns = [Town(np.array([0.2, 0.9, 0.5]), 0.5, False), Town(np.array([0.4, 0.8, 0.3]), 1.0, False)]
    topic = PeerTopic("line", ~np.eye(2, dtype=bool), np.ones(3), 1.0)
    runs = Runs(towns, [topic], Negotiation(False, 30, 1e-2), lambda _: None, lambda *_: "the line")
    runs.agree(1e-2)
    agreed, first = topic.agreed.copy(), runs.record().figures
    runs.tighten(-1.0)
    record = runs.record()
    assert topic.agreed == pytest.approx(agreed, abs=0.03) and record.history.primal_residual.iloc[-1] <= 1e-2
    assert record.figures["iterations"] == len(record.history) >= first["iterations"] + 30
    assert record.figures["messages"] == 2 * record.figures["iterations"]
