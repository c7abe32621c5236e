"""What every drawing of the feeder shares: where its buses and branches lie, and what they are called."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from gridclear.contents.figure_labels import number
from gridclear.contents.violations import place, severity
from gridclear.report.charts import as_text, compact
from gridclear.report.layout import Positions, arc, geographic_positions, tree_positions
from gridclear.report.view import View
from netsim import microgrid_connections, soft_open_points
from netsim.schedule import BACKGROUND

# The slider's positions share this many voltages and loadings, which keeps a large feeder's page light.
MOST_VALUES = 300_000
FEWEST_FRAMES, MOST_FRAMES = 12, 96
VOLTAGE_STEP_PU, LOADING_STEP_PERCENT = 1e-4, 0.1
BEND = 0.08


def feeder_map(view: View) -> dict[str, Any]:
    """The part of a `Drawing` that is the same at all times."""
    graph, ends, switches = _topology(view)
    grids, generators = view.network_table("ext_grid"), view.network_table("gen")
    sources = [*grids.bus[grids.in_service.astype(bool)], *generators.bus[generators.slack.astype(bool)]]
    mapped = geographic_positions(graph, view.buses)
    positions = mapped or tree_positions(graph, sources)
    places = np.array([positions.get(bus, (np.nan, np.nan)) for bus in view.buses.index])
    sites = _participants(view)
    return {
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
        "steps": {"voltage": VOLTAGE_STEP_PU, "loading": LOADING_STEP_PERCENT},
    }


def how_drawn(data: dict[str, Any]) -> str:
    return f"Buses are drawn {'at their geodata' if data['mapped'] else 'as a tree, not to scale'}."


def worst_of_periods(view: View, stress: np.ndarray, regimes: int = 1) -> np.ndarray:
    """The positions in `stress` at which the slider stops."""
    each = regimes * (len(view.buses) + len(view.branches))
    count = min(len(stress), int(np.clip(MOST_VALUES // each, FEWEST_FRAMES, MOST_FRAMES)))
    return np.array([period[stress[period].argmax()] for period in np.array_split(np.arange(len(stress)), count)])


def packed(steps: np.ndarray, broken: np.ndarray) -> list[list[int | None]]:
    """Whole steps, negative for a violation, so that rounding cannot change what is marked."""
    signed = np.rint(np.where(broken, -steps, steps))
    return [[None if value != value else int(value) for value in row] for row in signed.tolist()]


def located(view: View, violations: pd.DataFrame) -> pd.DataFrame:
    """With the position of each one's `bus` or `branch` on the map, and -1 where it has none."""
    buses = {str(bus): at for at, bus in enumerate(view.buses.index)}
    branches = {name: at for at, name in enumerate(view.branches.index)}

    def find(element: str) -> tuple[int, int]:
        if (branch := branches.get(element.rpartition(" (")[0], branches.get(element))) is not None:
            return -1, branch
        named = re.fullmatch(r"bus (.+)|.* at bus (.+)|.* \(bus (.+)\)", element)
        return buses.get(named[named.lastindex or 0], -1) if named else -1, -1

    places = {element: find(element) for element in violations.element.unique()}
    bus, branch = np.array([places[element] for element in violations.element], int).reshape(-1, 2).T
    return violations.assign(bus=bus, branch=branch)


def pointer(violation: pd.Series) -> dict[str, Any]:
    """The label of a `located` violation."""
    value = f"{number(violation.value, violation.unit)} {violation.unit}"
    text = f"{as_text(place(violation))}<br>{as_text(violation.kind)}, {value}"
    return {"text": text, "bus": violation.bus, "branch": violation.branch, "broken": True}


def pointers(violations: pd.DataFrame) -> dict[pd.Timestamp, dict[str, Any]]:
    """For each time among these `located` violations, the label of the gravest."""
    worst = violations.iloc[np.argsort(-severity(violations), kind="stable")].drop_duplicates("time")
    return {row.time: pointer(row) for _, row in worst.iterrows()}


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
