"""The limits of a circuit, and the voltages and currents that they read."""

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.phases import NEUTRAL, PAIRS, SINGLE_PHASES
from netsim.physics.feeder_limits import guard_limits, supply_limits
from netsim.physics.limits import Kind, Limits
from netsim.physics.three_phase.circuit import EARTH, Circuit, between
from netsim.physics.three_phase.impedances import Impedances
from netsim.physics.three_phase.ports import Ports

TURNS = np.exp(2j * np.pi / 3 * np.arange(3))
# Meters that agree to this many digits under random drives read the same thing.
SAME_DIGITS = 9


class Meters:
    """`matrix` has a row for each, as `Metered` takes it. Nodes come first, and read voltages in pu: the terminals,
    the sites, then those that only a limit reads. A limit's `branch` is a later one, whose conjugate times its node's
    is its power in MVA. For unbalance, these two are the negative and the positive sequence.

    `inlets` is terminals and sites by their ports, and `across` gives those ports' voltages.
    """

    def __init__(self, circuit: Circuit, ports: Ports) -> None:
        self._circuit, self._blocks, self._joints = circuit, list[sparse.csr_array](), list[np.ndarray]()
        self._terminals = terminals = circuit.terminals.reset_index(drop=True)
        joint, across = terminals.joint.to_numpy(int), between(terminals.joint, terminals.back, circuit.size)
        self._seen = sparse.csr_array(across / terminals.kv.to_numpy(float)[:, None])
        self.across = sparse.vstack([across, ports.across], format="csr")
        self.inlets = sparse.block_diag([sparse.eye_array(len(joint)), ports.of_sites], format="csr")
        self._terminal_at = np.zeros(circuit.size + 1, int)
        self._terminal_at[terminals.back], self._terminal_at[joint] = terminals.index, terminals.index
        idle = Impedances(circuit, ports, circuit.regulators.stored)
        self._no_load = idle.voltages(np.r_[np.zeros(len(ports)), np.ones(len(circuit.norton))][None])[0]

        self.places = pd.Series(self._add(self._seen, joint), pd.MultiIndex.from_frame(terminals[["bus", "phase"]]))
        self.node_of_bus = self.places.groupby(level="bus", sort=False).first()
        site_joints = ports.joint[ports.of_sites.indices[ports.of_sites.indptr[:-1]]]
        self.site_nodes = self._add(self._seen[self._terminal_at[site_joints]], site_joints)
        guards, (ends, at_ends), (buses, at_buses, negative) = (
            self._guards(),
            self._rated_ends(),
            self._balanced_buses(),
        )
        self.joint = np.concatenate(self._joints)
        self.kv = (terminals.kv * np.where(terminals.phase.str.len() == 1, np.sqrt(3), 1)).to_numpy()[
            self._terminal_at[self.joint]
        ]

        most = (circuit.feeder.phases.max_unbalance_percent or 0) / 100
        own = [
            *self._bands(),
            *self._ratings(ends, at_ends),
            Limits.rows(Kind.UNBALANCE, at_buses, self._add(negative), most, buses),
        ]
        self.matrix = sparse.vstack(self._blocks, format="csr")
        kept = self._tightest(pd.concat([each for each in own if len(each)], ignore_index=True), ports)
        self.limits = Limits.of([kept, *guards, *supply_limits(circuit.feeder, self.node_of_bus, lambda node: node)])

    def _add(self, rows: sparse.sparray, joints: np.ndarray | None = None) -> np.ndarray:
        """With `joints`, they are nodes."""
        rows, first = sparse.csr_array(rows, copy=True), sum(block.shape[0] for block in self._blocks)
        rows.resize((rows.shape[0], self._circuit.size + len(self._circuit.pins)))
        self._blocks.append(rows)
        self._joints += [] if joints is None else [joints]
        return first + np.arange(rows.shape[0])

    def _bands(self) -> list[pd.DataFrame]:
        terminals, nodes = self._terminals, self.places.to_numpy()
        band, names = (
            self._circuit.feeder.net.bus.loc[terminals.bus],
            "bus " + terminals.bus.astype(str) + ", phase " + terminals.phase,
        )
        return [
            Limits.rows(kind, nodes, nodes, band[column].to_numpy(float), names.to_numpy())
            for kind, column in ((Kind.OVERVOLTAGE, "max_vm_pu"), (Kind.UNDERVOLTAGE, "min_vm_pu"))
        ]

    def _rated_ends(self) -> tuple[pd.DataFrame, np.ndarray]:
        """With their nodes. A limit on power needs the conductor's own voltage; for one on current, any will do."""
        ends = self._circuit.conductors.reset_index(drop=True)
        ends = ends[ends[["limit_ka", "rating_mva"]].gt(0).any(axis=1)]
        nodes, by_power = self._terminal_at[ends.joint], (ends.rating_mva > 0).to_numpy()
        ends = ends.assign(kv=self._terminals.kv.to_numpy(float)[nodes])
        joints, kv = ends.joint.to_numpy(int)[by_power], ends.kv.to_numpy()[by_power, None]
        nodes[by_power] = self._add(between(joints, np.full(len(joints), EARTH), self._circuit.size) / kv, joints)
        return ends, nodes

    def _ratings(self, ends: pd.DataFrame, nodes: np.ndarray) -> list[pd.DataFrame]:
        kv, limit_ka, rating_mva = ends[["kv", "limit_ka", "rating_mva"]].to_numpy(float).T
        currents = sparse.csr_array(self._circuit.currents[ends.index.to_numpy()] * kv[:, None])
        meters = self._add(sparse.hstack([sparse.csr_array((len(ends), self._circuit.size)), currents]))
        names = (ends.element + np.where(ends.phase == NEUTRAL, ", neutral", ", phase " + ends.phase)).to_numpy()
        return [
            Limits.rows(kind, nodes, meters, bound, names)
            for kind, bound in ((Kind.CURRENT, kv * limit_ka), (Kind.APPARENT_POWER, rating_mva))
        ]

    def _balanced_buses(self) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        """Those whose unbalance is limited: their names, their nodes, and the meters of their negative sequence."""
        limited = self._circuit.feeder.phases.max_unbalance_percent is not None
        buses, nodes, negative = self._sequences(self._terminals if limited else self._terminals[:0])
        return np.array([f"bus {bus}" for bus in buses], object), nodes, negative

    def _guards(self) -> list[pd.DataFrame]:
        (control, names, _), sensors = self._circuit.regulators, self._circuit.sensors
        if sensors is not None:
            return guard_limits(
                control, names, self._add(sensors, abs(sensors[:, : self._circuit.size]).argmax(axis=1))
            )
        # pandapower's controllers measure the positive sequence.
        buses, nodes, _ = self._sequences(self._terminals[self._terminals.bus.isin(control.bus)])
        return guard_limits(control, names, pd.Series(nodes, buses).reindex(control.bus, fill_value=-1).to_numpy())

    def _sequences(self, terminals: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        """The buses with three phases, new nodes for their positive sequence, and the meters of the negative."""
        by_phase = terminals.assign(row=terminals.index).groupby(["bus", "phase"], sort=False).row.first().unstack()
        triples = np.vstack(
            [by_phase.reindex(columns=list(three)).dropna().to_numpy(int) for three in (SINGLE_PHASES, PAIRS)]
        )
        # A model may name its phases the other way round.
        voltage, first = (self._seen @ self._no_load)[triples], self._terminals.iloc[triples[:, 0]]
        turns = np.where((abs(voltage @ TURNS) >= abs(voltage @ TURNS.conj()))[:, None], TURNS, TURNS.conj())
        cells, shape = (np.arange(len(triples)).repeat(3), triples.ravel()), (len(triples), len(self._terminals))
        positive, negative = (
            sparse.csr_array((each.ravel() / 3, cells), shape) @ self._seen for each in (turns, turns.conj())
        )
        return first.bus.to_numpy(), self._add(positive, first.joint.to_numpy(int)), negative

    def _tightest(self, limits: pd.DataFrame, ports: Ports) -> pd.DataFrame:
        """Of limits that always read the same, as along a cable with nothing on it."""
        circuit, stored = self._circuit, self._circuit.regulators.stored
        limits = limits[np.isfinite(limits.bound) & (limits.bound > 0)]
        drawn = np.random.default_rng(0).uniform(0.5, 1.5, (2, len(ports) + len(circuit.norton)))
        drive = drawn[0] + 1j * drawn[1]
        drive[: len(ports)] /= 10
        readings = []
        for taps in (stored, stored + 1, stored - 1)[: 3 if len(stored) else 1]:
            at_taps = Impedances(circuit, ports, taps)
            voltages = at_taps.voltages(drive[None])[0]
            readings.append(self.matrix @ np.r_[voltages, at_taps.pin_currents @ voltages])
        # A square forgets which way a current is counted.
        node, branch = (np.array(readings)[:, limits[column]] ** 2 for column in ("node", "branch"))
        marks = np.round(np.vstack([node * (limits.kind != Kind.CURRENT).to_numpy(), branch]), SAME_DIGITS) + 0.0
        same = np.unique(np.vstack([limits.kind, marks.real, marks.imag]), axis=1, return_inverse=True)[1]
        tightness = limits.bound * np.where(limits.kind == Kind.UNDERVOLTAGE, -1, 1)
        return limits.loc[np.sort(tightness.groupby(same).idxmin())]
