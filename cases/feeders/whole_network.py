"""A result's network with the feeder's own power put back, for a schedule that does not hold it."""

import copy
import json

import numpy as np
import pandas as pd

from cases.feeders.pandapower_json import network_json
from cases.feeders.result_network import SET_POINTS
from netsim.feeder import Feeder
from netsim.opendss.outline import is_opendss
from netsim.profiles import INJECTION_SIGN, POWER_PARTS
from netsim.timeline import format_time

# The document of a result that has such a network, where the user's loads and plants have names to come back with.
OWN_ELEMENTS = "own_elements"


def with_own_power(stored: str, feeder: Feeder, times: pd.DatetimeIndex, in_phases: bool) -> str:
    """`stored` is the JSON of a result of this feeder. What varies goes into its table of set points."""
    if is_opendss(feeder.net):
        return stored
    net, profiles, conditions = copy.copy(feeder.net), feeder.profiles, feeder.conditions_at(times)
    scale, scaled = conditions.load_scale, ("load", "asymmetric_load") if in_phases else ("load",)
    columns = {
        f"{term.element}.{term.id}.{term.variable}": profiles.values[conditions.row, term.shape] * term.factor
        for term in profiles.terms.itertuples()
    }
    for element in scaled:
        if np.ptp(scale) == 0:
            net[element] = net[element].assign(scaling=net[element].scaling * scale[0])
            continue
        for variable, stored_values in net[element].filter(list(POWER_PARTS)).items():
            for index, value in stored_values.items():
                name = f"{element}.{index}.{variable}"
                columns[name] = scale * columns.get(name, value)
    if columns:
        net[SET_POINTS] = pd.DataFrame(columns).assign(time=[format_time(time) for time in times])
    document, whole = json.loads(stored), json.loads(network_json(net))["_object"]
    document["_object"] |= {name: whole[name] for name in (*INJECTION_SIGN, SET_POINTS) if name in whole}
    return json.dumps(document)
