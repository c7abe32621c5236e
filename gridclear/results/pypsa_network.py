"""A result as a PyPSA network: the judge's circuit, back in the user's names, voltage levels and ratings."""

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from cases.feeders.pypsa.powers import STORE
from cases.magnitudes import power_at
from gridclear.results.replayed import Replayed
from netsim.charging import without_stand_ins
from netsim.element_tables import flags, in_service, words
from netsim.errors import InputError
from netsim.names import is_named
from netsim.quiet import quietly
from netsim.schedule import BACKGROUND
from netsim.timeline import format_time
from validation.circuit.admittances import Circuit
from validation.circuit.grid import Grid
from validation.engines.pypsa_engine import solve_with_pypsa
from validation.points import Coordinates, Points

# pf() starts with all angles at zero, from where it may not find its way across a larger phase shift.
MOST_SHIFT_DEGREES = 15
# Nothing flows to a bus that only repeats another's voltage, so any reactance will do.
COUPLER_PU = 1e-3
KINDS = {"sgen": "Generator", "gen": "Generator", "asymmetric_sgen": "Generator", "storage": "StorageUnit"}


def pypsa_network(state: Replayed) -> Any:
    import pypsa

    _require_one_circuit(state)
    grid = Grid.from_feeder(state.feeder)
    circuit = grid.circuit_at(state.conditions.taps[0])
    times = state.times if state.times.tz is None else state.times.tz_convert(None)
    with quietly():
        network = pypsa.Network(name=state.feeder.name)
        network.set_snapshots(times.rename("snapshot"))
        network.snapshot_weightings.loc[:, :] = state.step_hours
        nodes = _add_buses(network, grid)
        _add_branches(network, grid, circuit, nodes)
        _add_powers(network, state, grid, circuit, nodes)
    return network


def _require_one_circuit(state: Replayed) -> None:
    feeder, taps = state.feeder, state.conditions.taps
    if state.in_phases:
        raise InputError(f"{feeder.name}: this result is in three phases, and PyPSA has only one; use to_pandapower")
    if len(moves := np.argwhere(taps != taps[0])):
        time, changer = format_time(state.times[moves[0, 0]]), moves[0, 1]
        raise InputError(
            f"{feeder.name}: the tap of {feeder.changers.names[changer]} moves at {time}, "
            "and a PyPSA network has one position for all snapshots; give to_pypsa a time, or times with the same taps"
        )


def _labels(rows: pd.DataFrame, prefix: str) -> pd.Series:
    """Return the rows' names if each has its own, and else their identifiers."""
    names = rows.get("name", pd.Series(index=rows.index)).astype(str)
    is_usable = is_named(rows) or (names.is_unique and (words(rows, "name") != "").all())
    return names if is_usable else prefix + rows.index.astype(str).to_series(rows.index)


def _distinct(names: pd.Series) -> pd.Index:
    """PyPSA would drop the second component of a name."""
    while names.duplicated().any():
        repeat = names.groupby(names.to_numpy()).cumcount()
        names = names.where(repeat == 0, names + " (" + (repeat + 1).astype(str) + ")")
    return pd.Index(names.to_numpy(object))


def _add_buses(network: Any, grid: Grid) -> np.ndarray:
    """Return each node's bus. A bus with no supply is left out, since PyPSA would give it a voltage of its own."""
    own = grid.feeder.net.bus
    columns = {"label": _labels(own, ""), "v_mag_pu_min": own.min_vm_pu, "v_mag_pu_max": own.max_vm_pu}
    buses = pd.DataFrame(columns).assign(node=grid.node_of_bus)[grid.supplied]
    # Star points and the open ends of branches have no bus, and no band.
    inner = np.setdiff1d(np.arange(grid.circuit.size), buses.node)
    if len(inner):
        further = {"label": [f"node {node}" for node in inner], "v_mag_pu_min": 0.0, "v_mag_pu_max": np.inf}
        buses = pd.concat([buses, pd.DataFrame(further).assign(node=inner)], ignore_index=True)
    buses = buses.set_axis(_distinct(buses.label)).assign(v_nom=grid.node_kv[buses.node])
    network.add("Bus", buses.index, **buses.drop(columns=["label", "node"]))
    nodes = buses.drop_duplicates("node").sort_values("node").index.to_numpy(object)
    # Closed switches make several buses one node. The first has all that is connected to it.
    if len(coupled := buses[buses.node.duplicated()]):
        reactance = COUPLER_PU * coupled.v_nom.to_numpy() ** 2
        network.add(
            "Line", "coupler to " + coupled.index, bus0=nodes[coupled.node], bus1=coupled.index.to_numpy(), x=reactance
        )
    return nodes


