"""The limits of an unbalanced network, and the quantities that they monitor.

Every quantity is linear in the nodes' voltages and the ends' currents. The first ones are voltages in pu, and stand for
the nodes outside this package: the terminals, the sites, and then those that only a limit reads. A limit's `branch` is
a later quantity, whose conjugate times the limit's voltage is its power in MVA. For unbalance, these two are the
negative and the positive sequence.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.phases import NEUTRAL, PAIRS, SINGLE_PHASES
from netsim.physics.limits import Kind, Limits, band_limits, guard_limits, limit_rows, supply_limits
from netsim.physics.three_phase.feeder import EARTH, Ports, ThreePhaseFeeder, between
from netsim.physics.three_phase.impedances import Impedances, MonitoredImpedances
from netsim.physics.three_phase.solutions import Solutions

TURNS = np.exp(2j * np.pi / 3 * np.arange(3))
# Quantities that agree to this many digits under a random drive are the same.
SAME_DIGITS = 9
MOST_KEPT_CELLS = 20_000_000


class Monitors:
    """`area` and `kv` are by monitored voltages. Power can be priced at the terminals and the sites: `inlets` has the
    share of each at some pairs of nodes, and `across` gives those pairs' voltages."""

    def __init__(self, feeder: ThreePhaseFeeder, ports: Ports) -> None:
        self.feeder = feeder
        self.ports = ports
        self._blocks: list[sparse.csr_array] = []
        self._nodes: list[np.ndarray] = []
        self._kept: dict[tuple[float, ...], MonitoredImpedances] = {}
        self.solutions = Solutions()
        self._terminals = terminals = feeder.terminals.reset_index(drop=True)
        across = between(terminals.node, terminals.back, feeder.size)
        self._terminal_pu = sparse.csr_array(across / terminals.kv.to_numpy(float)[:, None])
        self.across = sparse.vstack([across, ports.across], format="csr")
        self.inlets = sparse.block_diag([sparse.eye_array(len(terminals)), ports.of_sites], format="csr")
        self._terminal_at = np.zeros(feeder.size + 1, int)
        self._terminal_at[terminals.back] = terminals.index
        self._terminal_at[terminals.node] = terminals.index
        no_load = np.r_[np.zeros(len(ports)), np.ones(len(feeder.norton))]
        self._no_load = Impedances(feeder, ports, feeder.regulators.stored).voltages(no_load[None])[0]

        at_terminals = self._add(self._terminal_pu, terminals.node.to_numpy(int))
        self.places = pd.Series(at_terminals, pd.MultiIndex.from_frame(terminals[["bus", "phase"]]))
        self.node_of_bus = self.places.groupby(level="bus", sort=False).first()
        first_nodes = ports.node[ports.of_sites.indices[ports.of_sites.indptr[:-1]]]
        self.site_nodes = self._add(self._terminal_pu[self._terminal_at[first_nodes]], first_nodes)
        self.limits = self._list_limits()
        nodes = np.concatenate(self._nodes)
        self.area = feeder.area[nodes]
        self.port_area = feeder.area[ports.node]
        line_kv = terminals.kv * np.where(terminals.phase.str.len() == 1, np.sqrt(3), 1)
        self.kv = line_kv.to_numpy()[self._terminal_at[nodes]]

    def at(self, taps: np.ndarray) -> MonitoredImpedances:
        """Return the network at these taps. Those that were used last are kept."""
        key = tuple(taps)
        found = self._kept.pop(key, None) or MonitoredImpedances(self.feeder, self.ports, taps, self._quantities)
        while self._kept and len(self._kept) * found.cells > MOST_KEPT_CELLS:
            del self._kept[next(iter(self._kept))]
        self._kept[key] = found
        return found

    def _add(self, rows: sparse.sparray, nodes: np.ndarray | None = None) -> np.ndarray:
        """Number some more quantities. Voltages come with a node of the network that each lies at."""
        first = sum(block.shape[0] for block in self._blocks)
        rows = sparse.csr_array(rows, copy=True)
        rows.resize((rows.shape[0], self.feeder.size + len(self.feeder.end_node)))
        self._blocks.append(rows)
        self._nodes += [] if nodes is None else [nodes]
        return first + np.arange(rows.shape[0])

    def _list_limits(self) -> Limits:
        original = self.feeder.original
        terminals = self._terminals
        most_percent = original.phases.max_unbalance_percent
        # These three add voltages, so they come before any other quantity.
        guards = self._guards()
        conductors, at_conductors = self._rated_conductors()
        buses, positive, negative = self._sequences(terminals[:0] if most_percent is None else terminals)
        names = "bus " + terminals.bus.astype(str) + ", phase " + terminals.phase
        own = [
            *band_limits(original, terminals.bus, self.places.to_numpy(), names.to_numpy()),
            *self._ratings(conductors, at_conductors),
            limit_rows(
                Kind.UNBALANCE, positive, self._add(negative), (most_percent or 0) / 100, [f"bus {b}" for b in buses]
            ),
        ]
        self._quantities = sparse.vstack(self._blocks, format="csr")
        kept = self._tightest(pd.concat([each for each in own if len(each)], ignore_index=True))
        return Limits.of([kept, *guards, *supply_limits(original, self.node_of_bus, lambda node: node)])

    def _rated_conductors(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Return them with a voltage for each. A limit on power needs the conductor's own; for current, any will do."""
        conductors = self.feeder.conductors.reset_index(drop=True)
        conductors = conductors[conductors[["limit_ka", "rating_mva"]].gt(0).any(axis=1)]
        voltages = self._terminal_at[conductors.node]
        conductors = conductors.assign(kv=self._terminals.kv.to_numpy(float)[voltages])
        by_power = (conductors.rating_mva > 0).to_numpy()
        nodes = conductors.node.to_numpy(int)[by_power]
        to_earth = between(nodes, np.full(len(nodes), EARTH), self.feeder.size)
        voltages[by_power] = self._add(to_earth / conductors.kv.to_numpy()[by_power, None], nodes)
        return conductors, voltages

    def _ratings(self, conductors: pd.DataFrame, voltages: np.ndarray) -> list[pd.DataFrame]:
        kv, limit_ka, rating_mva = conductors[["kv", "limit_ka", "rating_mva"]].to_numpy(float).T
        of_ends = sparse.csr_array(self.feeder.currents[conductors.index.to_numpy()] * kv[:, None])
        currents = self._add(sparse.hstack([sparse.csr_array((len(conductors), self.feeder.size)), of_ends]))
        names = conductors.element + np.where(conductors.phase == NEUTRAL, ", neutral", ", phase " + conductors.phase)
        return [
            limit_rows(Kind.CURRENT, voltages, currents, kv * limit_ka, names.to_numpy()),
            limit_rows(Kind.APPARENT_POWER, voltages, currents, rating_mva, names.to_numpy()),
        ]

    def _guards(self) -> list[pd.DataFrame]:
        control, names, _ = self.feeder.regulators
        if (sensors := self.feeder.sensors) is not None:
            return guard_limits(control, names, self._add(sensors, abs(sensors[:, : self.feeder.size]).argmax(axis=1)))
        # pandapower's controllers measure the positive sequence.
        buses, positive, _ = self._sequences(self._terminals[self._terminals.bus.isin(control.bus)])
        return guard_limits(control, names, pd.Series(positive, buses).reindex(control.bus, fill_value=-1).to_numpy())

    def _sequences(self, terminals: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        """Return the buses with three phases, a new quantity for their positive sequence, and rows for the negative."""
        by_phase = terminals.assign(row=terminals.index).groupby(["bus", "phase"], sort=False).row.first().unstack()
        triples = np.vstack(
            [by_phase.reindex(columns=list(three)).dropna().to_numpy(int) for three in (SINGLE_PHASES, PAIRS)]
        )
        # A model may name its phases the other way round.
        voltage = (self._terminal_pu @ self._no_load)[triples]
        turns = np.where((abs(voltage @ TURNS) >= abs(voltage @ TURNS.conj()))[:, None], TURNS, TURNS.conj())
        cells = (np.arange(len(triples)).repeat(3), triples.ravel())
        positive, negative = (
            sparse.csr_array((each.ravel() / 3, cells), (len(triples), len(self._terminals))) @ self._terminal_pu
            for each in (turns, turns.conj())
        )
        first = self._terminals.iloc[triples[:, 0]]
        return first.bus.to_numpy(), self._add(positive, first.node.to_numpy(int)), negative

    def _tightest(self, limits: pd.DataFrame) -> pd.DataFrame:
        """Keep one of the limits that always read the same, as they do along a cable with nothing on it."""
        stored = self.feeder.regulators.stored
        limits = limits[np.isfinite(limits.bound) & (limits.bound > 0)]
        drawn = np.random.default_rng(0).uniform(0.5, 1.5, (2, len(self.ports) + len(self.feeder.norton)))
        drive = drawn[0] + 1j * drawn[1]
        drive[: len(self.ports)] /= 10
        readings = []
        for taps in (stored, stored + 1, stored - 1)[: 3 if len(stored) else 1]:
            at_taps = Impedances(self.feeder, self.ports, taps)
            voltages = at_taps.voltages(drive[None])[0]
            readings.append(self._quantities @ np.r_[voltages, at_taps.end_currents @ voltages])
        # A square forgets which way a current is counted.
        node, branch = (np.array(readings)[:, limits[column]] ** 2 for column in ("node", "branch"))
        marks = np.round(np.vstack([node * (limits.kind != Kind.CURRENT).to_numpy(), branch]), SAME_DIGITS) + 0.0
        same = np.unique(np.vstack([limits.kind, marks.real, marks.imag]), axis=1, return_inverse=True)[1]
        tightness = limits.bound * np.where(limits.kind == Kind.UNDERVOLTAGE, -1, 1)
        return limits.loc[np.sort(tightness.groupby(same).idxmin())]
