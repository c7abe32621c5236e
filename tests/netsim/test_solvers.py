import cvxpy as cp
import numpy as np
import pytest

from netsim import solvers
from netsim.errors import InfeasibleError
from netsim.solvers import MANY_VARIABLES, Solver


@pytest.mark.parametrize("most_steps", [50, 1], ids=["at the first try", "after it fails"])
def test_a_large_problem_ends_at_its_closed_form(monkeypatch, most_steps):
    monkeypatch.setitem(solvers.UNREFINED, "max_iter", most_steps)
    wanted = np.tile([-1.0, 2.0], MANY_VARIABLES // 2 + 1)
    x = cp.Variable(len(wanted))
    optimum = Solver().minimise(cp.sum_squares(x - wanted), [floor := x >= 0])
    assert x.value == pytest.approx(np.maximum(wanted, 0), abs=1e-6)
    assert optimum.dual(floor) == pytest.approx(np.maximum(-2 * wanted, 0), abs=1e-6)
    with pytest.raises(InfeasibleError):
        Solver().minimise(cp.sum(x), [floor, x <= wanted])