def _add_branches(network: Any, grid: Grid, circuit: Circuit, nodes: np.ndarray) -> None:
    net, kv = grid.feeder.net, grid.node_kv
    described = grid.branches.reindex(np.arange(len(circuit.start)))
    elements = described.element.fillna("equivalent of an xward")
    labels = {
        f"{table} {id_}": label
        for table in ("line", "trafo")
        for id_, label in _labels(net[table], f"{table} ").items()
    }
    names = elements.map(labels).fillna(elements)
    # PyPSA bounds apparent power, so a current is taken at the nominal voltage.
    by_current = (power_at(kv[circuit.start], described.from_ka), power_at(kv[circuit.end], described.to_ka))
    rating_mva = np.fmin(np.fmin(*by_current), described.rating_mva).astype(float)
    impedance, admittance = 1 / circuit.series, 2 * circuit.start_shunt
    ends = pd.DataFrame({"bus0": nodes[circuit.start], "bus1": nodes[circuit.end]})

    def parameters(base: Any) -> dict[str, Any]:
        series, shunt = impedance * base, admittance / base
        return {"r": series.real, "x": series.imag, "g": shunt.real, "b": shunt.imag}

    is_line = (circuit.tap == 1) & (kv[circuit.start] == kv[circuit.end]) & ~elements.str.startswith("trafo")
    lines = ends.assign(**parameters(kv[circuit.start] ** 2), s_nom=rating_mva.fillna(0.0))
    # A transformer's s_nom is the base of its impedance too.
    size_mva = rating_mva.fillna(1.0).to_numpy()
    transformers = ends.assign(
        **parameters(size_mva), s_nom=size_mva, s_max_pu=np.where(rating_mva.isna(), np.inf, 1.0)
    )
    transformers = transformers.assign(model="pi", tap_ratio=np.abs(circuit.tap), phase_shift=_shifts(circuit))
    for kind, rows, chosen in (("Line", lines, is_line), ("Transformer", transformers, ~is_line)):
        if chosen.any():
            rows = rows[chosen].set_axis(_distinct(names[chosen]))
            network.add(kind, rows.index, **rows)

    # PyPSA's branch has the same shunt at both ends, so any difference joins those of the bus.
    shunt = circuit.node_shunt.copy()
    np.add.at(shunt, circuit.end, circuit.end_shunt - circuit.start_shunt)
    if len(at := np.flatnonzero(shunt)):
        shunts = without_stand_ins(in_service(net, "shunt"))
        own = _labels(shunts, "shunt ").groupby(grid.nodes_of(shunts.bus)).agg(" and ".join)
        names = own.reindex(at).astype(object).fillna(pd.Series("shunt at bus " + nodes[at], at))
        siemens = shunt[at] / kv[at] ** 2
        network.add("ShuntImpedance", _distinct(names), bus=nodes[at], g=siemens.real, b=siemens.imag)


def _shifts(circuit: Circuit) -> np.ndarray:
    """Return the phase shifts in degrees, with the large ones taken out by turning all the angles beyond them.

    That changes no voltage magnitude and no flow. A shift that drives power round a loop stays in that loop.
    """
    shift = np.angle(circuit.tap, deg=True)
    is_large = np.abs(shift) > MOST_SHIFT_DEGREES
    graph = nx.MultiGraph()
    for branch, (start, end) in enumerate(zip(circuit.start, circuit.end, strict=True)):
        turn = shift[branch] * is_large[branch]
        graph.add_edge(start, end, weight=is_large[branch] + 1, start=start, turn=turn)
    tree = nx.minimum_spanning_tree(graph)
    turned = np.zeros(circuit.size)
    for near, far in nx.dfs_edges(tree):
        (edge,) = tree[near][far].values()
        turned[far] = turned[near] + (edge["turn"] if edge["start"] == near else -edge["turn"])
    return (shift + turned[circuit.start] - turned[circuit.end] + 180) % 360 - 180


