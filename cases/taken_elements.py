"""Participants made of a feeder's own elements, one for each bus."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.profiles import INJECTION_SIGN
from netsim.schedule import Schedule, site_index

GENERATION, ALL = "generation", "all"
WIND_TYPES = r"(?i)wind|^wp"


def as_selection(given: Any) -> str | None:
    """`GENERATION` or `ALL`, in any letter case, as opposed to a table."""
    return word if isinstance(given, str) and (word := given.strip().lower()) in (GENERATION, ALL) else None


@dataclass(frozen=True, eq=False)
class TakenElements:
    """`rows` is a table of participants, and `elements` has the rows of each pandapower table that it stands for.

    Powers are intervals by participants. `q_mvar` is an injection, of the loads and the plants together.
    """

    rows: pd.DataFrame
    elements: dict[str, pd.Index]
    demand_mw: np.ndarray
    available_mw: np.ndarray
    installed_mw: np.ndarray
    q_mvar: pd.DataFrame
    curtailable: bool
    notes: tuple[str, ...]

    def leaving(self, feeder: Feeder, names: Any = None) -> Feeder:
        """The feeder without the elements of these participants, or of all."""
        chosen = np.full(len(self.rows), True) if names is None else self.rows["name"].isin(names).to_numpy()
        net, terms = copy.copy(feeder.net), feeder.profiles.terms
        for table, ids in self.elements.items():
            ids = ids[net[table].bus[ids].isin(self.rows.bus[chosen])]
            net[table], terms = net[table].drop(ids), terms[~((terms.element == table) & terms.id.isin(ids))]
        most_mw = 0 if self.curtailable else np.inf
        firm_mw = pd.DataFrame(np.minimum(self.available_mw - self.demand_mw, most_mw), *self.q_mvar.axes)
        inherited = Schedule(firm_mw.loc[:, chosen], self.q_mvar.loc[:, chosen]) if chosen.any() else None
        return replace(feeder, net=net, profiles=replace(feeder.profiles, terms=terms), inherited=inherited)


def take_elements(feeder: Feeder, selection: str, times: pd.DatetimeIndex, with_control: bool) -> TakenElements:
    """Without control, batteries stay the feeder's own, and the plants' output is as firm as demand."""
    net, conditions = feeder.net, feeder.conditions_at(times)
    live = {table: supplied_rows(net, table) for table in ("load", "sgen", "storage")}
    batteries = _batteries(live["storage"])
    dependent = live["load"].filter(regex=r"^const_[zi]_[pq]_percent$").astype(float).fillna(0).ne(0).any(axis=1)
    usable = {
        "load": live["load"][~dependent],
        "sgen": live["sgen"],
        "storage": live["storage"].loc[batteries.index if with_control else []],
    }
    owning = usable if selection == ALL else {table: usable[table] for table in ("sgen", "storage")}
    buses = pd.Index(sorted({int(bus) for rows in owning.values() for bus in rows.bus}))
    if buses.empty:
        what = "load, static generator or storage" if selection == ALL else "static generator or storage"
        raise InputError(f"{feeder.name} has no {what} to make a participant of; give a table of participants")
    taken = {table: rows[rows.bus.isin(buses)] for table, rows in usable.items()}
    steady = feeder.profiles.steady_part(net)

    def at_buses(table: str) -> np.ndarray:
        rows = steady[table].loc[taken[table].index]
        stored = INJECTION_SIGN[table] * (rows.p_mw.to_numpy(float) + 1j * rows.q_mvar.to_numpy(float)) * rows.scaling
        to_buses = (rows.bus.to_numpy()[:, None] == buses.to_numpy()) * 1.0
        varying = feeder.profiles.values[conditions.row] @ (feeder.profiles.injection(table, rows) @ to_buses)
        return stored.to_numpy(complex) @ to_buses + varying

    loads, plants = conditions.load_scale[:, None] * at_buses("load"), at_buses("sgen")
    # A plant that draws at standstill is demand, and a load that feeds in is output.
    demand_mw, available_mw = (np.maximum(way * loads.real, 0) + np.maximum(way * plants.real, 0) for way in (-1, 1))
    sgens, stores = taken["sgen"], batteries.loc[taken["storage"].index]
    size_mw = (sgens.p_mw * sgens.scaling).clip(lower=0).groupby(sgens.bus).sum().reindex(buses, fill_value=0.0)
    is_wind = sgens.get("type", pd.Series("", sgens.index)).astype(str).str.contains(WIND_TYPES)
    by_bus = stores.groupby(taken["storage"].bus).agg({"mw": "sum", "mwh": "sum", "efficiency": "min"}).reindex(buses)
    rows = pd.DataFrame({"name": [f"bus {bus}" for bus in buses], "bus": buses})
    rows["renewable_kind"] = np.where(buses.isin(sgens.bus[is_wind]), "wind", "pv")
    for name, values in by_bus.items():
        rows[f"battery_{name}"] = values.to_numpy(float)
    left = {
        "their power depends on voltage": ("load", live["load"].index[dependent & live["load"].bus.isin(buses)]),
        "they lack max_e_mwh or a power": ("storage", live["storage"].index.difference(batteries.index)),
        "this mechanism has no batteries": ("storage", batteries.index[:0] if with_control else batteries.index),
    }
    return TakenElements(
        rows,
        {table: rows.index for table, rows in taken.items()},
        demand_mw,
        available_mw,
        np.maximum(size_mw.to_numpy(float), available_mw.max(axis=0)),
        pd.DataFrame(loads.imag + plants.imag, times, site_index(rows["name"], buses)),
        with_control,
        tuple(
            f"These stay the feeder's own, since {reason}: "
            f"{table} {', '.join(map(str, ids[:10]))}{', ...' * (len(ids) > 10)}."
            for reason, (table, ids) in left.items()
            if len(ids)
        ),
    )


def supplied_rows(net: Any, table: str) -> pd.DataFrame:
    """Those in service that have a path to a slack."""
    from pandapower.topology import unsupplied_buses

    rows, live = net[table], net.bus.index[net.bus.in_service.astype(bool)].difference(list(unsupplied_buses(net)))
    return rows[rows.in_service.astype(bool) & (rows.index if table == "bus" else rows.bus).isin(live)]


def _batteries(storage: pd.DataFrame) -> pd.DataFrame:
    """The power, energy and one-way efficiency of those that have the first two."""
    given = storage.reindex(
        columns=["sn_mva", "min_p_mw", "max_p_mw", "p_mw", "min_e_mwh", "max_e_mwh", "efficiency_percent"]
    )
    given = given.apply(pd.to_numeric, errors="coerce").astype(float)
    bounded = given[["min_p_mw", "max_p_mw"]].abs().max(axis=1)
    power = bounded.where(bounded > 0, given.sn_mva.where(given.sn_mva > 0, given.p_mw.abs()))
    # SimBench writes a share under this name.
    efficiency = given.efficiency_percent.where(given.efficiency_percent <= 1, given.efficiency_percent / 100)
    table = pd.DataFrame(
        {
            "mw": power,
            "mwh": given.max_e_mwh - given.min_e_mwh.fillna(0),
            "efficiency": efficiency.where(efficiency > 0, 1.0),
        }
    )
    return table[(table.mw > 0) & (table.mwh > 0) & np.isfinite(table.mw + table.mwh)]
