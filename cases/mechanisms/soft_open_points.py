"""The table of soft open points."""

from dataclasses import replace
from typing import Any

import numpy as np

from cases.inputs import Inputs
from cases.magnitudes import TOO_LARGE, most_power_mw
from cases.mechanisms.microgrid_network import END_COLUMNS, Layout
from cases.mechanisms.participants import NAME
from cases.tables import Column
from netsim.schedule import BACKGROUND
from netsim.soft_open_points import SoftOpenPoint

COLUMNS = (
    replace(NAME, aliases=("soft_open_point",)),
    *END_COLUMNS,
    Column("rating_mva", "number", above=0),
    Column("q_limit_mvar", "number", default=None, minimum=0, blank_ok=True),
    Column("loss_factor", "number", minimum=0),
)
# Converters lose a few per cent. Far more is a percentage given as a share.
MOST_LOSS_FACTOR = 0.2


def read_soft_open_points(given: Any, taken: list[str], inputs: Inputs, layout: Layout) -> list[SoftOpenPoint]:
    """`taken` are the names of the other participants. The list is empty if there is a fault."""
    if (table := inputs.table("soft_open_points", given, COLUMNS, layout.feeder)) is None:
        return []
    frame, most_mw = table.frame, most_power_mw(layout.feeder.net)
    reserved = frame["name"].isin(taken) | frame["name"].map(lambda name: str(name).casefold() == BACKGROUND)
    table.report(reserved, "name", "this name is taken; give the soft open point another")
    table.report((frame.from_bus == frame.to_bus).fillna(False), "to_bus", "both terminals are at the same bus")
    table.report(frame.loss_factor > MOST_LOSS_FACTOR, "loss_factor", "this is a share of the power, so 2 % is 0.02")
    for end in ("from_bus", "to_bus"):
        table.report(frame[end].notna() & ~frame[end].isin(layout.microgrid_of_bus.index), end, "it is in no microgrid")
    most_mva = np.fmin(*(frame[end].map(most_mw).astype(float) for end in ("from_bus", "to_bus")))
    table.report(frame.rating_mva > most_mva, "rating_mva", f"the rating {TOO_LARGE}; check the unit")
    table.report(frame.q_limit_mvar > frame.rating_mva, "q_limit_mvar", "this is above rating_mva")
    if table.sheet.faults:
        return []
    frame = frame.assign(q_limit_mvar=frame.q_limit_mvar.fillna(frame.rating_mva))
    return [
        SoftOpenPoint(name, int(start), int(end), *map(float, limits))
        for name, start, end, *limits in frame.itertuples(index=False)
    ]
