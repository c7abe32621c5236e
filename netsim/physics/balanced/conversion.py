"""From a pandapower network to numbered buses and rated branches, per unit on 1 MVA, by pandapower's `to_ppc`."""

import copy
import logging
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from netsim.charging import add_charging, without_stand_ins
from netsim.element_tables import acting_switches, in_service, numbers
from netsim.errors import Fault, InputError
from netsim.feeder import Feeder
from netsim.names import is_named, numbered
from netsim.phases import ASYMMETRIC_TABLES
from netsim.physics.limits import Kind, Limits, band_limits, guard_limits, limit_rows, supply_limits
from netsim.taps import settle_taps

NOT_MODELLED = ("xward", "dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")
CONVERTED = ("line", "trafo", "trafo3w", "impedance", "ext_grid", "gen", "shunt", "ward")
# The injection law reads these element by element, where the converter would only give their sum at each bus.
INJECTING = ("load", "sgen", "storage", "motor", *ASYMMETRIC_TABLES)
# pandapower's converters write 99999 kA where there is no rating.
NO_RATING_KA = 9999.0


class Converted:
    """A *position* numbers a bus of the converter, which fuses buses and adds its own.

    `slacks` has each slack's voltage, as one value or one for each row of the profiles. `held` has the voltage of each
    other position where a generator holds it.
    """

    def __init__(self, feeder: Feeder) -> None:
        from pandapower.pypower import idx_bus

        _require_modelled(feeder)
        self.feeder = feeder
        net, case = _converted(feeder.net, feeder.name)
        self.branches = _branches(net, case, is_named(feeder.net.bus))
        bus = case["bus"].real
        self.kv = bus[:, idx_bus.BASE_KV]
        self.angle = np.radians(bus[:, idx_bus.VA])
        self.shunt = bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]
        position = pd.Series(net._pd2ppc_lookups["bus"][net.bus.index], feeder.net.bus.index)
        self._position = position[feeder.net.bus.in_service.astype(bool) & (position < len(bus))]
        generators = in_service(feeder.net, "gen")
        is_slack = generators.slack.astype(bool)
        self.slacks = self._voltages("ext_grid", in_service(feeder.net, "ext_grid"))
        self.slacks |= self._voltages("gen", generators[is_slack])
        held = self._voltages("gen", generators[~is_slack])
        self.held = {position: float(pu[0]) for position, pu in held.items() if position not in self.slacks}

    def branches_of(self, tapped: Any) -> pd.DataFrame:
        """Convert the branches of the same network at other taps."""
        return _branches(*_converted(tapped, self.feeder.name), is_named(tapped.bus))

    def node_of_bus(self, nodes: np.ndarray) -> pd.Series:
        """`nodes` are the supplied positions, in a physics' own order."""
        return self._position.map(pd.Series(range(len(nodes)), nodes)).dropna().astype(int)

    def limits(
        self, node_of_bus: pd.Series, ratings: Iterable[pd.DataFrame], supply_at: Callable[[int], int]
    ) -> Limits:
        """List the band, the `ratings`, the guards and the limits on supply."""
        feeder = self.feeder
        names = [f"bus {bus}" for bus in node_of_bus.index]
        own = pd.concat([*band_limits(feeder, node_of_bus.index, node_of_bus.to_numpy(), names), *ratings])
        own = own[np.isfinite(own.bound) & (own.bound > 0)]
        watched = node_of_bus.reindex(feeder.control.bus, fill_value=-1).to_numpy()
        guards = guard_limits(feeder.control, feeder.changers.names, watched)
        return Limits.of([own, *guards, *supply_limits(feeder, node_of_bus, supply_at)])

    def _voltages(self, table: str, rows: pd.DataFrame) -> dict[int, np.ndarray]:
        profiled = self.feeder.profiles.table(table, "vm_pu")
        return {
            int(self._position[row.bus]): np.atleast_1d(profiled.get(row.Index, float(row.vm_pu)))
            for row in rows.itertuples()
            if row.bus in self._position.index
        }


def end_ratings(rated: pd.DataFrame, node: Any, branch: Any, limit_ka: Any, kv: np.ndarray) -> list[pd.DataFrame]:
    """List the limits on current and on power at one end of each branch."""
    return [
        limit_rows(Kind.CURRENT, node, branch, np.sqrt(3) * kv[node] * limit_ka, rated.element),
        limit_rows(Kind.APPARENT_POWER, node, branch, rated.rating_mva, rated.element),
    ]


