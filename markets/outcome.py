"""What every mechanism yields."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from netsim.envelopes import Envelopes
from netsim.schedule import Schedule
from netsim.uncertainty import Exposure, ReservePolicy


@dataclass(frozen=True, eq=False)
class Outcome:
    """A cleared market, before any replay.

    `schedule` holds the participants alone. `figures` go into summary.json, and each of `tables` into NAME.csv.
    A market's figures include `participants_cost`, from `bill_figures`.
    `claimed` holds what the network model believes of the replay's figures, under the replay's names.
    With `exposure`, the schedule is also tested against forecast errors, which `reserves` or else the grid make up.
    `stages` are later versions of the schedule, perhaps in shorter intervals. Each is replayed too.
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

    def with_reactive(self, q_mvar: pd.DataFrame | None) -> "Outcome":
        """With the reactive power that sites inject whatever the market does, in its schedules and envelopes."""
        if q_mvar is None:
            return self

        def like(table: pd.DataFrame) -> pd.DataFrame:
            return q_mvar.reindex(columns=table.columns, fill_value=0.0).reindex(table.index, method="ffill")

        def added(schedule: Schedule) -> Schedule:
            return replace(schedule, q_mvar=schedule.q_mvar + like(schedule.q_mvar))

        envelopes = self.envelopes and replace(self.envelopes, q_mvar=like(self.envelopes.export_limit_mw))
        stages = {name: added(schedule) for name, schedule in self.stages.items()}
        return replace(self, schedule=added(self.schedule), envelopes=envelopes, stages=stages)
