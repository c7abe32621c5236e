"""The charge that makes losing power dear, in a converter or a line. It is no part of anybody's bill."""

import numpy as np

from markets.dispatch.problem import Optimum
from markets.microgrid_bargaining.problem import MicrogridProblem
from markets.microgrid_bargaining.terms import Microgrids
from netsim.errors import InfeasibleError

# As a share of a terminal's rating or of a typical site, whichever is less.
BURNING = 4e-7
# As shares of a typical price. The least charge settles ties; a surplus that outbids the most has no other way out.
LEAST_CHARGE, FIRST_RAISE, MOST_CHARGE = 1e-2, 0.1, 1e4


def first_charge(terms: Microgrids) -> np.ndarray:
    """Per MW in each interval. Where buying pays, so would a loss, which then costs the size of that price instead."""
    return 2 * _paid(terms, terms.grid.buy_per_mwh) + LEAST_CHARGE * terms.cost_unit_per_mw


def most_line_charge(terms: Microgrids) -> np.ndarray:
    """In a search. On its tangents the lines cannot burn a surplus, and more would start units just to cut losses."""
    return 2 * _paid(terms, terms.grid.sell_per_mwh) + terms.cost_unit_per_mw


def raised_charge(solved: MicrogridProblem, optimum: Optimum) -> np.ndarray | None:
    """None if nothing is gained by a loss. It rises for a whole interval, since a surplus would only move on."""
    terms, charge = solved.terms, solved.choices.loss_charge
    in_converters, unit = _burning(solved), terms.cost_unit_per_mw
    when = in_converters.any(axis=1)
    if solved.regime.on_network and terms.network.model in ("socp", "ac"):
        # With the charge in it, the price at a grid connection is what one more MW of line losses costs.
        when |= optimum.demand_costs.energy.min(axis=1) < LEAST_CHARGE * unit / 2
    if not when.any():
        return None
    if (charge[when] > MOST_CHARGE * unit).any():
        interval, place = int((charge * when).argmax()), "the lines"
        if in_converters[interval].any():
            name, bus = terms.network.sites[terms.fleet.terminal_sites[in_converters[interval].argmax()]]
            place = f"the soft open point {name} at bus {bus}"
        raise InfeasibleError(
            f"{terms.network.timeline.label(interval)}: no schedule was found but one that burns a surplus in {place}; "
            "allow more export, or lower p_min_mw"
        )
    # A price for export is the likeliest cause, and a charge far above it would hold back good trades.
    enough = 1.1 * _paid(terms, terms.grid.sell_per_mwh) + LEAST_CHARGE * unit
    return np.where(when, np.where(charge < enough, enough, np.maximum(10 * charge, FIRST_RAISE * unit)), charge)


def _paid(terms: Microgrids, price_per_mwh: np.ndarray) -> np.ndarray:
    return np.asarray(terms.step_hours * np.maximum(-price_per_mwh.min(axis=1), 0))


def _burning(solved: MicrogridProblem) -> np.ndarray:
    """Intervals by terminals: where the planned loss is above the true one."""
    terminals, plan = solved.terms.fleet.terminals, solved.plan.terminal
    true_mw = terminals.true_loss_mw(plan)
    # Beside a large flow, the solver's rounding is larger too.
    rounding_mw = BURNING * np.minimum(terminals.rating_mva, solved.terms.power_unit_mw) + 1e-4 * true_mw
    # cvxpy drops the shape of a table with no columns.
    return np.reshape(plan.loss_mw.value - true_mw > rounding_mw, plan.loss_mw.shape)
