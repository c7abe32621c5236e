"""From a pandapower network to a `RadialFeeder`."""

import copy
import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from netsim.charging import add_charging, without_stand_ins
from netsim.element_tables import acting_switches, in_service
from netsim.errors import Fault, InputError
from netsim.feeder import Feeder
from netsim.microgrid_connections import connections_of
from netsim.physics.limits import Kind, Limits
from netsim.physics.radial.own_demand import own_demand
from netsim.physics.radial.parallel import merge_banks, parallel_transformers
from netsim.physics.radial.radial_feeder import RadialFeeder
from netsim.physics.radial.ratings import branch_ratings
from netsim.physics.radial.tree import Tree, grow_tree
from netsim.tap_changers import TapCurves
from netsim.taps import settle_taps

NOT_MODELLED = ("xward", "dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")
# A limit on supply counts its excess as a share of itself, or of this if that is more.
LEAST_SUPPLY_SPAN_MVA = 0.1
CONVERTED = (
    *("line", "trafo", "trafo3w", "impedance", "ext_grid", "gen", "sgen", "storage", "motor", "shunt", "ward"),
    *("asymmetric_load", "asymmetric_sgen"),
)


def extract_radial(feeder: Feeder) -> RadialFeeder:
    from pandapower.pypower import idx_bus

    _require_modelled(feeder)
    steady = feeder.profiles.steady_part(feeder.net)
    net, case = _converted(steady, feeder.name)
    unmerged = _branches(net, case)
    banks = parallel_transformers(unmerged)
    branches = merge_banks(unmerged, banks, kv := case["bus"][:, idx_bus.BASE_KV].real)
    converted = pd.Series(net._pd2ppc_lookups["bus"][net.bus.index], net.bus.index)[net.bus.in_service.astype(bool)]
    slacks = _slack_voltages(feeder, converted)
    names = pd.Series([f"bus {bus}" for bus in converted.index], converted).groupby(level=0).first()
    names = names.reindex(range(len(case["bus"])), fill_value="")
    ends = branches[["start", "end"]].to_numpy()
    tree, nodes, rows = grow_tree(feeder.name, list(slacks), ends, list(branches.element), list(names))

    bus = case["bus"][nodes].real
    node_of_bus = converted.map(pd.Series(range(len(nodes)), nodes)).dropna().astype(int)
    from_is_parent = np.append(branches.start, -1)[rows] != nodes

    def by_node(table: pd.DataFrame) -> np.ndarray:
        """As `RadialFeeder.branches`. The converter puts the ideal transformer at the from end."""
        impedance, at_from, at_to = (np.append(table[name], 0)[rows] for name in ("impedance", "at_from", "at_to"))
        tap = np.append(table.tap, 1.0)[rows]
        return np.where(from_is_parent, [impedance, at_from, at_to, 1 / tap], [impedance, at_to, at_from, tap])

    def at_other_taps(tapped: Any) -> np.ndarray:
        return by_node(merge_banks(_branches(*_converted(tapped, feeder.name)), banks, kv))

    rated = branches.reindex(rows).reset_index(drop=True)
    voltage_limits = _voltage_limits(feeder.net.bus, node_of_bus)
    limits = pd.concat([*voltage_limits, *_rating_limits(rated, tree, from_is_parent, bus[:, idx_bus.BASE_KV])])
    limits = pd.concat(
        [
            limits[np.isfinite(limits.bound) & (limits.bound > 0)],
            *_guards(feeder, node_of_bus),
            *_supply_limits(feeder, node_of_bus),
        ]
    )
    load, other_demand = own_demand(feeder.profiles, steady, node_of_bus, len(tree))
    slack_voltage = np.column_stack(np.broadcast_arrays(*(slacks[root] for root in nodes[tree.roots])))
    return RadialFeeder(
        tree=tree,
        node_of_bus=node_of_bus,
        nominal_kv=bus[:, idx_bus.BASE_KV],
        branches=by_node(branches),
        ratio_at_parent=from_is_parent,
        node_shunt=bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS],
        slack_voltage=slack_voltage[:, tree.root_number],
        load=load,
        other_demand=other_demand + bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD],
        limits=Limits(**{name: column.to_numpy() for name, column in limits.items()}),
        tapped=_tapped(feeder, rated.element.fillna(""), by_node(branches), at_other_taps),
    )


