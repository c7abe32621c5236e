"""Fees, the budget's balance and the gain from trade, against sums by hand and a linear programme of the test's own."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import gridclear
from cases.case import keys_of, market_of, notes_of
from gridclear import Clearing, InputError
from markets.market import Method
from tests.feeders import street_feeder

pytestmark = pytest.mark.usefixtures("no_second_engine")

NOON = pd.Timestamp("2026-06-01T10:00")


def pair(pv=0.1, **keys):
    """A seller, and a buyer of 0.1 MW, for an hour in which the grid sells at 100 and buys at 40."""
    given = {
        "mechanism": "double-auction",
        "feeder": {"source": "feeder33", "load_scale": 0.3},
        "series": pd.DataFrame({"one": 1.0}, [NOON]),
        "tariff": {"buy_per_mwh": 100, "sell_per_mwh": 40},
        "participants": [
            {"name": "seller", "bus": 5, "renewable_mw": pv, "renewable_profile": "one"},
            {"name": "buyer", "bus": 7, "demand_mw": 0.1},
        ],
    }
    return gridclear.Case(**given | keys)


def cleared(case, solve="central"):
    return market_of(case).clear(Method(solve))


def selling(**more):
    def rule(community, envelopes):
        schedule = community.operate(envelopes).schedule_mw
        sale = {"time": NOON, "seller": "seller", "buyer": "buyer", "p_mw": schedule.seller[NOON], "price_per_mwh": 70}
        return Clearing(schedule, [sale | more])

    return rule


def gift(community, envelopes):
    schedule = community.operate(envelopes).schedule_mw
    return Clearing(schedule, prices_per_mwh=200.0 * (schedule > 0))


def test_a_fee_on_a_trade_is_billed_and_is_the_operators_income():
    outcome = cleared(pair(mechanism=selling(fee_per_mwh=10, round=3)))
    figures = [outcome.figures[key] for key in ("participants_cost", "network_fees", "budget_balance")]
    assert figures == pytest.approx([1, 1, 1])
    assert outcome.tables["settlement"].cost_after.tolist() == pytest.approx([-6.5, 7.5])
    assert outcome.tables["trades"].fee_per_mwh.tolist() == [10]
    assert any(note.endswith("change no bill: round.") for note in outcome.notes)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ({"fee": 10}, "in trade 1, the fee 10 has no unit"),
        ({"fee_per_kwh": 0.01}, "in trade 1, the fee_per_kwh 0.01 is not read"),
        ({"fee_per_mwh": np.nan}, "in trade 1, the fee_per_mwh nan is not a finite number"),
    ],
)
def test_a_fee_that_cannot_be_billed_is_refused(column, words):
    with pytest.raises(InputError, match=words):
        cleared(pair(mechanism=selling(**column)))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"fee": 10}, "key fee: this fee has no unit; give fee_per_mwh or fee_per_mwh_per_distance"),
        ({"fee_per_kwh": 0.01}, "did you mean fee_per_mwh.*convert"),
        ({"mechanism": "dispatch", "fee_per_mwh": 10}, "key fee_per_mwh: this mechanism charges no fees"),
    ],
)
def test_a_key_for_a_fee_that_cannot_be_charged_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        pair(**keys)


def test_the_gain_from_trade_is_told_from_the_cost_of_the_envelope():
    seller = cleared(pair(pv=0.5, envelopes={"export_cap_mw": 0.1})).tables["settlement"].iloc[0]
    found = seller[["cost_before", "cost_alone", "gain_from_trade", "saving"]].tolist()
    assert found == pytest.approx([-20, -4, 3, -13], abs=1e-4)


def four(**keys):
    """On a street of equal cables, the sellers a and d have 5 and 2 kW, and the buyers b and c lack 1 and 3 kW."""
    table = {"name": list("abcd"), "bus": [2, 3, 5, 6], "renewable_kw": [5, 0, 0, 2], "demand_kw": [0, 1, 3, 0]}
    participants = pd.DataFrame(table).assign(renewable_profile="one")
    return pair(feeder={"source": street_feeder(houses=5)}, participants=participants, **keys)


POSITION_MW = np.array([5, -1, -3, 2]) / 1000
# Each cable is 60 m of NAYY 4x50.
DISTANCE_OHM = 0.06 * abs(0.642 + 0.083j) * abs(np.subtract.outer([2, 3, 5, 6], [2, 3, 5, 6]))


def least_bills(fee, allowed):
    """Variables are each sale between partners, and each site's purchase from the grid and sale to it."""
    seller, buyer = np.nonzero(allowed)
    unit = np.eye(4)
    balance = np.c_[unit[:, seller] - unit[:, buyer], -unit, unit]
    return linprog(np.r_[fee[seller, buyer], [100] * 4, [-40] * 4], A_eq=balance, b_eq=POSITION_MW).fun


