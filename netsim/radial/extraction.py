"""From a pandapower network to a `RadialFeeder`."""

import copy
import logging
import warnings
from typing import Any

import numpy as np
import pandas as pd

from netsim.charging import add_charging, without_stand_ins
from netsim.element_tables import acting_switches, in_service
from netsim.errors import Fault, InputError
from netsim.feeder import Feeder
from netsim.radial.limits import Kind, Limits
from netsim.radial.parallel import merge_parallel_transformers
from netsim.radial.radial_feeder import RadialFeeder
from netsim.radial.ratings import branch_ratings
from netsim.radial.tree import Tree, grow_tree
from netsim.taps import settle_taps

NOT_MODELLED = ("xward", "dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")
CONVERTED = (
    *("line", "trafo", "trafo3w", "impedance", "ext_grid", "gen", "sgen", "storage", "motor", "shunt", "ward"),
    *("asymmetric_load", "asymmetric_sgen"),
)


def extract_radial(feeder: Feeder) -> RadialFeeder:
    from pandapower.pypower import idx_bus

    _require_modelled(feeder)
    net, case = _converted(feeder)
    add_charging(net, case)
    branches = merge_parallel_transformers(_branches(net, case), case["bus"][:, idx_bus.BASE_KV].real)
    converted = pd.Series(net._pd2ppc_lookups["bus"][net.bus.index], net.bus.index)[net.bus.in_service.astype(bool)]
    slacks = _slack_voltages(net, converted)
    names = pd.Series([f"bus {bus}" for bus in converted.index], converted).groupby(level=0).first()
    names = names.reindex(range(len(case["bus"])), fill_value="")
    ends = branches[["start", "end"]].to_numpy()
    tree, nodes, rows = grow_tree(feeder.name, list(slacks), ends, list(branches.element), list(names))

    def per_node(column: str, at_root: float) -> np.ndarray:
        return np.append(branches[column], at_root)[rows]

    bus = case["bus"][nodes].real
    node_of_bus = converted.map(pd.Series(range(len(nodes)), nodes)).dropna().astype(int)
    from_is_parent, tap = per_node("start", -1) != nodes, per_node("tap", 1.0)
    ratio = np.exp(tree.sum_from_root(np.log(np.where(from_is_parent, 1 / tap, tap))))
    # The converter puts the ideal transformer at the from end, so the impedance is at the to end's voltage.
    referral = np.where(from_is_parent, ratio, ratio[tree.parent]) ** 2
    at_from, at_to = (per_node(end, 0) * referral for end in ("at_from", "at_to"))
    rated = branches.reindex(rows).reset_index(drop=True)
    voltage_limits = _voltage_limits(feeder.net.bus, node_of_bus)
    limits = pd.concat([*voltage_limits, *_rating_limits(rated, tree, from_is_parent, bus[:, idx_bus.BASE_KV])])
    limits = limits[np.isfinite(limits.bound) & (limits.bound > 0)]
    return RadialFeeder(
        tree=tree,
        node_of_bus=node_of_bus,
        nominal_kv=bus[:, idx_bus.BASE_KV],
        ratio=ratio,
        slack_voltage=np.array([slacks[root] for root in nodes[tree.roots]])[tree.root_number],
        impedance=per_node("impedance", 0) / referral,
        shunt_at_parent=np.where(from_is_parent, at_from, at_to),
        shunt_at_child=np.where(from_is_parent, at_to, at_from),
        node_shunt=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) * ratio**2,
        load=_loads(in_service(feeder.net, "load"), node_of_bus, len(tree)) * ratio ** np.arange(3)[:, None],
        other_demand=bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD],
        limits=Limits(**{name: column.to_numpy() for name, column in limits.items()}),
    )


def _require_modelled(feeder: Feeder) -> None:
    generators = in_service(feeder.net, "gen")
    cause = "markets cannot model a generator that holds its voltage; make it an sgen or a participant"
    faults = [Fault(feeder.name, f"gen {index}", cause) for index in generators.index[~generators.slack.astype(bool)]]
    faults += [
        Fault(feeder.name, f"{table} {index}", "markets cannot model this kind of element")
        for table in NOT_MODELLED
        for index in in_service(feeder.net, table).index
    ]
    if faults:
        raise InputError(faults)


