"""The keys that put a fee on trades, flat or by distance."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from cases.inputs import Inputs
from cases.keys import Number, TableKey
from cases.mechanisms.participants import ParticipantTable
from cases.settings import CaseKeys
from cases.tables import Column
from markets.fees import TradeFees

DISTANCE_COLUMNS = (
    Column("plant", "text", aliases=("name", "participant")),
    Column("partner", "text"),
    Column("distance", "number", minimum=0, aliases=("distance_km", "distance_ohm")),
)


class FeeKeys(CaseKeys):
    fee_per_mwh: Annotated[Number, Field(ge=0)] = 0.0
    """A [fee on each trade](../methods/settlement.md#fees), half from each side."""
    fee_per_mwh_per_distance: Annotated[Number, Field(ge=0)] = 0.0
    """A further fee for each ohm between the two sides, or for each unit of `distances`."""
    distances: TableKey = None
    """`plant` or `participant`, `partner` and `distance`. Each pair gets the shortest chain of these."""


def read_fees(keys: FeeKeys, participants: ParticipantTable, inputs: Inputs) -> TradeFees:
    if keys.distances is not None and "fee_per_mwh_per_distance" not in keys.model_fields_set:
        inputs.report("distances", "they have no effect without fee_per_mwh_per_distance; give it")
    distance = _read_distances(keys.distances, participants, inputs)
    return TradeFees(keys.fee_per_mwh, keys.fee_per_mwh_per_distance, distance)


def _read_distances(given: Any, participants: ParticipantTable, inputs: Inputs) -> np.ndarray | None:
    """Read a symmetric table, in which each pair has the length of the shortest chain of given distances."""
    table = inputs.table_in_full("distances", given, DISTANCE_COLUMNS)
    if table is None:
        return None
    names = participants.names
    length = table.frame.distance.to_numpy(float)
    first, second = np.sort([participants.find(table, column) for column in ("plant", "partner")], axis=0).astype(int)
    table.report((first == second) & (first >= 0) & (length > 0), "partner", "a plant is at no distance from itself")
    earlier = pd.Series(length).groupby([first, second]).transform("first")
    table.report((first >= 0) & (abs(length - earlier) > 0), "distance", "this pair already has another distance")
    if table.sheet.faults:
        return None
    direct = np.full((len(names),) * 2, np.inf)
    direct[first, second] = length
    distance = shortest_path(csgraph_from_dense(direct, null_value=np.inf), directed=False)
    if len(apart := np.argwhere(np.isinf(distance))):
        inputs.report(
            "distances", f"no chain of distances joins {names[apart[0, 0]]} and {names[apart[0, 1]]}; add one"
        )
    for row in np.flatnonzero(distance[first, second] < length * (1 - 1e-9))[:1]:
        cause = f"the way through other plants is shorter, so {distance[first[row], second[row]]:g} is used"
        inputs.note(str(table.fault(row, "distance", f"{cause}; likewise for any other such pair")))
    return np.asarray(distance)
