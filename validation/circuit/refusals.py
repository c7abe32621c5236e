"""What makes a network unfit to replay, each fault with its element."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from netsim.element_tables import SWITCHED_TABLES, acting_switches
from netsim.errors import Fault, InputError
from netsim.feeder import Feeder
from netsim.opendss.outline import refuse_opendss
from validation.circuit.tables import (
    BRANCH_ENDS,
    BUS_COLUMNS,
    FACTS_AND_DC,
    PARAMETERS,
    WINDINGS,
    flags,
    in_service,
    numbers,
)

Finding = tuple[str, str]


def require_replayable(feeder: Feeder) -> None:
    refuse_opendss(feeder.net, feeder.name, "a balanced power flow")
    # The later checks rely on unique identifiers and on flags that are true or false.
    for checks in ((_identifiers, _flags), (_unsupported, _parameters, _physics, _limits, _buses, _switches, _slack)):
        faults = [Fault(feeder.name, place, cause) for check in checks for place, cause in check(feeder.net)]
        if faults:
            raise InputError(faults)
    tolerances = np.array([feeder.tolerance.voltage_pu, feeder.tolerance.loading_percent], float)
    if not (np.isfinite(tolerances) & (tolerances >= 0)).all():
        raise InputError(f"{feeder.name}: the voltage and loading tolerances must be numbers, zero or more")


def _each(table: str, rows: pd.DataFrame, wrong: Any, cause: str) -> Iterator[Finding]:
    return ((f"{table} {element}", cause) for element in rows.index[np.asarray(wrong, bool)])


def _identifiers(net: Any) -> Iterator[Finding]:
    for table in (*PARAMETERS, "switch"):
        yield from _each(table, net[table], net[table].index.duplicated(), "the identifier is used twice")


def _flags(net: Any) -> Iterator[Finding]:
    for table, column in (*((table, "in_service") for table in PARAMETERS), ("switch", "closed")):
        unclear = ~np.isin(numbers(net[table], column), (0, 1))
        yield from _each(table, net[table], unclear, f"{column} must be true or false")


def _unsupported(net: Any) -> Iterator[Finding]:
    for table in FACTS_AND_DC:
        for element in in_service(net, table).index:
            yield f"{table} {element}", "FACTS and DC elements cannot be replayed; put their power in the schedule"
    rows = in_service(net, "impedance")
    forward, back = (numbers(rows, f"r{way}_pu") + 1j * numbers(rows, f"x{way}_pu") for way in ("ft", "tf"))
    differs = np.abs(forward - back) > 1e-9 * np.abs(forward)
    yield from _each("impedance", rows, differs, "an impedance that differs by direction cannot be replayed")


def _parameters(net: Any) -> Iterator[Finding]:
    for table, (finite, positive) in PARAMETERS.items():
        rows = in_service(net, table)
        for column in (*finite, *positive):
            yield from _each(table, rows, ~np.isfinite(numbers(rows, column)), f"{column} is not a finite number")
        for column in positive:
            yield from _each(table, rows, numbers(rows, column) <= 0, f"{column} must be above zero")


def _physics(net: Any) -> Iterator[Finding]:
    for table, side in (("trafo", ""), *(("trafo3w", f"_{side}") for side in WINDINGS)):
        rows = in_service(net, table)
        whole, resistive = (np.abs(numbers(rows, f"{part}{side}_percent")) for part in ("vk", "vkr"))
        yield from _each(table, rows, whole == 0, f"vk{side}_percent is zero, so it has no impedance")
        yield from _each(table, rows, resistive > whole, f"vkr{side}_percent is above vk{side}_percent")
    motors = in_service(net, "motor")
    yield from _each("motor", motors, numbers(motors, "cos_phi") > 1, "cos_phi is above 1")
    loads = in_service(net, "load")
    for power in "pq":
        columns = [f"const_{part}_{power}_percent" for part in "zi"]
        share = sum(np.nan_to_num(numbers(loads, column)) for column in columns)
        yield from _each("load", loads, share > 100 + 1e-9, f"{' and '.join(columns)} add up to more than 100")


def _limits(net: Any) -> Iterator[Finding]:
    for table, column in (("line", "max_i_ka"), *((table, "rating_mva") for table in ("line", "trafo", "impedance"))):
        rows = in_service(net, table)
        if column in rows:
            unusable = rows[column].notna() & ~(numbers(rows, column) > 0)
            yield from _each(table, rows, unusable, f"{column} must be above zero, or empty for no limit")
    band = numbers(net.bus, "max_vm_pu") - numbers(net.bus, "min_vm_pu")
    yield from _each("bus", net.bus, ~(np.isfinite(band) & (band > 0)), "min_vm_pu must be a number below max_vm_pu")


def _buses(net: Any) -> Iterator[Finding]:
    for table, columns in BUS_COLUMNS.items():
        rows = in_service(net, table)
        for column in columns:
            for element, bus in rows[column][~rows[column].isin(net.bus.index)].items():
                yield f"{table} {element}", f"its {column} {bus} is not in the network"


def _switches(net: Any) -> Iterator[Finding]:
    switches = acting_switches(net)
    yield from _each("switch", switches, ~switches.et.isin(["b", *SWITCHED_TABLES]), "et must be b, l, t or t3")
    couplers = switches[switches.et == "b"]
    known = couplers.bus.isin(net.bus.index) & couplers.element.isin(net.bus.index)
    yield from _each("switch", couplers, ~known, "it joins a bus that is not in the network")
    for kind, table in SWITCHED_TABLES.items():
        opened = switches[(switches.et == kind) & ~switches.closed.astype(bool)]
        ends = net[table][list(BRANCH_ENDS[table])].reindex(opened.element).to_numpy(float)
        placed = (ends == numbers(opened, "bus")[:, None]).any(axis=1)
        yield from _each("switch", opened, ~placed, f"its bus is not an end of the {table} that it opens")


def _slack(net: Any) -> Iterator[Finding]:
    generators = in_service(net, "gen")
    buses = [*in_service(net, "ext_grid").bus, *generators.bus[flags(generators, "slack", False)]]
    if not in_service(net, "bus").index.isin(buses).any():
        yield "ext_grid", "nothing supplies the network: it needs an ext_grid or a slack gen in service, on a live bus"
