"""The power at each port of a pandapower network: from a phase to the neutral, or between two phases."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.element_tables import words
from netsim.feeder import Feeder
from netsim.phases import ALL_PHASES, ASYMMETRIC_TABLES, PAIRS, SINGLE_PHASES
from netsim.schedule import BACKGROUND, Schedule, site_index
from validation.circuit.own_power import read_own_power, scaled_power
from validation.circuit.tables import in_service

PORTS = (*SINGLE_PHASES, *PAIRS)
WYE, DELTA = np.repeat(np.eye(2) / 3, 3, axis=1)
# Phases by ports: the voltage of a port is that of the phases times this.
ACROSS = np.array([[1, 0, 0, 1, 0, -1], [0, 1, 0, -1, 1, 0], [0, 0, 1, 0, -1, 1]], float)
ON_PHASES = (np.abs(ACROSS) / np.abs(ACROSS).sum(axis=0)).T
NOMINAL_PU = np.repeat([1, np.sqrt(3)], 3)
_WITH_CONNECTION = ("load", "sgen", "storage")
_ALWAYS_WYE = ("gen", "motor", "ward", "xward")


@dataclass(frozen=True, eq=False)
class OwnPorts:
    """As `OwnPower`, but with a column for each port of each bus. `loads` include the asymmetric ones."""

    feeder: Feeder
    loads: tuple[sparse.csr_array, ...]
    other_demand: sparse.csr_array
    generation: sparse.csr_array

    def shapes(self, conditions: Conditions) -> np.ndarray:
        return np.column_stack([np.ones(len(conditions)), self.feeder.profiles.values[conditions.row]])


def read_own_ports(feeder: Feeder, has_neutral: np.ndarray) -> OwnPorts:
    """A balanced element is in delta if its `type` says so, or if its bus has no neutral."""
    parts = []
    for delta in (False, True):
        own = read_own_power(replace(feeder, net=_balanced_elements(feeder, delta)))
        spread = spread_over_ports(np.arange(len(has_neutral)), has_neutral & (not delta), len(has_neutral))
        parts.append([part @ spread for part in (*own.loads, own.other_demand, own.generation)])
    constant, current, impedance, demand, generation = (wye + delta for wye, delta in zip(*parts, strict=True))
    drawn, made = (_asymmetric(feeder, table) for table in ASYMMETRIC_TABLES)
    return OwnPorts(feeder, (constant + drawn, current, impedance), demand, generation + made)


def spread_over_ports(
    buses: np.ndarray, has_neutral: np.ndarray, bus_count: int, phases: np.ndarray | None = None
) -> sparse.csr_array:
    """Sites by ports: the share of its power on each, for sites at these positions of the bus table."""
    shares = np.where(has_neutral[:, None], WYE, DELTA)
    if phases is not None:
        shares = np.where((phases == ALL_PHASES)[:, None], shares, phases[:, None] == np.array(PORTS, object))
    site, port = np.nonzero(shares)
    size = (len(buses), bus_count * len(PORTS))
    return sparse.csr_array((shares[site, port], (site, buses[site] * len(PORTS) + port)), shape=size)


def injection_at(parts: np.ndarray, voltage: np.ndarray) -> np.ndarray:
    """What ports put into each phase. `parts[k]` is their power that varies with voltage to the power k."""
    across = voltage @ ACROSS
    size = np.abs(across) / NOMINAL_PU
    return voltage * (((parts[0] + size * (parts[1] + size * parts[2])) / across) @ ACROSS.T)


def as_background(times: pd.DatetimeIndex, buses: pd.Index, phases: np.ndarray, power: np.ndarray) -> Schedule:
    """Equal power on the three phases of a bus is one site."""
    columns: dict[tuple[int, str], np.ndarray] = dict(zip(zip(buses, phases, strict=True), power.T, strict=True))
    for bus in buses.unique():
        found = [columns[bus, phase] for phase in SINGLE_PHASES if (bus, phase) in columns]
        if len(found) == len(SINGLE_PHASES) and np.equal(found, found[0]).all():
            columns[bus, ALL_PHASES] = np.sum([columns.pop((bus, phase)) for phase in SINGLE_PHASES], axis=0)
    sites = site_index([BACKGROUND] * len(columns), [bus for bus, _ in columns], [phase for _, phase in columns])
    values = np.array(list(columns.values()), complex).reshape(-1, len(times)).T
    return Schedule(pd.DataFrame(values.real + 0.0, times, sites), pd.DataFrame(values.imag + 0.0, times, sites))


def _balanced_elements(feeder: Feeder, delta: bool) -> object:
    net = copy.copy(feeder.net)
    for table in _WITH_CONNECTION:
        net[table] = net[table][(words(net[table], "type") == "delta") == delta]
    for table in (*ASYMMETRIC_TABLES, *(_ALWAYS_WYE if delta else ())):
        net[table] = net[table].iloc[:0]
    return net


def _asymmetric(feeder: Feeder, table: str) -> sparse.csr_array:
    """As in pandapower, the phases a, b and c of an element in delta are its ports ab, bc and ca."""
    profiles, buses = feeder.profiles, feeder.net.bus.index
    rows = in_service(profiles.steady_part(feeder.net), table)
    total = sparse.csr_array((1 + profiles.shapes.shape[1], len(buses) * len(PORTS)), dtype=complex)
    for phase, pair in zip(SINGLE_PHASES, PAIRS, strict=True) if len(rows) else ():
        steady = scaled_power(rows, f"_{phase}") * (-1 if table == "asymmetric_load" else 1)
        power = sparse.vstack([sparse.csr_array(steady[None]), profiles.injection(table, rows, phase)], format="csr")
        ports = np.where(words(rows, "type") == "delta", pair, phase).astype(object)
        total += power @ spread_over_ports(buses.get_indexer(rows.bus), np.ones(len(rows), bool), len(buses), ports)
    return total
