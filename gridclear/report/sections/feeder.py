"""The drawing of the feeder."""

from collections import Counter
from collections.abc import Hashable
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from gridclear.contents.figure_labels import number
from gridclear.contents.violations import describe, worst_by_limit
from gridclear.report.blocks import Block, Drawing, Text
from gridclear.report.charts import as_text, compact
from gridclear.report.layout import Positions, arc, geographic_positions, tree_positions
from gridclear.report.view import View
from netsim import microgrid_connections, soft_open_points
from netsim.schedule import BACKGROUND
from netsim.timeline import format_time

# The slider's positions share this many voltages and loadings, which keeps a large feeder's page light.
MOST_VALUES = 300_000
FEWEST_FRAMES, MOST_FRAMES = 12, 96
VOLTAGE_STEP_PU, LOADING_STEP_PERCENT = 1e-4, 0.1
BEND = 0.08
DRAWN_KINDS = ("overvoltage", "undervoltage", "overload")
# Beyond the usual tolerances, in half bands or ratings.
JUST_PAST = 0.01


def drawing(view: View) -> list[Block]:
    graph, ends, switches = _topology(view)
    grids, generators = view.network_table("ext_grid"), view.network_table("gen")
    sources = [*grids.bus[grids.in_service.astype(bool)], *generators.bus[generators.slack.astype(bool)]]
    mapped = geographic_positions(graph, view.buses)
    positions = mapped or tree_positions(graph, sources)
    undrawn = {name: _undrawn(view, name) for name in view.regimes}
    unbalance = {name: _unbalance(view, undrawn[name]) for name in view.regimes}
    stress = {name: _stress(view, name, undrawn[name], unbalance[name]) for name in view.regimes}
    frames = _frames(view, np.max(list(stress.values()), axis=0))
    places = np.array([positions.get(bus, (np.nan, np.nan)) for bus in view.buses.index])
    sites = _participants(view)
    data: dict[str, Any] = {
        "mapped": mapped is not None,
        "x": compact(places[:, 0]),
        "y": compact(places[:, 1]),
        "buses": [as_text(_bus_name(bus, name, sites)) for bus, name in view.buses.name.items()],
        "sites": np.flatnonzero(view.buses.index.isin(list(sites))),
        "sources": np.flatnonzero(view.buses.index.isin(sources)),
        "band": [view.buses.min_vm_pu.min(), view.buses.max_vm_pu.max()],
        "ringed": "outside its band" + " or unbalanced" * ("unbalance_limit_percent" in view.summary["settings"]),
        "branches": [as_text(element) for element in view.branches.index],
        "paths": [_path(positions, pair, mapped is not None) for pair in ends],
        "switches": [_path(positions, pair, mapped is not None) for pair in switches],
        "microgrids": _microgrid_labels(view, positions),
        "links": _links(view, positions),
        "times": [format_time(time).replace("T", " ") for time in view.times[frames]],
        "steps": {"voltage": VOLTAGE_STEP_PU, "loading": LOADING_STEP_PERCENT},
        "regimes": [{"name": name, **_states(view, name, frames, unbalance[name])} for name in view.regimes],
        "regime": list(view.regimes).index(view.main),
        "frame": int(stress[view.main][frames].argmax()),
    }
    place = "at their geodata" if mapped else "as a tree, not to scale"
    thinned = (
        f" It stops at the worst interval of each of {len(frames)} periods." if len(frames) < len(view.times) else ""
    )
    phases = " Each bus and branch shows its phase nearest to or furthest past a limit." if view.in_three_phases else ""
    worst = _at_worst(view, frames[data["frame"]], undrawn[view.main])
    text = f"{worst} The slider starts there.{thinned} Buses are drawn {place}.{phases}"
    return [Text(text), Drawing(data)]


def _at_worst(view: View, interval: int, undrawn: pd.DataFrame) -> str:
    voltage, loading = (tables[view.main].iloc[interval].dropna() for tables in (view.voltages, view.loadings))
    found = []
    if len(voltage):
        low, high = (f"{number(voltage[bus], 'pu')} pu at bus {bus}" for bus in (voltage.idxmin(), voltage.idxmax()))
        found.append(f", with voltages from {low} to {high}")
    if len(loading):
        found.append(f", and {loading.idxmax()} at {number(loading.max(), '%')} % of its rating")
    whose = f" under {view.main}" if view.result.regimes else ""
    others = undrawn[undrawn.time == (time := view.times[interval])]
    besides = f" There is also {describe(worst_by_limit(others).iloc[0])}." if len(others) else ""
    return f"The most stressed interval{whose} is {format_time(time)}{''.join(found)}.{besides}"


def _topology(view: View) -> tuple[nx.Graph, list[tuple], list[tuple]]:
    """The graph, the ends of each branch, and the ends of each closed switch between buses."""
    ends = [
        # The windings of a three-winding transformer meet at a star point, which has no bus.
        tuple(" ".join(element.split()[:2]) if pd.isna(bus) or bus == "" else bus for bus in buses)
        for element, *buses in view.branches.itertuples()
    ]
    table = view.network_table("switch")
    closed = table[(table.et == "b") & table.closed.astype(bool)]
    switches = [(int(bus), int(other)) for bus, other in zip(closed.bus, closed.element, strict=True)]
    graph = nx.Graph()
    graph.add_nodes_from(view.buses.index)
    graph.add_edges_from([*ends, *switches])
    return graph, ends, switches


