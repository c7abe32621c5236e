"""AC power flow by PyPSA's Newton-Raphson."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, replace

import numpy as np
import pandas as pd

from validation.circuit.admittances import Circuit
from validation.circuit.grid import Grid, Points, blocks
from validation.engines.trust import trusted
from validation.quiet import quietly

MOST_LOAD_ITERATIONS = 60
SLACK = "slack"
RETUNABLE = {"series", "tap", "start_shunt", "end_shunt", "slack_voltage"}
# Setting PyPSA up takes longer than a few power flows, and regimes, rechecks and days all share one circuit.
_last_used: deque["_Network"] = deque(maxlen=1)


def solve_with_pypsa(grid: Grid, points: Points) -> np.ndarray:
    """Complex voltages, points by nodes. A point without a trustworthy solution is NaN."""
    voltage = np.empty((len(points), grid.circuit.size), complex)
    for circuit, group in _circuits(grid, points):
        voltage[group] = circuit.no_load_voltage
        for block in blocks(len(group) if len(circuit.free_nodes) else 0, circuit.size):
            rows = group[block]
            with quietly(), _network_of(circuit) as network:
                solved = _settle_loads(network, grid, points[rows], voltage[rows])
            voltage[rows] = trusted(grid, circuit, points[rows], solved)
    return voltage


def _circuits(grid: Grid, points: Points) -> Iterator[tuple[Circuit, np.ndarray]]:
    """Each with the points that have its taps and its slack voltages."""
    for circuit, group in grid.set_points.groups(points.conditions):
        if not grid.set_points.slack_varies:
            yield circuit, group
            continue
        distinct, which = np.unique(grid.set_points.slack_vm_pu(points.conditions[group]), axis=0, return_inverse=True)
        angle = np.exp(1j * np.angle(circuit.slack_voltage))
        for number, vm_pu in enumerate(distinct):
            yield replace(circuit, slack_voltage=vm_pu * angle), group[which == number]


@contextmanager
def _network_of(circuit: Circuit) -> Iterator["_Network"]:
    """The last network if it can be set to this circuit, else a new one. One that an error interrupted is not kept."""
    network = None
    # Taken in one step, so that two threads never share it.
    with suppress(IndexError):
        network = _last_used.pop()
    if network is None or not network.retune(circuit):
        network = _Network(circuit)
    yield network
    _last_used.append(network)


def _settle_loads(network: "_Network", grid: Grid, points: Points, voltage: np.ndarray) -> np.ndarray:
    """PyPSA's loads draw constant power, so voltage-dependent ones are updated until they stop changing."""
    circuit = grid.circuit
    pending, power = np.arange(len(points)), grid.injection(points, voltage)
    for _ in range(MOST_LOAD_ITERATIONS):
        voltage[pending] = network.solve(power, voltage[pending])
        drawn = grid.injection(points[pending], voltage[pending])
        allowed = circuit.mismatch_tolerance_mva + 1e-9 * np.abs(drawn).max(axis=1)
        moving = np.abs(drawn - power).max(axis=1) > allowed
        pending, power = pending[moving], drawn[moving]
        if not len(pending):
            break
    return voltage


class _Network:
    """The circuit in PyPSA, which allows one slack to an island.

    All slacks become one bus at 1 pu, and their voltages move into the ratios of the adjoining branches.
    """

    def __init__(self, circuit: Circuit) -> None:
        import pypsa

        self._circuit, self._prepared = circuit, False
        names = np.arange(circuit.size).astype(str).astype(object)
        names[circuit.slack_nodes] = SLACK
        self._free = pd.Index(names[circuit.free_nodes])
        set_point = np.ones(circuit.size)
        set_point[circuit.pv_nodes] = circuit.pv_vm_pu

        self._network = network = pypsa.Network(ignore_standard_types=True)
        network.add("Bus", [SLACK, *self._free], v_nom=1.0, v_mag_pu_set=np.r_[1.0, set_point[circuit.free_nodes]])
        regulated = [SLACK, *names[circuit.pv_nodes]]
        controls = ["Slack"] + ["PV"] * len(circuit.pv_nodes)
        network.add("Generator", regulated, bus=regulated, control=controls, p_set=0.0)
        network.add("Load", self._free, bus=self._free)
        self._names = names
        if (shunt := circuit.total_shunt[circuit.free_nodes]).any():
            network.add("ShuntImpedance", self._free, bus=self._free, g=shunt.real, b=shunt.imag)
        branches = _branches(circuit, names)
        network.add("Transformer", branches.index, model="pi", s_nom=1.0, **branches)

    def retune(self, circuit: Circuit) -> bool:
        """Take on another circuit's taps and slack voltages. False if it differs in more than those can change."""
        differing = {
            field.name
            for field in fields(circuit)
            if not np.array_equal(getattr(circuit, field.name), getattr(self._circuit, field.name))
        }
        if not differing <= RETUNABLE:
            return False
        shunt, network = circuit.total_shunt[circuit.free_nodes], self._network
        if shunt.any() == network.shunt_impedances.empty:
            return False
        if differing:
            for name, values in _branches(circuit, self._names).items():
                network.transformers[name] = values
            if shunt.any():
                network.shunt_impedances["g"], network.shunt_impedances["b"] = shunt.real, shunt.imag
            self._circuit, self._prepared = circuit, False
        return True

    def solve(self, power: np.ndarray, seed: np.ndarray) -> np.ndarray:
        network, free = self._network, self._circuit.free_nodes
        network.set_snapshots(pd.RangeIndex(len(power)))
        loads, buses = network.loads_t, network.buses_t
        loads["p_set"], loads["q_set"] = self._table(-power.real[:, free]), self._table(-power.imag[:, free])
        # With the slack's column in place PyPSA adds none, and pandas writes a row at once instead of cell by cell.
        start = np.column_stack([np.ones(len(seed)), seed[:, free]])
        for name, values in (("v_mag_pu", np.abs(start)), ("v_ang", np.angle(start))):
            buses[name] = pd.DataFrame(values, network.snapshots, network.buses.index)
        result = network.pf(skip_pre=self._prepared, use_seed=True, x_tol=self._circuit.mismatch_tolerance_mva)
        self._prepared = True
        voltage = seed.copy()
        voltage[:, free] = buses.v_mag_pu[self._free].to_numpy() * np.exp(1j * buses.v_ang[self._free].to_numpy())
        # PyPSA does not raise when it fails, and may leave plausible numbers.
        voltage[~result.converged.to_numpy(bool).all(axis=1)] = np.nan
        return voltage

    def _table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self._network.snapshots, self._free.rename("name"))


def _branches(circuit: Circuit, names: np.ndarray) -> pd.DataFrame:
    """Every branch is a transformer, PyPSA's only branch with a ratio. Its shunts are at the nodes already."""
    scale = np.ones(circuit.size, complex)
    scale[circuit.slack_nodes] = circuit.slack_voltage
    # A branch from one slack to another changes no voltage.
    kept = (names[circuit.start] != SLACK) | (names[circuit.end] != SLACK)
    start, end = circuit.start[kept], circuit.end[kept]
    tap = circuit.tap[kept] * scale[end] / scale[start]
    impedance = 1 / (circuit.series[kept] * np.abs(scale[end]) ** 2)
    columns = {"bus0": names[start], "bus1": names[end], "r": impedance.real, "x": impedance.imag}
    columns |= {"tap_ratio": np.abs(tap), "phase_shift": np.angle(tap, deg=True)}
    return pd.DataFrame(columns, np.flatnonzero(kept).astype(str))
