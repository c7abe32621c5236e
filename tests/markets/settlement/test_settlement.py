"""Settlement against closed forms, the papers' tables and direct solves of the definitions."""

from itertools import permutations

import cvxpy as cp
import numpy as np
import pytest

from markets import settlement
from markets.admm import Negotiation
from markets.settlement import Alliance, Bargainer, Game, bargain_freely, bargain_over_prices
from markets.tariff import Tariff
from markets.trades import Trades

TARIFF = Tariff(np.array([100.0, 130.0]), np.array([40.0, 50.0]))
BOTH_WAYS = pytest.mark.parametrize("bargainer", [None, Bargainer(Negotiation())], ids=["central", "distributed"])


def alliance_of(gain, rows):
    interval, seller, buyer, p_mw = np.array(rows, float).reshape(-1, 4).T
    trades = Trades(interval.astype(int), seller.astype(int), buyer.astype(int), p_mw, np.full(len(p_mw), 60.0))
    return Alliance(np.full(len(gain), 500.0), 500.0 - np.array(gain), trades, TARIFF, 0.5)


def random_alliance(seed, members=5):
    """Each buyer avoids the purchase price and each seller forgoes the sale price."""
    random, gain, rows = np.random.default_rng(seed), np.zeros(members), []
    for _ in range(2 * members):
        interval, (seller, buyer) = random.integers(2), random.choice(members, 2, replace=False)
        rows.append((interval, seller, buyer, p_mw := random.uniform(0.1, 1) ** 3))
        gain[buyer] += 0.5 * p_mw * TARIFF.buy_per_mwh[interval]
        gain[seller] -= 0.5 * p_mw * TARIFF.sell_per_mwh[interval]
    return alliance_of(gain, rows), random.uniform(0.1, 2, members)


def test_contribution_factors():
    factors = settlement.contribution_factors(np.array([0, 4.0, 0, 2]), np.array([6.0, 0, 0, 3]))
    assert factors == pytest.approx([0.632, 1.718, 0, np.exp(0.5) - np.exp(-0.5)], abs=5e-4)
    assert not settlement.contribution_factors(np.zeros(2), np.zeros(2)).any()


@BOTH_WAYS
def test_the_papers_table_three(bargainer):
    gain = np.array([809.1, 187.6, 541.0]) - [667.3, 146.9, 619.6]
    split = bargain_freely(gain, np.array([0.63, 1.67, 1.72]), bargainer)
    assert gain - split.payment == pytest.approx([16.28, 43.16, 44.45], abs=0.006)
    assert split.payment.sum() == pytest.approx(0, abs=1e-10)


@BOTH_WAYS
@pytest.mark.parametrize("seed", range(6))
def test_prices_maximise_the_nash_product(seed, bargainer):
    alliance, weights = random_alliance(seed)
    trades, split = alliance.trades, bargain_over_prices(alliance, weights, bargainer)
    price, sides = cp.Variable(len(trades.p_mw)), np.eye(5)[trades.seller] - np.eye(5)[trades.buyer]
    low, high = TARIFF.sell_per_mwh[trades.interval], TARIFF.buy_per_mwh[trades.interval]
    saving = alliance.gain + cp.multiply(0.5 * trades.p_mw, price) @ sides
    cp.Problem(cp.Maximize(weights @ cp.log(saving)), [price >= low, price <= high]).solve(cp.CLARABEL)
    assert alliance.gain - split.payment == pytest.approx(saving.value, rel=1e-3)
    assert split.payment == pytest.approx(-(0.5 * trades.p_mw * split.price_per_mwh) @ sides)
    assert (low <= split.price_per_mwh).all() and (split.price_per_mwh <= high).all()
    closed_form = alliance.gain.sum() * weights / weights.sum()
    assert split.limits_bind == bool(split.notes) == (abs(saving.value - closed_form).max() > 0.05)


