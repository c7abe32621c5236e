"""What each plant pays for a clearing, before any payment between plants."""

from dataclasses import replace

import numpy as np

from markets.settlement import Alliance
from markets.vpp_bargaining.central import Clearing
from markets.vpp_bargaining.terms import Terms
from markets.vpp_bargaining.trading import no_trades


def cost_items(terms: Terms, clearing: Clearing) -> dict[str, np.ndarray]:
    operations, trades, hours = clearing.operations, clearing.trades, terms.step_hours
    items = {name: np.array([each.costs[name] for each in operations]) for name in operations[0].costs}
    to_grid_mw = clearing.injection_mw - trades.net_sales(terms.network.shape)
    half_fees = hours * trades.p_mw * terms.fee_per_mwh[trades.seller, trades.buyer] / 2
    return items | {
        "grid_cost": hours * terms.tariff.cost_per_hour(to_grid_mw).sum(axis=0),
        "network_fee": sum(np.bincount(end, half_fees, len(operations)) for end in (trades.seller, trades.buyer)) + 0.0,
    }


def alliance_of(terms: Terms, alone: Clearing, together: Clearing) -> Alliance:
    before, after = (np.sum(list(cost_items(terms, each).values()), axis=0) for each in (alone, together))
    return Alliance(before, after, together.trades, terms.tariff, terms.step_hours)


def where_it_pays(terms: Terms, alone: Clearing, together: Clearing) -> Clearing:
    """A plant that does not trade keeps to its own plan, as all do if there is nothing to gain.

    Two searches end a little apart, and that difference is nobody's gain.
    """
    trading = alliance_of(terms, alone, together).trading
    pairs = zip(trading, together.operations, alone.operations, strict=True)
    together = replace(together, operations=[joint if trades else own for trades, joint, own in pairs])
    alliance = alliance_of(terms, alone, together)
    if alliance.gain.sum() > alliance.rounding:
        return together
    return replace(together, operations=alone.operations, trades=no_trades())