@pytest.mark.parametrize(
    ("mechanism", "solve", "flat", "per_ohm", "chain"),
    [
        ("envelope-trading", "central", 10, 0, False),
        ("envelope-trading", "central", 5, 600, False),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [
                ("envelope-trading", "central", 70, 0, False),
                ("envelope-trading", "central", 10, 0, True),
                ("envelope-trading", "distributed", 10, 0, False),
                ("envelope-trading", "distributed", 5, 600, False),
                ("vpp-bargaining", "central", 5, 600, False),
                ("double-auction", "central", 10, 0, False),
            ]
        ),
    ],
)
def test_only_the_trades_that_are_worth_their_fees_are_made(mechanism, solve, flat, per_ohm, chain):
    allowed = ~np.eye(4, dtype=bool)
    keys = {"fee_per_mwh": flat, "fee_per_mwh_per_distance": per_ohm, "envelopes": {"rule": "equal"}}
    if chain:
        allowed = abs(np.subtract.outer(range(4), range(4))) == 1
        keys["partners"] = {"name": list("abc"), "partner": list("bcd")}
    outcome = cleared(four(mechanism=mechanism, **keys), solve)
    fee = flat + per_ohm * DISTANCE_OHM
    assert outcome.figures["participants_cost"] == pytest.approx(least_bills(fee, allowed), abs=2e-5)
    trades = outcome.tables["trades"]
    ends = [trades[side].map("abcd".index).to_numpy(int) for side in ("seller", "buyer")]
    assert outcome.figures["network_fees"] == pytest.approx(trades.p_mw @ fee[tuple(ends)])
    assert (outcome.tables["settlement"].gain_from_trade > -2e-5).all()


def test_an_auction_pairs_the_nearest_first_and_leaves_nobody_a_loss():
    """Both sellers are filled in proportion, so d has 8/7 kW for its neighbour c, and a serves the rest."""
    outcome = cleared(four(fee_per_mwh_per_distance=100))
    sold_kw = 1000 * outcome.tables["trades"].set_index(["seller", "buyer"]).p_mw
    assert sold_kw.to_dict() == pytest.approx({("a", "b"): 1, ("a", "c"): 13 / 7, ("d", "c"): 8 / 7})
    assert (outcome.tables["settlement"].gain_from_trade > -1e-6).all()


@pytest.mark.parametrize("fees", [{}, {"fee_per_mwh": 4, "fee_per_mwh_per_distance": 50}])
def test_one_rule_costs_the_same_as_prices_and_as_trades(fees):
    """Buyers pay 70. Sellers get that for the four sevenths of their output that the buyers take."""

    def as_prices(community):
        return Clearing(POSITION_MW[None], prices_per_mwh=np.where(POSITION_MW > 0, (4 * 70 + 3 * 40) / 7, 70)[None])

    def as_trades(community):
        at = dict(zip("abcd", POSITION_MW, strict=True))
        return POSITION_MW[None], [(NOON, s, b, -at[s] * at[b] / 0.007, 70) for s in "ad" for b in "bc"]

    priced, traded = (cleared(four(mechanism=rule, **fees)) for rule in (as_prices, as_trades))
    assert priced.figures == pytest.approx(traded.figures)
    assert (priced.figures["cost"], priced.figures["traded_mwh"]) == pytest.approx((-0.12, 0.004))
    pd.testing.assert_frame_equal(priced.tables["settlement"], traded.tables["settlement"])


@pytest.mark.slow
def test_a_mechanism_that_pays_out_money_from_nowhere_is_named_and_does_not_win():
    result = gridclear.compare(pair(), mechanisms=["double-auction", gift], engine="fast")
    rows = result.comparison.set_index("mechanism")
    assert rows.budget_balance.tolist() == pytest.approx([0, -20])
    assert rows.loc["gift", ["cost", "traded_mwh"]].tolist() == pytest.approx([0, 0.1])
    headline = result.summary["headline"]
    assert "Not ranked, for a deficit in the budget: gift (20.00)" in headline
    assert "do best under double-auction" in headline
    alone = gridclear.compare(pair(), mechanism=gift, engine="fast")
    for summary in (alone.summary, alone.regimes["envelopes"].summary):
        assert "deficit of 20.00" in summary["headline"] and summary["budget_balance"] == pytest.approx(-20)


