"""AC power flow by PyPSA's Newton-Raphson."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, replace

import numpy as np
import pandas as pd

from netsim.progress import Meter, advise, duration
from netsim.quiet import quietly
from validation.circuit.admittances import Circuit
from validation.circuit.grid import Grid
from validation.circuit.laws import PortPower, follow_laws
from validation.engines.trust import trusted
from validation.points import Points, blocks, equal_rows

SLACK = "slack"
ISLAND = "0"
FOR_OPTIMISING = "cost|ramp_|_time|p_nom_|_pu$|e_sum_|committable|build_year|lifetime|discount_rate|efficiency"
RETUNABLE = {"series", "tap", "start_shunt", "end_shunt", "slack_voltage"}
# A Newton step costs PyPSA as much in bookkeeping as in solving a thousand nodes. So points of a small circuit are
# solved side by side, on copies of it that share only the slack.
MOST_COPIES = 12
MOST_COPIED_NODES = 2000
FEWEST_POINTS_ON_COPIES = 4
# Setting PyPSA up takes longer than a few power flows, and regimes, rechecks and days all share one circuit.
_last_used: dict[bool, deque["_Network"]] = {copied: deque(maxlen=1) for copied in (False, True)}
# A few seconds' work, so that the time left is known early.
MOST_POINTS_AT_ONCE = 40 * MOST_COPIES
# No recheck has as many points, and a comparison spends these seconds on each of its regimes.
LONG_SERIES = 20
LONG_SECONDS = 30


def solve_with_pypsa(
    grid: Grid, points: Points, added: np.ndarray | None = None, is_chosen: bool = True, guess: np.ndarray | None = None
) -> np.ndarray:
    """Return the complex voltages, points by nodes. A point without a trustworthy solution is NaN.

    `added` is the power that the inverters add. `is_chosen` is false where the fast engine has had its turn,
    and so cannot be advised. Newton starts from the `guess` of each point that has one, or else from no load.
    """
    voltage = np.empty((len(points), grid.circuit.size), complex)
    injections = grid.injections(points.coordinates, points.own_generation)
    meter = Meter(len(points), "power flows done")
    may_advise = is_chosen and len(points) > LONG_SERIES
    for circuit, group in _circuits(grid, points):
        voltage[group] = circuit.no_load_voltage
        if guess is not None:
            guessed = np.ix_(group[np.isfinite(guess[group]).all(axis=1)], circuit.free_nodes)
            voltage[guessed] = guess[guessed]
        for block in blocks(len(group) if len(circuit.free_nodes) else 0, circuit.size, MOST_POINTS_AT_ONCE):
            rows = group[block]
            power = injections.nominal(points[rows], None if added is None else added[rows])
            with quietly():
                solved = _follow_laws(circuit, injections.node, power, voltage[rows])
            voltage[rows] = trusted(circuit, injections.node, power, solved)
            meter.add(len(rows))
            if may_advise and meter.seconds_left > LONG_SECONDS:
                may_advise = False
                advise(
                    f"PyPSA needs about {duration(meter.seconds_left)} more for these intervals. --engine fast "
                    "would save most of that, and PyPSA would still repeat the worst of them."
                )
    return voltage


def _circuits(grid: Grid, points: Points) -> Iterator[tuple[Circuit, np.ndarray]]:
    """Yield each circuit, with the points that have its taps and its slacks' voltages."""
    for circuit, group in grid.circuits_of(points.conditions):
        slack_voltage = grid.slack_voltage(points[group])
        for rows in equal_rows(slack_voltage):
            is_stored = np.array_equal(slack_voltage[rows[0]], circuit.slack_voltage)
            yield circuit if is_stored else replace(circuit, slack_voltage=slack_voltage[rows[0]]), group[rows]


@contextmanager
def _network_of(circuit: Circuit, copies: int) -> Iterator["_Network"]:
    """Lend the last network if it can be set to this circuit, or a new one. One that an error interrupted is lost."""
    network = None
    kept = _last_used[copies > 1]
    circuit = circuit.repeated(copies)
    # Taken in one step, so that two threads never share it.
    with suppress(IndexError):
        network = kept.pop()
    if network is None or not network.retune(circuit):
        network = _Network(circuit)
    yield network
    kept.append(network)


def _follow_laws(circuit: Circuit, nodes: np.ndarray, power: PortPower, voltage: np.ndarray) -> np.ndarray:
    """PyPSA's power is constant. Each round starts from the voltages of the last."""

    def solve(rows: np.ndarray, port_mva: np.ndarray) -> np.ndarray:
        node_mva = np.zeros((len(rows), circuit.size), complex)
        node_mva[:, nodes] = port_mva
        return _solve(circuit, node_mva, voltage[rows])

    return follow_laws(solve, nodes, power, voltage, circuit.mismatch_tolerance_mva)