def _require_modelled(feeder: Feeder) -> None:
    if faults := [
        Fault(feeder.name, f"{table} {index}", "markets cannot model this kind of element")
        for table in NOT_MODELLED
        for index in in_service(feeder.net, table).index
    ]:
        raise InputError(faults)


def _converted(original: Any, name: str) -> tuple[Any, dict[str, Any]]:
    """Return a copy of the network with the converter's lookups, and the converter's arrays."""
    from pandapower.converter.pypower import to_ppc

    net = copy.deepcopy(numbered(original))
    net.switch = acting_switches(net).copy()
    # The converter multiplies what is out of service by zero, which leaves an empty cell's NaN.
    for table in CONVERTED:
        net[table] = in_service(net, table)
    net.shunt = without_stand_ins(net.shunt)
    settle_taps(net, name)
    for table in (*INJECTING, "bus_dc", "load_dc", "source_dc", *NOT_MODELLED):
        if table in net:
            net[table] = net[table].iloc[:0]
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


def _branches(net: Any, case: dict[str, Any], has_names: bool) -> pd.DataFrame:
    """Return the energised branches, with their names and ratings. A rating of NaN is no limit."""
    from pandapower.pypower import idx_brch

    add_charging(net, case)
    branch = case["branch"].real
    base_mva = case["baseMVA"]
    # The converter leaves out each of these that is all zero.
    g, g_asym, b_asym = (case.get(f"branch_{part}", np.zeros(len(branch))) for part in ("g", "g_asym", "b_asym"))
    at_from = (g + 1j * branch[:, idx_brch.BR_B]) * base_mva / 2
    spans = net._pd2ppc_lookups["branch"]
    ratings = pd.concat([_ratings(net, table, has_names) for table in sorted(spans, key=spans.get) or ["line"]])
    energised = ratings[case["internal"]["branch_is"]].reset_index(drop=True)
    return energised.assign(
        start=branch[:, idx_brch.F_BUS].astype(int),
        end=branch[:, idx_brch.T_BUS].astype(int),
        impedance=(branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]) / base_mva,
        tap=branch[:, idx_brch.TAP],
        shift=branch[:, idx_brch.SHIFT],
        at_from=at_from,
        at_to=at_from + (g_asym + 1j * b_asym) * base_mva / 2,
    )


def _ratings(net: Any, table: str, has_names: bool) -> pd.DataFrame:
    """Return a row for each branch that the converter makes of one table, in its order."""
    rows = net.switch[np.asarray(net._impedance_bb_switches, bool)] if table == "switch" else net[table]
    names = np.array([f"{table} {index}" for index in (rows["name"] if has_names else rows.index)], object)
    named = pd.DataFrame({"element": names, "rating_mva": numbers(rows, "rating_mva")})
    if table == "trafo3w":
        high, middle, low = (_nameplate_ka(rows, f"sn_{side}_mva", side) for side in ("hv", "mv", "lv"))
        windings = [named.assign(from_ka=high), named.assign(to_ka=middle), named.assign(to_ka=low)]
        return pd.concat(windings).assign(rating_mva=np.nan)
    units = numbers(rows, "df") * numbers(rows, "parallel")
    if table == "trafo":
        high, low = (units * _nameplate_ka(rows, "sn_mva", side) for side in ("hv", "lv"))
        return named.assign(from_ka=high, to_ka=low)
    limit_ka = np.full(len(rows), np.nan)
    if table != "impedance":
        limit_ka = _stated_ka(rows, "max_i_ka") * units if table == "line" else _stated_ka(rows, "in_ka")
    return named.assign(from_ka=limit_ka, to_ka=limit_ka)


def _nameplate_ka(rows: pd.DataFrame, rating: str, side: str) -> np.ndarray:
    limit_ka = numbers(rows, rating) / (np.sqrt(3) * numbers(rows, f"vn_{side}_kv"))
    return np.where(numbers(rows, "nameplate_limit") == 0, np.nan, limit_ka)


def _stated_ka(rows: pd.DataFrame, column: str) -> np.ndarray:
    limit_ka = numbers(rows, column)
    return np.where((limit_ka > 0) & (limit_ka < NO_RATING_KA), limit_ka, np.nan)