@pytest.mark.slow
def test_a_plan_at_nodal_prices_has_the_budget_of_a_dispatch():
    def nodal(community):
        plan = community.plan()
        prices = plan.minimise(plan.supply_cost)
        return Clearing(plan.schedule_mw, prices_per_mwh=prices)

    own, dispatch = (cleared(pair(pv=0.5, mechanism=each)).figures["budget_balance"] for each in (nodal, "dispatch"))
    # Losses are convex, so their marginal price collects a little more than they cost.
    assert own == pytest.approx(dispatch, rel=1e-2) and 0 < own < 1


def test_a_sale_price_above_the_purchase_price_is_no_deficit():
    case = pair(tariff={"buy_per_mwh": 40, "sell_per_mwh": 100})
    assert cleared(case).figures["budget_balance"] == 0


def test_a_fee_that_another_mechanism_cannot_charge_is_named_as_left_out():
    notes = notes_of(pair(fee_per_mwh=10).replace({"mechanism": "dispatch"}))
    assert any("Left out: the case's fee_per_mwh" in note for note in notes)


@pytest.mark.slow
def test_a_first_case_returns_the_revenue_and_says_so(tmp_path):
    folder = gridclear.init(street_feeder(houses=4), tmp_path / "first")
    assert "# - The operator returns what each participant pays" in (folder / "case.toml").read_text()
    case = gridclear.load_case(folder)
    assert keys_of(case)["envelopes"]["revenue"] == "by-payment"
    bills = cleared(case).tables["settlement"]
    assert bills.envelope_payment.any() and bills.envelope_refund.tolist() == (-bills.envelope_payment).tolist()


DIMMER = pd.DataFrame({"one": 0.6}, [NOON])


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["dispatch", "envelope-trading", selling(fee_per_mwh=10, round=3)])
def test_a_simulation_bills_imbalances_and_fees(mechanism):
    """The seller gives 0.06 MWh in place of 0.1, and pays 25 for each that is missing."""
    plain, charged = (
        gridclear.simulate(pair(mechanism=mechanism, **keys), DIMMER, engine="fast")
        for keys in ({}, {"imbalance_per_mwh": 25})
    )
    assert charged.settlement.imbalance_payment.tolist() == pytest.approx([1, 0], abs=1e-4)
    for key in ("participants_cost", "budget_balance"):
        assert charged.summary[key] - plain.summary[key] == pytest.approx(1, abs=1e-3)
    if callable(mechanism):
        assert (plain.summary["network_fees"], plain.summary["participants_cost"]) == pytest.approx((1, 5))
        assert any(note.endswith("change no bill: round.") for note in plain.summary["notes"])


def test_a_negative_price_for_imbalances_is_refused():
    with pytest.raises(InputError, match="key imbalance_per_mwh: -5 must be at least 0"):
        pair(imbalance_per_mwh=-5)


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["envelope-trading", "vpp-bargaining", "energy-sharing"])
def test_alone_under_its_envelope_a_seller_earns_the_sale_price_on_its_limit(mechanism):
    case = pair(pv=0.5, envelopes={"export_cap_mw": 0.1, "rule": "equal"}).replace({"mechanism": mechanism})
    assert cleared(case).tables["settlement"].cost_alone.tolist() == pytest.approx([-4, 10], abs=2e-2)


@pytest.mark.slow
def test_mechanisms_that_cost_the_same_share_their_place():
    def rounded(community, envelopes):
        return selling(fee_per_mwh=1e-7)(community, envelopes)

    def headline(*mechanisms):
        return gridclear.compare(pair(pv=0.05), mechanisms=mechanisms, engine="fast").summary["headline"]

    assert "do equally well under rounded and double-auction, paying 5.000." in headline(rounded, "double-auction")
    ranking = "do best under rounded and double-auction, paying 5.000, and worst under rule, paying 5.500."
    assert ranking in headline(rounded, "double-auction", selling(fee_per_mwh=10))
