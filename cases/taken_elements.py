"""Participants made of a feeder's own elements, one for each bus and phase that has any."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cases.own_sites import connections, plant_inverters, supplied_rows
from netsim.element_tables import words
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.inverters import Inverter, store_inverters
from netsim.opendss.outline import is_opendss
from netsim.phases import ALL_PHASES, ASYMMETRIC_TABLES
from netsim.profiles import PHASE_PARTS
from netsim.schedule import Schedule, site_index

GENERATION, ALL = "generation", "all"
# As a share of an inverter's size.
ROUNDING = 1e-4
DEPARTING = "since at full output it leaves its power factor, as a PVSystem does without PFPriority=yes"
WIND_TYPES = r"(?i)wind|^wp"


def as_selection(given: Any) -> str | None:
    """`GENERATION` or `ALL`, in any letter case, as opposed to a table."""
    return word if isinstance(given, str) and (word := given.strip().lower()) in (GENERATION, ALL) else None


@dataclass(frozen=True, eq=False)
class TakenElements:
    """`rows` is a table of participants, and `elements` has the `table`, `id` and `part` that each `site` stands for.

    Powers are intervals by participants. `q_mvar` is an injection, of the loads and the plants together, but for
    what the plants' `inverters` give. Those are by site.
    """

    rows: pd.DataFrame
    elements: pd.DataFrame
    demand_mw: np.ndarray
    available_mw: np.ndarray
    installed_mw: np.ndarray
    q_mvar: pd.DataFrame
    curtailable: bool
    notes: tuple[str, ...]
    inverters: dict[int, Inverter]
    not_judged: tuple[str, ...]

    def leaving(self, feeder: Feeder, names: Any = None) -> Feeder:
        """The feeder without the elements of these participants, or of all."""
        chosen = np.full(len(self.rows), True) if names is None else self.rows["name"].isin(names).to_numpy()
        net, terms = copy.copy(feeder.net), feeder.profiles.terms
        taken = self.elements[chosen[self.elements.site]]
        owners = set(zip(taken.table, taken.id, strict=True))
        store_inverters(net, {owner: each for owner, each in feeder.inverters.items() if owner not in owners})
        for (table, part), ids in taken.groupby(["table", "part"]).id:
            rows, powers = net[table].copy(), list(PHASE_PARTS.get(part, ()))
            gone = (terms.element == table) & terms.id.isin(ids) & (terms.variable.isin(powers) | (not part))
            # The tables of an OpenDSS model must go on matching its script.
            rows.loc[ids, powers or ["scaling"]] = 0.0
            net[table], terms = rows if part or is_opendss(net) else rows.drop(ids), terms[~gone]
        most_mw = 0 if self.curtailable else np.inf
        firm_mw = pd.DataFrame(np.minimum(self.available_mw - self.demand_mw, most_mw), *self.q_mvar.axes)
        inherited = Schedule(firm_mw.loc[:, chosen], self.q_mvar.loc[:, chosen]) if chosen.any() else None
        return replace(feeder, net=net, profiles=replace(feeder.profiles, terms=terms), inherited=inherited)


def take_elements(
    feeder: Feeder, selection: str, times: pd.DatetimeIndex, with_control: bool, sets_reactive_power: bool = False
) -> TakenElements:
    """Without control, batteries stay the feeder's own, and the plants' output is as firm as demand.

    Where the case `sets_reactive_power` of the plants, that which the network gives them is left behind.
    """
    net, conditions = feeder.net, feeder.conditions_at(times)
    live = {table: supplied_rows(net, table) for table in ("load", "sgen", "storage", *ASYMMETRIC_TABLES)}
    batteries = _batteries(live["storage"])
    dependent = live["load"].filter(regex=r"^const_[zi]_[pq]_percent$").astype(float).fillna(0).ne(0).any(axis=1)
    usable = live | {
        "load": live["load"][~dependent],
        "storage": live["storage"].loc[batteries.index if with_control else []],
    }
    parts = pd.concat([connections(feeder, table, rows, conditions.row) for table, rows in usable.items()])
    is_load = parts.table.str.endswith("load")
    parts = parts[parts.bus.isin(parts.bus[~is_load | (selection == ALL)])].infer_objects()
    if parts.empty:
        what = "load, static generator or storage" if selection == ALL else "static generator or storage"
        raise InputError(f"{feeder.name} has no {what} to make a participant of; give a table of participants")
    by_site = parts.groupby(["bus", "phase"])
    parts, rows = parts.assign(site=by_site.ngroup()), by_site.size().index.to_frame(index=False)
    names = "bus " + rows.bus.astype(str) + np.where(rows.phase == ALL_PHASES, "", " " + rows.phase)
    demands, sgens, stores = (parts[parts.table.str.endswith(kind)] for kind in ("load", "sgen", "storage"))

    def at_sites(chosen: pd.DataFrame) -> np.ndarray:
        return np.reshape(chosen.injection.tolist(), (-1, len(times))).T @ np.eye(len(rows))[chosen.site]

    loads, plants = conditions.load_scale[:, None] * at_sites(demands), at_sites(sgens)
    inverters, unlike = _site_inverters(feeder, sgens)
    plant_mvar = np.zeros(plants.shape) if sets_reactive_power else _beside_inverters(plants, inverters)
    departing = [site for site, each in inverters.items() if each.mvar_per_mw and plant_mvar[:, site].any()]
    # A plant that draws at standstill is demand, and a load that feeds in is output.
    demand_mw, available_mw = (np.maximum(way * loads.real, 0) + np.maximum(way * plants.real, 0) for way in (-1, 1))
    size_mw = sgens.size_mw.clip(lower=0).groupby(sgens.site).sum().reindex(rows.index, fill_value=0.0)
    windy = live["sgen"].index[pd.Series(words(live["sgen"], "type"), dtype=str).str.contains(WIND_TYPES)]
    is_wind = rows.index.isin(sgens.site[(sgens.table == "sgen") & sgens.id.isin(windy)])
    rows = rows.assign(name=names, renewable_kind=np.where(is_wind, "wind", "pv"))
    stored = (
        batteries.loc[stores.id].groupby(stores.site.to_numpy()).agg({"mw": "sum", "mwh": "sum", "efficiency": "min"})
    )
    for name, values in stored.reindex(rows.index).items():
        rows[f"battery_{name}"] = values.to_numpy(float)
    no_battery = "OpenDSS dispatches its own storage" if is_opendss(net) else "they lack max_e_mwh or a power"
    left = {
        "their power depends on voltage": ("load", live["load"].index[dependent & live["load"].bus.isin(rows.bus)]),
        no_battery: ("storage", live["storage"].index.difference(batteries.index)),
        "this mechanism has no batteries": ("storage", batteries.index[:0] if with_control else batteries.index),
    }
    notes = [
        f"These stay the feeder's own, since {reason}: {table} {_first(ids)}."
        for reason, (table, ids) in left.items()
        if len(ids)
    ]
    if selection == GENERATION and len(plantless := names.drop([*sgens.site, *stores.site])):
        notes.append(
            f"These have no plant, but share a bus with one, so they are participants too, and their loads are taken "
            f"to keep to their limits: {_first(plantless)}. A table of participants avoids that."
        )
    return TakenElements(
        rows,
        parts[["table", "id", "part", "site"]],
        demand_mw,
        available_mw,
        np.maximum(size_mw.to_numpy(float), available_mw.max(axis=0)),
        pd.DataFrame(loads.imag + plant_mvar, times, site_index(names, rows.bus, rows.phase)),
        with_control,
        tuple(notes),
        inverters,
        (
            *(f"the inverters of {names[site]}, whose plants have different settings" for site in unlike),
            *(f"the reactive power of {names[site]} when it is curtailed, {DEPARTING}" for site in departing),
        ),
    )


def _first(names: Any) -> str:
    return ", ".join(map(str, list(names)[:10])) + ", ..." * (len(names) > 10)


def _beside_inverters(plants_mva: np.ndarray, inverters: dict[int, Inverter]) -> np.ndarray:
    """Return the plants' reactive power, intervals by sites, less what their inverters' settings stand for."""
    q_mvar = plants_mva.imag.copy()
    for site, inverter in inverters.items():
        if inverter.sets_reactive_power:
            rest_mvar = q_mvar[:, site] - inverter.mvar_per_mw * plants_mva[:, site].real
            counts = (np.abs(rest_mvar) > ROUNDING * inverter.size_mva) & (not inverter.volt_var)
            q_mvar[:, site] = np.where(counts, rest_mvar, 0)
    return q_mvar


def _site_inverters(feeder: Feeder, plants: pd.DataFrame) -> tuple[dict[int, Inverter], list[int]]:
    """Plants of one site that are set alike act as one inverter. Also return the sites whose plants differ."""
    known = plant_inverters(feeder)
    inverters, unlike = {}, []
    for site, rows in plants.groupby("site"):
        own = [known.get(owner) for owner in zip(rows.table, rows.id, strict=True)]
        if len({each and replace(each, size_mva=1.0) for each in own}) > 1:
            unlike.append(site)
        elif own[0] is not None:
            inverters[site] = replace(own[0], size_mva=sum(each.size_mva for each in own if each))
    return inverters, unlike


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
