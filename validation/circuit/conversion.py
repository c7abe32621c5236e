"""From a pandapower network to a circuit. pandapower's converter supplies the branch parameters."""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from netsim.charging import add_charging, without_stand_ins
from netsim.element_tables import SWITCHED_TABLES, acting_switches
from netsim.errors import Fault, InputError
from netsim.quiet import quietly
from netsim.taps import settle_taps
from validation.circuit.admittances import Circuit
from validation.circuit.branches import describe_branches
from validation.circuit.tables import BUS_COLUMNS, FACTS_AND_DC, PARAMETERS, flags, in_service, numbers

# Below this, per unit on 1 MVA, rounding swamps the power balance at the branch's ends.
SMALLEST_IMPEDANCE = 1e-10
UNSUPPLIED = -1
_READ_ELSEWHERE = ("load", "sgen", "storage", "motor", "asymmetric_load", "asymmetric_sgen")


class Conversion(NamedTuple):
    """`branches` describes the user's energised branches, indexed by their position in the circuit."""

    circuit: Circuit
    node_of_bus: np.ndarray
    node_kv: np.ndarray
    branches: pd.DataFrame


def convert(net: Any, name: str) -> Conversion:
    with quietly():
        working = _tidy_copy(net)
        settle_taps(working, name)
        case = _to_case(working, name)
        add_charging(working, case)
        return _read_case(net, working, case, name)


def _to_case(working: Any, name: str) -> dict[str, Any]:
    from pandapower.converter.pypower import to_ppc

    try:
        return to_ppc(working, init="flat", mode="pf", calculate_voltage_angles=True)
    except Exception as error:  # pandapower raises anything from UserWarning to KeyError on a faulty table
        raise InputError(f"{name}: pandapower cannot convert the network: {error}") from error


def _tidy_copy(net: Any) -> Any:
    """Only what is in service, so that no idle NaN spreads, with buses numbered by position, whatever their ids."""
    working = copy.deepcopy(net)
    position = net.bus.index.get_indexer
    for table, columns in BUS_COLUMNS.items():
        rows = in_service(net, table)
        parameters = {column: numbers(rows, column) for group in PARAMETERS[table] for column in group}
        buses = {column: position(rows[column]) for column in columns}
        working[table] = rows.assign(**parameters, **buses, in_service=True)
    for table in (*_READ_ELSEWHERE, *FACTS_AND_DC, "bus_dc"):
        if table in working:
            working[table] = working[table].iloc[:0]
    working.bus = net.bus.astype({"in_service": bool}).reset_index(drop=True)
    # Set points are settled in `_set_points`, where a conflict can be named.
    working.gen = working.gen.assign(slack=flags(working.gen, "slack", False), vm_pu=1.0).reset_index(drop=True)
    working.gen["reactive_capability_curve"] = False
    working.ext_grid = working.ext_grid.assign(vm_pu=1.0, va_degree=0.0).reset_index(drop=True)
    working.shunt = without_stand_ins(working.shunt)

    switches = acting_switches(net).astype({"closed": bool})
    switches = switches[(switches.et == "b") | (switches.et.isin(list(SWITCHED_TABLES)) & ~switches.closed)]
    working.switch = switches.assign(
        bus=position(switches.bus),
        element=np.where(switches.et == "b", position(switches.element), switches.element).astype(np.int64),
        # pandapower would treat a closed switch of unknown impedance as open.
        z_ohm=np.nan_to_num(numbers(switches, "z_ohm")),
    )
    return working