def _path(positions: Positions, ends: tuple[Hashable, ...], straight: bool) -> list[list[float | None]]:
    """The x and the y of a line. On the tree, a lateral drops first and then runs level."""
    (x0, y0), (x1, y1) = sorted(positions[end] for end in ends)
    if straight or x1 - x0 != 1 or y1 >= y0:
        return [compact([x0, x1]), compact([y0, y1])]
    return [compact([x0, x0, x1]), compact([y0, y1, y1])]


def _microgrid_labels(view: View, positions: Positions) -> list[dict[str, Any]]:
    rows = view.network_table(microgrid_connections.TABLE).to_dict("records")
    return [
        {"name": as_text(row["name"]), "at": compact(positions[row["bus"]])} for row in rows if row["bus"] in positions
    ]


def _links(view: View, positions: Positions) -> list[dict[str, Any]]:
    """The soft open points. Each further one between the same buses bends further."""
    links, drawn = [], Counter[tuple]()
    for row in view.network_table(soft_open_points.TABLE).to_dict("records"):
        if all(row[end] in positions for end in ("from_bus", "to_bus")):
            ends = tuple(sorted(positions[row[end]] for end in ("from_bus", "to_bus")))
            drawn[ends] += 1
            links.append(
                {"name": as_text(row["name"]), "path": list(map(compact, arc(ends[0], ends[1], BEND * drawn[ends])))}
            )
    return links


def _participants(view: View) -> dict[Hashable, list[str]]:
    first = next(view.regimes[view.main].tables.stored["schedule"].blocks())
    sites = first.loc[first.participant != BACKGROUND, ["participant", "bus"]].drop_duplicates()
    return {bus: list(names) for bus, names in sites.groupby("bus").participant}


def _bus_name(bus: Hashable, name: Any, sites: dict[Hashable, list[str]]) -> str:
    own = "" if pd.isna(name) or str(name) in ("", str(bus)) else f" ({name})"
    names = [participant for participant in sites.get(bus, []) if participant != f"bus {bus}"]
    return f"bus {bus}{own}{': ' if names else ''}{', '.join(names[:3])}{' and more' if len(names) > 3 else ''}"


def _undrawn(view: View, regime: str) -> pd.DataFrame:
    """The violations that the voltages and loadings of their intervals do not show."""
    found = []
    for block in view.regimes[regime].tables.stored["violations"].blocks():
        found.append(block[~block.kind.isin(DRAWN_KINDS) | block.get("before_taps", False)])
    return pd.concat(found, ignore_index=True)


def _unbalance(view: View, undrawn: pd.DataFrame) -> pd.DataFrame:
    """The violations of the limit on unbalance: the positions of `interval` and `bus`, and the `share` of the limit."""
    found = undrawn[undrawn.kind == "unbalance"]
    buses = ("bus " + view.buses.index.astype(str)).get_indexer(found.element)
    share = found.value.to_numpy(float) / found.limit.to_numpy(float)
    return pd.DataFrame({"interval": view.times.get_indexer(found.time), "bus": buses, "share": share})


def _stress(view: View, regime: str, undrawn: pd.DataFrame, unbalance: pd.DataFrame) -> np.ndarray:
    """For each interval, how far its worst value is past its limit, in half bands or ratings."""
    low, high = view.buses.min_vm_pu, view.buses.max_vm_pu
    voltage = ((view.voltages[regime] - (low + high) / 2).abs() / ((high - low) / 2)).max(axis=1)
    worst = np.nan_to_num(np.fmax(voltage.to_numpy(), view.loadings[regime].max(axis=1).to_numpy(float) / 100))
    np.maximum.at(worst, unbalance.interval.to_numpy(), unbalance.share.to_numpy())
    # An interval with a violation of any kind comes before all that have none.
    return np.where(view.times.isin(undrawn.time), np.maximum(worst - 1, JUST_PAST), worst - 1)


def _frames(view: View, stress: np.ndarray) -> np.ndarray:
    each = len(view.regimes) * (len(view.buses) + len(view.branches))
    count = min(len(stress), int(np.clip(MOST_VALUES // each, FEWEST_FRAMES, MOST_FRAMES)))
    return np.array([period[stress[period].argmax()] for period in np.array_split(np.arange(len(stress)), count)])


def _states(view: View, regime: str, frames: np.ndarray, unbalance: pd.DataFrame) -> dict[str, Any]:
    settings = view.summary["settings"]
    voltage, loading = view.voltages[regime].to_numpy()[frames], view.loadings[regime].to_numpy(float)[frames]
    outside = np.maximum(view.buses.min_vm_pu.to_numpy() - voltage, voltage - view.buses.max_vm_pu.to_numpy())
    shown = unbalance[unbalance.interval.isin(frames)]
    outside[np.searchsorted(frames, shown.interval), shown.bus] = np.inf
    return {
        "voltage": _packed(voltage / VOLTAGE_STEP_PU, outside > settings["tolerance_voltage_pu"]),
        "loading": _packed(loading / LOADING_STEP_PERCENT, loading - 100 > settings["tolerance_loading_percent"]),
    }


def _packed(steps: np.ndarray, broken: np.ndarray) -> list[list[int | None]]:
    """Whole steps, negative for a violation, so that rounding cannot change what is marked."""
    signed = np.rint(np.where(broken, -steps, steps))
    return [[None if value != value else int(value) for value in row] for row in signed.tolist()]
