"""What PyPSA's loads, generators, storage and links inject in each snapshot, as pandapower's elements."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from cases.feeders.pypsa.branches import capacity
from cases.feeders.pypsa.components import Components, varies
from cases.feeders.pypsa.inventory import ports_of
from netsim.profiles import INJECTION_SIGN

# What a solver leaves of a constraint, in MW.
SOLVER_TOLERANCE = 1e-5
# The `type` of a row of the storage table that was no storage unit.
STORE, LINK = "store", "link"


class Elements(NamedTuple):
    """Rows of a pandapower `table`. `in_time` has snapshots by those rows, for each of its columns that may vary."""

    table: str
    rows: pd.DataFrame
    in_time: dict[str, pd.DataFrame]


def elements_of(components: Components, buses: pd.Index, slacks: pd.Series, holders: pd.Series) -> Iterator[Elements]:
    """`slacks` and `holders` give the bus of each generator that holds a voltage."""
    loads, generators, units, stores = (
        rows[rows.bus.isin(buses)]
        for rows in map(components.active, ("loads", "generators", "storage_units", "stores"))
    )
    yield _at_set_power(components, "loads", "load", loads, loads[["bus"]])
    yield from _generators(components, generators, slacks, holders)

    lowest, highest = _range_mw(components, "storage_units", units)
    efficiencies = (
        components.in_time("storage_units", f"efficiency_{way}", units.index) for way in ("store", "dispatch")
    )
    columns = {
        "bus": units.bus,
        "min_p_mw": -highest.max(),
        "max_p_mw": -lowest.min(),
        "max_e_mwh": capacity(components, units, "p_nom") * units.max_hours * units.sign.abs(),
        "efficiency_percent": 100 * np.sqrt(next(efficiencies).min() * next(efficiencies).min()),
    }
    yield _at_set_power(components, "storage_units", "storage", units, pd.DataFrame(columns))
    columns = {"bus": stores.bus, "max_e_mwh": capacity(components, stores, "e_nom") * stores.sign.abs(), "type": STORE}
    of_stores = _at_set_power(components, "stores", "storage", stores, pd.DataFrame(columns))
    yield _renamed(
        of_stores, stores.index.where(~stores.index.isin(units.index), stores.index.astype(str) + f" ({STORE})")
    )
    yield from _links(components, buses)
    _name_undispatched_snapshots(components)


def _generators(
    components: Components, rows: pd.DataFrame, slacks: pd.Series, holders: pd.Series
) -> Iterator[Elements]:
    lowest, highest = _range_mw(components, "generators", rows)
    # What a slack gives is known only after the power flow, so it is compared with its narrowest range.
    limits = pd.DataFrame({"min_p_mw": lowest.max(), "max_p_mw": highest.min()}).reindex(slacks.index)
    yield Elements("ext_grid", limits.assign(bus=slacks, va_degree=0.0), {"vm_pu": _set_points(components, slacks)})

    rows = rows.drop(slacks.index, errors="ignore")
    plants = pd.DataFrame({"bus": rows.bus, "type": rows.carrier, "max_p_mw": highest.max()}, rows.index)
    holds = rows.index.isin(holders.index)
    yield _at_set_power(components, "generators", "sgen", rows[~holds], plants[~holds])
    vm_pu = _set_points(components, holders)
    cause = "it holds a v_mag_pu_set that varies in time, which only a slack can; make it steady, or the control PQ"
    components.refuse("generators", varies(vm_pu), cause)
    p_mw = (_active_mw(components, "generators", rows[holds]) * rows.sign[holds]).reindex(columns=holders.index)
    held = plants.reindex(holders.index).assign(bus=holders, vm_pu=vm_pu.max(), slack=False)
    yield Elements("gen", held, {"p_mw": p_mw.fillna(0.0)})


def _set_points(components: Components, buses: pd.Series) -> pd.DataFrame:
    vm_pu = components.in_time("buses", "v_mag_pu_set", pd.Index(buses.unique()))
    components.refuse("buses", ~(vm_pu > 0).all(), "its v_mag_pu_set must be above 0 in every snapshot")
    return vm_pu[buses.to_list()].set_axis(buses.index, axis=1)


def _range_mw(components: Components, kind: str, rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the least and the most that each may inject in each snapshot, or NaN where no size is stated."""
    size = capacity(components, rows, "p_nom")
    size = size.where((size > 0) & (components.is_optimised | ~rows.p_nom_extendable.astype(bool)))
    first, second = (components.in_time(kind, end, rows.index) * size * rows.sign for end in ("p_min_pu", "p_max_pu"))
    return np.minimum(first, second), np.maximum(first, second)


