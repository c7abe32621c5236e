"""What every mechanism yields, and the tables that they all write."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from markets.participant import SetPoints
from netsim.allocation import Allocation
from netsim.envelopes import Envelopes
from netsim.models import Network
from netsim.schedule import BACKGROUND, Schedule, long_table
from netsim.uncertainty import Exposure, ReservePolicy


@dataclass(frozen=True, eq=False)
class Outcome:
    """A cleared market, before any replay.

    `schedule` holds the participants alone. `figures` go into summary.json, and each of `tables` into NAME.csv.
    A market's figures include `participants_cost` and `budget_balance`, from `bill_figures`.
    `claimed` holds what the network model believes of the replay's figures, under the replay's names.
    With `exposure`, the schedule is also tested against forecast errors, which `reserves` or else the grid make up.
    `stages` are later versions of the schedule, perhaps in shorter intervals. Each is replayed too.
    `set_points` are what each device does in the schedule, from which a region redispatches.
    """

    regime: str
    schedule: Schedule
    figures: Mapping[str, Any]
    envelopes: Envelopes | None = None
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    claimed: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    exposure: Exposure | None = None
    reserves: ReservePolicy | None = None
    stages: Mapping[str, Schedule] = field(default_factory=dict)
    set_points: SetPoints | None = field(default=None, kw_only=True)

    def within(self, allocation: Allocation) -> "Outcome":
        """Add the envelopes of the rule that it was cleared under, with that rule's figures and notes."""
        figures = {**self.figures, **allocation.figures}
        return replace(self, envelopes=allocation.envelopes, figures=figures, notes=allocation.notes + self.notes)

    def with_reactive(self, q_mvar: pd.DataFrame | None) -> "Outcome":
        """Add the reactive power that sites inject whatever the market does, to its schedules and envelopes."""
        if q_mvar is None:
            return self

        def like(table: pd.DataFrame) -> pd.DataFrame:
            return q_mvar.reindex(columns=table.columns, fill_value=0.0).reindex(table.index, method="ffill")

        def added(schedule: Schedule) -> Schedule:
            return replace(schedule, q_mvar=schedule.q_mvar + like(schedule.q_mvar))

        envelopes = self.envelopes and replace(self.envelopes, q_mvar=like(self.envelopes.export_limit_mw))
        stages = {name: added(schedule) for name, schedule in self.stages.items()}
        return replace(self, schedule=added(self.schedule), envelopes=envelopes, stages=stages)


def schedule_of(
    network: Network,
    p_mw: np.ndarray,
    devices: Mapping[str, np.ndarray],
    q_mvar: np.ndarray | None = None,
    times: pd.Index | None = None,
) -> Schedule:
    """Make the sites' schedule. Where they have inverters, it takes each plant's output from the table of devices."""

    def table(values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values + 0.0, network.timeline.times if times is None else times, network.sites)

    plant_mw = table(devices["renewable_mw"]) if any(network.site_inverters) else None
    return Schedule(table(p_mw), table(0 * p_mw if q_mvar is None else q_mvar), plant_mw)


def site_table(network: Network, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Make a table with a row for each interval and site, from arrays of intervals by sites."""
    return long_table(**{name: network.table(values) for name, values in columns.items()})


def bill_table(network: Network, cost_before: np.ndarray | None, **items: np.ndarray) -> pd.DataFrame:
    """Make each participant's bill. The `items` add up to `cost_after`, and positive means that it pays."""
    columns = {**items, "cost_after": np.sum(list(items.values()), axis=0)}
    if cost_before is not None:
        columns = {"cost_before": cost_before, **columns, "saving": cost_before - columns["cost_after"]}
    return network.sites.to_frame(index=False).assign(**{name: value + 0.0 for name, value in columns.items()})


def with_cost_alone(bills: pd.DataFrame, cost_alone: np.ndarray) -> pd.DataFrame:
    """Add what each would pay with no trade but the same envelopes, which tells its gain from what those cost it."""
    return bills.assign(cost_alone=cost_alone + 0.0, gain_from_trade=cost_alone - bills.cost_after + 0.0)


def bill_figures(bills: pd.DataFrame, balance: float | None, later: float = 0.0) -> dict[str, Any]:
    """Sum up the bills. `balance` is from `markets.bills`, and `later` is what stages after those in `bills` add."""
    cost = float(bills.cost_after[bills.participant != BACKGROUND].sum()) + later
    return {"participants_cost": cost, "budget_balance": balance}
