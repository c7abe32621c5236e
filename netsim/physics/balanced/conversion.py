"""From a pandapower network to numbered buses and branches, per unit on 1 MVA."""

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
from netsim.physics.balanced.own_demand import own_demand
from netsim.physics.balanced.ratings import branch_ratings
from netsim.taps import settle_taps

NOT_MODELLED = ("xward", "dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")
CONVERTED = (
    *("line", "trafo", "trafo3w", "impedance", "ext_grid", "gen", "sgen", "storage", "motor", "shunt", "ward"),
    *("asymmetric_load", "asymmetric_sgen"),
)


class Converted:
    """A *position* numbers a bus of the converter, which fuses buses and adds its own.

    `slacks` has each slack's voltage, as one value or one for each row of the profiles, and `held` that of each other
    position where a generator holds it.
    """

    def __init__(self, feeder: Feeder) -> None:
        from pandapower.pypower import idx_bus

        _require_modelled(feeder)
        self.feeder, self._steady = feeder, feeder.profiles.steady_part(feeder.net)
        net, case = _converted(self._steady, feeder.name)
        self.branches, bus = _branches(net, case), case["bus"].real
        self.kv, self.angle = bus[:, idx_bus.BASE_KV], np.radians(bus[:, idx_bus.VA])
        self.shunt = bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]
        self._demand = bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]
        position = pd.Series(net._pd2ppc_lookups["bus"][net.bus.index], net.bus.index)
        self._position = position[net.bus.in_service.astype(bool) & (position < len(bus))]
        generators = in_service(feeder.net, "gen")
        is_slack = generators.slack.astype(bool)
        self.slacks = self._voltages("ext_grid", in_service(feeder.net, "ext_grid"))
        self.slacks |= self._voltages("gen", generators[is_slack])
        held = self._voltages("gen", generators[~is_slack])
        self.held = {position: float(pu[0]) for position, pu in held.items() if position not in self.slacks}

    def branches_of(self, tapped: Any) -> pd.DataFrame:
        """Of the same network at other taps."""
        return _branches(*_converted(tapped, self.feeder.name))

    def node_of_bus(self, nodes: np.ndarray) -> pd.Series:
        """`nodes` are the supplied positions, in a physics' own order."""
        return self._position.map(pd.Series(range(len(nodes)), nodes)).dropna().astype(int)

    def demand(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of the profiles by nodes. First the loads: part k varies with voltage to the power k, and follows the
        load scale. Then generators, storage, motors and wards, which do neither."""
        load, other = own_demand(self.feeder.profiles, self._steady, self.node_of_bus(nodes), len(nodes))
        return load, other + self._demand[nodes]

    def _voltages(self, table: str, rows: pd.DataFrame) -> dict[int, np.ndarray]:
        profiled = self.feeder.profiles.table(table, "vm_pu")
        return {
            int(self._position[row.bus]): np.atleast_1d(profiled.get(row.Index, float(row.vm_pu)))
            for row in rows.itertuples()
            if row.bus in self._position.index
        }


def _require_modelled(feeder: Feeder) -> None:
    if faults := [
        Fault(feeder.name, f"{table} {index}", "markets cannot model this kind of element")
        for table in NOT_MODELLED
        for index in in_service(feeder.net, table).index
    ]:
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
