"""What a user's mechanism gets and returns.

A function knows demand, renewable plants, batteries and the loads of `loads.py` by name. Any further device runs at its
steady power, which the function sees as part of the demand, unless it returns the schedule of a plan that it solved.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from markets.own import loads
from markets.own.checks import other_demand_mw, values_of
from markets.own.network_view import NetworkView
from markets.own.plan import Plan, PlanSolver
from netsim.envelopes import Envelopes
from netsim.models import Box

HEAT_PUMP_FIELDS = (
    "power_mw", "cop", "heat_loss_mw_per_k", "heat_capacity_mwh_per_k", "comfort_min_c", "comfort_max_c", "outdoor_c",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Clearing:
    """What a mechanism decided. All but `trades` are times by participants: DataFrames, arrays or solved expressions.

    `schedule_mw` is each one's net injection, and `battery_mw` its battery's part of that, positive when it discharges.
    `ev_mw`, `heat_pump_mw` and `elastic_mw` are what its vehicles, heat pumps and flexible load draw as part of it.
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
    ev_mw: Any = None
    heat_pump_mw: Any = None
    elastic_mw: Any = None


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
    _solver: PlanSolver = field(repr=False)

    @cached_property
    def ev_sessions(self) -> pd.DataFrame:
        """A row for each stay of a vehicle, cut to these times, with the `energy_mwh` that is due within them."""
        return loads.stays_table(self._solver.terms.participants, self.demand_mw)

    @cached_property
    def heat_pumps(self) -> pd.DataFrame:
        """A row for each time and heat pump. `start_c` is the temperature before the first of the times."""
        fields = {name: name for name in HEAT_PUMP_FIELDS} | {"start_c": "start"}
        return loads.units_table(self._solver.terms.participants, "heat_pump_mw", self.demand_mw, fields)

    @cached_property
    def flexible_loads(self) -> pd.DataFrame:
        """A row for each time and flexible load. `elastic_energy_mwh` is its total over the times, if it has one."""
        fields = {f"elastic_{name}": name for name in ("min_mw", "max_mw", "energy_mwh", "ramp_mw_per_hour")}
        fields |= {name: name for name in ("disutility_quadratic", "disutility_linear")}
        return loads.units_table(self._solver.terms.participants, "elastic_mw", self.demand_mw, fields)

    def operate(
        self,
        envelopes: Envelopes | None = None,
        battery_mw: Any = None,
        *,
        ev_mw: Any = None,
        heat_pump_mw: Any = None,
        elastic_mw: Any = None,
    ) -> Clearing:
        """Run each site by itself, and curtail what its export limit has no room for.

        Each device follows its table as far as its own limits, its needs and the envelope allow. By default a vehicle
        charges on arrival, a heat pump holds its temperature, and a battery serves its owner.
        """
        like = self.demand_mw
        terms = self._solver.terms
        sites = terms.participants
        import_mw = export_mw = np.full(like.shape, np.inf)
        if envelopes is not None:
            import_mw = values_of(envelopes.import_limit_mw, like, "import_limit_mw")
            export_mw = values_of(envelopes.export_limit_mw, like, "export_limit_mw")
        wanted_mw = loads.tables_of({"ev_mw": ev_mw, "heat_pump_mw": heat_pump_mw, "elastic_mw": elastic_mw}, like)
        others = loads.run_loads(terms, self._solver.method.solver, Box.of_limits(import_mw, export_mw), wanted_mw)
        demand_mw = other_demand_mw(others)
        net_mw = sites.available_mw - demand_mw
        bounds_mw = (-import_mw - net_mw, export_mw + demand_mw)
        if battery_mw is None:
            output_mw = sites.batteries.serve(-net_mw, *bounds_mw, self.step_hours)
        else:
            output_mw = sites.batteries.steer(values_of(battery_mw, like, "battery_mw"), *bounds_mw, self.step_hours)
        schedule_mw = np.clip(export_mw, output_mw - demand_mw, output_mw + net_mw)
        chosen = {sites.batteries: output_mw, sites.renewables: schedule_mw + demand_mw - output_mw}
        by_device = [chosen.get(*pair) for pair in zip(sites.devices, others.by_device, strict=True)]
        self._solver.operated = replace(others, by_device=by_device)
        tables = {"schedule_mw": schedule_mw, "battery_mw": output_mw, **loads.drawn_mw(others)}
        return Clearing(**{name: pd.DataFrame(values.copy(), *like.axes) for name, values in tables.items()})

    def plan(self) -> Plan:
        """The devices as cvxpy expressions, to state a problem in and solve it within the network's limits."""
        return Plan(self._solver)
