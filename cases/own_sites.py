"""Where a feeder's own elements are connected."""

from typing import Any

import numpy as np
import pandas as pd

from netsim.element_tables import numbers, words
from netsim.feeder import Feeder
from netsim.inverters import Inverter, Owner
from netsim.names import buses_at, numbered
from netsim.opendss.outline import is_opendss, script_of
from netsim.opendss.own_elements import OwnElements
from netsim.opendss.surveying import survey_of
from netsim.phases import ALL_PHASES, ASYMMETRIC_TABLES, PAIRS, SINGLE_PHASES
from netsim.profiles import INJECTION_SIGN, Profiles


def supplied_rows(net: Any, table: str) -> pd.DataFrame:
    """Those in service that have a path to a slack."""
    from pandapower.topology import unsupplied_buses

    live = net.bus.index[net.bus.in_service.astype(bool)]
    rows, live = (
        net[table],
        live if is_opendss(net) else live.difference(list(buses_at(net, unsupplied_buses(numbered(net))))),
    )
    if is_opendss(net) and table != "bus":
        rows = rows[words(rows, "phase") != ""]
    return rows[rows.in_service.astype(bool) & (rows.index if table == "bus" else rows.bus).isin(live)]


def connections(feeder: Feeder, table: str, rows: pd.DataFrame, profile_rows: np.ndarray) -> pd.DataFrame:
    """A row for each of these elements, or for each phase on which an asymmetric one has power: its `id`, `bus`,
    `phase`, the letter of that `part`, its stored `size_mw`, and its complex `injection` in these `profile_rows`."""
    if is_opendss(feeder.net):
        return _of_opendss(feeder, table, rows, profile_rows)
    profiles, parts = feeder.profiles, []
    steady = profiles.steady_part(feeder.net)[table].loc[rows.index]
    for letter, pair in zip(SINGLE_PHASES, PAIRS, strict=True) if table in ASYMMETRIC_TABLES else [("", ALL_PHASES)]:
        active, reactive = (name.format(f"_{letter}" if letter else "") for name in ("p{}_mw", "q{}_mvar"))
        stored = INJECTION_SIGN[table] * (numbers(steady, active) + 1j * numbers(steady, reactive))
        injection = stored * numbers(rows, "scaling") + profiles.values[profile_rows] @ profiles.injection(
            table, steady, letter
        )
        phase = np.where(words(rows, "type") == "delta", pair, letter or pair)
        size_mw = numbers(rows, active) * numbers(rows, "scaling")
        found = {"id": rows.index, "bus": rows.bus.to_numpy(), "phase": phase, "part": letter, "size_mw": size_mw}
        part = pd.DataFrame(found | {"injection": list(injection.T)})
        parts.append(part[injection.any(axis=0) | (size_mw != 0)] if letter else part)
    joined = pd.concat(parts, ignore_index=True).assign(table=table)
    return joined.assign(phase=ALL_PHASES) if feeder.phases.mode == "balanced" else joined


def _of_opendss(feeder: Feeder, table: str, rows: pd.DataFrame, profile_rows: np.ndarray) -> pd.DataFrame:
    """The engine tells the injection, which for a solar plant is that of its inverter."""
    injection = OwnElements(feeder).injection_mva(table, profile_rows)[rows.index] if len(rows) else pd.DataFrame()
    return pd.DataFrame(
        {
            "id": rows.index,
            "bus": rows.bus.to_numpy(),
            "phase": words(rows, "phase"),
            "part": "",
            "size_mw": numbers(rows, "p_mw") * numbers(rows, "scaling"),
            "injection": list(injection.to_numpy().T),
            "table": table,
        }
    )


def plant_inverters(feeder: Feeder) -> dict[Owner, Inverter]:
    """The network's table of inverters has the plants with curves. OpenDSS also gives plants a fixed power factor."""
    if not is_opendss(feeder.net):
        return feeder.inverters
    plants = survey_of(script_of(feeder.net), feeder.profiles.clock).of_kind("generator", "pvsystem")
    owners: list[Owner] = [("sgen", int(id_)) for id_ in feeder.net.sgen.index]
    return {
        owner: each.inverter for owner, each in zip(owners, plants, strict=True) if each.inverter
    } | feeder.inverters


def explicit_profiles(feeder: Feeder) -> Profiles:
    """The feeder's profiles with a term for each power, also where OpenDSS applies them itself."""
    return OwnElements(feeder).as_profiles() if feeder.profiles.clock else feeder.profiles