def _at_set_power(components: Components, kind: str, table: str, rows: pd.DataFrame, columns: pd.DataFrame) -> Elements:
    powers = {"p_mw": _active_mw(components, kind, rows), "q_mvar": components.in_time(kind, "q_set", rows.index)}
    components.refuse(kind, ~np.isfinite(powers["q_mvar"]).all(), "its q_set is no number in some snapshot")
    return Elements(table, columns, {name: power * rows.sign * INJECTION_SIGN[table] for name, power in powers.items()})


def _active_mw(components: Components, kind: str, rows: pd.DataFrame, result: str = "p") -> pd.DataFrame:
    """Return the optimised dispatch if there is one, and else the set points, before their `sign`."""
    set_mw = components.in_time(kind, "p_set", rows.index)
    # Only a load needs a set point. PyPSA would take its gap for no load at all.
    unusable = ~np.isfinite(set_mw) if kind == "loads" else np.isinf(set_mw)
    components.refuse(kind, unusable.any(), "its p_set is no number in some snapshot")
    if kind == "loads":
        return set_mw
    if not components.is_optimised:
        is_idle = set_mw.isna().any() & (components.in_time(kind, "q_set", rows.index).fillna(0) == 0).all()
        components.leave_out(kind, is_idle, "any power of {}, where there is neither a p_set nor an optimised dispatch")
        return set_mw.fillna(0.0)
    # A file leaves out the results that are all zero.
    dispatch_mw = components.in_time(kind, result, rows.index).fillna(set_mw).fillna(0.0)
    differs = ((dispatch_mw - set_mw).abs() > SOLVER_TOLERANCE).any()
    components.leave_out(kind, differs, "p_set of {}, which differs from the optimised dispatch")
    return dispatch_mw


def _links(components: Components, buses: pd.Index) -> Iterator[Elements]:
    """As in PyPSA's power flow, each port draws active power alone. As storage, it is never scaled or curtailed."""
    links = components.active("links")
    links = links[links[ports_of(links)].isin(set(buses)).any(axis=1)]
    drawn_mw = _active_mw(components, "links", links, "p0")
    for port in ports_of(links):
        number, rows = port.removeprefix("bus"), links[links[port].isin(buses)]
        p_mw = drawn_mw[rows.index]
        if number != "0":
            p_mw = -p_mw * components.in_time("links", "efficiency" + number * (number != "1"), rows.index)
            components.refuse("links", ~np.isfinite(p_mw).all(), f"its efficiency at {port} is no number")
            if components.is_optimised:
                p_mw = components.in_time("links", f"p{number}", rows.index).fillna(p_mw)
        ports = Elements("storage", pd.DataFrame({"bus": rows[port], "type": LINK}), {"p_mw": p_mw, "q_mvar": 0 * p_mw})
        yield _renamed(ports, rows.index.astype(str) + f" ({LINK}, {port})")
    if len(links):
        components.notes.append(
            f"{components.named('links', links.index)}: as in PyPSA's pf(), a link is a given active power at each of "
            "its AC buses. Its own capacity is no limit of the verdict."
        )


def _renamed(elements: Elements, names: pd.Index) -> Elements:
    in_time = {column: values.set_axis(names, axis=1) for column, values in elements.in_time.items()}
    return Elements(elements.table, elements.rows.set_axis(names), in_time)


def _name_undispatched_snapshots(components: Components) -> None:
    """PyPSA may have optimised only some snapshots. In the others there is demand, and nothing that meets it."""
    if not components.is_optimised:
        return
    loads = components.active("loads")
    demand_mw = (components.in_time("loads", "p_set", loads.index) * loads.sign).sum(axis=1).abs()
    supply_mw = sum(
        components.in_time(kind, "p", components.active(kind).index).abs().sum(axis=1)
        for kind in ("generators", "storage_units", "stores")
    )
    if count := int(((demand_mw > SOLVER_TOLERANCE) & (supply_mw == 0)).sum()):
        components.not_judged.append(f"a dispatch for the {count:,} of {len(demand_mw):,} snapshots that have none")
