"""A pandapower network in three phases, by symmetrical components.

The positive sequence is the balanced circuit itself, so the two agree on a balanced feeder. The negative sequence is
that with its phase shifts reversed, and the zero sequence comes from the network's own data.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.phases import ALL_PHASES, NEUTRAL, PAIRS, SINGLE_PHASES
from validation.circuit.admittances import Circuit
from validation.circuit.grid import Grid
from validation.circuit.own_power import PORTS
from validation.circuit.sequences import Sequences
from validation.circuit.tables import numbers
from validation.circuit.zero_sequence import ZeroSequence

_TURN = np.exp(2j * np.pi / 3)
# Values of the phases a, b, c are those of the zero, positive and negative sequence times this.
TO_PHASES = np.array([[1, 1, 1], [1, _TURN**2, _TURN], [1, _TURN, _TURN**2]])
TO_SEQUENCES = np.linalg.inv(TO_PHASES)
# The voltages of the six ports are those of the phases times this.
ACROSS = np.array([[1, 0, 0, 1, 0, -1], [0, 1, 0, -1, 1, 0], [0, 0, 1, 0, -1, 1]], float)
WIRES = pd.Index([*SINGLE_PHASES, NEUTRAL])
# A source with more admittance is held outright, as it would swamp the digits of all others.
IDEAL_PU = 1e15


class ThreeSequences(Sequences):
    count = 3
    positive = 1
    to_phases = TO_PHASES.T
    port_voltage = (TO_PHASES @ ACROSS).T
    # A phase's power is a third of its voltage times its current, as both are in pu of three-phase bases.
    port_current = 3 * ACROSS.T @ TO_SEQUENCES
    port_terminals = (np.abs(ACROSS) / np.abs(ACROSS).sum(axis=0)).T

    def __init__(self, grid: Grid) -> None:
        self.zero = ZeroSequence(grid)
        # A dead bus is given a neutral, so that whatever is put there is lost load and not bad input.
        self.has_neutral = self.zero.earthed[grid.node_of_bus] | ~grid.supplied
        super().__init__(replace(grid, has_neutral=self.has_neutral))

    def circuits(self, positive: Circuit) -> tuple[Circuit, ...]:
        """The middle one is a copy, so that whoever keeps these does not keep `positive` alive."""
        return self.zero.circuit(positive), replace(positive), replace(positive, tap=positive.tap.conj())

    def equations(self, positive: Circuit) -> tuple[sparse.sparray, np.ndarray]:
        behind = np.zeros((3, positive.size), complex)
        behind[0, positive.slack_nodes] = self.zero.source_earthing
        behind[2, positive.slack_nodes] = self.zero.source_admittance
        admittance = sparse.block_diag([each.admittance for each in self.circuits(positive)])
        held = np.r_[positive.size + positive.slack_nodes, np.flatnonzero(np.abs(behind) > IDEAL_PU)]
        return admittance + sparse.diags_array(behind.ravel()), held

    @cached_property
    def terminals(self) -> pd.DataFrame:
        by_bus = super().terminals
        by_bus = by_bus.assign(base_volts=by_bus.base_volts * np.where(self.has_neutral, 1, np.sqrt(3)))
        phases = np.where(self.has_neutral[:, None], SINGLE_PHASES, PAIRS).astype(object)
        return by_bus.loc[by_bus.index.repeat(3)].assign(phase=phases.ravel()).reset_index(drop=True)

    @cached_property
    def conductors(self) -> pd.DataFrame:
        """A neutral carries all that returns, by earth too. It has the rating of a phase unless it has its own."""
        grid = self.grid
        branches = super().conductors
        ends = grid.circuit.start[branches.branch], grid.circuit.end[branches.branch]
        has_neutral = self.zero.earthed[ends[0]] | self.zero.earthed[ends[1]]
        row, wire = np.nonzero(np.column_stack([np.ones((len(branches), 3)), has_neutral]))
        table = branches.iloc[row].assign(phase=WIRES[wire]).reset_index(drop=True)
        lines = grid.feeder.net.line
        own_ka = numbers(lines, "neutral_max_i_ka") * numbers(lines, "df") * numbers(lines, "parallel")
        own_ka = table.element.map(dict(zip((f"line {line}" for line in lines.index), own_ka, strict=True)))
        is_neutral = table.phase == NEUTRAL
        for column, nodes in zip(("from_ka", "to_ka"), ends, strict=True):
            as_a_phase = np.fmin(table[column], table.rating_mva / (np.sqrt(3) * grid.node_kv[nodes[row]]))
            table[column] = table[column].mask(is_neutral, own_ka.astype(float).fillna(as_a_phase))
        return table.assign(rating_mva=table.rating_mva.mask(is_neutral) / 3)

    def terminal_weights(self) -> np.ndarray:
        to_neutral, between_phases = np.split(self.port_voltage, 2)
        return np.where(self.has_neutral[:, None, None], to_neutral, between_phases / np.sqrt(3)).reshape(-1, 3)

    def conductor_weights(self) -> tuple[np.ndarray, np.ndarray]:
        wire = WIRES.get_indexer(self.conductors.phase)
        currents = np.vstack([TO_PHASES.T, [-3, 0, 0]])
        voltages = np.vstack([TO_PHASES.T, [0, 0, 0]]) / np.sqrt(3)
        return currents[wire], voltages[wire]

    def as_sites(self, buses: pd.Index, kind: np.ndarray, power: np.ndarray) -> tuple[pd.Index, list[str], np.ndarray]:
        """Equal power on the three phases of a bus is one site."""
        columns = dict(zip(zip(buses, PORTS[kind], strict=True), power.T, strict=True))
        for bus in buses.unique():
            found = [columns[bus, phase] for phase in SINGLE_PHASES if (bus, phase) in columns]
            if len(found) == len(SINGLE_PHASES) and np.equal(found, found[0]).all():
                columns[bus, ALL_PHASES] = np.sum([columns.pop((bus, phase)) for phase in SINGLE_PHASES], axis=0)
        values = np.array(list(columns.values()), complex).reshape(-1, len(power)).T
        return pd.Index([bus for bus, _ in columns]), [phase for _, phase in columns], values