@BOTH_WAYS
def test_a_member_that_does_not_trade_pays_nothing(bargainer):
    alliance = alliance_of([-20, 50, 0], [(0, 0, 1, 1)])
    split = bargain_over_prices(alliance, alliance.trading * 1.0, bargainer)
    assert split.payment == pytest.approx([-35, 35, 0], abs=1e-3) and not split.limits_bind
    assert bargain_freely(alliance.gain, alliance.trading * 1.0, bargainer).payment == pytest.approx(
        [-35, 35, 0], abs=1e-3
    )


@BOTH_WAYS
def test_nothing_to_gain(bargainer):
    split = bargain_over_prices(alliance_of([0, 0], []), np.zeros(2), bargainer)
    assert not split.payment.any() and not split.notes


def test_lump_sums_where_no_price_will_do():
    alliance = alliance_of([-60, 70], [(0, 0, 1, 1)])
    split = bargain_over_prices(alliance, np.ones(2))
    assert alliance.gain - split.payment == pytest.approx([5, 5]) and "lump sums" in split.notes[0]


def test_negative_weights_are_refused():
    with pytest.raises(ValueError, match="weights"):
        bargain_freely(np.ones(2), np.array([1, -1.0]))


def matching_game(positions):
    def gain(members):
        own = np.array(positions)[list(members)]
        return min(own[own > 0].sum(), -own[own < 0].sum())

    return Game(len(positions), gain(range(len(positions))), gain)


def test_shapley_matches_a_count_over_every_order():
    game, counted = matching_game([3.0, -1, -4, 0, 1.5]), np.zeros(5)
    for order in permutations(range(5)):
        for place, joiner in enumerate(order):
            counted[joiner] += (game.gain(order[: place + 1]) - game.gain(order[:place])) / 120
    assert settlement.shapley_exact(game) == pytest.approx(counted) and counted[3] == 0


def test_sampled_shapley_knows_its_error():
    game = matching_game(np.random.default_rng(1).normal(size=8))
    exact = settlement.shapley_exact(game)
    runs = [settlement.shapley_sampled(game, 30, seed) for seed in range(20)]
    assert np.std([(value - exact) / error for value, error in runs]) == pytest.approx(1, abs=0.25)
    assert runs[0][0].sum() == pytest.approx(exact.sum())
    assert (settlement.shapley_sampled(game, 30, 0)[0] == runs[0][0]).all()


def test_the_tables_name_who_loses_and_who_would_leave():
    """One seller, and two buyers of whom either could take everything."""
    alliance = alliance_of([-35, 50, 50], [(0, 0, 1, 0.5), (0, 0, 2, 0.5)])
    game = Game(3, 65.0, lambda members: 65.0 * (0 in members))
    splits = {"shadow": settlement.shadow_price(alliance), "core": settlement.Split(alliance.gain - [65, 0, 0])}
    methods = settlement.method_table("abc", alliance, splits)
    assert methods.saving.tolist() == [-5, 35, 35, 65, 0, 0]
    assert methods[methods.worse_off].participant.tolist() == ["a"]
    leaving = settlement.coalition_table("abc", alliance, splits, game).query("would_leave")
    assert leaving.coalition.tolist() == ["a", "a + b", "a + c"] and set(leaving.method) == {"shadow"}
    assert settlement.mid_market(alliance).payment == pytest.approx([-35, 17.5, 17.5])


@pytest.mark.parametrize("seed", range(5))
def test_pairs_that_traded_next_to_nothing_do_not_stall_the_payments(seed):
    random = np.random.default_rng(seed)
    pairs = np.transpose(np.triu_indices(6, 1))
    p_mw = np.where(np.arange(len(pairs)) % 3, 1, 10 ** random.uniform(-7, -3, len(pairs)))
    alliance = alliance_of(random.uniform(20, 150, 6), np.column_stack([0 * p_mw, pairs, p_mw]))
    weights = random.uniform(0.3, 2, 6)
    agreed = bargain_over_prices(alliance, weights, Bargainer(Negotiation()))
    assert agreed.payment == pytest.approx(bargain_over_prices(alliance, weights).payment, abs=1e-3)
    assert agreed.record.figures["iterations"] < 100
