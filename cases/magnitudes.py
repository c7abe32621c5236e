"""Telling a value in the wrong unit from a heavy overload.

The bounds come from voltage levels and equipment, not from loads, so they are the same with and without them.
"""

from typing import Any

import numpy as np
import pandas as pd

from netsim.element_tables import acting_switches, in_service

# About the largest switchgear made for a distribution network: 2.1 MW at 400 V, 65 MW at 12.47 kV.
MOST_CONNECTION_KA = 3.0
MOST_RATING_KA = 10.0
# A transformer's voltage collapses at about ten times its nameplate.
MOST_TIMES_NAMEPLATE = 20.0
# Only worth a warning, since a network file may hold few of its loads.
MOST_TIMES_OWN_LOAD = 5.0
TOO_LARGE = "looks a thousand times too large"


def power_at(vn_kv: Any, current_ka: float) -> Any:
    return np.sqrt(3) * vn_kv * current_ka


def most_power_mw(net: Any) -> pd.Series:
    """For each bus, the most that one participant can credibly draw or inject."""
    lines, trafos = in_service(net, "line"), in_service(net, "trafo")
    credible_ka = lines.max_i_ka.where(lines.max_i_ka <= MOST_RATING_KA)
    line_mva = np.fmax(
        power_at(lines.from_bus.map(net.bus.vn_kv), 1) * credible_ka * lines.parallel,
        lines.get("rating_mva", np.nan),
    )
    ends = [(lines[end], line_mva) for end in ("from_bus", "to_bus")]
    ends += [(trafos[end], trafos.sn_mva * trafos.parallel) for end in ("hv_bus", "lv_bus")]
    buses, ratings = (np.concatenate(parts) for parts in zip(*ends, strict=True))
    strongest = pd.Series(ratings.astype(float)).groupby(buses).max().reindex(net.bus.index)
    return np.fmax(power_at(net.bus.vn_kv, MOST_CONNECTION_KA), 3 * strongest)


def most_total_mw(net: Any) -> pd.Series:
    """For each voltage level, the most that all its buses together can credibly draw or inject."""
    level = net.bus.vn_kv
    if any(len(in_service(net, table)) for table in ("gen", "trafo3w", "impedance")):  # further ways to feed a level
        return pd.Series(np.inf, index=level.unique())
    lines, trafos, switches = in_service(net, "line"), in_service(net, "trafo"), acting_switches(net)
    total = pd.Series(0.0, index=level.unique())
    nameplate = MOST_TIMES_NAMEPLATE * trafos.sn_mva * trafos.parallel
    for end in ("hv_bus", "lv_bus"):
        total = total.add(nameplate.groupby(trafos[end].map(level)).sum(), fill_value=0)
    most = most_power_mw(net)
    for bus in in_service(net, "ext_grid").bus:
        outlets = (lines[["from_bus", "to_bus"]] == bus).to_numpy().sum() + (switches.bus == bus).sum()
        total[level[bus]] += 3 * most[bus] * max(outlets, 1)
    return total.replace(0, np.inf)
