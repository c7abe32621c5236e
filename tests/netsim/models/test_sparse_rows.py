import cvxpy as cp
import numpy as np
import pytest

from netsim.models import successive
from netsim.models.sparse_rows import sparse_rows
from tests.markets.envelope_cases import CENTRAL, DAY, random_market


def test_rows_and_what_they_leave_out_add_up():
    rng = np.random.default_rng(0)
    coefficients = 0.1 + rng.uniform(0, 1e-3, (5, 40)) + 3 * (rng.random((5, 40)) < 0.1)
    intervals, change = np.array([0, 2, 2, 1, 0]), cp.Variable((3, 40))
    rows = sparse_rows(coefficients, intervals, change, 0.02)
    values = rng.normal(size=change.shape)
    cp.Problem(cp.Minimize(0), [change == values, *rows.constraints]).solve(solver=cp.CLARABEL)
    assert rows.left_out.nnz > 150
    assert rows.value.value + rows.left_out @ values.ravel() == pytest.approx((coefficients * values[intervals]).sum(1))


def test_thinned_rows_end_at_the_same_optimum(monkeypatch):
    market = random_market(3, sites=20, size_mw=1.0, buses=30, series=DAY.iloc[2:4])
    whole = market.clear(CENTRAL)
    monkeypatch.setattr(successive, "FEW_SITES", 0)
    thinned = market.clear(CENTRAL)
    assert thinned.figures["objective"] == pytest.approx(whole.figures["objective"], rel=1e-5)
    assert thinned.envelopes.prices["price_per_mwh"].to_numpy() == pytest.approx(
        whole.envelopes.prices["price_per_mwh"].to_numpy(), abs=0.05
    )
