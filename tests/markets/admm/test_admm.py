import cvxpy as cp
import numpy as np
import pytest

from markets.admm import HubTopic, LocalProblem, Negotiation, PeerTopic, negotiate
from netsim.errors import InfeasibleError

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
    topic = HubTopic("amount", lambda pull: pull.centre + (1 - pull.centre.sum(axis=0)) / 4, np.zeros((4, 2)), 1.0)
    totals, record = agreed(topic)
    price = (WISHES.sum(axis=0) - 1) / (1 / STIFFNESS).sum()
    assert totals == pytest.approx(WISHES - price / STIFFNESS, abs=1e-3)
    assert topic.price == pytest.approx(np.tile(price, (4, 1)), abs=1e-3)
    assert record.figures["operator_messages"] == 8 * record.figures["iterations"]


def test_an_agent_with_no_solution_says_so():
    amounts = cp.Variable(2)
    problem = LocalProblem(cp.sum(amounts), [amounts >= 1, cp.sum(amounts) <= 1], [amounts])
    with pytest.raises(InfeasibleError):
        problem.solve([np.zeros(2)], [1.0])
