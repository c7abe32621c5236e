"""What a user's mechanism gets and returns.

A function knows demand, renewable plants and batteries by name. Any further device runs at its steady power, which the
function sees as part of the demand, unless it returns the schedule of a plan that it solved.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from markets.own.checks import other_demand_mw, steady_set_points, values_of
from markets.own.network_view import NetworkView
from markets.own.plan import Plan
from markets.participant import Participants
from netsim.envelopes import Envelopes


@dataclass(frozen=True, eq=False)
class Clearing:
    """What a mechanism decided. All but `trades` are times by participants: DataFrames, arrays or solved expressions.

    `schedule_mw` is each one's net injection, and `battery_mw` its battery's part of that, positive when it discharges.
    `trades` has the columns time, seller, buyer, p_mw and price_per_mwh, and may have fee_per_mwh. What a participant
    does not trade is billed at `prices_per_mwh`, which may be one Series by time, or else at the tariff. `figures` are
    numbers for summary.json. `q_mvar` is the reactive power of inverters that have only a size.
    """

    schedule_mw: Any
    trades: Any = None
    battery_mw: Any = None
    prices_per_mwh: Any = None
    figures: Mapping[str, float] = field(default_factory=dict)
    q_mvar: Any = None


@dataclass(frozen=True, eq=False)
class Community:
    """The participants of a case. A mechanism gets its own copy of every table.

    `participants` has a row for each, by name. `demand_mw` and `renewable_mw`, the output that is available, are times
    by participants. `tariff` has buy_per_mwh and sell_per_mwh for each time. `terms` are the case's [terms].
    `fee_per_mwh` is the case's fee on a trade between each two participants. `network` is a
    [view of the feeder](../how-to/own-mechanism.md#the-network).
    """

    participants: pd.DataFrame
    demand_mw: pd.DataFrame
    renewable_mw: pd.DataFrame
    tariff: pd.DataFrame
    step_hours: float
    terms: dict[str, Any]
    fee_per_mwh: pd.DataFrame
    network: NetworkView
    _sites: Participants = field(repr=False)
    _new_plan: Callable[[], Plan] = field(repr=False)

    def operate(self, envelopes: Envelopes | None = None, battery_mw: Any = None) -> Clearing:
        """Run each site by itself, and curtail what its export limit has no room for.

        A battery follows `battery_mw`, by default its owner's net demand, as far as its own limits, the envelope and
        its final charge allow.
        """
        like = self.demand_mw
        import_mw = export_mw = np.full(like.shape, np.inf)
        if envelopes is not None:
            import_mw = values_of(envelopes.import_limit_mw, like, "import_limit_mw")
            export_mw = values_of(envelopes.export_limit_mw, like, "export_limit_mw")
        demand_mw = other_demand_mw(steady_set_points(self._sites))
        net_mw = self._sites.available_mw - demand_mw
        wanted_mw = -net_mw if battery_mw is None else values_of(battery_mw, like, "battery_mw")
        output_mw = self._sites.batteries.steer(wanted_mw, -import_mw - net_mw, export_mw + demand_mw, self.step_hours)
        schedule_mw = np.clip(export_mw, output_mw - demand_mw, output_mw + net_mw)
        return Clearing(pd.DataFrame(schedule_mw, *like.axes), battery_mw=pd.DataFrame(output_mw, *like.axes))

    def plan(self) -> Plan:
        """The devices as cvxpy expressions, to state a problem in and solve it within the network's limits."""
        return self._new_plan()
