import re

import cvxpy as cp
import numpy as np
import pytest

from markets.admm import HubTopic, LocalProblem, Negotiation, PeerTopic, negotiate
from markets.admm.loop import Rounds
from markets.admm.stalls import Watch
from netsim.errors import ConvergenceError, InfeasibleError

WISHES, STIFFNESS = np.array([[3.0, -1], [-1, 0.5], [0.5, 2], [1, 1]]), np.array([[1.0], [2], [0.5], [4]])


class Quadratic:
    """Pays `stiffness / 2` for the squared distance of its total from its wish."""

    def __init__(self, wish, stiffness):
        total = cp.Variable(len(wish))
        self.problem = LocalProblem(stiffness / 2 * cp.sum_squares(total - wish), [total <= 100], [total])

    def respond(self, pulls):
        pull = pulls["amount"]
        (self.total,) = self.problem.solve([pull.centre.sum(axis=0)], [pull.penalty / len(pull.centre)])
        return {"amount": pull.split(self.total)}


def agreed(topic, **settings):
    agents = [Quadratic(wish, stiffness) for wish, (stiffness,) in zip(WISHES, STIFFNESS, strict=True)]
    record = negotiate(agents, [topic], Negotiation(**settings), lambda _: None)
    return np.array([agent.total for agent in agents]), record


@pytest.mark.parametrize("penalty", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("censoring", [True, False])
def test_peers_on_a_line_find_the_closed_form_from_any_penalty(penalty, censoring):
    topic = PeerTopic("amount", np.eye(4, k=1, dtype=bool) | np.eye(4, k=-1, dtype=bool), np.zeros(2), penalty)
    totals, _ = agreed(topic, censoring=censoring)
    price = -WISHES.sum(axis=0) / (1 / STIFFNESS).sum()
    assert totals == pytest.approx(WISHES + price / STIFFNESS, abs=1e-3)
    assert topic.price == pytest.approx(np.tile(price, (6, 1)), abs=1e-3)


def test_a_hub_with_a_fixed_total_finds_the_closed_form():
    def hub(pull):
        return pull.centre + (1 - pull.centre.sum(axis=0)) / pull.penalty / (1 / pull.penalty).sum(axis=0)

    topic = HubTopic("amount", hub, np.zeros((4, 2)), 1.0)
    totals, record = agreed(topic)
    price = (WISHES.sum(axis=0) - 1) / (1 / STIFFNESS).sum()
    assert totals == pytest.approx(WISHES - price / STIFFNESS, abs=1e-3)
    assert -topic.price == pytest.approx(np.tile(price, (4, 1)), abs=1e-3)
    assert record.figures["operator_messages"] == 8 * record.figures["iterations"]


def test_an_agent_with_no_solution_says_so():
    amounts = cp.Variable(2)
    problem = LocalProblem(cp.sum(amounts), [amounts >= 1, cp.sum(amounts) <= 1], [amounts])
    with pytest.raises(InfeasibleError):
        problem.solve([np.zeros(2)], [1.0])


class Box:
    """Its offer is worth `value` a unit, between two bounds, and is off by up to `noise`."""

    def __init__(self, least, most, value=0.0, noise=0.0):
        self.bounds, self.value, self.noise, self.random = (least, most), value, noise, np.random.default_rng(0)

    def respond(self, pulls):
        pull = pulls["amount"]
        offer = np.clip(pull.centre + self.value / pull.penalty, *self.bounds)
        return {"amount": offer + self.noise * self.random.uniform(-1, 1, offer.shape)}


def between(first, second, entries=1, **settings):
    topic = PeerTopic("amount", ~np.eye(2, dtype=bool), np.zeros(entries), 1.0)
    return topic, negotiate([first, second], [topic], Negotiation(**settings), lambda _: None).figures["iterations"]


def test_an_amount_and_a_price_that_both_have_far_to_creep_get_there():
    """At the first penalty, the amount would move 0.0005 a round, and so would the price, for 2,000 rounds."""
    topic, rounds = between(Box([0, 1e-3], [1, 1e-3], np.array([1e-3, 0])), Box(-2, 0, np.array([0, 1.0])), entries=2)
    assert topic.agreed[0] == pytest.approx([1, 1e-3], abs=1e-4)
    assert topic.price[0] == pytest.approx([0, -1], abs=1e-4)
    assert rounds < 60


def test_sides_that_cannot_meet_are_told_so_early():
    with pytest.raises(ConvergenceError, match=r"stalled after [1-4]\d rounds .* No price .* Solve centrally"):
        between(Box(1, 2), Box(-0.9, 0))


def test_a_stall_names_a_tolerance_that_ends_it():
    def run(**settings):
        return between(Box(0, 1, 1.0, noise=1e-3), Box(-2, 0), entries=24, **settings)

    with pytest.raises(ConvergenceError, match=r"stalled after 1\d\d rounds.* More rounds will not help") as stall:
        run()
    topic, rounds = run(tolerance=float(re.search(r"negotiation.tolerance to (\S+)", str(stall.value))[1]))
    assert rounds < 30 and topic.agreed[0] == pytest.approx(1, abs=0.05)


def test_a_run_that_is_stuck_near_its_aim_is_given_longer():
    topic = PeerTopic("amount", ~np.eye(2, dtype=bool), np.zeros(2), 1.0)
    watch = Watch([topic], lambda *_: "it", 1e-4, 1e-4, 1000, residuals=[5e-4] * 300)
    watch.require_hope()
    watch.residuals.extend([5e-4] * 101)
    with pytest.raises(ConvergenceError, match="stalled after 401 rounds"):
        watch.require_hope()


def test_a_run_that_can_be_done_without_is_soon_restless_and_then_given_up():
    topic = PeerTopic("amount", ~np.eye(2, dtype=bool), np.zeros(2), 1.0)
    watch = Watch([topic], lambda *_: "it", 1e-4, 1e-2, 1000, optional=True, residuals=[5e-4] * 20)
    assert not watch.is_restless
    watch.residuals.extend([5e-4] * 20)
    assert watch.is_restless
    watch.require_hope()
    watch.residuals.extend([5e-4] * 20)
    with pytest.raises(ConvergenceError, match="stalled after 60 rounds"):
        watch.require_hope()


def test_no_rougher_tolerance_is_offered_where_one_has_failed():
    agents = [Quadratic(wish, 1.0) for wish in WISHES]
    topic = PeerTopic("amount", ~np.eye(4, dtype=bool), np.zeros(2), 1.0)
    rounds = Rounds(agents, [topic], Negotiation(max_rounds=6), lambda _: None)
    with pytest.raises(ConvergenceError, match=r"issued. A site is short. Raise max_rounds, or set --solve central$"):
        rounds.agree(1e-5, needed="A site is short")


@pytest.mark.parametrize("gap", [1.0, -1.0])
def test_a_limit_that_no_variable_can_move_still_holds(gap):
    total = cp.Variable(1)
    problem = LocalProblem(cp.sum(total), [total <= 9, cp.multiply(np.zeros(1), total) <= gap], [total])
    if gap > 0:
        assert problem.solve([np.zeros(1)], [1.0])[0] == pytest.approx(-1)
    else:
        with pytest.raises(InfeasibleError):
            problem.solve([np.zeros(1)], [1.0])
