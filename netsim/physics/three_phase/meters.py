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
        self._circuit, terminals, size = circuit, circuit.terminals.reset_index(drop=True), circuit.size
        self._blocks, self._joints = list[sparse.csr_array](), list[np.ndarray]()
        joint, kv, at_terminals = (
            terminals.joint.to_numpy(int),
            terminals.kv.to_numpy(float),
            terminals.index.to_numpy(),
        )
        across = between(joint, terminals.back, size)
        seen = sparse.csr_array(across / kv[:, None])
        self.places = pd.Series(self._add(seen, joint), pd.MultiIndex.from_frame(terminals[["bus", "phase"]]))
        self.node_of_bus = pd.Series(at_terminals, terminals.bus).groupby(level=0, sort=False).first()
        nearest = np.zeros(size + 1, int)
        nearest[terminals.back], nearest[joint] = at_terminals, at_terminals
        site_joints = ports.joint[ports.of_sites.indices[ports.of_sites.indptr[:-1]]]
        self.site_nodes = self._add(seen[nearest[site_joints]], site_joints)
        self.across = sparse.vstack([across, ports.across], format="csr")
        self.inlets = sparse.block_diag([sparse.eye_array(len(joint)), ports.of_sites], format="csr")

        idle = Impedances(circuit, ports, circuit.regulators.stored)
        no_load = idle.voltages(np.r_[np.zeros(len(ports)), np.ones(len(circuit.norton))][None])[0]
        guards = self._guards(terminals, seen, no_load)
        ends = circuit.conductors.assign(row=range(len(circuit.conductors)))
        ends = ends[(ends[["limit_ka", "rating_mva"]].gt(0).any(axis=1))]
        node = nearest[ends.joint]
        ends_kv, by_power = kv[node], (ends.rating_mva > 0).to_numpy()
        to_earth = between(ends.joint[by_power], np.full(by_power.sum(), EARTH), size) / ends_kv[by_power, None]
        node[by_power] = self._add(to_earth, ends.joint[by_power].to_numpy(int))
        most = circuit.feeder.phases.max_unbalance_percent
        triples = _triples(terminals) if most is not None else _triples(terminals[:0])
        positive, negative = _sequences(triples, seen, no_load)
        at_triples = self._add(positive, joint[triples[:, 0]])
        self.joint = np.concatenate(self._joints)
        self.kv = (kv * np.where(terminals.phase.str.len() == 1, np.sqrt(3), 1))[nearest[self.joint]]

        currents = sparse.csr_array(circuit.currents[ends.row.to_numpy()] * ends_kv[:, None])
        branch = self._add(sparse.hstack([sparse.csr_array((len(ends), size)), currents]))
        of_bus, band = "bus " + terminals.bus.astype(str), circuit.feeder.net.bus.loc[terminals.bus]
        names, wires = (of_bus + ", phase " + terminals.phase).to_numpy(), _wire_names(ends)
        own = [
            Limits.rows(Kind.OVERVOLTAGE, at_terminals, at_terminals, band.max_vm_pu.to_numpy(float), names),
            Limits.rows(Kind.UNDERVOLTAGE, at_terminals, at_terminals, band.min_vm_pu.to_numpy(float), names),
            Limits.rows(Kind.CURRENT, node, branch, ends_kv * ends.limit_ka.to_numpy(float), wires),
            Limits.rows(Kind.APPARENT_POWER, node, branch, ends.rating_mva.to_numpy(float), wires),
            Limits.rows(
                Kind.UNBALANCE, at_triples, self._add(negative), (most or 0) / 100, of_bus.to_numpy()[triples[:, 0]]
            ),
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

    def _guards(self, terminals: pd.DataFrame, seen: sparse.csr_array, no_load: np.ndarray) -> list[pd.DataFrame]:
        control, names, _ = self._circuit.regulators
        if (sensors := self._circuit.sensors) is not None:
            return guard_limits(control, names, self._add(sensors, abs(sensors[:, : len(no_load)]).argmax(axis=1)))
        # pandapower's controllers measure the positive sequence.
        triples = _triples(terminals[terminals.bus.isin(control.bus)])
        nodes = self._add(_sequences(triples, seen, no_load)[0], terminals.joint.to_numpy(int)[triples[:, 0]])
        nodes = pd.Series(nodes, terminals.bus.to_numpy()[triples[:, 0]]).reindex(control.bus, fill_value=-1)
        return guard_limits(control, names, nodes.to_numpy())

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


def _wire_names(ends: pd.DataFrame) -> np.ndarray:
    return np.asarray(ends.element + np.where(ends.phase == NEUTRAL, ", neutral", ", phase " + ends.phase), object)


def _triples(terminals: pd.DataFrame) -> np.ndarray:
    """The terminals of each bus that has three, in the order of the phases."""
    by_phase = terminals.assign(row=terminals.index).groupby(["bus", "phase"], sort=False).row.first().unstack()
    found = [by_phase.reindex(columns=list(three)).dropna().to_numpy(int) for three in (SINGLE_PHASES, PAIRS)]
    return np.vstack(found)


def _sequences(triples: np.ndarray, seen: sparse.csr_array, no_load: np.ndarray) -> list[sparse.csr_array]:
    """The positive and the negative. A model may name its phases the other way round."""
    voltage = (seen @ no_load)[triples]
    turns = np.where((abs(voltage @ TURNS) >= abs(voltage @ TURNS.conj()))[:, None], TURNS, TURNS.conj())
    cells = np.arange(len(triples)).repeat(3), triples.ravel()
    return [
        sparse.csr_array((each.ravel() / 3, cells), (len(triples), seen.shape[0])) @ seen
        for each in (turns, turns.conj())
    ]
