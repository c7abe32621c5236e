"""From a PyPSA network to a pandapower network that has its names for identifiers, and its time series as profiles."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cases.feeders.empty_network import empty_network
from cases.feeders.network_checks import check_network
from cases.feeders.pypsa.branches import FREQUENCY_HZ, branch_tables
from cases.feeders.pypsa.components import Components, varies
from cases.feeders.pypsa.files import open_network, unread_tables
from cases.feeders.pypsa.inventory import APPLIED, take_inventory
from cases.feeders.pypsa.powers import Elements, elements_of
from cases.feeders.pypsa.sub_networks import electric_parts, sources
from cases.profiles.terms import Term, checked_profiles
from netsim.dropped import record_dropped
from netsim.profiles import Profiles

DEFAULT_NAMES = ("", "Unnamed Network")
DISPATCH = "PyPSA has optimised this network, so its dispatch is judged. The slack gives whatever the AC flow needs."
UNEVEN = "The snapshots are not evenly spaced in time, so they are taken as steps that follow one another."


def read_pypsa(source: Any) -> tuple[str, Any, list[str], Profiles | None]:
    """Return the name, the checked network, notes and the profiles. A network in memory is never changed."""
    if isinstance(source, str | PathLike):
        path = Path(source)
        name, components = (
            path.resolve().name if path.is_dir() else path.stem,
            Components(open_network(path), str(path)),
        )
        components.not_judged.extend(unread_tables(path, components.network) if path.is_dir() else ())
    else:
        name = "feeder" if source.name in DEFAULT_NAMES else str(source.name)
        components = Components(source, name)
    take_inventory(components)
    part = electric_parts(components)
    buses = _buses(components, part.index)
    tables = {"bus": buses, **branch_tables(components, buses.vn_kv)}
    elements = [each for each in elements_of(components, part.index, *sources(components, part)) if len(each.rows)]
    components.raise_faults()
    for table in dict.fromkeys(each.table for each in elements):
        tables[table] = pd.concat([_at_peak(each) for each in elements if each.table == table])

    net = empty_network()
    net.update(name=name, f_hz=FREQUENCY_HZ)
    for table, rows in tables.items():
        if len(rows):
            names = rows.index.astype(str).astype(object).rename(None)
            net[table] = rows.set_axis(names).assign(name=names, in_service=True)
    record_dropped(net, components.not_judged)
    notes = check_network(net, components.source)
    profiles = _profiles(components, net, elements)
    return name, net, [*[DISPATCH] * components.is_optimised, *components.notes, *notes], profiles


def _buses(components: Components, names: pd.Index) -> pd.DataFrame:
    rows = components.static("buses").loc[names]
    components.refuse("buses", ~((rows.v_nom > 0) & np.isfinite(rows.v_nom)), "its v_nom must be a number above 0")
    components.raise_faults()
    table = pd.DataFrame({"vn_kv": rows.v_nom.astype(float)})
    table["min_vm_pu"] = rows.v_mag_pu_min.where(rows.v_mag_pu_min > 0)
    table["max_vm_pu"] = rows.v_mag_pu_max.where(np.isfinite(rows.v_mag_pu_max))
    places = rows[["x", "y"]].astype(float)
    if np.isfinite(places).all(axis=None) and not places.duplicated().iloc[1:].all():
        table["geo"] = [json.dumps({"coordinates": place, "type": "Point"}) for place in places.to_numpy().tolist()]
    return table


def _at_peak(elements: Elements) -> pd.DataFrame:
    """As in SimBench, the stored value of what follows a profile is its largest."""
    peaks = {
        column: values.max().where(values.max() >= -values.min(), values.min()) + 0.0
        for column, values in elements.in_time.items()
    }
    return elements.rows.assign(**peaks)


def _profiles(components: Components, net: Any, elements: list[Elements]) -> Profiles | None:
    """None where the network stands for any time: it has no time series, or a single snapshot with no date."""
    has_series = any(
        len(components.series(kind, attribute).columns)
        for kind in APPLIED
        for attribute in ("p_set", "q_set", "v_mag_pu_set")
    )
    if not (has_series or components.is_optimised or any(_varying(elements))):
        return None
    steps = _steps(components)
    if len(steps) == 1 and not isinstance(steps, pd.DatetimeIndex):
        return None
    # Series that never change still say which intervals there are.
    followed = _varying(elements) or [
        (each.table, "p_mw", each.in_time["p_mw"]) for each in elements if "p_mw" in each.in_time
    ]
    cells = [(table, name, column) for table, column, values in followed for name in values]
    terms = [Term(*cell, shape, 1.0, f"{cell[0]} {cell[1]}") for shape, cell in enumerate(cells)]
    if not terms:
        return None
    shapes = pd.DataFrame(np.hstack([values for *_, values in followed]) + 0.0, steps)
    return checked_profiles(net, shapes, terms, components.source)


def _varying(elements: list[Elements]) -> list[tuple[str, str, pd.DataFrame]]:
    found = [
        (each.table, column, values.loc[:, varies(values)])
        for each in elements
        for column, values in each.in_time.items()
    ]
    return [each for each in found if len(each[2].columns)]


def _steps(components: Components) -> pd.Index:
    """Return the snapshots if they are intervals, perhaps with gaps between them, and else their positions."""
    snapshots = components.network.snapshots
    counted = pd.RangeIndex(len(snapshots))
    if not isinstance(snapshots, pd.DatetimeIndex) or snapshots.hasnans:
        return counted
    times = snapshots.as_unit("ns").rename("time")
    # From a CSV folder, PyPSA reads counted snapshots as nanoseconds since 1970.
    if np.abs(times.asi8).max() < pd.Timedelta(seconds=1).value:
        return counted
    gaps = np.diff(times.asi8)
    if len(gaps) and ((gaps <= 0).any() or (gaps % gaps[0]).any()):
        components.notes.append(UNEVEN)
        return counted
    return times
