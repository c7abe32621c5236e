"""The network of a result folder, which repeats the folder's verdict together with its schedule."""

from dataclasses import replace
from typing import Any

import pandas as pd

from cases.feeders.opendss.stored import stored_network
from cases.feeders.pandapower_json import network_json
from cases.profiles.table import profiles_of_table
from cases.series import read_series
from cases.varying import Series
from netsim import tap_changers
from netsim.feeder import Feeder
from netsim.opendss.outline import is_opendss
from netsim.profiles import POWER_PARTS
from netsim.timeline import format_time

# The profiles of slack voltages and taps, in the form of a user's table. Those of power are in the schedule.
SET_POINTS = "gridclear_set_points"
BEFORE_TAPS = "judged_before"


def result_network_json(feeder: Feeder) -> str:
    if is_opendss(feeder.net):
        return network_json(stored_network(feeder))
    profiles = feeder.profiles
    net = profiles.steady_part(feeder.net_without_loads())
    cells = profiles.terms[~profiles.terms.variable.isin(list(POWER_PARTS))][["element", "variable"]].drop_duplicates()
    if len(cells):
        tables = [
            profiles.table(*cell).add_prefix(f"{cell[0]}.").add_suffix(f".{cell[1]}") for cell in cells.to_numpy()
        ]
        table = pd.concat(tables, axis=1).reset_index(drop=True)
        net[SET_POINTS] = table.assign(time=[format_time(time) for time in profiles.shapes.index])
    if tap_changers.TABLE in net:
        net[tap_changers.TABLE] = net[tap_changers.TABLE].assign(**{BEFORE_TAPS: feeder.before_taps})
    return network_json(net)


def as_its_result_had_it(feeder: Feeder, source: str) -> Feeder:
    """Takes both marks out of the feeder's network."""
    net: Any = feeder.net
    if BEFORE_TAPS in net.get(tap_changers.TABLE, ()):
        feeder = replace(feeder, before_taps=bool(net[tap_changers.TABLE].pop(BEFORE_TAPS).any()))
    if (table := net.pop(SET_POINTS, None)) is None:
        return feeder
    name = f"{source}, {SET_POINTS}"
    return replace(
        feeder,
        profiles=profiles_of_table(net, Series(read_series(table, name, stretches=True, stamps="start"), name))[0],
    )
