"""Mixed-integer solves against enumeration of the binaries."""

from dataclasses import replace
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

from netsim.errors import ConvergenceError, InfeasibleError, InputError
from netsim.mixed_integer import Compiled, Search
from netsim.mixed_integer.switched import tightly_relaxed
from netsim.mixed_integer.tangent_cuts import TangentModel
from netsim.solvers import Solver, search_figures, search_notes


def commitment(seed, on):
    """Three units with quadratic costs and a rating on P and Q together."""
    random = np.random.default_rng(seed)
    p, q = cp.Variable(3), cp.Variable(3)
    cost = random.uniform(0.5, 2, 3) @ cp.square(p) + random.uniform(1, 2, 3) @ p + random.uniform(0, 1, 3) @ on + 7
    balance = cp.sum(p) == random.uniform(0.6, 1.6)
    return cost, [balance, cp.sum(q) == 0.7, p >= 0.2 * on, cp.SOC(on, cp.vstack([p, q]), axis=0)]


@pytest.mark.parametrize("name", ["highs", "scip"])
@pytest.mark.parametrize("seed", range(3))
def test_cost_and_price_match_enumeration(name, seed):
    tried = []
    for flags in product([0.0, 1.0], repeat=3):
        cost, constraints = commitment(seed, cp.Constant(np.array(flags)))
        problem = cp.Problem(cp.Minimize(cost), constraints)
        if problem.solve(cp.CLARABEL) < np.inf:
            tried.append((problem.value, flags, constraints[0].dual_value))
    best, flags, price = min(tried)
    cost, constraints = commitment(seed, on := cp.Variable(3, boolean=True))
    optimum = Solver(name).minimise(cost, constraints, cost_unit=3.0)
    assert optimum.cost == pytest.approx(best, rel=1e-6) == cost.value
    assert tuple(on.value) == flags
    assert optimum.dual(constraints[0]) == pytest.approx(price, rel=1e-3)
    assert optimum.gap <= 1e-5 and not optimum.timed_out


def test_a_switched_square_is_relaxed_to_its_convex_hull():
    """Half of the unit at 0.8 is the cheapest way to 0.4: min 2 * 0.4² / on + 1.28 * on."""
    on, share = cp.Variable(boolean=True), cp.Variable()
    output = 0.1 * on + 0.9 * share
    programme = Compiled(2 * cp.square(output) + 1.28 * on, [share >= 0, share <= on, output == 0.4]).programme
    assert programme.solve().cost == pytest.approx(0.32 + 1.28 * 0.4)
    assert tightly_relaxed(programme).cost == pytest.approx(1.28)


def nearly_switched(seed, on):
    """Squares that one binary holds at zero, among others that only look so."""
    random, share, loose = np.random.default_rng(seed), cp.Variable(3), cp.Variable(3)
    constraints = [share >= 0, share <= on, loose >= -1, loose <= on]
    squared = [share, 0.2 * on + share, loose, share + 0.3, share + share[::-1], share - loose, 1 - on]
    cost = sum(random.uniform(0.2, 1, 3) @ cp.square(each) for each in squared) + random.uniform(0, 2, 3) @ on
    return cost + random.uniform(-6, 0, 3) @ share + random.uniform(0, 2, 3) @ loose, constraints


@pytest.mark.parametrize("seed", range(4))
def test_the_tight_bound_is_never_above_the_best_choice(seed):
    choices = (nearly_switched(seed, cp.Constant(np.array(flags))) for flags in product([0.0, 1.0], repeat=3))
    best = min(cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL) for cost, constraints in choices)
    model = nearly_switched(seed, cp.Variable(3, boolean=True))
    programme = Compiled(*model).programme
    assert programme.solve().cost < tightly_relaxed(programme).cost <= best + 1e-7
    assert Solver().minimise(*model).cost == pytest.approx(best, abs=1e-5)


def test_a_square_that_the_first_choice_leaves_still_is_not_lost():
    """Rounding picks the first unit, at which the square rests. Its one tangent makes the second look free."""
    on, level = cp.Variable(3, boolean=True), cp.Variable()
    cost = np.array([1.0, 1.2, 1.5]) @ on[:3] + 4 * cp.pos(on[0] - 0.6) + cp.square(level - 1)
    optimum = Solver().minimise(cost, [cp.sum(on) == 1, level >= 5 * on[1] - 1.5])
    assert optimum.cost == pytest.approx(1.5) and on.value.tolist() == [0, 0, 1]


def test_one_tangent_a_little_off_the_optimum_still_gives_a_bound():
    on, level = cp.Variable(boolean=True), cp.Variable()
    programme = Compiled(cp.square(level - 1) + on, []).programme
    exact = programme.solve(np.zeros(1))
    off = replace(exact, values=exact.values + 0.01)
    assert TangentModel(programme, off, off, 1.0).solve(1e-6, 10, None)[1] == pytest.approx(0, abs=1e-9)


def test_a_cost_with_cross_terms():
    x, form = cp.Variable(2, integer=True), np.array([[2.0, 1.5], [1.5, 2.0]])
    best = min(np.array(z) @ form @ z - np.array([3.3, -2.2]) @ z for z in product(range(-5, 6), repeat=2))
    cost = cp.quad_form(x, form) - np.array([3.3, -2.2]) @ x
    assert Solver().minimise(cost, [x >= -5, x <= 5]).cost == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("name", ["highs", "scip"])
def test_infeasible_only_in_whole_numbers(name):
    on = cp.Variable(2, boolean=True)
    with pytest.raises(InfeasibleError):
        Solver(name).minimise(cp.sum(on), [cp.sum(on) == 1.5])


def market_split():
    """Easy to satisfy with slack, and very hard to prove optimal."""
    sizes = np.random.default_rng(0).integers(0, 100, (6, 50))
    on = cp.Variable(50, boolean=True)
    return on, sizes @ on - sizes.sum(axis=1) // 2


@pytest.mark.parametrize("name", ["highs", "scip"])
def test_the_time_limit_returns_the_best_found_and_says_so(name):
    on, miss = market_split()
    optimum = Solver(name, Search(time_limit_s=0.1)).minimise(cp.norm1(miss), [])
    assert set(on.value) == {0, 1} and optimum.cost == pytest.approx(abs(miss.value).sum(), abs=1e-4)
    assert search_figures([optimum]) == {"mixed_integer_gap": optimum.gap, "time_limit_reached": True}
    assert optimum.gap > 0.1 and "time limit" in search_notes([optimum])[0]


def test_the_time_limit_with_nothing_found_is_an_error():
    on, miss = market_split()
    with pytest.raises(ConvergenceError, match="time_limit_s"):
        Solver(search=Search(time_limit_s=0.05)).minimise(cp.sum(on), [miss == 0])


def test_an_unknown_solver_is_refused():
    with pytest.raises(InputError, match="scip"):
        Solver("gurobi")
