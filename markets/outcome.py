"""What every mechanism yields."""

from collections.abc import Mapping
from dataclasses import dataclass, field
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
