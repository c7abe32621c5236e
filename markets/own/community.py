"""What a user's mechanism gets and returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from markets.devices.battery_paths import steer
from markets.own.plan import Plan
from markets.own.tables import values_of
from markets.participants import Participants
from netsim.envelopes import Envelopes


@dataclass(frozen=True, eq=False)
class Clearing:
    """What a mechanism decided. All but `trades` are times by participants: DataFrames, arrays or solved expressions.

    `schedule_mw` is each one's net injection, and `battery_mw` its battery's part of that, positive when it discharges.
    `trades` has the columns time, seller, buyer, p_mw and price_per_mwh. What a participant does not trade is billed
    at `prices_per_mwh`, which may be one Series by time, or else at the tariff. `figures` are numbers for summary.json.
    """

    schedule_mw: Any
    trades: Any = None
    battery_mw: Any = None
    prices_per_mwh: Any = None
    figures: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Community:
    """The participants of a case. A mechanism gets its own copy of every table.

    `participants` has a row for each, by name. `demand_mw` and `renewable_mw`, the output that is available, are times
    by participants. `tariff` has buy_per_mwh and sell_per_mwh for each time. `terms` are the case's [terms].
    """

    participants: pd.DataFrame
    demand_mw: pd.DataFrame
    renewable_mw: pd.DataFrame
    tariff: pd.DataFrame
    step_hours: float
    terms: dict[str, Any]
    _devices: Participants = field(repr=False)
    _new_plan: Callable[[], Plan] = field(repr=False)

    def operate(self, envelopes: Envelopes | None = None, battery_mw: Any = None) -> Clearing:
        """Run each site by itself, and curtail what its export limit has no room for.

        A battery follows `battery_mw`, by default its owner's net demand, as far as its own limits, the envelope and
        its final charge allow.
        """
        devices, like = self._devices, self.demand_mw
        demand_mw, available_mw = devices.demand_mw, devices.renewables.available_mw
        import_mw = export_mw = np.full(like.shape, np.inf)
        if envelopes is not None:
            import_mw = values_of(envelopes.import_limit_mw, like, "import_limit_mw")
            export_mw = values_of(envelopes.export_limit_mw, like, "export_limit_mw")
        net_mw = available_mw - demand_mw
        wanted_mw = -net_mw if battery_mw is None else values_of(battery_mw, like, "battery_mw")
        output_mw = steer(devices.batteries, self.step_hours, wanted_mw, -import_mw - net_mw, export_mw + demand_mw)
        schedule_mw = np.clip(export_mw, output_mw - demand_mw, output_mw + net_mw)
        return Clearing(pd.DataFrame(schedule_mw, *like.axes), battery_mw=pd.DataFrame(output_mw, *like.axes))

    def plan(self) -> Plan:
        """The devices as cvxpy expressions, to state a problem in and solve it within the network's limits."""
        return self._new_plan()