def _solve(circuit: Circuit, power: np.ndarray, seed: np.ndarray) -> np.ndarray:
    """Solve side by side where that pays. A point that fails takes those beside it along, so they are tried alone."""
    voltage = np.full_like(seed, np.nan)
    copies = min(MOST_COPIES, MOST_COPIED_NODES // circuit.size)
    if min(copies, len(power)) >= FEWEST_POINTS_ON_COPIES:
        rows = np.minimum(np.arange(len(power) + -len(power) % copies), len(power) - 1).reshape(-1, copies)
        with _network_of(circuit, copies) as network:
            solved = network.solve(power[rows].reshape(len(rows), -1), seed[rows].reshape(len(rows), -1))
        voltage = solved.reshape(-1, circuit.size)[: len(power)]
    if (pending := np.isnan(voltage[:, 0])).any():
        with _network_of(circuit, 1) as network:
            voltage[pending] = network.solve(power[pending], seed[pending])
    return voltage


class _Network:
    """The circuit in PyPSA, which allows one slack to an island.

    All slacks become one bus at 1 pu, and their voltages move into the ratios of the adjoining branches.
    """

    def __init__(self, circuit: Circuit) -> None:
        import pypsa

        self._circuit = circuit
        self._prepared = False
        names = np.arange(circuit.size).astype(str).astype(object)
        names[circuit.slack_nodes] = SLACK
        self._free = pd.Index(names[circuit.free_nodes])
        set_point = np.ones(circuit.size)
        set_point[circuit.pv_nodes] = circuit.pv_vm_pu

        self._network = network = pypsa.Network(ignore_standard_types=True)
        network.add("Bus", [SLACK, *self._free], v_nom=1.0, v_mag_pu_set=np.r_[1.0, set_point[circuit.free_nodes]])
        # One generator at every bus, and no loads: a kind that some buses lack is summed bus by bus, in quadratic time.
        controls = ["Slack", *np.where(np.isin(circuit.free_nodes, circuit.pv_nodes), "PV", "PQ")]
        network.add("Generator", network.buses.index, bus=network.buses.index, control=controls)
        # Each power flow queries this table a dozen times, at a cost for every column.
        network.generators.drop(columns=network.generators.filter(regex=FOR_OPTIMISING).columns, inplace=True)
        self._names = names
        if (shunt := circuit.total_shunt[circuit.free_nodes]).any():
            network.add("ShuntImpedance", self._free, bus=self._free, g=shunt.real, b=shunt.imag)
        branches = _branches(circuit, names)
        network.add("Transformer", branches.index, model="pi", s_nom=1.0, **branches)
        # Every node reaches the slack. PyPSA's own search for islands would fill a table of all nodes by all nodes.
        network.add("SubNetwork", ISLAND, carrier="AC")
        network.buses["sub_network"] = network.transformers["sub_network"] = ISLAND
        self._island = pypsa.SubNetwork(network, ISLAND)

    def retune(self, circuit: Circuit) -> bool:
        """Take on another circuit's taps and slack voltages. False if it differs in more than those can change."""
        differing = {
            field.name
            for field in fields(circuit)
            if not np.array_equal(getattr(circuit, field.name), getattr(self._circuit, field.name))
        }
        if not differing <= RETUNABLE:
            return False
        shunt = circuit.total_shunt[circuit.free_nodes]
        network = self._network
        if shunt.any() == network.shunt_impedances.empty:
            return False
        if differing:
            for name, values in _branches(circuit, self._names).items():
                network.transformers[name] = values
            if shunt.any():
                network.shunt_impedances["g"], network.shunt_impedances["b"] = shunt.real, shunt.imag
            self._circuit = circuit
            self._prepared = False
        return True

    def solve(self, power: np.ndarray, seed: np.ndarray) -> np.ndarray:
        self._network.set_snapshots(pd.RangeIndex(len(power)))
        self._network.generators_t.update(p_set=self._table(power.real, 0), q_set=self._table(power.imag, 0))
        buses = self._network.buses_t
        buses.update(v_mag_pu=self._table(np.abs(seed), 1), v_ang=self._table(np.angle(seed), 0))
        _, _, converged = self._island.pf(
            skip_pre=self._prepared, use_seed=True, x_tol=self._circuit.mismatch_tolerance_mva
        )
        self._prepared = True
        voltage = seed.copy()
        size, angle = (table[self._free].to_numpy() for table in (buses.v_mag_pu, buses.v_ang))
        voltage[:, self._circuit.free_nodes] = size * np.exp(1j * angle)
        # PyPSA does not raise when it fails, and may leave plausible numbers.
        voltage[~converged.to_numpy(bool)] = np.nan
        return voltage

    def _table(self, by_node: np.ndarray, at_slack: float) -> pd.DataFrame:
        """With the slack's column in place PyPSA adds none, and pandas writes a row at once, not cell by cell."""
        values = np.insert(by_node[:, self._circuit.free_nodes], 0, at_slack, axis=1)
        return pd.DataFrame(values, self._network.snapshots, self._network.buses.index)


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