def _tapped(
    feeder: Feeder, elements: pd.Series, stored: np.ndarray, read: Callable[[Any], np.ndarray]
) -> Callable[[np.ndarray], np.ndarray] | None:
    changers = feeder.changers
    if not len(changers):
        return None
    # A bank is one branch, so its units must be moved together.
    banks = [changers.owners(pd.Series(name.split(" and "))) for name in elements]
    owners = np.array([bank.max() for bank in banks])
    moving = np.flatnonzero(owners >= 0)
    if not len(moving):
        return None
    curves = TapCurves(changers, feeder.net, lambda net: read(net)[:, moving], owners[moving])
    shared = [node for node in moving if len(banks[node]) > 1]

    def tapped(taps: np.ndarray) -> np.ndarray:
        for node in shared:
            if banks[node].min() < 0 or np.ptp(taps[:, banks[node]], axis=1).any():
                raise InputError(
                    f"{feeder.name}: the taps of the parallel {elements[node]} move apart, so a current would "
                    "circulate, which markets cannot model; give them the same controller or profile"
                )
        branches = np.repeat(stored[:, None], len(taps), axis=1)
        branches[:, :, moving] = curves.at(taps)
        return branches

    return tapped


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


def _converted(original: Any, name: str) -> tuple[Any, dict[str, Any]]:
    """A copy with the converter's lookups, and its arrays. The loads stay out, as they alone follow the load scale."""
    from pandapower.converter.pypower import to_ppc

    net = copy.deepcopy(original)
    net.switch = acting_switches(net).copy()
    # The converter multiplies what is out of service by zero, which leaves an empty cell's NaN.
    for table in CONVERTED:
        net[table] = in_service(net, table)
    net.shunt = without_stand_ins(net.shunt)
    settle_taps(net, name)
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
        raise InputError(f"{name}: pandapower cannot convert the network: {error}") from error
    finally:
        logger.setLevel(level)


def _branches(net: Any, case: dict[str, Any]) -> pd.DataFrame:
    """The energised branches with their ratings, per unit on 1 MVA."""
    from pandapower.pypower import idx_brch

    add_charging(net, case)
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


def _slack_voltages(feeder: Feeder, converted: pd.Series) -> dict[int, np.ndarray]:
    """One value, or one for each row of the profiles."""
    return {
        int(converted[row.bus]): np.atleast_1d(feeder.profiles.table(table, "vm_pu").get(row.Index, float(row.vm_pu)))
        for table in ("ext_grid", "gen")
        for row in in_service(feeder.net, table).itertuples()
        if row.bus in converted.index
    }


def _voltage_limits(buses: pd.DataFrame, node_of_bus: pd.Series) -> list[pd.DataFrame]:
    node = node_of_bus.to_numpy()
    names = [f"bus {bus}" for bus in node_of_bus.index]
    return [
        Limits.rows(kind, node, node, buses[column][node_of_bus.index].to_numpy(float), names)
        for kind, column in ((Kind.OVERVOLTAGE, "max_vm_pu"), (Kind.UNDERVOLTAGE, "min_vm_pu"))
    ]


def _guards(feeder: Feeder, node_of_bus: pd.Series) -> list[pd.DataFrame]:
    control, names = feeder.control, np.array(feeder.changers.names, object)
    if not len(live := np.flatnonzero(np.isin(control.bus, node_of_bus.index))):
        return []
    node = node_of_bus[control.bus[live]].to_numpy()
    return [
        Limits.rows(kind, node, node, bound[live], names[live], controller=live)
        for kind, bound in ((Kind.OVERVOLTAGE, control.upper_pu), (Kind.UNDERVOLTAGE, control.lower_pu))
    ]


def _rating_limits(rated: pd.DataFrame, tree: Tree, from_is_parent: np.ndarray, kv: np.ndarray) -> list[pd.DataFrame]:
    branch, tables = np.arange(len(tree)), []
    for node, is_from in ((tree.parent, from_is_parent), (branch, ~from_is_parent)):
        current_mva = np.sqrt(3) * kv[node] * np.where(is_from, rated.from_ka, rated.to_ka)
        tables.append(Limits.rows(Kind.CURRENT, node, branch, current_mva, rated.element))
        tables.append(Limits.rows(Kind.APPARENT_POWER, node, branch, rated.rating_mva, rated.element))
    return tables


def _supply_limits(feeder: Feeder, node_of_bus: pd.Series) -> list[pd.DataFrame]:
    """A root has no branch, so the power at its own end of it is the supply."""
    tables = []
    for connection in connections_of(feeder.net, feeder.name):
        for kind, limit, unit, along in (
            connection.under_errors().sides() if connection.bus in node_of_bus.index else ()
        ):
            name = f"the {kind.removeprefix('excess ')} limit of {limit:g} {unit} at {connection.element}"
            node, span = [node_of_bus[connection.bus]], max(abs(limit), LEAST_SUPPLY_SPAN_MVA)
            tables.append(Limits.rows(Kind.SUPPLY, node, node, limit / span, name, along=along / span))
    return tables
