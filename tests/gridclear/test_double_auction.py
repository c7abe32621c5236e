import ast
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import gridclear
from cases.case import market_of
from gridclear import double_auction
from gridclear.double_auction import clear_book
from markets.market import Method
from netsim.models import Box
from tests.communities import participants, street

pytestmark = pytest.mark.usefixtures("no_second_engine")


@pytest.mark.parametrize(
    ("asks", "bids", "price", "sold", "bought"),
    [
        # A seller is left with some of its offer, so its limit is the price; then a buyer.
        ([(4, 10), (4, 30), (4, 60)], [(3, 80), (3, 50), (3, 20)], 30, [4, 2, 0], [3, 3, 0]),
        ([(4, 10), (4, 60)], [(3, 80), (3, 50)], 50, [4, 0], [3, 1]),
        # Supply meets demand over a range, which orders that do not trade can narrow.
        ([(5, 20)], [(5, 60)], 40, [5], [5]),
        ([(5, 20), (2, 50)], [(5, 60), (2, 30)], 40, [5, 0], [5, 0]),
        ([(5, 20), (2, 30)], [(5, 60)], 25, [5, 0], [5]),
        # Ties, on either side and across.
        ([(2, 10), (2, 30), (6, 30)], [(6, 70)], 30, [2, 1, 3], [6]),
        ([(3, 10)], [(2, 70), (4, 70)], 70, [3], [1, 2]),
        ([(3, 40)], [(2, 40)], 40, [2], [2]),
        ([(0.1, -20), (0.2, -20)], [(0.3, -10)], -15, [0.1, 0.2], [0.3]),
        # No overlap, and an empty side.
        ([(3, 50)], [(3, 49)], np.nan, [0], [0]),
        ([(3, 50)], [], np.nan, [0], []),
        ([(0, 50)], [(0, 60)], np.nan, [0], [0]),
    ],
)
def test_books_worked_by_hand(asks, bids, price, sold, bought):
    position, limit = np.array([*asks, *((-size, bid) for size, bid in bids)], float).T
    found, sales = clear_book(position, limit)
    assert found == pytest.approx(price, nan_ok=True) and sales == pytest.approx([*sold, *(-each for each in bought)])


@pytest.mark.parametrize("seed", range(30))
def test_any_book_gains_the_most_and_nobody_regrets_the_price(seed):
    rng = np.random.default_rng(seed)
    position, limit = rng.integers(-4, 5, 9) / 10, rng.integers(1, 6, 9) * 10.0
    price, sales = clear_book(position, limit)
    best = linprog(limit, A_eq=np.ones((1, 9)), b_eq=[0], bounds=np.sort(np.c_[0 * position, position]))
    assert limit @ sales == pytest.approx(best.fun) and sales.sum() == pytest.approx(0)
    assert not (sales * (price - limit) < 0).any() and not ((position - sales) * (price - limit) > 1e-9).any()


def test_a_case_with_limits_of_its_own():
    rows = pd.DataFrame(
        {
            "name": ["cheap", "dear", "keen", "tight"],
            "bus": [2, 3, 4, 5],
            "renewable_kw": [4, 4, 0, 0],
            "demand_kw": [0, 0, 5, 3],
            "ask_per_mwh": [None, 90, None, None],
            "bid_per_mwh": [None, None, 999, 80],
        }
    )
    times = pd.date_range("2026-06-01", periods=3, freq="h")
    series = pd.DataFrame({"buy": [200, 85, 40], "own": 1}, times)
    result = gridclear.run(street(mechanism="double-auction", participants=rows, series=series), engine="fast")
    # At 85 the grid undercuts `dear`, and at 40 it pays more than it charges.
    expected = [(times[0], "cheap", 0.004, 90), (times[0], "dear", 0.001, 90), (times[1], "cheap", 0.004, 85)]
    trades = result.trades.round({"p_mw": 9})
    assert list(trades[["time", "seller", "p_mw", "price_per_mwh"]].itertuples(index=False)) == expected
    assert set(trades.buyer) == {"keen"} and result.verdict == "safe"


def test_it_needs_nothing_of_gridclear_but_its_public_names():
    nodes = list(ast.walk(ast.parse(Path(double_auction.__file__).read_text())))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    modules = {node.module for node in imports} | {a.name for n in nodes if isinstance(n, ast.Import) for a in n.names}
    assert modules == {"collections.abc", "dataclasses", "numpy", "pandas", "gridclear"}
    assert {name.name for node in imports if node.module == "gridclear" for name in node.names} < {*gridclear.__all__}
    assert not [node.attr for node in nodes if isinstance(node, ast.Attribute) and node.attr.startswith("_")]


@pytest.mark.parametrize("header", ["ask", "Bid price", "max_bid", "Offer (EUR/kWh)"])
def test_limits_under_another_header_are_not_passed_over(header):
    case = street(mechanism="double-auction", participants=participants().assign(bid_kw=1, **{header: 70}))
    wide = np.ones((6, 3))
    with pytest.raises(gridclear.InputError, match=r"column (?!bid_mw).*; call it (ask|bid)_per_mwh"):
        market_of(case).decide(Method(), Box.of_limits(wide, wide))