def _read_case(net: Any, working: Any, case: dict[str, Any], name: str) -> Conversion:
    from pandapower.pypower.idx_brch import BR_B, BR_R, BR_X, F_BUS, SHIFT, T_BUS, TAP
    from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_TYPE, GS, REF

    bus, lookups = case["bus"], working._pd2ppc_lookups
    ends = case["branch"][:, [F_BUS, T_BUS]].real.astype(int)
    # pandapower's own search passes through a bus that is out of service.
    supplied = _reached_from(bus[:, BUS_TYPE] == REF, ends)
    node = np.where(supplied, np.cumsum(supplied) - 1, UNSUPPLIED)
    # A bus mapped past the bus table is unsupplied.
    node_of = np.append(node, UNSUPPLIED)[np.minimum(lookups["bus"], len(bus))]
    live = supplied[ends[:, 0]]

    tables = describe_branches(net, working.switch.index[np.asarray(working._impedance_bb_switches, bool)])
    order = sorted(lookups["branch"], key=lookups["branch"].get) or ["line"]
    described = pd.concat([tables[table] for table in order])[case["internal"]["branch_is"]]
    described, branch = described[live].reset_index(drop=True), case["branch"][live].real
    g, g_asym, b_asym = (case.get(f"branch_{part}", np.zeros(len(live)))[live] for part in ("g", "g_asym", "b_asym"))
    impedance = (branch[:, BR_R] + 1j * branch[:, BR_X]) / case["baseMVA"]
    shunt = (g + 1j * branch[:, BR_B]) * case["baseMVA"] / 2
    end_shunt = shunt + (g_asym + 1j * b_asym) * case["baseMVA"] / 2
    tap = branch[:, TAP] * np.exp(1j * np.deg2rad(branch[:, SHIFT]))
    _require_usable(name, described.element, impedance, (branch[:, TAP] > 0) & np.isfinite(tap + end_shunt))

    start, end = node[ends[live]].T
    circuit = Circuit(
        start,
        end,
        1 / impedance,
        tap,
        shunt,
        end_shunt,
        bus[supplied, GS] + 1j * bus[supplied, BS],
        *_set_points(net, name, node_of, lookups["aux"].get("xward", [])),
    )
    _require_finite_shunts(name, net.bus.index, node_of[: len(net.bus)], circuit)
    # An extended ward's inner branch belongs to the equivalent, not to the feeder.
    users = described[~described.element.str.startswith("xward")]
    return Conversion(circuit, node_of[: len(net.bus)], bus[supplied, BASE_KV], users)


def _reached_from(sources: np.ndarray, ends: np.ndarray) -> np.ndarray:
    graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(sources), len(sources)))
    _, island = connected_components(graph, directed=False)
    return np.isin(island, island[sources])


def _require_usable(name: str, elements: pd.Series, impedance: np.ndarray, well_formed: np.ndarray) -> None:
    causes = {
        "its impedance is zero or nearly so; join the buses with a closed switch": abs(impedance) < SMALLEST_IMPEDANCE,
        "its parameters give no usable impedance or ratio": ~(np.isfinite(impedance) & well_formed),
    }
    faults = [Fault(name, element, cause) for cause, wrong in causes.items() for element in elements[wrong]]
    if faults:
        raise InputError(faults)


def _require_finite_shunts(name: str, buses: pd.Index, nodes: np.ndarray, circuit: Circuit) -> None:
    wrong = buses[(nodes != UNSUPPLIED) & ~np.isfinite(circuit.node_shunt[nodes])]
    if len(wrong):
        raise InputError(Fault(name, f"bus {bus}", "its shunt has no finite admittance; check vn_kv") for bus in wrong)


def _set_points(
    net: Any, name: str, node_of: np.ndarray, xward_buses: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The slack nodes with their complex voltage, then the other regulated nodes with their magnitude."""
    held: dict[int, tuple[str, complex]] = {}
    slacks = set()
    for table in ("ext_grid", "gen", "xward"):
        rows = in_service(net, table)
        nodes = node_of[np.asarray(xward_buses, int) if table == "xward" else net.bus.index.get_indexer(rows.bus)]
        voltages = numbers(rows, "vm_pu") * np.exp(1j * np.deg2rad(np.nan_to_num(numbers(rows, "va_degree"))))
        is_slack = flags(rows, "slack", False) | (table == "ext_grid")
        for element, node, voltage, slack in zip(rows.index, nodes, voltages, is_slack, strict=True):
            if node == UNSUPPLIED:
                continue
            first, first_voltage = held.setdefault(node, (f"{table} {element}", voltage))
            if not np.isclose(voltage, first_voltage if table == "ext_grid" else abs(first_voltage)):
                cause = f"its voltage set point differs from that of {first}, with no impedance between them"
                raise InputError([Fault(name, f"{table} {element}", cause)])
            if slack:
                slacks.add(node)
    slack_nodes, pv_nodes = np.array(sorted(slacks), int), np.array(sorted(held.keys() - slacks), int)
    slack_voltage = np.array([held[node][1] for node in slack_nodes])
    return slack_nodes, slack_voltage, pv_nodes, np.abs([held[node][1] for node in pv_nodes])
