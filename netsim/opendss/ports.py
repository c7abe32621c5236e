"""Between which nodes the power of each site enters."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from netsim.opendss.survey import EARTH
from netsim.opendss.wiring import Terminal, Wiring
from netsim.phases import ALL_PHASES, PAIRS, SINGLE_PHASES


class Port(NamedTuple):
    """Where power of the schedule enters: between two nodes."""

    node: int
    back: int
    volts: float


class Ports:
    """A site gets no port on a phase that its bus lacks, so it is seen not to deliver. OpenDSS would make one up."""

    def __init__(self, wiring: Wiring, buses: dict[str, str]) -> None:
        self._wiring = wiring
        self._terminals: dict[str, list[Terminal]] = defaultdict(list)
        for terminal in wiring.terminals:
            self._terminals[buses[terminal.bus]].append(terminal)

    def of(self, buses: np.ndarray, phases: np.ndarray) -> tuple[list[Port], sparse.csr_array]:
        """The ports in use, and each site's share at each."""
        ports: dict[Port, int] = {}
        sites, columns, shares = [], [], []
        for site, (bus, phase) in enumerate(zip(buses, phases, strict=True)):
            terminals = self._terminals.get(bus, [])
            thirds = SINGLE_PHASES if all(len(each.phase) == 1 for each in terminals) else PAIRS
            parts = thirds if phase == ALL_PHASES else (phase,)
            for port in filter(None, (self._port(terminals, part) for part in parts)):
                sites.append(site)
                columns.append(ports.setdefault(port, len(ports)))
                shares.append(1 / len(parts))
        return list(ports), sparse.csr_array((shares, (sites, columns)), shape=(len(buses), len(ports)))

    def _port(self, terminals: list[Terminal], phase: str) -> Port | None:
        """None too where several circuits share the bus, since the phase does not say which is meant."""
        wiring = self._wiring
        if len(seen := [each for each in terminals if each.phase == phase]) == 1:
            return Port(seen[0].node, seen[0].back, seen[0].base_volts) if seen[0].supplied else None
        nodes = {node for each in terminals for node in (each.node, each.back) if node != EARTH}
        ends = [[node for node in nodes if wiring.letters[node] == letter] for letter in phase]
        if [len(end) for end in ends] != [1, 1] or not all(wiring.live[end[0]] for end in ends):
            return None
        bus = terminals[0].bus
        return Port(ends[0][0], ends[1][0], (2 if bus in wiring.centre_tapped else 3**0.5) * wiring.base_volts[bus])
