"""Connecting participants to a network: the floor and cap on each one's limits, and a market as it is read.

A market gets its network only when it is needed, and only from a case without faults.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cases.inputs import Inputs
from cases.magnitudes import TOO_LARGE
from cases.mechanisms.participants import NAME, ParticipantTable
from cases.settings import CaseKeys, EnvelopeKeys
from cases.tables import Column
from markets.market import Market
from markets.participant import Participants
from netsim.allocation import Connections, LimitBounds
from netsim.feeder import Feeder
from netsim.models import Network
from netsim.timeline import Timeline
from netsim.uncertainty import Uncertainty

PAIRS = (("import_floor_mw", "import_cap_mw"), ("export_floor_mw", "export_cap_mw"))
BOUNDS = tuple(name for pair in PAIRS for name in pair)
COLUMNS = (
    replace(NAME, unique=False),
    *(Column(name, "number", default=None, minimum=0, blank_ok=True, missing_ok="cap" in name) for name in BOUNDS),
)


@dataclass(frozen=True, eq=False)
class Bounds:
    """Each array has a value per participant. No cap is infinity.

    `has_floor` marks the floors that the case states, even as zero, with a row for import and one for export.
    """

    import_floor_mw: np.ndarray
    import_cap_mw: np.ndarray
    export_floor_mw: np.ndarray
    export_cap_mw: np.ndarray
    has_floor: np.ndarray
    first: str = "import"

    def connections(self, participants: Participants, by_peak: bool = False) -> Connections:
        """With `by_peak`, a site's size for export is the most that it can generate, not what is installed."""
        export_size_mw = participants.most_generation_mw.max(axis=0) if by_peak else participants.export_size_mw
        return Connections(
            imports=LimitBounds(participants.import_size_mw, self.import_floor_mw, self.import_cap_mw),
            exports=LimitBounds(export_size_mw, self.export_floor_mw, self.export_cap_mw),
            first=self.first,
        )


def read_bounds(keys: EnvelopeKeys, participants: ParticipantTable, inputs: Inputs) -> Bounds:
    """The section's values hold for everyone, except where the `bounds` table has a cell."""
    common = {name: np.inf if getattr(keys, name) is None else getattr(keys, name) for name in BOUNDS}
    for floor, cap in PAIRS:
        if common[floor] > common[cap]:
            inputs.report(
                f"envelopes.{floor}", f"the floor of {common[floor]:g} MW is above the cap of {common[cap]:g}"
            )
    most = participants.most_mw.max()
    for name, value in common.items():
        if most < value < np.inf:
            inputs.report(f"envelopes.{name}", f"{value:g} MW {TOO_LARGE} (over {most:.3g} MW); check the unit")
    bounds = {name: np.full(len(participants.names), value) for name, value in common.items()}
    stated = {floor: np.full(len(participants.names), floor in keys.model_fields_set) for floor, _ in PAIRS}
    if keys.bounds is not None:
        _lay_table_over(bounds, stated, keys, participants, inputs)
    return Bounds(**bounds, has_floor=np.array(list(stated.values())), first=keys.first)


def _lay_table_over(
    bounds: dict[str, np.ndarray],
    stated: dict[str, np.ndarray],
    keys: EnvelopeKeys,
    participants: ParticipantTable,
    inputs: Inputs,
) -> None:
    table = inputs.table("envelopes.bounds", keys.bounds, COLUMNS)
    if table is None:
        return
    if not set(BOUNDS) & set(table.headers) and not table.sheet.faults:
        table.sheet.faults.append(table.sheet.missing_column(" or ".join(BOUNDS)))
    positions = participants.find(table, "name")
    known = positions >= 0
    table.report(known & pd.Index(positions).duplicated(), "name", "this participant already has a row; keep one")
    given = {name: known & table.frame[name].notna().to_numpy() for name in BOUNDS}
    for name, rows in given.items():
        values = table.frame[name].to_numpy(float)
        table.report(rows & (values > participants.most_mw[positions]), name, f"the value {TOO_LARGE}; check the unit")
        bounds[name][positions[rows]] = values[rows]
    for floor, cap in PAIRS:
        stated[floor][positions[given[floor]]] = True
        crossed = (bounds[floor] > bounds[cap])[positions]
        table.report(crossed & given[floor], floor, f"the floor is above this participant's {cap}")
        table.report(crossed & given[cap] & ~given[floor], cap, f"the cap is below envelopes.{floor}")


@dataclass(frozen=True, eq=False)
class MarketData:
    """`market` makes the market, and `terms` are its arguments beside those that every market has."""

    market: Callable[..., Market]
    sites: pd.MultiIndex
    participants: Participants
    bounds: Bounds
    terms: Mapping[str, Any]
    uncertainty: Uncertainty | None = None
    sized_by_peak: bool = False


def build(keys: CaseKeys, data: MarketData, feeder: Feeder, timeline: Timeline) -> Market:
    network = Network(feeder, timeline, data.sites, keys.feeder.model, data.uncertainty)
    connections = data.bounds.connections(data.participants, data.sized_by_peak)
    return data.market(network=network, connections=connections, participants=data.participants, **data.terms)