def _add_powers(network: Any, state: Replayed, grid: Grid, circuit: Circuit, nodes: np.ndarray) -> None:
    """Each element or site is a row with its `kind`, `label`, `node` and `control`, and a column of `power`."""
    net, own, sites = state.feeder.net, state.own_mva, state.sites
    elements = own.columns.to_frame(index=False)
    labels = {table: _labels(net[table], f"{table} ") for table in elements.table.unique()}
    stores = net.storage.index[words(net.storage, "type") == STORE]
    rows = {
        "kind": [
            *elements.table.map(KINDS)
            .fillna("Load")
            .mask((elements.table == "storage") & elements.id.isin(stores), "Store"),
            *np.where(sites.participant == BACKGROUND, "Load", "Generator"),
        ],
        "label": [*(labels[table][id_] for table, id_, _ in own.columns), *sites["name"]],
        "node": grid.nodes_of([*elements.bus, *sites.bus]),
        "control": [*np.where(elements.table == "gen", "PV", "PQ"), *["PQ"] * len(sites)],
    }
    given = pd.DataFrame(rows)
    is_kept = given.node >= 0
    is_kept[: len(elements)] &= ~(
        (elements.table == "gen") & elements.id.isin(net.gen.index[flags(net.gen, "slack", False)])
    )
    power = np.hstack([own.to_numpy(complex), state.site_mva])[:, is_kept]
    given = given[is_kept]
    points = Points.of(state.conditions, Coordinates(state.schedule.p_mw.columns), state.site_mva)
    sources, supply = _sources(grid, circuit, points, given, power)
    given, power = pd.concat([sources, given], ignore_index=True), np.hstack([supply, power])
    for kind, chosen in given.groupby("kind"):
        names = _distinct(chosen.label)
        values = power[:, chosen.index] * (-1 if kind == "Load" else 1)
        p_set, q_set = (pd.DataFrame(part + 0.0, network.snapshots, names) for part in (values.real, values.imag))
        controls = {"control": chosen.control.to_numpy()} if kind == "Generator" else {}
        network.add(kind, names, bus=nodes[chosen.node], p_set=p_set, q_set=q_set, **controls)

    held_pu = np.r_[np.abs(circuit.slack_voltage), circuit.pv_vm_pu]
    network.buses.loc[nodes[circuit.held_nodes], "v_mag_pu_set"] = held_pu
    if (vm_pu := grid.slack_vm_pu(points)) is not None:
        slacks = pd.Index(nodes[circuit.slack_nodes], name=network.buses.index.name)
        network.buses_t["v_mag_pu_set"] = pd.DataFrame(vm_pu, network.snapshots, slacks)


def _sources(
    grid: Grid, circuit: Circuit, points: Points, given: pd.DataFrame, power: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a generator for each node whose voltage is held by none of the `given`, and its power.

    PyPSA allows one slack to a sub-network. Any further one holds its voltage and gives the active power that it gave.
    """
    net = grid.feeder.net
    labels: dict[int, str] = {}
    for table in ("ext_grid", "gen"):
        rows = in_service(net, table)
        rows = rows[flags(rows, "slack", False) | (table == "ext_grid")]
        labels = dict(zip(grid.nodes_of(rows.bus), _labels(net[table], f"{table} ")[rows.index], strict=True)) | labels
    graph = nx.Graph(zip(circuit.start, circuit.end, strict=True))
    graph.add_nodes_from(circuit.slack_nodes)
    firsts = [min(slacks) for part in nx.connected_components(graph) if (slacks := part & {*circuit.slack_nodes})]
    node = np.r_[circuit.slack_nodes, np.setdiff1d(circuit.pv_nodes, given.node[given.control == "PV"])].astype(int)
    control = np.where(np.isin(node, firsts), "Slack", "PV")
    supply = np.zeros((len(points), len(node)))
    if len(further := np.flatnonzero((control == "PV") & np.isin(node, circuit.slack_nodes))):
        into_network = circuit.power_into_network(solve_with_pypsa(grid, points, is_chosen=False))
        supply[:, further] = (
            into_network[:, node[further]] - power @ (given.node.to_numpy()[:, None] == node[further])
        ).real
        if np.isnan(supply).any():
            raise InputError(
                f"{grid.feeder.name}: an interval has no power flow, so what each slack gives is not known"
            )
    label = [labels.get(each, "source of an xward") for each in node]
    return pd.DataFrame({"kind": "Generator", "label": label, "node": node, "control": control}), supply