def _converted(feeder: Feeder) -> tuple[Any, dict[str, Any]]:
    """A copy with the converter's lookups, and its arrays. The loads stay out, as they alone follow the load scale."""
    from pandapower.converter.pypower import to_ppc

    net = copy.deepcopy(feeder.net)
    net.switch = acting_switches(net).copy()
    # The converter multiplies what is out of service by zero, which leaves an empty cell's NaN.
    for table in CONVERTED:
        net[table] = in_service(net, table)
    net.shunt = without_stand_ins(net.shunt)
    settle_taps(net, feeder.name)
    for table in ("load", "bus_dc", "load_dc", "source_dc", *NOT_MODELLED):
        if table in net:
            net[table] = net[table].iloc[:0]
    # The converter would clip the set points to these, which a power flow does not.
    net.sgen = net.sgen.drop(columns=["min_q_mvar", "max_q_mvar", "min_p_mw", "max_p_mw"], errors="ignore")
    net.sgen["reactive_capability_curve"] = False
    net.switch["z_ohm"] = pd.to_numeric(net.switch.z_ohm).fillna(0.0)
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            return net, to_ppc(net, init="flat", mode="pf", calculate_voltage_angles=True)
    except Exception as error:  # pandapower raises anything from UserWarning to KeyError on a faulty table
        raise InputError(f"{feeder.name}: pandapower cannot convert the network: {error}") from error
    finally:
        logger.setLevel(level)


def _branches(net: Any, case: dict[str, Any]) -> pd.DataFrame:
    """The energised branches with their ratings, per unit on 1 MVA."""
    from pandapower.pypower import idx_brch

    branch, base_mva = case["branch"].real, case["baseMVA"]
    # The converter leaves out each of these that is all zero.
    g, g_asym, b_asym = (case.get(f"branch_{part}", np.zeros(len(branch))) for part in ("g", "g_asym", "b_asym"))
    at_from = (g + 1j * branch[:, idx_brch.BR_B]) * base_mva / 2
    ratings = branch_ratings(net)[case["internal"]["branch_is"]].reset_index(drop=True)
    return ratings.assign(
        start=branch[:, idx_brch.F_BUS].astype(int),
        end=branch[:, idx_brch.T_BUS].astype(int),
        impedance=(branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]) / base_mva,
        tap=branch[:, idx_brch.TAP],
        shift=branch[:, idx_brch.SHIFT],
        at_from=at_from,
        at_to=at_from + (g_asym + 1j * b_asym) * base_mva / 2,
    )


def _slack_voltages(net: Any, converted: pd.Series) -> dict[int, float]:
    sources = [row for table in (net.ext_grid, net.gen) for row in table.itertuples()]
    return {int(converted[row.bus]): float(row.vm_pu) for row in sources if row.bus in converted.index}


def _loads(loads: pd.DataFrame, node_of_bus: pd.Series, size: int) -> np.ndarray:
    loads = loads[loads.bus.isin(node_of_bus.index)]
    parts = np.zeros((size, 3), complex)
    for power, column, direction in (("p", "p_mw", 1), ("q", "q_mvar", 1j)):
        percent = loads.reindex(columns=[f"const_{part}_{power}_percent" for part in "iz"]).astype(float).fillna(0)
        shares = np.column_stack([100 - percent.sum(axis=1), percent]) / 100
        drawn = (loads[column] * loads.scaling).to_numpy(float)
        np.add.at(parts, node_of_bus[loads.bus].to_numpy(), direction * drawn[:, None] * shares)
    return parts.T


def _voltage_limits(buses: pd.DataFrame, node_of_bus: pd.Series) -> list[pd.DataFrame]:
    node = node_of_bus.to_numpy()
    names = [f"bus {bus}" for bus in node_of_bus.index]
    return [
        _limit_table(kind, node, node, buses[column][node_of_bus.index].to_numpy(float), names)
        for kind, column in ((Kind.OVERVOLTAGE, "max_vm_pu"), (Kind.UNDERVOLTAGE, "min_vm_pu"))
    ]


def _rating_limits(rated: pd.DataFrame, tree: Tree, from_is_parent: np.ndarray, kv: np.ndarray) -> list[pd.DataFrame]:
    branch, tables = np.arange(len(tree)), []
    for node, is_from in ((tree.parent, from_is_parent), (branch, ~from_is_parent)):
        current_mva = np.sqrt(3) * kv[node] * np.where(is_from, rated.from_ka, rated.to_ka)
        tables.append(_limit_table(Kind.CURRENT, node, branch, current_mva, rated.element))
        tables.append(_limit_table(Kind.APPARENT_POWER, node, branch, rated.rating_mva, rated.element))
    return tables


def _limit_table(kind: Kind, node: np.ndarray, branch: np.ndarray, bound: Any, element: Any) -> pd.DataFrame:
    return pd.DataFrame({"kind": int(kind), "node": node, "branch": branch, "bound": bound, "element": element})
